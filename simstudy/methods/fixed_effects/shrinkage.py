"""Estimates of `theta`, the trials' own true effects."""

from __future__ import annotations

import numpy as np

from simstudy.core.data import Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.fusion import CRITERIA, best_lambdas, paths
from simstudy.methods.fitting import fixed_effect_fit, ordinary_fit, weighted_fit
from simstudy.methods.fixed_effects.common import word_option
from simstudy.methods.fixed_effects.variance_parts import variance_parts
from simstudy.methods.tau2.classical import dersimonian_laird

_NEEDS = ("truth=theta", "intercept-only")


@method("unshrunk", batched=True, needs=_NEEDS)
def unshrunk(data: Data) -> Estimates:
    """Each trial's own estimate (Domínguez Islas 2015, §4.4)."""
    return {"theta": Estimate(value=data.y)}


@method("pooled", batched=True, needs=_NEEDS)
def pooled(data: Data, weights: str = "precision") -> Estimates:
    """One average of the estimates for every trial (Domínguez Islas 2015, §4.4).

    `weights` is "precision" for 1 / v, "equal" for the plain mean, or "dl" for 1 / (v + tau2)
    with DerSimonian and Laird's tau2.
    """
    if word_option("weights", weights, ("precision", "equal", "dl")) == "dl":
        fit = weighted_fit(data, dersimonian_laird(data))
    else:
        fit = ordinary_fit(data) if weights == "equal" else fixed_effect_fit(data)
    return {"theta": Estimate(value=np.repeat(fit.beta, data.k, axis=-1))}


@method("empirical-bayes", batched=True, needs=_NEEDS)
def empirical_bayes(data: Data) -> Estimates:
    """Posterior means at DerSimonian and Laird's estimates (Domínguez Islas 2015, eq. 4.2).

    A trial's estimate is mu + (y - mu) tau2 / (tau2 + v).
    """
    fit = weighted_fit(data, dersimonian_laird(data))
    return {"theta": Estimate(value=fit.beta + fit.residuals * fit.tau2[:, None] * fit.weights)}


def _fused(data: Data, draws: int, penalty: str, criterion: str) -> Estimates:
    column = CRITERIA.index(word_option("criterion", criterion, CRITERIA))
    parts = variance_parts(data)
    lam = shared(
        data,
        ("best lambdas", penalty, draws),
        lambda: best_lambdas(data.y, parts.v, parts.df, seeds(data, "bootstrap"), draws, penalty),
    )[:, column]
    failed, path = np.isnan(lam), paths(data.y, data.v, penalty)
    lam = np.where(failed, 0.0, lam)
    return {
        "theta": Estimate(value=np.where(failed[:, None], np.nan, path.at(lam))),
        "clusters": Estimate(value=np.where(failed, np.nan, path.clusters(lam))),
    }


@method("fused-chain", batched=True, needs=_NEEDS, version=2)
def fused_chain(data: Data, draws: int, criterion: str = "plain") -> Estimates:
    """Fuses estimates by a penalty on the gaps between neighbours (Domínguez Islas 2015, eq. 4.10).

    Neighbours are next in the order of the estimates, and the path ends at their plain mean.
    The estimand `clusters` is the number of distinct estimates.

    The penalty's size is that at which the fits of parametric bootstrap samples lie closest to
    the observed estimates: in mean square if `criterion` is "plain" (eq. 4.20), or weighted by
    precision if it is "weighted" (eq. 4.21). The samples redraw the variances too, if these have
    degrees of freedom, as those of `pwa-boot-normal` do.
    """
    return _fused(data, draws, "chain", criterion)


@method("fused-pairs", batched=True, needs=_NEEDS, version=2)
def fused_pairs(data: Data, draws: int, criterion: str = "plain") -> Estimates:
    """Fuses estimates by a penalty on all their differences (Domínguez Islas 2015, eq. 4.11).

    The path ends at the plain mean. `criterion` is as in `fused-chain`.
    """
    return _fused(data, draws, "pairs", criterion)


@method("fused-v", batched=True, needs=_NEEDS, version=2)
def fused_v(data: Data, draws: int, criterion: str = "plain") -> Estimates:
    """As `fused-pairs`, with the squares weighted by precision (Domínguez Islas 2015, eq. 4.12).

    The path ends at the precision-weighted average. As in the thesis, fused estimates never part
    again, so it minimises eq. 4.12 only among estimates that keep the order of the data.
    `criterion` is as in `fused-chain`.
    """
    return _fused(data, draws, "v", criterion)


@method("fused-vw", batched=True, needs=_NEEDS, version=2)
def fused_vw(data: Data, draws: int, criterion: str = "plain") -> Estimates:
    """As `fused-v`, with the differences weighted too (Domínguez Islas 2015, eq. 4.13).

    A difference is weighted by the product of its two trials' shares of the precision. The path is
    exact, and ends at the precision-weighted average. `criterion` is as in `fused-chain`.
    """
    return _fused(data, draws, "vw", criterion)
