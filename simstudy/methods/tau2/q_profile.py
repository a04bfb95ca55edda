"""The Q-profile interval for the between-study variance."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.estimate import Estimate, Estimates
from simstudy.methods.fitting import tau2_at


@method("q-profile", batched=True)
def q_profile(data: Data, levels: Array) -> Estimates:
    """The tau2 at which q lies between chi-squared quantiles (Möbius 2014, eq. 4.17).

    Where q(0) is below both quantiles, the interval is the single point 0.
    """
    tail = (1 - levels) / 2
    quantiles = special.chdtri(data.residual_df, np.concatenate([tail, 1 - tail]))
    lower, upper = np.split(tau2_at(data, quantiles), 2, axis=-1)
    return {"tau2": Estimate(lower=lower, upper=upper)}
