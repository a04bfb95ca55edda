"""Generalised inference: medians and quantiles of simulated pivots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.pivots import pivot_chunks, pivot_quantiles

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


def _summaries(data: Data, levels: Array, draws: int, adjusted: bool) -> list[Estimate]:
    """Median and intervals of T, then of L and of R for each coefficient, from one stream."""
    probabilities = np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])
    quantiles = shared(
        data,
        ("pivot quantiles", adjusted, draws, *levels),
        lambda: pivot_quantiles(*_stream(data, adjusted), draws, probabilities),
    )
    split = 1 + len(levels)
    return [
        Estimate(value=pivot[:, 0], lower=pivot[:, 1:split], upper=pivot[:, split:])
        for pivot in quantiles.swapaxes(0, 1)
    ]


def _coefficients(data: Data, summaries: list[Estimate], first: int) -> Estimates:
    return {f"beta{j}": summaries[first + j] for j in range(data.p)}


@method("gen", batched=True)
def pivot_t(data: Data, levels: Array, draws: int) -> Estimates:
    """The generalised pivot T for tau2 (Möbius 2014, Algorithm 4.8)."""
    return {"tau2": _summaries(data, levels, draws, False)[0]}


@method("gen-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_t(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot T, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return {"tau2": _summaries(data, levels, draws, True)[0]}


@method("gen-l", batched=True)
def pivot_l(data: Data, levels: Array, draws: int) -> Estimates:
    """The generalised pivot L for each coefficient (Möbius 2014, Algorithm 5.3)."""
    return _coefficients(data, _summaries(data, levels, draws, False), 1)


@method("gen-r", batched=True)
def pivot_r(data: Data, levels: Array, draws: int) -> Estimates:
    """The margins of the generalised vector pivot R (Möbius 2014, Algorithm 5.5)."""
    return _coefficients(data, _summaries(data, levels, draws, False), 1 + data.p)


@method("gen-l-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_l(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot L, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return _coefficients(data, _summaries(data, levels, draws, True), 1)


@method("gen-r-adj", batched=True, needs=ADJUSTED_NEEDS)
def adjusted_pivot_r(data: Data, levels: Array, draws: int) -> Estimates:
    """The pivot R, allowing for estimated variances (Möbius 2014, Algorithm 5.7)."""
    return _coefficients(data, _summaries(data, levels, draws, True), 1 + data.p)
