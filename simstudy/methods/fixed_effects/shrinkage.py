"""Estimates of `theta`, the trials' own true effects."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from simstudy.core.data import Array, Data, as_floats, freeze, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.errors import InputError, suggest
from simstudy.core.limits import MAX_K, MAX_MAGNITUDE
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.fusion import CRITERIA, PENALTIES, Paths, best_lambdas, paths
from simstudy.methods.fitting import fixed_effect_fit, ordinary_fit, weighted_fit
from simstudy.methods.fixed_effects.common import variance_parts, word_option
from simstudy.methods.tau2.estimators import dersimonian_laird

_NEEDS = ("truth=theta", "intercept-only")


@method("unshrunk", batched=True, needs=_NEEDS)
def unshrunk(data: Data) -> Estimates:
    """Takes each trial's own estimate for its true effect (Domínguez Islas 2015, §4.4)."""
    return {"theta": Estimate(value=data.y)}


@method("pooled", batched=True, needs=_NEEDS)
def pooled(data: Data, weights: str = "precision") -> Estimates:
    """Takes one average for every trial's true effect (Domínguez Islas 2015, §4.4).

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
    """Pulls each trial's estimate towards the mean of `dl` (Domínguez Islas 2015, eq. 4.2).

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


@dataclass(frozen=True, eq=False)
class FusedPath:
    """The fused estimates as a function of the penalty's size, lambda.

    They are linear between the knots, and constant beyond the last.

    Attributes:
        penalty: "chain", "pairs", "v" or "vw".
        knots: Zero and then each lambda at which estimates fuse, ascending, (m,).
    """

    penalty: str
    knots: Array
    _paths: Paths = field(repr=False)

    @cached_property
    def estimates(self) -> Array:
        """The estimates at the knots, (m, k), with the trials in the order given."""
        return freeze(np.array([self.at(knot) for knot in self.knots]))

    def at(self, lam: float) -> Array:
        """The k estimates at a lambda of zero or more."""
        return self._paths.at(self._checked(lam))[0]

    def clusters(self, lam: float) -> int:
        """The number of distinct estimates at a lambda of zero or more."""
        return int(self._paths.clusters(self._checked(lam))[0])

    def _checked(self, lam: object) -> Array:
        if isinstance(lam, bool) or not isinstance(lam, Real) or not float(lam) >= 0:
            raise InputError(f"lambda must be one number, zero or more, not {lam!r}")
        return np.minimum([float(lam)], self.knots[-1])


def fused_path(y: ArrayLike, v: ArrayLike, penalty: str = "vw") -> FusedPath:
    """The path along which a growing penalty fuses estimates (Domínguez Islas 2015, §4.2).

    With s the trials' shares of the precision, the estimates b at lambda minimise
    sum(m (y - b)²) / 2 + lambda P, where m and P depend on `penalty`:

    - "chain": m = 1, and P sums the gaps between neighbours in the order of y (eq. 4.10).
    - "pairs": m = 1, and P sums |b_i - b_j| over all pairs (eq. 4.11).
    - "v": m = s, and P as for "pairs" (eq. 4.12), among the b that keep the order of y.
    - "vw": m = s, and P sums s_i s_j |b_i - b_j| over all pairs (eq. 4.13).

    Equal estimates are fused from the start. The path ends at the mean of y weighted by m.

    Args:
        y: The estimates of k trials, at least two.
        v: Their variances, or one variance for all.
        penalty: As above. The name of a method, such as "fused-vw", will do.

    Raises:
        InputError: If the data or the penalty are not valid.

    Examples:
        >>> path = simstudy.fused_path([0.0, 1.0, 5.0], 1.0, penalty="chain")
        >>> path.knots  # of lambda; `path.estimates` has the estimates at each
        array([0., 1., 3.])
        >>> path.at(2.0), path.clusters(2.0)
        (array([1.5, 1.5, 3. ]), 2)
    """
    name = str(penalty).removeprefix("fused-")
    if name not in PENALTIES:
        raise InputError(f'unknown penalty "{penalty}". {suggest(name, PENALTIES)}')
    effects, variances = _numbers("y", y, -MAX_MAGNITUDE), _numbers("v", v, 1 / MAX_MAGNITUDE)
    if effects.ndim != 1 or not 2 <= len(effects) <= MAX_K:
        raise InputError(
            f"y must hold the estimates of 2 to {MAX_K:,} trials, not the shape {effects.shape}"
        )
    if variances.shape not in ((), effects.shape):
        raise InputError(f"v has the shape {variances.shape}, but y has length {len(effects)}")
    found = paths(effects[None], np.broadcast_to(variances, (1, len(effects))), name)
    return FusedPath(name, freeze(np.unique([0.0, *found.fusion[0, 1:]])), found)


def _numbers(name: str, given: ArrayLike, least: float) -> Array:
    array = as_floats(name, given)
    for at in np.flatnonzero(~((array >= least) & (array <= MAX_MAGNITUDE))):
        raise InputError(
            f"{name}{f'[{at}]' if array.ndim else ''} is {array.flat[at]:g}: "
            f"it must be a number from {least:g} to {MAX_MAGNITUDE:g}"
        )
    return array
