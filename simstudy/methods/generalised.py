"""Generalised inference in the random-effects model: medians and quantiles of pivots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.pivots.mixture import mixture_quantiles
from simstudy.kernels.pivots.regression import pivot_chunks, pivot_quantiles, student_chunks
from simstudy.kernels.vector.quantiles import quantiles
from simstudy.methods.fitting import tau2_at
from simstudy.methods.fixed_effects.common import word_option

ADJUSTED_NEEDS = ("size>=2",)
POINTS = ("median", "mean", "mode")


def _stream(data: Data, adjusted: bool) -> tuple[Array, Array, Array, Array | None, Array]:
    """The kernel's arguments. Without degrees of freedom of their own, variances have size - 1."""
    if not adjusted:
        return data.y, data.v, data.x, None, seeds(data, "pivots")
    assert data.size is not None
    df = data.size - 1 if data.df is None else data.df
    return data.y, data.v, data.x, df, seeds(data, "adjusted pivots")


def pivots(data: Data, draws: int, *, adjusted: bool = False) -> Iterator[tuple[slice, Array]]:
    """The draws behind the methods of this family, as `pivot_chunks` gives them."""
    return pivot_chunks(*_stream(data, adjusted), draws)


def _mode(draws: Array) -> Array:
    """The half-sample mode of the last axis: keep its densest half, again and again."""
    kept = np.sort(draws, axis=-1)
    while (count := kept.shape[-1]) > 2:
        half = (count + 1) // 2
        first = (kept[..., half - 1 :] - kept[..., : count - half + 1]).argmin(axis=-1)
        kept = np.take_along_axis(kept, first[..., None] + np.arange(half), axis=-1)
    return np.asarray(kept.mean(axis=-1))


def _with_point(found: Array, draws: Array, point: str) -> Array:
    if word_option("point", point, POINTS) != "median":
        found[..., 0] = draws.mean(axis=-1) if point == "mean" else _mode(draws)
    return found


def summarised(draws: Array, levels: Array, point: str) -> Array:
    """The draws' quantiles at `median_and_tails`, with the option `point` for the median."""
    return _with_point(quantiles(draws, median_and_tails(levels)), draws, point)


def _quantiles(data: Data, levels: Array, draws: int, adjusted: bool, point: str) -> list[Array]:
    """Those of T (n, m), and of L and R (n, p, m), from one stream."""

    def compute() -> Array:
        if point == "median":  # which needs no draw to leave the kernel
            return pivot_quantiles(*_stream(data, adjusted), draws, median_and_tails(levels))
        chunks = pivots(data, draws, adjusted=adjusted)
        return np.concatenate([summarised(drawn, levels, point) for _, drawn in chunks])

    key = "pivot quantiles", adjusted, draws, word_option("point", point, POINTS), *levels
    found = shared(data, key, compute)
    return [found[:, 0], *np.split(found[:, 1:], 2, axis=1)]


@method("gen", batched=True, equivariant=True)
def pivot_t(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """An interval for tau2, from draws of the values that explain q (Möbius 2014, Algorithm 4.8).

    These draws are the pivot T.

    In all methods of this family, the estimate is the `point` of the draws: their "median", "mean"
    or half-sample "mode" (Bickel and Frühwirth 2006). The mean does not settle with few trials: T
    has none for k - p <= 2, and the coefficients' pivots none for k - p = 1.
    """
    return {"tau2": from_quantiles(_quantiles(data, levels, draws, False, point)[0])}


@method("gen-adj", batched=True, needs=ADJUSTED_NEEDS, equivariant=True)
def adjusted_pivot_t(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """The interval of `gen` for tau2, with the variances drawn too (Möbius 2014, Algorithm 5.7)."""
    return {"tau2": from_quantiles(_quantiles(data, levels, draws, True, point)[0])}


@method("gen-l", batched=True, equivariant=True)
def pivot_l(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """An interval for each coefficient, averaged over draws of tau2 (Möbius 2014, Algorithm 5.3).

    Its bounds are quantiles of the pivot L.
    """
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, False, point)[1])


@method("gen-r", batched=True, equivariant=True)
def pivot_r(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """As `gen-l`, but with all the coefficients drawn together (Möbius 2014, Algorithm 5.5).

    The intervals are the margins of the pivot R.
    """
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, False, point)[2])


