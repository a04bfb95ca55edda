"""Random-effects methods for sparse counts."""

from __future__ import annotations

import functools

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates, coefficients
from simstudy.kernels.counts.beta_binomial import fit_beta_binomial
from simstudy.kernels.counts.conditional import BINOMIAL, HYPERGEOMETRIC, conditional_likelihoods
from simstudy.kernels.counts.odds import fit_tables
from simstudy.kernels.counts.random_baselines import fit_random_baselines
from simstudy.kernels.least_squares import least_squares
from simstudy.methods.counts import NO_MAXIMUM, cells_of, with_causes
from simstudy.methods.tau2.estimators import mandel_paule

ODDS_NEEDS, RATIO_NEEDS = ("counts", "measure=or|peto"), ("counts", "measure=or|rr|peto")


def tables_of(data: Data) -> Array:
    return np.stack(cells_of(data), axis=-1)


def _answer(data: Data, levels: Array, tau2: Array, beta: Array, se: Array) -> Estimates:
    found = {"tau2": Estimate(value=tau2)} | coefficients(data, beta, se, levels)
    return with_causes(found, data, NO_MAXIMUM)


def _conditional(data: Data, levels: Array, kind: int) -> Estimates:
    likelihoods = functools.partial(conditional_likelihoods, kind=kind)
    return _answer(data, levels, *fit_tables(tables_of(data), data.x, likelihoods))


@method("hypergeometric", batched=True, needs=ODDS_NEEDS)
def hypergeometric(data: Data, levels: Array) -> Estimates:
    """The mean log odds ratio and tau2, from each trial's split of its events between the arms.

    Given a trial's total, the events of the treated are noncentral hypergeometric whatever the
    control risk, so none has to be estimated (Stijnen, Hamza and Özdemir 2010). This is metafor's
    "CM.EL". The normal random effects are integrated out by adaptive quadrature, and the intervals
    are normal, from the observed information. Trials with no event, or only events, say nothing.

    Where tau2 is estimated as zero, metafor 3.8-1 may fail, or give other standard errors.
    """
    return _conditional(data, levels, HYPERGEOMETRIC)


@method("binomial-conditional", batched=True, needs=RATIO_NEEDS)
def binomial_conditional(data: Data, levels: Array) -> Estimates:
    """As `hypergeometric`, with the split of each trial's events taken as binomial.

    That is close where events are rare, and odds and risk ratios all but equal (Stijnen, Hamza and
    Özdemir 2010). Where they are common it estimates the risk ratio, also for data whose measure is
    the odds ratio. This is metafor's "CM.AL".
    """
    return _conditional(data, levels, BINOMIAL)


@method("glmm-random", batched=True, needs=ODDS_NEEDS, slow=True)
def random_baselines(data: Data, levels: Array) -> Estimates:
    """The mean log odds ratio and tau2, with the trials' baseline log odds normal too.

    It is `glmm` with two parameters in place of one for each trial, and it uses the trials without
    events (Jackson et al. 2018, model 5). Half of a trial's random effect falls on each arm. This
    is metafor's "UM.RS", which takes Laplace's approximation where this has quadrature in the
    plane.
    """
    return _answer(data, levels, *fit_random_baselines(tables_of(data), data.x))


@method("beta-binomial", batched=True, needs=RATIO_NEEDS)
def beta_binomial(data: Data, levels: Array) -> Estimates:
    """The log ratio of the arms' mean odds, or mean risks, where each arm's risk is a beta variate.

    All arms are independent and have one dispersion, so trials without events count like any other
    (Kuss 2015). It compares arms across trials. So its ratio is that of the averages, which under
    heterogeneity is not the average ratio, and it errs if the allocation goes with the risk.
    Moderators shift the controls too. The intervals are normal, from the observed information.
    """
    (beta, se), tables, ones = (
        np.empty((2, len(data.y), data.p)),
        tables_of(data),
        np.ones(data.y.shape),
    )
    # The controls need an intercept, which the columns of x may or may not add up to.
    lacks_one = least_squares(ones, data.x, ones)[2] > 1e-16 * data.k
    for rows, baseline in (~lacks_one, data.x), (lacks_one, np.dstack([ones, data.x])):
        if rows.any():
            given = tables[rows], data.x[rows], baseline[rows]
            beta[rows], se[rows] = fit_beta_binomial(*given, log=data.measure == "rr")
    return with_causes(coefficients(data, beta, se, levels), data, NO_MAXIMUM)


@method("ssw", batched=True, needs=("arms", "intercept-only"), equivariant=True)
def sample_size_weights(data: Data, levels: Array) -> Estimates:
    """The mean under the weights n_t n_c / (n_t + n_c), with a t interval on k - 1 df.

    Weights from the sizes alone cannot go with the estimates, as inverse variances do
    (Bakbergenuly, Hoaglin and Kulinskaya 2020). The mean's variance takes each trial's as v + tau2,
    with tau2 from `mp`, where the source has Kulinskaya and Dollinger's estimator for odds ratios.
    """
    assert data.arms is not None
    weights = 1 / (1 / data.arms.size_t + 1 / data.arms.size_c)
    shares = weights / weights.sum(axis=-1, keepdims=True)
    variance = (shares**2 * (data.v + mandel_paule(data)[:, None])).sum(axis=-1)
    mean = (shares * data.y).sum(axis=-1)
    return {"beta0": Estimate.symmetric(mean, np.sqrt(variance), levels, df=data.k - 1)}
