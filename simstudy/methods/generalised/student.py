"""Generalised inference with a t variate."""

from __future__ import annotations

from simstudy.core.data import Array, Data, seeds
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimates
from simstudy.kernels.student_pivot import student_quantiles
from simstudy.methods.generalised.pivots import ADJUSTED_NEEDS
from simstudy.methods.generalised.summaries import coefficients_from_quantiles, median_and_tails


@method("gen-t-adj", batched=True, needs=ADJUSTED_NEEDS)
def student_pivot(data: Data, levels: Array, draws: int) -> Estimates:
    """The generalised pivot S, with a t variate and estimated variances (Knapp 2008, eq. 3.38).

    Each draw takes the variances and tau2 as `gen-adj` does, fits with them, and subtracts from
    each coefficient its `+kh` standard error times a t variate on k - p degrees of freedom. The
    source has no moderators.
    """
    assert data.size is not None
    df = data.size - 1 if data.df is None else data.df
    stream = seeds(data, "t pivots")
    return coefficients_from_quantiles(
        data, student_quantiles(data.y, data.v, data.x, df, stream, draws, median_and_tails(levels))
    )
