"""What the methods for fixed, unequal effects have in common."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.parameters import Parameter, check_number
from simstudy.kernels.bootstrap import Bootstrap, bootstrap
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.variance_parts import variance_parts

NORMAL_KURTOSIS = 3.0
ESTIMATED_VARIANCES = ("df", "size")


def number_option(name: str, value: object, allowed: Parameter) -> float:
    """An option's value, if it is a number within its bounds."""
    try:
        return check_number(name, allowed, value)
    except InputError as error:
        raise ContractError(f"the option {error}") from None


def word_option(name: str, value: object, allowed: Collection[str]) -> str:
    """An option's value, if it is one of the words allowed."""
    if not isinstance(value, str) or value not in allowed:
        raise ContractError(f'the option "{name}" must be one of {listing(allowed)}, not {value!r}')
    return value


def tails(levels: Array) -> Array:
    """The probabilities of the lower bounds of central intervals, then those of the upper."""
    return np.concatenate([(1 - levels) / 2, (1 + levels) / 2])


def precision_noise(data: Data, kurtosis: float) -> Array:
    """The large-sample variance of each estimated precision, over its square.

    This is eq. A.18 where each arm has its own variance, and otherwise eq. A.12.
    """
    kurtosis = _checked_kurtosis(kurtosis)

    def compute() -> Array:
        parts = _part_noise(data, kurtosis) * (variance_parts(data).v / data.v[..., None]) ** 2
        return np.asarray(parts[..., 0] + parts[..., 1])

    return shared(data, ("precision noise", kurtosis), compute)


def _checked_kurtosis(kurtosis: object) -> float:
    return number_option("kurtosis", kurtosis, Parameter(at_least=1))


def _part_noise(data: Data, kurtosis: float) -> Array:
    return (kurtosis - 1) / variance_parts(data).responses


def bootstrapped(
    data: Data, levels: Array, draws: int, kurtosis: float = NORMAL_KURTOSIS
) -> Bootstrap:
    """The one bootstrap behind all the `pwa-boot` and `zeta-boot` methods, with its `tails`."""
    kurtosis = _checked_kurtosis(kurtosis)

    def compute() -> Bootstrap:
        noise, parts = _part_noise(data, kurtosis), variance_parts(data)
        residuals, keys = fixed_effect_fit(data).residuals, seeds(data, "bootstrap")
        return bootstrap(residuals, parts.v, parts.df, noise, keys, draws, tails(levels))

    return shared(data, ("fixed-effects bootstrap", kurtosis, draws, *levels), compute)
