"""Exact confidence sets for a common mean: their coverage, and the equations that define them."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import batch, estimates, outcome, sample

INVERSE = ["inverse-normal", "inverse-normal-n", "inverse-chisq", "inverse-chisq-n"]
INTERVALS = ["cohen-sackrowitz", "tippett", "fairweather", "jordan-krishnamoorthy", *INVERSE]
SETS = ["stouffer", "fisher"]
Y, SE, DF = np.array([2.3, 0.3, -0.5]), np.array([1.5, 0.7, 2]), np.array([5, 14, 7])
SIZE = DF + 2  # as in two-arm trials


def covered(method, found, truth):
    if method in SETS:
        return found["beta"].contains(truth)
    return (found["beta0"].lower <= truth) & (truth <= found["beta0"].upper)


def assert_share(hits, expected):
    error = np.sqrt(expected * (1 - expected) / len(hits))
    assert (np.abs(hits.mean(axis=0) - expected) < 3.5 * error).all()


def bounds(method, level=0.9):
    e = estimates(method, batch(Y, SE**2, size=SIZE, df=DF), levels=[level])["beta0"]
    return np.array([e.lower[0, 0], e.upper[0, 0]])


def t_at(mu):
    return (Y - mu[:, None]) / SE


@pytest.mark.parametrize("method", INTERVALS + SETS)
def test_coverage_is_exact_in_the_smallest_samples(method):
    least = {"fairweather": 4, "jordan-krishnamoorthy": 6}.get(method, 2)
    size, level = {"draw": "integers", "min": least, "max": least + 2}, np.array([0.9])
    replicates = 5000 if method in SETS + INVERSE else 200_000
    drawn = sample(
        "mean-response", replicates, k=3, beta=[3], tau2=0, size=size, sigma2=[1, 9, 0.2]
    )
    found, truth = estimates(method, drawn.data, levels=level), drawn.truth["beta0"]
    assert_share(covered(method, found, truth), level)
    if method == "stouffer":  # its hull misses only if all t also have one sign
        assert_share(covered("hull", found, truth), 1 - (1 - level) / 4)


def test_cohen_sackrowitz_ends_where_the_largest_t_is_critical():
    largest = np.abs(t_at(bounds("cohen-sackrowitz"))).max(axis=1, keepdims=True)
    np.testing.assert_allclose(stats.f.cdf(largest**2, 1, DF).prod(axis=1), 0.9, rtol=1e-10)


def test_tippett_ends_where_the_least_p_value_is_critical():
    least = stats.f.sf(t_at(bounds("tippett")) ** 2, 1, DF).min(axis=1)
    np.testing.assert_allclose((1 - least) ** 3, 0.9, rtol=1e-10)


@pytest.mark.parametrize(("method", "power"), [("fairweather", 1), ("jordan-krishnamoorthy", 2)])
def test_weighted_sums_end_at_a_simulated_quantile(method, power):
    weights = 1 / (stats.t.var(DF) if power == 1 else stats.f.var(1, DF))
    first, second = np.abs(t_at(bounds(method)) ** power @ weights)
    assert first == pytest.approx(second, rel=1e-10)
    t = np.random.default_rng(0).standard_t(DF, (500_000, 3))
    assert_share(np.abs(t**power @ weights) < first, 0.9)


@pytest.mark.parametrize("method", INVERSE)
def test_inverse_methods_end_at_their_quantiles(method):
    u = stats.t.cdf(t_at(bounds(method)), DF)
    gamma = SIZE if method.endswith("-n") else np.full(3, 2)
    if "normal" in method:
        found = stats.norm.cdf(stats.norm.ppf(u) @ np.sqrt(gamma / gamma.sum()))
    else:
        found = stats.chi2.cdf(stats.chi2.ppf(u, gamma).sum(axis=1), gamma.sum())
    np.testing.assert_allclose(found, [0.95, 0.05], rtol=1e-9)


@pytest.mark.parametrize("method", ["fairweather", "jordan-krishnamoorthy"])
def test_a_replicate_with_too_few_degrees_of_freedom_fails_alone(method):
    found = outcome(method, batch([[0, 1, 2]] * 2, 1, df=[[9, 9, 9], [9, 1.9, 9]]))
    assert list(found.errors) == [1] and not found.warnings


def test_inverse_normal_weighs_p_values_that_underflow():
    e = estimates("inverse-normal", batch([0, 300], [1, 4], df=1e15))["beta0"]
    half = stats.norm.ppf(0.975) * np.sqrt(2) / 1.5
    np.testing.assert_allclose([e.lower[0, 0], e.upper[0, 0]], [100 - half, 100 + half])


def plain_pieces(method, y, se, df, level):
    """The ends of the set's pieces, from a grid that is fine near each trial."""

    def margin(mu):
        square = ((y - np.asarray(mu)[..., None]) / se) ** 2
        p = special.betaincc(0.5, df / 2, square / (df + square))
        if method == "fisher":
            return special.chdtrc(2 * len(y), -2 * np.log(p).sum(axis=-1)) - (1 - level)
        return special.ndtr(special.ndtri(p).sum(axis=-1) / np.sqrt(len(y))) - (1 - level)

    steps = np.geomspace(1e-11, 1e6, 120)
    near = y[:, None] + se[:, None] * np.append(-steps, steps)
    grid = np.sort(np.append(near, np.linspace(y.min(), y.max(), 500)))
    changes = np.flatnonzero(np.diff(margin(grid) > 0))
    return np.array([optimize.brentq(margin, *grid[at : at + 2]) for at in changes])


@pytest.mark.parametrize("method", SETS)
@pytest.mark.parametrize("k", [2, 4])
def test_sets_in_pieces_agree_with_a_fine_grid(method, k):
    rng = np.random.default_rng(k)
    y, se = rng.normal(0, 2, (80, k)), 10 ** rng.uniform(-1.5, 0.5, (80, k))
    df = rng.choice([1, 1, 1, 2, 9], (80, k))
    found = estimates(method, batch(y, se**2, df=df))
    hull, in_pieces = found["beta0"], 0
    for r in range(len(y)):
        ends = plain_pieces(method, y[r], se[r], df[r], 0.95)
        in_pieces += len(ends) > 2
        length = (ends[1::2] - ends[::2]).sum()
        assert found["beta"].volume[r, 0] == pytest.approx(length, rel=1e-8, abs=1e-8)
        if method == "fisher":
            assert hull.empty[r, 0] == (not len(ends))
        if len(ends):
            ends = np.append(ends, y[r]) if method == "stouffer" else ends
            expected = pytest.approx([ends.min(), ends.max()], rel=1e-8, abs=1e-8)
            assert [hull.lower[r, 0], hull.upper[r, 0]] == expected
    assert in_pieces >= 3


@pytest.mark.parametrize("method", [*INTERVALS, *SETS])
def test_trials_that_disagree_give_an_empty_set_or_an_interval(method):
    e = estimates(method, batch([[0, 50], [0, 0.1]], 1, size=30, df=29))["beta0"]
    if method in ("cohen-sackrowitz", "tippett", "jordan-krishnamoorthy", "fisher"):
        assert e.empty.tolist() == [[True], [False]]
    else:
        assert e.empty is None and (e.lower < e.upper).all()
