"""Common-mean estimators and generalised intervals, and what all common-mean methods share."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import batch, estimates, outcome, sample

from simstudy.core.data import take

METHODS = [
    *("common-ml", "gd-sinha", "gd-meier", "gci-kl", "gci-ll", "gci-t"),
    *("cohen-sackrowitz", "tippett", "fairweather", "jordan-krishnamoorthy", "stouffer", "fisher"),
    *("inverse-normal", "inverse-normal-n", "inverse-chisq", "inverse-chisq-n"),
]
N, MEAN, S2 = np.array([6, 15, 8, 11]), np.array([2.3, 0.3, -0.5, 1.5]), np.array([13, 8, 33, 18.5])


def samples(mean=MEAN, s2=S2, n=N):
    return batch(mean, s2 / n, size=n, df=np.subtract(n, 1))


def numbers(method, data, **keywords):
    """All that a method says of beta0, one row a replicate. It must neither fail nor warn."""
    found = outcome(method, data, draws=200, **keywords)
    assert not found.errors and not found.warnings
    e = found.estimates["beta0"]
    return np.column_stack([part for part in (e.value, e.lower, e.upper) if part is not None])


def deviance(mu, y, v, df):
    return ((df + 1) * np.log(df * v + (y - np.asarray(mu)[..., None]) ** 2)).sum(axis=-1)


def test_ml_solves_the_likelihood_equations():
    (mu,) = estimates("common-ml", samples())["beta0"].value
    sigma2 = (N - 1) * S2 / N + (MEAN - mu) ** 2
    assert mu == pytest.approx(np.average(MEAN, weights=N / sigma2), rel=1e-10)


@pytest.mark.parametrize("k", [2, 3, 8])
def test_ml_is_the_best_of_several_modes(k):
    rng = np.random.default_rng(k)
    y, v = rng.normal(0, 3, (60, k)), 10 ** rng.uniform(-6, 0, (60, k))
    df = rng.integers(1, 12, (60, k))
    several = 0
    for mu, *row in zip(numbers("common-ml", batch(y, v, df=df))[:, 0], y, v, df, strict=True):
        near = row[0][:, None] + np.sqrt(row[1])[:, None] * np.linspace(-3, 3, 60)
        grid = np.sort(np.append(near, np.linspace(row[0].min(), row[0].max(), 1000)))
        values = deviance(grid, *row)
        modes = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])) + 1
        several += len(modes) > 1
        best = min(
            optimize.minimize_scalar(deviance, tuple(grid[at - 1 : at + 2]), args=tuple(row)).fun
            for at in modes
        )
        assert deviance(mu, *row) <= best + 1e-9
    assert several > 40


@pytest.mark.parametrize("half", [1, 2, 2.001, 50])
def test_ml_of_mirrored_trials_leaves_the_middle_when_that_turns_into_a_trough(half):
    (mu,) = numbers("common-ml", batch([-half, half], 1, df=4))[0]
    assert abs(mu) == pytest.approx(np.sqrt(max(0, half**2 - 4)), abs=1e-4 if half == 2 else 1e-8)


@pytest.mark.parametrize(("method", "divisor"), [("gd-sinha", N + 1), ("gd-meier", N - 1)])
def test_graybill_deal_intervals_as_printed(method, divisor):
    w = N / S2
    variance = (1 + sum(4 / divisor * (w / sum(w) - w**2 / sum(w) ** 2))) / sum(w)
    nu, centre = 1 / sum((w / sum(w)) ** 2 / (N - 1)), sum(w * MEAN) / sum(w)
    expected = centre, *stats.t.interval(0.9, nu, centre, np.sqrt(variance))
    np.testing.assert_allclose(numbers(method, samples(), levels=[0.9])[0], expected)


def plain_pivot(method, mean, s2, n, draws):
    rng, k = np.random.default_rng(0), len(n)
    w = n * rng.chisquare(n - 1, (draws, k)) / ((n - 1) * s2)
    total = w.sum(axis=1)
    if method == "gci-kl":
        return (w * (mean - rng.standard_t(n - 1, (draws, k)) * np.sqrt(s2 / n))).sum(1) / total
    centre = w @ mean / total
    if method == "gci-ll":
        return centre - rng.standard_normal(draws) / np.sqrt(total)
    spread = (w * (mean - centre[:, None]) ** 2).sum(axis=1) / (k - 1) / total
    return centre - rng.standard_t(k - 1, draws) * np.sqrt(spread)


@pytest.mark.parametrize("method", ["gci-kl", "gci-ll", "gci-t"])
@pytest.mark.parametrize("k", [3, 11])
def test_generalised_pivots_have_the_quantiles_of_the_printed_algorithms(method, k):
    draws, p = 100_000, np.array([0.5, 0.025, 0.2, 0.975, 0.8])
    trials = np.sin(np.arange(k)) * 2, np.linspace(1, 6, k), 3 + np.arange(k) % 3
    e = estimates(method, samples(*trials), levels=[0.95, 0.6], draws=draws)["beta0"]
    quantiles = np.concatenate([e.value, e.lower[0], e.upper[0]])
    below = (plain_pivot(method, *trials, draws)[:, None] < quantiles).mean(axis=0)
    assert (np.abs(below - p) < 4 * np.sqrt(2 * p * (1 - p) / draws)).all()


@pytest.mark.parametrize("method", METHODS)
def test_follows_shifts_and_scales(method):
    plain = numbers(method, samples())
    for scale in (1e-8, 1e8):
        moved = numbers(method, samples((MEAN + 100) * scale, S2 * scale**2))
        np.testing.assert_allclose(moved / scale - 100, plain, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_replicate_depends_on_neither_its_batch_nor_other_levels(method):
    size = {"draw": "integers", "min": 6, "max": 12}
    data = sample("mean-response", 12, k=3, beta=[0], tau2=0.1, size=size, sigma2=1).data
    together = numbers(method, data, levels=[0.8, 0.95])
    if method != "common-ml":
        together = np.delete(together, [-4, -2], axis=1)
    for rows in (slice(0, 1), slice(7, 8), slice(3, 12)):
        np.testing.assert_array_equal(numbers(method, take(data, rows)), together[rows])


@pytest.mark.parametrize("method", METHODS)
def test_answers_on_ties_wild_variances_and_large_trials_that_disagree(method):
    y = [[1, 1, 1], [0, 1e-9, 3e7], [1, 1, 2], [-5, 0, 400], [1e50, -1e50, 0]]
    v = [[1, 1, 1], [1e-16, 1, 1e16], [1e-20, 1e-20, 1], [1e-3, 1e-4, 1e-3], [1e-50, 1, 1e50]]
    size = np.array([[6, 6, 6], [6, 9, 30], [9, 9, 9], [1e5, 2e5, 8], [1e4, 1e4, 6]])
    tied = numbers(method, batch(y, v, size=size, df=size - 1), levels=[0.5, 0.999])[0]
    assert tied.min() <= 1 <= tied.max()
