"""Methods for several effects from each study."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Array, Fit, shared
from simstudy.core.decorators import interval, method
from simstudy.core.outcome import Estimate, Estimates, coefficients
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import Ragged, covariances, starts_of
from simstudy.kernels.dependent.components import Studies, variance_components
from simstudy.kernels.dependent.robust import MOST_TESTED, cluster_fit
from simstudy.methods.fitting import fit_with_weights, weighted_fit
from simstudy.methods.fixed_effects.common import number_option

NEEDS = ("groups", "groups-p>=1")
_RHO = Parameter(at_least=0, below=1)
_ONE_STUDY_DECIDES = (
    "one study alone determines a coefficient, as when it is the only one in its category. Its "
    "robust error then leaves that study out, and is too small"
)


def _order(data: Ragged) -> tuple[Array, Array, Array]:
    """The rows in an order that has each study's together, and `Studies`' two lists of firsts."""

    def compute() -> tuple[Array, Array, Array]:
        if data.group is None:
            return np.arange(len(data.y)), np.arange(len(data.y) + 1), data.starts
        first_study = starts_of(data.group_count)
        study = first_study[data.replicate] + data.group
        return np.argsort(study, kind="stable"), starts_of(np.bincount(study)), first_study

    return shared(data, "order", compute)


def _studies(data: Ragged, rho: float = 0.0) -> Studies:
    """With sampling errors that have this correlation within each study."""
    order, *firsts = _order(data)
    v = data.v[order]
    parts = (1 - rho) * v, np.sqrt(rho * v), np.ones(len(v))
    return Studies(data.y[order], data.x[order], *parts, *firsts)


def _by_vcov(data: Ragged) -> tuple[Studies, Array]:
    """Each study turned to the eigenvectors of its covariance; and the causes of failures."""
    studies, order, vcov = _studies(data), _order(data)[0], data.vcov
    assert vcov is not None and data.group is not None
    sizes, causes = np.diff(studies.first_row), np.full(len(data.k), "", dtype=object)
    for size in np.unique(sizes[sizes > 1]):
        at = studies.first_row[:-1][sizes == size, None] + np.arange(size)
        rows = order[at]
        columns = rows - data.starts[data.replicate[rows]]
        entries = vcov[np.repeat(rows, size), np.tile(columns, size).ravel()]
        values, vectors = np.linalg.eigh(np.nan_to_num(entries).reshape(-1, size, size))
        is_singular = values[:, 0] <= 1e-12 * values[:, -1]
        causes[data.replicate[rows[is_singular, 0]]] = "a study's vcov is not positive definite"
        studies.d[at] = np.where(is_singular[:, None], 1.0, values)
        for array in (studies.y, studies.x, studies.u):
            array[at] = np.einsum("sij,si...->sj...", vectors, array[at])
    values, one, other = covariances(data)
    across = one[(data.group[one] != data.group[other]) & (values != 0)]
    causes[data.replicate[across]] = "vcov has covariances between different studies"
    return studies, causes


def _each_row(studies: Studies, values: Array) -> Array:
    """From a value for each replicate."""
    return np.repeat(values, np.diff(studies.first_row[studies.first_study]))


def _with_components(studies: Studies) -> tuple[Studies, Estimates]:
    """With the whole covariance at the estimates, and those."""
    tau2, omega2 = variance_components(studies)
    d, u = studies.d + _each_row(studies, omega2), studies.u * np.sqrt(_each_row(studies, tau2))
    found = {"tau2": Estimate(value=tau2), "omega2": Estimate(value=omega2)}
    return studies._replace(d=d, u=u), found


def _wald_statistic(data: Ragged, beta: Array, cov: Array) -> Array:
    """For the test that all slopes are zero. It is zero if their covariance is singular."""
    slopes, cov = (
        beta[:, int(data.intercept) :],
        cov[:, int(data.intercept) :, int(data.intercept) :],
    )
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        values, vectors = np.linalg.eigh(np.nan_to_num(cov / se[:, None] / se[..., None]))
        statistic = (np.einsum("nij,ni->nj", vectors, slopes / se) ** 2 / values).sum(axis=-1)
    return np.where(values[:, 0] > 1e-12, statistic, 0.0)


def _t_intervals(data: Ragged, beta: Array, cov: Array, df: Any, levels: Array) -> Estimates:
    """With the F test of the slopes."""
    found = coefficients(data, beta, np.sqrt(np.diagonal(cov, axis1=1, axis2=2)), levels, df=df)
    if slopes := data.moderator_count:
        p = special.fdtrc(slopes, df, _wald_statistic(data, beta, cov) / slopes)
        found["moderators"] = Estimate(p_value=p)
    return found


def _robust(data: Ragged, studies: Studies, levels: Array) -> Estimates:
    slopes = data.moderator_count if data.moderator_count <= MOST_TESTED else 0
    fit = cluster_fit(studies, robust=True, slopes=slopes)
    shares = fit.expected / np.diagonal(fit.cov, axis1=1, axis2=2)
    if (shares < 0.9999).any():
        warnings.warn(_ONE_STUDY_DECIDES, stacklevel=1)
    se = np.sqrt(np.diagonal(fit.robust, axis1=1, axis2=2))
    df = np.where(shares > 1e-6, fit.df[:, :-1], np.nan)
    found = {
        name: Estimate.symmetric(fit.beta[:, j], se[:, j], levels, df=df[:, j])
        for j, name in enumerate(data.coefficient_names)
    }
    lost = (shares <= 1e-6).any(axis=-1)
    causes = np.where(lost, "a coefficient rests on one study, so nothing shows its variance", "")
    found[data.coefficient_names[0]].cause = causes if lost.any() else None
    if slopes:
        df = fit.df[:, -1] - slopes + 1
        statistic = _wald_statistic(data, fit.beta, fit.robust) * df / fit.df[:, -1] / slopes
        p = np.where(df > 0, special.fdtrc(slopes, df, statistic), 1.0)
        found["moderators"] = Estimate(p_value=p)
    return found


@method("three-level", batched="ragged", needs=NEEDS, equivariant=True)
def three_level(data: Ragged, levels: Array) -> Estimates:
    """REML with a random effect for each study and for each row (Van den Noortgate et al. 2013).

    It estimates `tau2` and `omega2`. Sampling errors are taken as independent, unless the data
    have a `vcov`. Intervals, and the F test of `moderators`, have as many degrees of freedom as
    there are studies less coefficients. If each study has one row, `tau2` takes all the variance.
    """
    studies, causes = (_studies(data), None) if data.vcov is None else _by_vcov(data)
    studies, variances = _with_components(studies)
    variances["tau2"].cause = causes
    fit = cluster_fit(studies, robust=False)
    return _t_intervals(data, fit.beta, fit.cov, data.group_count - data.p, levels) | variances


@method("che", batched="ragged", needs=NEEDS, equivariant=True)
def correlated_hierarchical(data: Ragged, levels: Array, rho: float = 0.6) -> Estimates:
    """Correlated and hierarchical effects, with robust errors (Pustejovsky and Tipton 2022).

    It fits `three-level` as if the sampling errors within a study had the correlation `rho`. Its
    errors are those of `+cr2`, so they stay valid if that guess is wrong.
    """
    studies, variances = _with_components(_studies(data, number_option("rho", rho, _RHO)))
    return _robust(data, studies, levels) | variances


@interval("cr2", batched="ragged", equivariant=True, grouped=True)
def cluster_robust(data: Ragged, fit: Fit, levels: Array) -> Estimates:
    """Cluster-robust errors with Satterthwaite's degrees of freedom (Tipton 2015).

    Each study's residuals are adjusted so that the variance is unbiased if the weights are right
    (CR2; Bell and McCaffrey 2002). Without groups, each row is a study. `moderators` is the HTZ
    test of up to 40 slopes (Tipton and Pustejovsky 2015), whose p-value is 1 where it has no
    degrees of freedom left. The estimator of `tau2` before it takes all rows as independent.
    """
    studies = _studies(data)
    d = 1 / fit.weights[_order(data)[0]]
    return _robust(data, studies._replace(d=d, u=studies.c), levels)


@method("robust-ce", batched="ragged", needs=NEEDS, equivariant=True)
def correlated_effects(data: Ragged, levels: Array, rho: float = 0.8) -> Estimates:
    """Robust errors with weights for correlated effects (Hedges, Tipton and Johnson 2010).

    The rows of a study share the weight 1 / (their mean variance + `tau2`) equally. `rho` enters
    only the moment estimate of `tau2`. The errors are those of `+cr2`.
    """
    rho, studies = number_option("rho", rho, Parameter(at_least=0, at_most=1)), _studies(data)
    sizes, starts = np.diff(studies.first_row), studies.first_row[:-1]
    counts, totals = (np.repeat(own, sizes) for own in (sizes, np.add.reduceat(studies.d, starts)))
    rows = Ragged(studies.y, studies.d, studies.x, starts=data.starts, intercept=data.intercept)
    fit = fit_with_weights(rows, 1 / totals)
    # Each row's share of the leverage of its study's sum of rows.
    sums = np.repeat(np.add.reduceat(rows.x, starts), sizes, axis=0)
    of_sum = fit.weights * (_times(fit.cov, sums, rows) * rows.x).sum(axis=-1)
    lost = rows.sum(((1 - rho) * fit.leverage + rho * of_sum) / counts)
    tau2 = np.maximum(0, (fit.q - data.group_count + lost) / rows.sum(fit.weights * (1 - of_sum)))
    working = studies._replace(d=totals + counts * tau2[rows.replicate], u=studies.c)
    return _robust(data, working, levels) | {"tau2": Estimate(value=tau2)}


def _times(matrices: Array, vectors: Array, data: Ragged) -> Any:
    """Each row's vector times its replicate's matrix, without a copy of that for each row."""
    return sum(matrices[data.replicate, j] * vectors[:, j, None] for j in range(data.p))


@method("aggregate", batched="ragged", needs=NEEDS)
def aggregate(data: Ragged, levels: Array, rho: float = 0.6) -> Estimates:
    """One estimate for each study, and then `reml+kh`.

    A study's estimate is the generalised least squares mean of its rows, as if their sampling
    errors had the correlation `rho`. Its moderators are their plain means, so a slope compares
    whole studies. Its `tau2` holds a part of `omega2` too.
    """
    rho = number_option("rho", rho, _RHO)
    studies = _studies(data)
    sizes, starts = np.diff(studies.first_row), studies.first_row[:-1]
    precision = 1 / np.sqrt(studies.d)
    common = rho * np.add.reduceat(precision, starts) / (1 + rho * (sizes - 1))
    weights = precision * (precision - np.repeat(common, sizes)) / (1 - rho)
    v = 1 / np.add.reduceat(weights, starts)
    y = v * np.add.reduceat(weights * studies.y, starts)
    x = np.add.reduceat(studies.x, starts) / sizes[:, None]
    means = Ragged(y, v, x, starts=studies.first_study, intercept=data.intercept)
    tau2 = variance_components(_studies(means))[0]
    fit, df = weighted_fit(means, tau2), means.residual_df
    found = _t_intervals(means, fit.beta, fit.cov * (fit.q / df)[:, None, None], df, levels)
    causes = np.where(np.isnan(tau2), "the studies' mean moderators are constant or collinear", "")
    return found | {"tau2": Estimate(value=tau2, cause=causes)}
