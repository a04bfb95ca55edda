"""The permutation test of the coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.core.data import Arms, Array, Data, Fit, map_arrays, seeds, take, with_keys
from simstudy.core.decorators import interval
from simstudy.core.estimands import ALTERNATIVES, TWO_SIDED
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.resampling import dersimonian_laird_z, words
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.common import word_option
from simstudy.methods.tau2.estimators import dersimonian_laird

Estimator = Callable[[Data], Array]

_TIE = 1e-8  # statistics that differ by this share are equal
_CHUNK = 400_000  # trials in the permuted data that are held at once
_OTHER_ARM = {"_t": "_c", "_c": "_t"}


@interval("permutation", batched=True, slow=True)
def permutation(
    data: Data, fit: Fit, draws: int, estimate_tau2: Estimator, alternative: str = TWO_SIDED
) -> Estimates:
    """A permutation test of the z statistic of `+wald`. It runs only if it is asked for by name.

    Without moderators it changes the signs of the estimates (Follmann and Proschan 1999). With
    them it permutes the rows of the design matrix (Higgins and Thompson 2004), which is exact for
    the hypothesis that no moderator matters, and says little of the intercept. tau2 is estimated
    again each time, and a permutation on which that fails is left out.

    If there are at most `draws` permutations, it takes them all: with the default, for up to 10
    trials, or 6 with moderators. Otherwise it takes the observed one and `draws` - 1 at random.
    Without moderators no two-sided p-value is below 2 / 2^k, so a 5% test needs 6 trials.
    """
    alternative = word_option("alternative", alternative, ALTERNATIVES)
    statistics = _permuted if data.moderator_count else _flipped
    step = max(1, _CHUNK // (draws * data.k))
    parts = (take(data, slice(first, first + step)) for first in range(0, len(data.y), step))
    p = np.concatenate([_p(statistics(part, draws, estimate_tau2), alternative) for part in parts])
    names = enumerate(data.coefficient_names)
    return {name: Estimate(value=fit.beta[:, j], p_value=p[:, j]) for j, name in names}


def _p(z: Array, alternative: str) -> Array:
    """From z (n, permutations, p), in which the observed statistics come first."""
    extremity = {TWO_SIDED: np.abs, "less": np.negative, "greater": np.positive}[alternative](z)
    observed = extremity[:, :1]
    count = (extremity >= observed - _TIE * (1 + np.abs(observed))).sum(axis=1)
    return np.where(count > 0, count, np.nan) / (~np.isnan(z)).sum(axis=1)


def _flipped(data: Data, draws: int, estimate_tau2: Estimator) -> Array:
    n, k = data.y.shape
    if complete := 2 ** (k - 1) <= draws:  # the other half only mirrors these
        flips = np.broadcast_to(np.arange(2 ** (k - 1), dtype=np.uint64), (n, 1, 2 ** (k - 1)))
    else:
        flips = words(seeds(data, "signs"), math.ceil(k / 64) * draws).reshape(n, -1, draws)
        flips[..., 0] = 0
    if getattr(estimate_tau2, "__wrapped__", None) is dersimonian_laird:
        z = dersimonian_laird_z(data.y, data.v, flips)[..., None]
    else:
        trials = np.arange(k)
        bits = flips.swapaxes(1, 2)[..., trials // 64] >> (trials % 64).astype(np.uint64)
        changed = (bits & np.uint64(1)).reshape(-1, k) == 1
        z = _z(_with_signs(_repeated(data, flips.shape[-1]), changed), n, estimate_tau2)
    return np.concatenate([z, -z], axis=1) if complete else z


def _with_signs(data: Data, changed: Array) -> Data:
    """An estimate changes sign when its arms change places."""
    arms = data.arms and Arms(
        **{
            name: np.where(changed, getattr(data.arms, name[:-2] + _OTHER_ARM[name[-2:]]), own)
            for name, own in vars(data.arms).items()
            if own is not None
        }
    )
    return replace(data, y=np.where(changed, -data.y, data.y), arms=arms)


def _permuted(data: Data, draws: int, estimate_tau2: Estimator) -> Array:
    n, k = data.y.shape
    if k < 20 and math.factorial(k) <= draws:
        orders = np.array(list(itertools.permutations(range(k))))[None]
    else:
        orders = words(seeds(data, "orders"), draws * k).reshape(n, draws, k).argsort(axis=-1)
        orders[:, 0] = np.arange(k)
    x = data.x[np.arange(n)[:, None, None], orders].reshape(-1, k, data.p)
    return _z(replace(_repeated(data, orders.shape[1]), x=x), n, estimate_tau2)


def _repeated(data: Data, times: int) -> Data:
    keys = np.repeat(seeds(data, "permuted data"), times, axis=0)
    return with_keys(map_arrays(data, lambda _, array: np.repeat(array, times, axis=0)), keys)


def _z(permuted: Data, n: int, estimate_tau2: Estimator) -> Array:
    fit = weighted_fit(permuted, estimate_tau2(permuted))
    return np.asarray(fit.beta / fit.se).reshape(n, -1, permuted.p)
