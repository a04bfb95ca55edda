"""Intervals for the coefficients that follow any estimate of tau2."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Array, Data, Fit
from simstudy.core.decorators import interval
from simstudy.core.estimate import Estimates, coefficients


@interval("wald", batched=True)
def wald(data: Data, fit: Fit, levels: Array) -> Estimates:
    """Normal interval that takes the estimate of tau2 as known (Möbius 2014, eq. 5.11)."""
    return coefficients(data, fit.beta, fit.se, levels)


@interval("kh", batched=True)
def knapp_hartung(data: Data, fit: Fit, levels: Array) -> Estimates:
    """Knapp and Hartung's t interval, scaled by q / (k - p) (Möbius 2014, eq. 5.16)."""
    scale = np.sqrt(fit.q / data.residual_df)
    return coefficients(data, fit.beta, fit.se * scale[:, None], levels, df=data.residual_df)


@interval("kh-adhoc", batched=True)
def knapp_hartung_truncated(data: Data, fit: Fit, levels: Array) -> Estimates:
    """Knapp and Hartung's interval with its scale kept at 1 or more (Möbius 2014, eq. 5.18)."""
    scale = np.sqrt(np.maximum(1, fit.q / data.residual_df))
    return coefficients(data, fit.beta, fit.se * scale[:, None], levels, df=data.residual_df)
