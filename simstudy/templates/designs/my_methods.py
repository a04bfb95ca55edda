"""Your own methods. Try them with: simstudy check designs/my_methods.py"""

import numpy as np

import simstudy


@simstudy.heterogeneity("my-range")  # brings my-range+wald, my-range+kh, ... with it
def scaled_range(data):
    """A rough guess at tau2 from the range of the estimates."""
    return max(0.0, (np.ptp(data.y) / 4) ** 2 - data.v.min())


@simstudy.method("my-unweighted-t", needs="intercept-only")
def unweighted_t(data, levels):
    """The plain mean of the estimates, with Student's interval."""
    se = data.y.std(ddof=1) / np.sqrt(data.k)
    return {"beta0": simstudy.Estimate.symmetric(data.y.mean(), se, levels, df=data.k - 1)}
