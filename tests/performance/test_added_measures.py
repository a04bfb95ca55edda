"""Measures that are functions of the estimates, against closed forms and repeated experiments."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy.core.catalogue import REGISTERED
from simstudy.core.errors import ContractError
from simstudy.performance.added import figure_of

N, BATCHES = 1000, 40


def figure(measure, estimand="beta0", **columns):
    if callable(measure):
        simstudy.measure("own")(measure)
    n = max(map(np.size, columns.values()))
    absent = dict.fromkeys(["value", "truth", "lower", "upper", "width", "covered"], np.nan)
    rows = absent | {"estimand": estimand, "error": None} | columns
    rows = {name: np.array(np.broadcast_to(given, n)) for name, given in rows.items()}
    part = REGISTERED.measures()["own" if callable(measure) else measure]
    return figure_of(part, [rows], np.arange(n) % BATCHES, BATCHES)


def test_the_medians_error_is_that_of_a_skewed_distribution():
    samples = np.random.default_rng(1).exponential(size=(300, N))
    found = [figure("median_bias", value=x, truth=0.25) for x in samples]
    assert [f.value for f in found] == pytest.approx(np.median(samples, axis=1) - 0.25, abs=1e-14)
    exact = 1 / (2 * stats.expon.pdf(np.log(2)) * np.sqrt(N))
    assert np.mean([f.mcse for f in found]) == pytest.approx(exact, rel=0.03)
    by_batch = np.mean([(f.contributions**2).sum() for f in found]) / (1 - 1 / BATCHES)
    assert np.sqrt(by_batch) == pytest.approx(exact, rel=0.04)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_medians_of_ties_and_of_infinite_widths():
    assert figure("median_width", width=np.arange(100.0) * (np.arange(100) > 80))[:2] == (0, 0)
    assert figure("median_width", width=[1, 2, 3, np.inf, np.inf]).value == 3
    assert figure("median_width", width=[1, np.inf, np.inf]).value == np.inf
    assert figure("median_bias", value=[1.0, 2.0]) is None


def test_the_interval_score_and_unbiased_coverage_of_a_biased_normal_interval():
    bias, level, z = 1.5, 0.8, stats.norm.ppf(0.9)
    rng = np.random.default_rng(2)
    truth = rng.uniform(-9, 9, 200_000)
    value = rng.normal(truth + bias)
    columns = {"value": value, "truth": truth, "lower": value - z, "upper": value + z}
    score = figure("interval_score", width=2 * z, level=level, **columns)
    excess = sum(stats.norm.pdf(a) - a * stats.norm.sf(a) for a in (z - bias, z + bias))
    assert abs(score.value - 2 * z - 2 / (1 - level) * excess) < 4 * score.mcse < score.value / 100
    coverage = figure("coverage_unbiased", **columns)
    assert coverage.mcse == pytest.approx(np.sqrt(0.8 * 0.2 / len(truth)), rel=0.01)
    assert abs(coverage.value - level) < 4 * coverage.mcse


def test_an_empty_set_is_scored_as_a_point():
    columns = {"lower": [0.0, np.nan], "upper": [1, np.nan], "width": [1, 0], "truth": 0.5}
    for estimand, value, score in [
        ("tau2", np.nan, 2),
        ("beta0", 3, 10),
        ("beta0", np.nan, np.inf),
    ]:
        with np.errstate(invalid="ignore"):
            found = figure("interval_score", estimand, value=value, level=0.5, **columns)
        assert found.value == (1 + score) / 2


def test_one_number_in_all_gets_the_jackknifes_error():
    samples = np.random.default_rng(3).exponential(size=(25, N))
    as_mean = figure(lambda e: e.value, value=samples[0])
    as_number = figure(lambda e: e.value.mean(), value=samples[0])
    np.testing.assert_allclose(as_number.contributions, as_mean.contributions, atol=1e-15)
    variances = [figure(lambda e: e.value.var(), value=x).mcse ** 2 for x in samples]
    assert np.mean(variances) == pytest.approx(8 / N, rel=0.3)  # (mu4 - sigma^4) / n, +- 3 SE


def test_what_a_users_measure_may_return():
    columns = {"value": [3.0, 1.0, 2.0, 8.0], "covered": [1.0, 0.0, 1.0, 1.0]}
    whole = figure(lambda e: e.value, **columns)
    in_order = figure(lambda e: e.value.sort_values(), **columns)
    np.testing.assert_array_equal(in_order.contributions, whole.contributions)
    assert figure(lambda e: e.value[e.covered], **columns)[::2] == (13 / 3, 3)
    assert figure(lambda e: ~e.covered, **columns).value == 0.25
    assert figure(lambda e: None, **columns) is figure(lambda e: e.width, **columns) is None
    for wrong in (lambda e: e, lambda e: "wide", lambda e: [1, 2]):
        with pytest.raises(ContractError, match="must return"):
            figure(wrong, **columns)
