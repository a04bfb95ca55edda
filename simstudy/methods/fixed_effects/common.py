"""What the methods for fixed, unequal effects have in common."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from simstudy.core.data import Array, Data, seeds, shared
from simstudy.core.effect_sizes import pooled_sd
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.parameters import Parameter, check_number
from simstudy.kernels.resampling import Bootstrap, bootstrap
from simstudy.methods.fitting import fixed_effect_fit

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


class VarianceParts(NamedTuple):
    """Two independent parts that add up to each variance, (n, k, 2). The second may be zero."""

    v: Array
    df: Array  # infinite for a variance that is taken as known
    responses: Array  # how many stand behind the part


def variance_parts(data: Data) -> VarianceParts:
    return shared(data, "variance parts", lambda: _split(data))


def _split(data: Data) -> VarianceParts:
    df = np.full(data.v.shape, np.inf) if data.df is None else data.df
    # The size overstates the responses behind a variance whose df are far fewer, as Satterthwaite's
    # are, or as those of pairs are if the size counts both members.
    responses = df + 2 if data.size is None else np.minimum(data.size, df + 2)
    whole = VarianceParts(_pair(data.v, 0.0), _pair(df, df), _pair(responses, responses))
    arms = data.arms
    if data.df is None or arms is None or arms.sd_t is None or arms.sd_c is None:
        return whole
    sizes, sds = _pair(arms.size_t, arms.size_c), _pair(arms.sd_t, arms.sd_c)
    if data.measure == "rom" and arms.mean_t is not None and arms.mean_c is not None:
        sds = sds / _pair(arms.mean_t, arms.mean_c)
    own = VarianceParts(sds**2 / sizes, np.maximum(1, sizes - 1), sizes)
    apart = _equal(own.v.sum(axis=-1), data.v)
    if data.measure != "rom":  # equal arms or equal SDs give one v either way, but not one df
        pooled = pooled_sd(arms.size_t, arms.size_c, arms.sd_t, arms.sd_c) ** 2
        apart &= ~(
            _equal(pooled * (1 / sizes).sum(axis=-1), data.v) & _equal(df, sizes.sum(axis=-1) - 2)
        )
    return VarianceParts(*np.where(apart[:, None, None], own, whole))


def _equal(first: Array, second: Array) -> Array:
    """For each replicate, in all its trials."""
    return np.asarray(np.isclose(first, second, rtol=1e-9, atol=0).all(axis=-1))


def _pair(first: Array, second: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(first, second), axis=-1)
