"""What the moderators explain, all together."""

from __future__ import annotations

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data, Fit
from simstudy.core.decorators import interval, method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.profile import maximise_likelihood
from simstudy.methods.fitting import weighted_fit
from simstudy.methods.fixed_effects.common import word_option
from simstudy.methods.tau2 import estimators

_ESTIMATORS = {
    "reml": estimators.restricted_maximum_likelihood,
    "ml": estimators.maximum_likelihood,
    "mp": estimators.mandel_paule,
    "dl": estimators.dersimonian_laird,
    "he": estimators.hedges,
    "sj": estimators.sidik_jonkman,
}


def _without_moderators(data: Data) -> Data:
    return Data(data.y, data.v, data.x[..., :1])


@interval("omnibus", batched=True, needs="moderators")
def omnibus(data: Data, fit: Fit) -> Estimates:
    """Knapp and Hartung's F test that all slopes are zero (Viechtbauer et al. 2015).

    It has as many degrees of freedom as there are moderators, and k - p.
    """
    fitted = data.y - fit.residuals
    if data.intercept:
        fitted = fitted - np.average(fitted, axis=-1, weights=fit.weights, keepdims=True)
    explained, df = (fit.weights * fitted**2).sum(axis=-1), (data.moderator_count, data.residual_df)
    with np.errstate(divide="ignore", invalid="ignore"):
        p = special.fdtrc(*df, explained / df[0] / (fit.q / df[1]))
    return {"moderators": Estimate(p_value=p)}


def _deviance(data: Data, tau2: Array) -> Array:
    fit = weighted_fit(data, tau2)
    return np.asarray(fit.q - np.log(fit.weights).sum(axis=-1))


@method("likelihood-ratio", batched=True, needs="moderators")
def likelihood_ratio(data: Data) -> Estimates:
    """The chi-squared test that all slopes are zero, from the fits by `ml` with and without them.

    With few trials it rejects too often (Viechtbauer et al. 2015).
    """
    null, copies = _without_moderators(data), 1
    if not data.intercept:  # beside their mirror images, the estimates have the mean zero
        y, v, copies = np.hstack([data.y, -data.y]), np.tile(data.v, 2), 2
        null = Data(y, v, np.ones((*y.shape, 1)))
    gain = _deviance(null, maximise_likelihood(null.y, null.v, null.x, restricted=False)) / copies
    gain -= _deviance(data, estimators.maximum_likelihood(data))
    return {
        "moderators": Estimate(p_value=special.chdtrc(data.moderator_count, np.maximum(0, gain)))
    }


@method("r2", batched=True, needs=("moderators", "intercept", "truth=r2"))
def explained_share(data: Data, estimator: str = "reml") -> Estimates:
    """The share of tau2 that the moderators explain (Panityakul et al. 2013, §1 and §4).

    It is one less the ratio of the estimates with and without them, and zero where that would be
    negative or there is nothing to explain. It is very uncertain with fewer than some 20 trials.
    The `estimator` is "reml", "ml", "mp", "dl", "he" or "sj".
    """
    estimate = _ESTIMATORS[word_option("estimator", estimator, _ESTIMATORS)]
    total, left = estimate(_without_moderators(data)), estimate(data)
    return {"r2": Estimate(value=np.maximum(0, total - left) / np.where(total > 0, total, 1))}
