"""A data-generating model: trials are selected for significance."""

import numpy as np

import simstudy

CRITICAL_Z = 1.959964


@simstudy.model(
    "selected",
    parameters={
        "chance": simstudy.Parameter("of seeing a trial short of significance", above=0, at_most=1),
        "delta": simstudy.Parameter("the within-study variance", per_study=True, above=0),
    },
)
def selected(rng, x, beta, tau2, delta, chance=0.3):
    """Normal estimates, each drawn again until it is significantly positive or seen by chance."""
    y, unseen = np.empty(len(delta)), np.ones(len(delta), dtype=bool)
    while unseen.any():
        y[unseen] = rng.normal(x @ beta, np.sqrt(tau2 + delta))[unseen]
        unseen &= (y < CRITICAL_Z * np.sqrt(delta)) & (rng.uniform(size=len(y)) > chance)
    return simstudy.Data(y=y, v=delta)  # the true beta and tau2 are taken from the arguments
