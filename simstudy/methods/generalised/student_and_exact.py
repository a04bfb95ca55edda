"""Generalised inference with a t variate, and without simulation."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, seeds
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.kernels.pivot_mixture import mixture_quantiles
from simstudy.kernels.student_pivot import student_quantiles
from simstudy.methods.fitting import tau2_at
from simstudy.methods.generalised.pivots import ADJUSTED_NEEDS


def _probabilities(levels: Array) -> Array:
    return np.concatenate([[0.5], (1 - levels) / 2, (1 + levels) / 2])


def _summary(quantiles: Array) -> Estimate:
    lower, upper = np.split(quantiles[:, 1:], 2, axis=-1)
    return Estimate(value=quantiles[:, 0], lower=lower, upper=upper)


def _coefficients(quantiles: Array) -> Estimates:
    return {f"beta{j}": _summary(quantiles[:, j]) for j in range(quantiles.shape[1])}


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
    return _coefficients(
        student_quantiles(data.y, data.v, data.x, df, stream, draws, _probabilities(levels))
    )


@method("gen-exact", batched=True)
def exact_pivots(data: Data, levels: Array) -> Estimates:
    """The limit of `gen`, `gen-l` and `gen-r` for infinitely many draws (Möbius 2014, §5.5).

    Given the pivot T for tau2, both L and R are normal, with the coefficient b(T) and variance
    c(T) of the fit at T. So they have the distribution function E Phi((x - b(T)) / sqrt c(T)),
    an integral over one chi-squared variate with a point mass at T = 0. It is found by quadrature
    and inverted. The interval for tau2 is that of `q-profile`.

    The name refers to the computation. The coverage is not exactly the level.
    """
    probabilities = _probabilities(levels)
    tau2 = tau2_at(data, special.chdtri(data.residual_df, probabilities))
    quantiles = mixture_quantiles(data.y, data.v, data.x, probabilities)
    return {"tau2": _summary(tau2)} | _coefficients(quantiles)
