"""Studies of a diagnostic test, each with a sensitivity and a specificity."""

import numpy as np
from scipy import special

import simstudy

PATIENTS = simstudy.Parameter("the patients", per_study=True, integer=True, at_least=1)


@simstudy.model(
    "accuracy",
    batched=True,
    parameters={
        "diseased": PATIENTS,
        "healthy": PATIENTS,
        "correlation": simstudy.Parameter("of the two true logits", at_least=-1, at_most=1),
    },
)
def accuracy(rng, k, tau2, correlation, diseased, healthy, sensitivity=0.8, specificity=0.9):
    """Binomial counts with correlated normal logits. A study has a row for each of the two."""
    first, other = rng.standard_normal((2, *diseased.shape))
    second = correlation[:, None] * first + np.sqrt(1 - correlation**2)[:, None] * other
    means = special.logit(np.column_stack([sensitivity, specificity]))
    logits = np.repeat(means, k, axis=1) + np.sqrt(tau2)[:, None] * np.hstack([first, second])
    size = np.hstack([diseased, healthy])
    right = rng.binomial(size.astype(int), special.expit(logits)) + 0.5
    wrong = size + 1 - right
    is_sensitivity = np.broadcast_to(np.arange(2 * k) < k, size.shape)
    data = simstudy.Data(
        y=np.log(right / wrong),
        v=1 / right + 1 / wrong,
        x=np.stack([is_sensitivity, ~is_sensitivity], axis=-1),
        intercept=False,
        group=np.broadcast_to(np.arange(2 * k) % k, size.shape),
        extra={"is_sensitivity": is_sensitivity},
    )
    return data, {"beta": means}


@simstudy.method(
    "bivariate", batched=True, needs=["groups>=3", "extra=is_sensitivity", "intercept-optional"]
)
def bivariate(data, levels):
    """Generalised least squares, with a moment estimate of the covariance between studies."""
    order = np.lexsort((~data.extra["is_sensitivity"], data.group))
    shape = (-1, data.group_count, 2)
    y, v = (np.take_along_axis(own, order, -1).reshape(shape) for own in (data.y, data.v))
    within, centred = v[..., None] * np.eye(2), y - y.mean(axis=1, keepdims=True)
    excess = centred.swapaxes(1, 2) @ centred / (data.group_count - 1) - within.mean(axis=1)
    values, vectors = np.linalg.eigh(excess)
    between = vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2)
    weights = np.linalg.inv(within + between[:, None])
    cov = np.linalg.inv(weights.sum(axis=1))
    beta = (cov @ (weights @ y[..., None]).sum(axis=1))[..., 0]
    df = data.group_count - 1
    return {
        name: simstudy.Estimate.symmetric(beta[:, j], np.sqrt(cov[:, j, j]), levels, df=df)
        for j, name in enumerate(data.coefficient_names)
    }
