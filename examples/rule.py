"""An interval rule. It follows every heterogeneity estimator, as dl+inflated, reml+inflated, ...

It is batched: every array has a leading axis of replicates, which is many times faster.
"""

import simstudy


@simstudy.interval("inflated", batched=True, needs="intercept-optional")
def inflated(data, fit, levels, factor=1.2):
    """The normal interval with its standard error times `factor`."""
    return {
        name: simstudy.Estimate.symmetric(fit.beta[:, j], factor * fit.se[:, j], levels)
        for j, name in enumerate(data.coefficient_names)
    }
