"""A model of questionable research practices, after Carter et al. (2019)."""

import numpy as np
from scipy import special

import simstudy

STEPS, ADDED = 3, 5  # times that a trial may add patients, and how many to each arm


def analysis(treated, control):
    """Cohen's d, its variance, and whether it is significantly positive."""
    sizes, df = np.array([len(treated), len(control)]), len(treated) + len(control) - 2
    d = (treated.mean() - control.mean()) / np.sqrt(sizes @ [treated.var(), control.var()] / df)
    t = d / np.sqrt((1 / sizes).sum())
    return d, (1 / sizes).sum() + d**2 / (2 * sizes.sum()), special.stdtr(df, -t) < 0.025


def without_outliers(values):
    return values[np.abs(values - values.mean()) < 2 * values.std(ddof=1)]


def trial(rng, effect, size, is_hacked):
    """The first analysis that is significant, or else the planned one."""
    shared, own = (rng.normal(size=(2, outcomes, size + STEPS * ADDED)) for outcomes in (1, 2))
    treated, control = (shared + own) / np.sqrt(2) + np.array([effect, 0])[:, None, None]
    for stop in range(size, size + STEPS * ADDED + 1, ADDED) if is_hacked else ():
        for outcome in (0, 1):  # which have a correlation of 0.5
            arms = treated[outcome, :stop], control[outcome, :stop]
            for found in (analysis(*arms), analysis(*map(without_outliers, arms))):
                if found[2]:
                    return found[:2]
    return analysis(treated[0, :size], control[0, :size])[:2]


@simstudy.model(
    "questionable",
    parameters={
        "hacking": simstudy.Parameter("the share of trials that do so", at_least=0, at_most=1),
        "size": simstudy.Parameter("the size of an arm", per_study=True, integer=True, at_least=5),
    },
    independent=True,
    random_effects=True,
)
def questionable(rng, x, beta, tau2, size, hacking):
    """Trials that stop when significant, choose between two outcomes, and drop outliers."""
    effects, hacked = rng.normal(x @ beta, np.sqrt(tau2)), rng.uniform(size=len(x)) < hacking
    trials = zip(effects, size.astype(int), hacked, strict=True)
    return simstudy.Data(*np.transpose([trial(rng, *one) for one in trials]))
