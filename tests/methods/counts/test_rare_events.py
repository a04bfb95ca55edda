"""The likelihoods and the posterior for sparse counts, against R and against dense sums."""

import json

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import FIXTURES, batch, estimates, outcome, sample

import simstudy
from simstudy.core.data import take
from simstudy.core.outcome import p_values

CASES = json.loads((FIXTURES / "rare_events.json").read_text())
LIKELIHOODS = ["hypergeometric", "binomial-conditional", "glmm-random", "beta-binomial"]


def data_of(counts, slope=False, measure="or", moderators=None):
    a, n_t, c, n_c = np.transpose(counts)[:, None] * 1.0
    arms = simstudy.Arms(events_t=a, size_t=n_t, events_c=c, size_c=n_c)
    found = simstudy.Data(arms=arms, measure=measure)
    moderators = np.arange(1, found.k + 1) if slope else moderators
    return batch(found.y, found.v, moderators, arms=found.arms, measure=measure)


def case(name, measure="or"):
    return data_of(CASES[name]["counts"], CASES[name]["slope"], measure)


def coefficients(found, data):
    return np.transpose([(found[n].value[0], found[n].se[0]) for n in data.coefficient_names])


def columns(data):
    arms = data.arms
    return (own[0][:, None] for own in (arms.events_t, arms.size_t, arms.events_c, arms.size_c))


def twin(method, data):
    """The log-likelihood of (coefficients, others..., spread), by a dense sum or gamma
    functions."""
    (a, n_t, c, n_c), x, p = columns(data), data.x[0], data.p
    z = np.linspace(-7.5, 7.5, 101 if method == "glmm-random" else 321)
    prior = stats.norm.logpdf(z)

    def conditional(at):
        theta = (x @ at[:p])[:, None] + at[-1] * z
        if method == "binomial-conditional":
            given = stats.binom.logpmf(a, a + c, special.expit(theta + np.log(n_t / n_c)))
        else:
            given = np.empty(theta.shape)
            for i in range(data.k):
                j = np.arange(a[i, 0] + c[i, 0] + 1)[:, None]
                terms = (
                    stats.hypergeom.logpmf(j, n_t[i] + n_c[i], n_t[i], a[i] + c[i]) + j * theta[i]
                )
                given[i] = terms[int(a[i, 0])] - special.logsumexp(terms, axis=0)
        return special.logsumexp(given + prior, axis=1).sum()

    def arm(events, size, log_odds):
        return events * log_odds - size * np.logaddexp(0, log_odds)

    def random_baselines(at):
        base, half = at[p] + at[p + 1] * z[:, None], at[-1] * z / 2
        plane = (
            arm(a[i], n_t[i], base + x[i] @ at[:p] + half) + arm(c[i], n_c[i], base - half)
            for i in range(data.k)
        )
        return sum(special.logsumexp(own + prior + prior[:, None]) for own in plane)

    return random_baselines if method == "glmm-random" else conditional


