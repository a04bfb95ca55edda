"""Corrections and tests for publication bias, against metafor, lm and plain twins."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import FIXTURES, batch, estimates, outcome

import simstudy
from simstudy.core.outcome import p_values

# Two of metadat's data sets, and 200 with few trials, strong selection and no heterogeneity.
CASES = json.loads((FIXTURES / "publication_bias.json").read_text())
Z = special.ndtri(0.975)


@functools.cache
def data_of(case):
    a, n_t, c, n_c = np.transpose(CASES[case]["counts"])[:, None] * 1.0
    arms = simstudy.Arms(events_t=a, size_t=n_t, events_c=c, size_c=n_c)
    found = simstudy.Data(arms=arms, measure="or")
    return batch(found.y, found.v, arms=found.arms, measure="or")


def mean(found):
    return [found["beta0"].value[0], found["beta0"].se[0], found["beta0"].lower[0, 0]]


def filled(found):
    return [*mean(found)[:2], found["tau2"].value[0]]


def symmetry(found):
    return [found["symmetry"].value[0], p_values(found["symmetry"])[0]]


@pytest.mark.parametrize(
    ("key", "figures", "options"),
    [
        *((name, mean, {}) for name in ("wls", "waap", "kink", "henmi-copas")),
        *((name, symmetry, {}) for name in ("begg", "thompson-sharp", "peters", "harbord")),
        ("trim-fill", filled, {}),
        ("R0", filled, {"estimator": "R0", "side": "left"}),
        ("Q0", filled, {"estimator": "Q0", "side": "negative"}),
    ],
)
def test_they_match_their_oracles_and_fail_where_those_do(key, figures, options):
    for case, pinned in enumerate(CASES):
        found = outcome("trim-fill" if options else key, data_of(case), **options)
        assert bool(found.errors) == (pinned[key] is None), case
        if not found.errors:
            ours, theirs = np.array([figures(found.estimates), pinned[key]])
            if figures is mean:  # a limit near zero has no relative precision, but a margin has
                ours[2], theirs[2] = ours[0] - ours[2], theirs[0] - theirs[2]
            np.testing.assert_allclose(ours, theirs, 1e-5, 1e-7, err_msg=case)


def step_likelihood(data, cuts, beta, tau2, weights):
    y, v, sd, centre = data.y[0], data.v[0], np.sqrt(data.v[0] + tau2), data.x[0] @ beta
    edges = -special.ndtri([0, *cuts, 1])[:, None] * np.sqrt(v)
    seen = np.array(weights) @ np.diff(special.ndtr((centre - edges) / sd), axis=0)
    own = np.array(weights)[np.searchsorted(cuts, special.ndtr(-y / np.sqrt(v)))]
    return (np.log(own / seen / sd) - ((y - centre) / sd) ** 2 / 2).sum()


def at_best_weights(data, cuts, beta, tau2):
    def loss(logs):
        return -step_likelihood(data, cuts, beta, tau2, np.exp([0, *logs]))

    return -optimize.minimize(loss, np.zeros(len(cuts)), tol=1e-9).fun


def searched(data, cuts):
    """The highest log-likelihood that a general optimiser finds from three values of tau."""

    def loss(at):
        weights = np.exp([0, *at[data.p + 1 :]])
        return -step_likelihood(data, cuts, at[: data.p], at[data.p] ** 2, weights)

    starts = ([*np.zeros(data.p), tau, *np.zeros(len(cuts))] for tau in (0.02, 0.3, 1.5))
    with np.errstate(all="ignore"):
        return np.nanmax([-optimize.minimize(loss, start).fun for start in starts])


@pytest.mark.parametrize("key", ["step-selection", "two steps and a slope"])
def test_step_selection_matches_metafor_or_has_the_higher_likelihood(key):
    cuts, agreeing, fitted = [0.025] if key == "step-selection" else [0.025, 0.25], 0, 0
    for case, pinned in enumerate(CASES):
        data = data_of(case)
        if cuts[1:]:
            data = batch(data.y, data.v, np.arange(1, data.k + 1))
        found, theirs = outcome("step-selection", data, cuts=cuts), pinned[key]
        intervals = np.searchsorted(cuts, special.ndtr(-data.y / np.sqrt(data.v)))
        if len(np.unique(intervals)) <= len(cuts):
            assert "no trial has a one-sided p-value between" in found.errors[0].message
            continue
        assert not found.errors, case
        beta, se = np.transpose(
            [mean({"beta0": found.estimates[n]})[:2] for n in data.coefficient_names]
        )
        tau2, fitted = found.estimates["tau2"].value[0], fitted + (theirs is not None)
        if theirs is None:  # metafor did not converge
            assert at_best_weights(data, cuts, beta, tau2) > searched(data, cuts) - 1e-7, case
        elif tau2 == 0 and theirs["tau2"] > 1e-5:  # or stopped short of the boundary
            assert at_best_weights(data, cuts, beta, 0) > searched(data, cuts) - 1e-7, case
        elif np.allclose([*beta, tau2], [*theirs["beta"], theirs["tau2"]], 0, 2e-4):
            agreeing += 1
            if None not in theirs["se"]:
                np.testing.assert_allclose(se, theirs["se"], 5e-3, err_msg=f"{case} {tau2}")
        else:
            rival = step_likelihood(data, cuts, theirs["beta"], theirs["tau2"], theirs["weights"])
            assert at_best_weights(data, cuts, beta, tau2) > rival - 1e-8, case
    assert agreeing > 0.8 * fitted > 10


def test_step_selection_copes_with_trials_that_are_far_apart():
    y, v = np.array([-3, 0.02, 4, 5, 5.5, 7, 9]), np.array([1, 1, 1, 4, 1, 9, 1]) * 1e-3
    data = batch(y, v)
    found = estimates("step-selection", data)
    best = optimize.minimize(
        lambda at: -step_likelihood(data, [0.025], at[:1], at[1] ** 2, [1, np.exp(at[2])]),
        [3, 3, 0],
        tol=1e-10,
    ).x
    np.testing.assert_allclose(
        [found["beta0"].value[0], found["tau2"].value[0]], [best[0], best[1] ** 2], 1e-4
    )


@pytest.mark.parametrize("statistic", ["irwin-hall", "fisher"])
def test_p_uniform_solves_its_equations(statistic):
    for case in range(len(CASES)):
        data = data_of(case)
        found, se = outcome("p-uniform", data, statistic=statistic), np.sqrt(data.v[0])
        y, se = data.y[0][data.y[0] >= Z * se], se[data.y[0] >= Z * se]
        if not len(y):
            assert found.errors[0].message == "no trial is significant and positive"
            continue
        e = found.estimates["beta0"]
        at = np.array([e.lower[0, 0], e.value[0], e.upper[0, 0]])[:, None]
        logs = stats.norm.logsf(y, at, se) - stats.norm.logsf(Z * se, at, se)
        if statistic == "fisher":
            chances = stats.gamma(len(y)).sf(-logs.sum(axis=1))
            wanted = [0.025, stats.gamma(len(y)).sf(len(y)), 0.975]
        else:
            chances, wanted = (
                stats.irwinhall(len(y)).cdf(np.exp(logs).sum(axis=1)),
                [0.025, 0.5, 0.975],
            )
        np.testing.assert_allclose(chances, wanted, atol=1e-6, err_msg=case)


def conditional_profile(data, means):
    """At each mean, the best of a fine grid of tau2."""
    y, se = data.y[0], np.sqrt(data.v[0])
    sd = np.sqrt(se**2 + np.append(0, np.geomspace(1e-5, 1e4, 2500))[:, None])
    sign, means = np.where(y >= Z * se, 1, -1), np.array(means)[:, None, None]
    logs = (
        -(((y - means) / sd) ** 2) / 2 - np.log(sd) - special.log_ndtr(sign * (means - Z * se) / sd)
    )
    return logs.sum(axis=-1).max(axis=-1)


def test_p_uniform_star_is_the_peak_of_its_likelihood_with_the_profile_interval():
    failures = 0
    for case in range(len(CASES)):
        data = data_of(case)
        found = outcome("p-uniform-star", data)
        others = conditional_profile(data, [-300, -30, -3, -1, -0.3, 0, 0.3, 0.6, 1])
        if found.errors:
            assert "infinite mean" in found.errors[0].message and others.argmax() <= 1, case
            failures += 1
            continue
        e = found.estimates["beta0"]
        ends = np.array([e.lower[0, 0], e.upper[0, 0]])
        peak, *at_ends = conditional_profile(data, [e.value[0], *np.clip(ends, -300, 300)])
        assert others.max() < peak + 1e-3, case
        for end, value in zip(ends, at_ends, strict=True):
            drop = peak - value - Z**2 / 2
            assert abs(drop) < 2e-3 if abs(end) < 300 else drop < 2e-3, case
    assert failures < 20


@pytest.mark.parametrize(
    "name", ["step-selection", "p-uniform", "p-uniform-star", "kink", "trim-fill"]
)
def test_the_other_side_in_other_units_is_the_mirror_image(name):
    data = data_of(0)
    ours = estimates(name, data, side="positive")["beta0"]
    mirrored = replace(data, y=-1e6 * data.y, v=1e12 * data.v)
    other = estimates(name, mirrored, side="negative")["beta0"]
    for one, two in (
        (ours.value, other.value),
        (ours.lower, other.upper),
        (ours.upper, other.lower),
    ):
        np.testing.assert_allclose(one, -1e-6 * two, 1e-5)


def test_begg_allows_for_ties_and_many_trials():
    rng = np.random.default_rng(1)
    for v in (rng.choice([0.1, 0.2, 0.5], 30), rng.uniform(0.1, 1, 200)):
        y = rng.normal(0, np.sqrt(v)).round(1)
        z = (y - np.average(y, weights=1 / v)) / np.sqrt(v - 1 / (1 / v).sum())
        wanted = stats.kendalltau(z, v, method="asymptotic")
        np.testing.assert_allclose(symmetry(estimates("begg", batch(y, v))), wanted, 1e-9)
