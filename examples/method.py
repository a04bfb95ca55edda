"""A whole method that draws random numbers. All of them must come from `rng`."""

import numpy as np

import simstudy


@simstudy.method("resampled-mean", needs=["intercept-only", "k>=4"])
def resampled_mean(data, levels, rng, draws):
    """The unweighted mean, with a percentile interval from resampling the trials."""
    means = rng.choice(data.y, (draws, data.k)).mean(axis=1)
    lower, upper = np.quantile(means, [(1 - levels) / 2, (1 + levels) / 2])
    estimate = simstudy.Estimate(value=data.y.mean(), se=means.std(), lower=lower, upper=upper)
    return {"beta0": estimate}
