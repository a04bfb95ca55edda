"""A heterogeneity estimator. It brings median-residual+wald, median-residual+kh, ... with it."""

import numpy as np

import simstudy

MEDIAN_OF_CHISQUARE = 0.454936  # on one degree of freedom


@simstudy.heterogeneity("median-residual")
def median_residual(data):
    """The median squared residual as a guess at the total variance, less the median of v."""
    fit = simstudy.weighted_fit(data, tau2=data.y.var())
    total = np.median(fit.residuals**2 / (1 - fit.leverage)) / MEDIAN_OF_CHISQUARE
    return max(0.0, total - np.median(data.v))
