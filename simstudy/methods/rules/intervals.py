"""Intervals for the coefficients that follow any estimate of tau2."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, Fit
from simstudy.core.decorators import interval
from simstudy.core.outcome import Estimates, coefficients
from simstudy.methods.fitting import residual_shares

_NO_RESIDUAL = 1e-24  # what rounding leaves of 1 - leverage for a trial that is fitted exactly


@interval("wald", batched=True, equivariant=True)
def wald(data: Data, fit: Fit, levels: Array) -> Estimates:
    """A normal interval for each coefficient, taking tau2 as known (Möbius 2014, eq. 5.11)."""
    return coefficients(data, fit.beta, fit.se, levels)


@interval("kh", batched=True, equivariant=True)
def knapp_hartung(data: Data, fit: Fit, levels: Array) -> Estimates:
    """Knapp and Hartung's t interval for each coefficient (Möbius 2014, eq. 5.16).

    It multiplies the variance of `+wald` by q / (k - p), so that its width follows the scatter that
    the trials show, and it has k - p degrees of freedom.
    """
    scale = np.sqrt(fit.q / data.residual_df)
    return coefficients(data, fit.beta, fit.se * scale[:, None], levels, df=data.residual_df)


@interval("kh-adhoc", batched=True, equivariant=True)
def knapp_hartung_truncated(data: Data, fit: Fit, levels: Array) -> Estimates:
    """As `+kh`, but with a variance that is never below that of `+wald` (Möbius 2014, eq. 5.18)."""
    scale = np.sqrt(np.maximum(1, fit.q / data.residual_df))
    return coefficients(data, fit.beta, fit.se * scale[:, None], levels, df=data.residual_df)


def _propagate(data: Data, fit: Fit, variances: Array) -> Array:
    """The variances of the coefficients, (n, p), if the trials had these variances."""
    influence = (fit.cov @ data.x.swapaxes(1, 2)) * fit.weights[:, None]
    return np.asarray(np.einsum("npk,nk->np", influence**2, variances))


def _within_df(data: Data) -> Array:
    if data.df is not None:
        return data.df
    assert data.size is not None
    return data.size - (1 if data.arms is None else 2)


@interval("t", batched=True, equivariant=True)
def student(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The standard error of `+wald` with a t quantile on k - p df (after Knapp 2008, §6.1)."""
    return coefficients(data, fit.beta, fit.se, levels, df=data.residual_df)


@interval("berkey", batched=True, needs="k-p>=3", equivariant=True)
def berkey(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The standard error of `+wald` with a t quantile on k - p - 2 df (Knapp 2008, §6.1).

    The source has one moderator and k - 4. Here each coefficient costs one degree of freedom.
    """
    return coefficients(data, fit.beta, fit.se, levels, df=data.residual_df - 2)


@interval("sandwich", batched=True, equivariant=True)
def sandwich(data: Data, fit: Fit, levels: Array) -> Estimates:
    """A t interval whose variance comes from the squared residuals (Knapp 2008, eq. 6.36).

    This is Sidik and Jonkman's robust variance, which does not need the weights to be right. The
    degrees of freedom are k - p. Each squared residual is divided by one minus its leverage (HC2).
    A replicate fails if a trial has leverage one, as when it is alone in its subgroup: nothing then
    shows its variance.
    """
    shares = residual_shares(data, fit)
    squares = fit.residuals**2 / np.where(shares > _NO_RESIDUAL, shares, np.nan)
    se = np.sqrt(_propagate(data, fit, squares))
    return coefficients(data, fit.beta, se, levels, df=data.residual_df)


@interval("hgc", batched=True, needs="size>=3", equivariant=True)
def hedges_gurevitch_curtis(data: Data, fit: Fit, levels: Array) -> Estimates:
    """The interval of `+wald`, widened because the variances are estimated (Knapp 2008, §4.3).

    The covariance C of `+wald` gains 4 sum (v² w³ (1 - h) / df) C x x' C, with the trials'
    weights w, leverages h and rows x. Without moderators this is the printed formula; with them
    it is the same correction to first order in 1 / df. Where the data give no df, it is the study
    size less the number of arms.
    """
    w = fit.weights
    gain = 4 * (data.v * w) ** 2 * (1 - fit.leverage) / _within_df(data)
    return coefficients(
        data, fit.beta, np.sqrt(fit.se**2 + _propagate(data, fit, gain / w)), levels
    )