def derivatives(function, at, step=5e-4):
    moves = step * np.eye(len(at))
    slope = [(function(at + m) - function(at - m)) / (2 * step) for m in moves]
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [
        [sum(s * t * function(at + s * m + t * n) for s, t in corners) for m in moves]
        for n in moves
    ]
    return np.array(slope), -np.array(bend) / (4 * step**2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("key", [*LIKELIHOODS[:2], "beta-binomial", "beta-binomial rr"])
def test_the_fit_matches_r(key, name):
    method, _, measure = key.partition(" ")
    data, theirs = case(name, measure or "or"), CASES[name][key]
    found = estimates(method, data)
    beta, se = coefficients(found, data)
    if theirs is None or None in theirs["beta"] + theirs["se"]:
        pytest.skip("R finds no fit")
    np.testing.assert_allclose(beta, theirs["beta"], atol=1e-3)
    # At tau2 = 0, metafor's exact model gives standard errors near zero. The twin checks those.
    if method != "hypergeometric" or found["tau2"].value > 0:
        np.testing.assert_allclose(se, theirs["se"], 5e-3)
    if "tau2" in theirs:
        assert found["tau2"].value[0] == pytest.approx(theirs["tau2"], abs=3e-3)


@pytest.mark.parametrize("name", CASES)
def test_random_baselines_are_near_laplaces_approximation_in_metafor(name):
    data, theirs = case(name), CASES[name]["glmm-random"]
    beta, se = coefficients(estimates("glmm-random", data), data)
    assert (np.abs(beta - theirs["beta"]) < 0.05 * se).all()
    np.testing.assert_allclose(se, theirs["se"], 0.05)


@pytest.mark.parametrize(
    "name", ["nielweise", "two", "thousandth", "homogeneous", "nielweise, slope"]
)
@pytest.mark.parametrize("method", LIKELIHOODS[:3])
def test_the_fit_is_the_peak_of_the_exact_likelihood_with_its_curvature(method, name):
    data = case(name)
    found, likelihood = estimates(method, data), twin(method, data)
    (beta, se), tau = coefficients(found, data), np.sqrt(found["tau2"].value)
    others = []
    if method == "glmm-random":
        start = [special.logit(data.arms.events_c.sum() / data.arms.size_c.sum()), 0.5]
        others = optimize.minimize(lambda at: -likelihood(np.r_[beta, at, tau]), start).x
    slope, information = derivatives(likelihood, np.r_[beta, others, tau])
    np.testing.assert_allclose(np.linalg.solve(information, slope), 0, atol=2e-5)
    np.testing.assert_allclose(se, np.sqrt(np.diag(np.linalg.inv(information))[: data.p]), 2e-4)


@pytest.mark.parametrize("method", LIKELIHOODS)
def test_sparse_counts_get_an_answer_or_a_cause_and_exchanging_the_arms_mirrors_it(method):
    design = {"k": 4, "beta": -0.5, "tau2": 0.5, "size_t": [20, 400, 60, 90], "size_c": 70}
    data = sample("binomial", 150, measure="or", control_risk=0.01, **design).data
    arms = data.arms
    other = simstudy.Arms(
        events_t=arms.events_c, size_t=arms.size_c, events_c=arms.events_t, size_c=arms.size_t
    )
    one, two = (
        outcome(method, data),
        outcome(method, batch(-data.y, data.v, arms=other, measure="or")),
    )
    assert one.errors.keys() == two.errors.keys() and 5 < len(one.errors) < 75
    assert not any("NaN" in issue.message for issue in one.errors.values()) and not one.warnings
    for row in np.flatnonzero(arms.events_t.sum(axis=1) == 0):
        assert "has an event" in one.errors[row].message
    ok, (first, second) = one.ok(150), (own.estimates["beta0"] for own in (one, two))
    np.testing.assert_allclose(first.value[ok], -second.value[ok], atol=1e-4)


@pytest.mark.parametrize("method", LIKELIHOODS[:2])
def test_no_other_start_finds_a_higher_peak(method):
    design = {"k": 4, "beta": 0.3, "tau2": 0.6, "size_t": [20, 600, 30, 25], "control_risk": 0.06}
    data = sample("binomial", 8, measure="or", **design).data
    found = outcome(method, data)
    for row in np.flatnonzero(found.ok(8)):
        likelihood = twin(method, take(data, slice(row, row + 1)))
        mean, tau2 = (found.estimates[name].value[row] for name in ("beta0", "tau2"))
        others = (optimize.minimize(lambda at, f=likelihood: -f(at), [0, t]).fun for t in (0.05, 2))
        assert likelihood([mean, np.sqrt(tau2)]) > -min(others) - 1e-6


@pytest.mark.parametrize("method", [*LIKELIHOODS[:3], "bayes-binomial"])
def test_arms_of_a_million_give_the_normal_models_answer(method):
    counts = [
        [a, 10**6, c, 10**6] for a, c in [(900, 2000), (3100, 2900), (800, 1000), (1500, 4000)]
    ]
    data = data_of(counts)
    normal = estimates("ml" if method != "bayes-binomial" else "mp", data)
    assert estimates(method, data)["beta0"].value == pytest.approx(normal["beta0"].value, abs=0.01)


@pytest.mark.parametrize("method", LIKELIHOODS)
def test_a_moderators_units_do_not_matter(method):
    counts, x = CASES["nielweise"]["counts"], np.arange(18.0)
    one, two = (
        estimates(method, data_of(counts, moderators=m))["beta1"] for m in (x, 1e6 * x + 2e9)
    )
    np.testing.assert_allclose([one.value, one.se], 1e6 * np.array([two.value, two.se]), 1e-5)


@pytest.mark.parametrize("counts", ["nielweise", "two", [[0, 50, 2, 40], [0, 20, 0, 30]]], ids=str)
def test_bayes_binomial_matches_dense_sums(counts):
    data = case(counts) if isinstance(counts, str) else data_of(counts)
    a, n_t, c, n_c = columns(data)
    theta, base = np.arange(-30, 20, 0.04), np.arange(-16, 6, 0.1)[:, None]
    prior = special.expit(base) * special.expit(-base)
    given = [
        (stats.binom.pmf(a[i], n_t[i], special.expit(base + theta)).T)
        @ (prior * stats.binom.pmf(c[i], n_c[i], special.expit(base)))[:, 0]
        for i in range(data.k)
    ]
    taus, inner = np.arange(0.01, 2, 0.02), (theta > -18) & (theta < 8)
    kernels = (np.exp(-((0.04 * np.arange(-300, 301) / tau) ** 2) / 2) for tau in taus)
    joint = np.array(
        [np.prod([np.convolve(g, k / k.sum(), "same") for g in given], 0) for k in kernels]
    )
    joint = joint[:, inner] * stats.norm.pdf(theta[inner], 0, np.sqrt(10))
    found = estimates("bayes-binomial", data)
    for name, ends, mass, power in (
        ("beta0", theta[inner] + 0.02, joint.sum(axis=0), 1),
        ("tau2", taus + 0.01, joint.sum(axis=1), 2),
    ):
        e, wanted = found[name], np.interp([0.5, 0.025, 0.975], mass.cumsum() / mass.sum(), ends)
        ours = np.array([e.value[0], e.lower[0, 0], e.upper[0, 0]]) ** (1 / power)
        np.testing.assert_allclose(ours, wanted, atol=3e-3)


def test_ssw_is_the_mean_under_effective_sizes():
    data = case("dominant")
    (_, n_t, _, n_c), tau2 = columns(data), estimates("mp", data)["tau2"].value
    w = (n_t * n_c / (n_t + n_c))[:, 0]
    mean, se = np.average(data.y[0], weights=w), np.sqrt(w**2 @ (data.v[0] + tau2)) / w.sum()
    found = estimates("ssw", data)["beta0"]
    np.testing.assert_allclose(
        [found.lower[0, 0], found.upper[0, 0]], stats.t.interval(0.95, 5, mean, se)
    )


@pytest.mark.parametrize("name", CASES)
def test_petos_effect_sizes_match_metafor_and_the_methods_take_them_as_odds_ratios(name):
    data = case(name, "peto")
    np.testing.assert_allclose([data.y[0], data.v[0]], [CASES[name]["peto"][n] for n in "yv"], 1e-8)
    for method in ["glmm", "beta-binomial"] + ["mh"] * (data.p == 1):
        assert (
            estimates(method, data)["beta0"].value == estimates(method, case(name))["beta0"].value
        )


@pytest.mark.parametrize("name", ["nielweise, slope", "dominant, slope"])
def test_the_tests_of_moderators_and_their_share_match_metafor(name):
    x = np.arange(1, len(CASES[name]["counts"]) + 1)
    data = data_of(CASES[name]["counts"], moderators=np.column_stack([x, x % 2]))
    ours = [
        p_values(estimates(m, data)["moderators"])[0] for m in ("dl+omnibus", "likelihood-ratio")
    ]
    ours += [estimates("r2", data, estimator="dl")["r2"].value[0]]
    np.testing.assert_allclose(ours, list(CASES[name]["moderators"].values()), 1e-5, 1e-8)
