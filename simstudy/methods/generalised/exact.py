"""Generalised inference without simulation."""

from __future__ import annotations

from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimates
from simstudy.kernels.pivot_mixture import mixture_quantiles
from simstudy.methods.fitting import tau2_at
from simstudy.methods.generalised.summaries import (
    coefficients_from_quantiles,
    from_quantiles,
    median_and_tails,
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
    probabilities = median_and_tails(levels)
    tau2 = tau2_at(data, special.chdtri(data.residual_df, probabilities))
    quantiles = mixture_quantiles(data.y, data.v, data.x, probabilities)
    return {"tau2": from_quantiles(tau2)} | coefficients_from_quantiles(data, quantiles)
