"""The mean under weights that the user gives."""

from __future__ import annotations

from collections.abc import Sequence

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.errors import ContractError
from simstudy.core.estimate import Estimates
from simstudy.methods.fitting import chosen_weights
from simstudy.methods.fixed_weights import weighted_mean


@method("weights-fixed", batched=True, needs="intercept-only")
def given_weights(data: Data, levels: Array, weights: str | Sequence[float] = "equal") -> Estimates:
    """The mean under any weights, with the interval of `weights-equal` (Knapp 2008, eq. 3.51).

    `weights` is a list of k positive numbers on any scale, of which none is more than half their
    total. They are Knapp's b², and should not depend on the estimates.

    It may also be "equal", "size", "inverse-variance" (eq. 3.42) or "inverse-se". The last two are
    fixed only if the variances are known. A replicate fails if one trial then has more than half
    of the weight.
    """
    chosen = chosen_weights(data, weights)
    if not isinstance(weights, str) and 2 * max(weights) > sum(weights):
        raise ContractError(
            f"the weight {max(weights):g} is more than half of the total, {sum(weights):g}, so "
            "that the mean has no sound estimate of its variance. Lower it."
        )
    return weighted_mean(data, chosen, levels)