@method("gen-l-adj", batched=True, needs=ADJUSTED_NEEDS, equivariant=True)
def adjusted_pivot_l(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """The intervals of `gen-l`, with the variances drawn too (Möbius 2014, Algorithm 5.7)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, True, point)[1])


@method("gen-r-adj", batched=True, needs=ADJUSTED_NEEDS, equivariant=True)
def adjusted_pivot_r(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """The intervals of `gen-r`, with the variances drawn too (Möbius 2014, Algorithm 5.7)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, True, point)[2])


@method("gen-t-adj", batched=True, needs=ADJUSTED_NEEDS, equivariant=True)
def student_pivot(data: Data, levels: Array, draws: int, point: str = "median") -> Estimates:
    """The intervals of `+kh`, averaged over draws of tau2 and the variances (Knapp 2008, eq. 3.38).

    Each draw takes the variances and tau2 as `gen-adj` does, fits with them, and subtracts from
    each coefficient its `+kh` standard error times a t variate on k - p degrees of freedom. The
    source has no moderators.
    """
    assert data.size is not None
    df = data.size - 1 if data.df is None else data.df
    chunks = student_chunks(data.y, data.v, data.x, df, seeds(data, "t pivots"), draws)
    found = np.concatenate([summarised(drawn, levels, point) for drawn in chunks])
    return coefficients_from_quantiles(data, found)


@method("gen-exact", batched=True, equivariant=True)
def exact_pivots(data: Data, levels: Array, point: str = "median") -> Estimates:
    """Intervals for tau2 and the coefficients that average over tau2 exactly (Möbius 2014, §5.5).

    They are the limit of `gen`, `gen-l` and `gen-r` for infinitely many draws.

    Given the pivot T for tau2, both L and R are normal, with the coefficient b(T) and variance
    c(T) of the fit at T. So they have the distribution function E Phi((x - b(T)) / sqrt c(T)),
    an integral over one chi-squared variate with a point mass at T = 0. It is found by quadrature
    and inverted. The interval for tau2 is that of `q-profile`.

    The name refers to the computation. The coverage is not exactly the level. A `point` other than
    the median is that of 1,000 evenly spaced quantiles.
    """
    probabilities = median_and_tails(levels)
    count = len(probabilities)
    if point != "median":
        probabilities = np.concatenate([probabilities, (np.arange(1000) + 0.5) / 1000])
    tau2 = tau2_at(data, special.chdtri(data.residual_df, probabilities))
    both = np.hstack([tau2[:, None], mixture_quantiles(data.y, data.v, data.x, probabilities)])
    found = _with_point(both[..., :count], both[..., count:], point)
    return {"tau2": from_quantiles(found[:, 0])} | coefficients_from_quantiles(data, found[:, 1:])


def median_and_tails(levels: Array) -> Array:
    """The probabilities of the median, then of the lower bounds, then of the upper."""
    return np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])


def from_quantiles(quantiles: Array) -> Estimate:
    """From the quantiles at `median_and_tails`, (n, 1 + 2L), or (n, m, 1 + 2L) for a vector."""
    lower, upper = np.split(quantiles[..., 1:], 2, axis=-1)
    return Estimate(value=quantiles[..., 0], lower=lower, upper=upper)


def coefficients_from_quantiles(data: Data, quantiles: Array) -> Estimates:
    """Likewise, from (n, p, 1 + 2L)."""
    return {name: from_quantiles(quantiles[:, j]) for j, name in enumerate(data.coefficient_names)}
