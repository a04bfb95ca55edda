"""The built-in methods, by subject. Importing the package registers them all."""

import importlib

# Their order is that of the catalogue, and so of the rows of a study that picks them by a glob.
_MODULES = (
    "tau2.classical",
    "intervals.classical",
    "tau2.q_profile",
    "generalised.pivots",
    "fixed_effects.bayesian",
    "common_mean.estimators",
    "common_mean.exact",
    "common_mean.generalised",
    "common_mean.p_values",
    "counts",
    "fixed_weights",
    "generalised.student",
    "generalised.exact",
    "tau2.moments",
    "intervals.small_sample",
    "homogeneity",
    "intervals.regions",
    "fixed_effects.shrinkage",
    "stabilised",
    "tau2.intervals",
    "fixed_effects.weighted_average",
    "fixed_effects.weighted_spread",
    "given_weights",
    "fixed_effects.multivariate",
    "prediction",
    "intervals.permutation",
    "small_study",
)

for _module in _MODULES:
    importlib.import_module(f"{__name__}.{_module}")
