"""Generalised inference: medians and quantiles of simulated pivots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimates
from simstudy.kernels.pivots import pivot_chunks, pivot_quantiles
from simstudy.methods.generalised.summaries import (
    coefficients_from_quantiles,
    from_quantiles,
    median_and_tails,
)

ADJUSTED_NEEDS = ("size>=2",)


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


def _quantiles(data: Data, levels: Array, draws: int, adjusted: bool) -> list[Array]:
    """Those of T (n, m), and of L and R (n, p, m), from one stream."""
    found = shared(
        data,
        ("pivot quantiles", adjusted, draws, *levels),
        lambda: pivot_quantiles(*_stream(data, adjusted), draws, median_and_tails(levels)),
    )
    return [found[:, 0], *np.split(found[:, 1:], 2, axis=1)]


@method("gen", batched=True)
def pivot_t(data: Data, levels: Array, draws: int) -> Estimates:
    """The generalised pivot T for tau2 (Möbius 2014, Algorithm 4.8)."""
    return {"tau2": from_quantiles(_quantiles(data, levels, draws, False)[0])}


@method("gen-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_t(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot T, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return {"tau2": from_quantiles(_quantiles(data, levels, draws, True)[0])}


@method("gen-l", batched=True)
def pivot_l(data: Data, levels: Array, draws: int) -> Estimates:
    """The generalised pivot L for each coefficient (Möbius 2014, Algorithm 5.3)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, False)[1])


@method("gen-r", batched=True)
def pivot_r(data: Data, levels: Array, draws: int) -> Estimates:
    """The margins of the generalised vector pivot R (Möbius 2014, Algorithm 5.5)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, False)[2])


@method("gen-l-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_l(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot L, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, True)[1])


@method("gen-r-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_r(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot R, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return coefficients_from_quantiles(data, _quantiles(data, levels, draws, True)[2])
