import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import FIXTURES, sample

from simstudy.core.data import Arms
from simstudy.core.effect_sizes import COUNT_MEASURES, MEAN_MEASURES, effect_sizes
from simstudy.core.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PINNED = json.loads((FIXTURES / "effect_sizes.json").read_text())
MEASURES = COUNT_MEASURES + MEAN_MEASURES


def pinned_arms(measure):
    columns = PINNED["counts" if measure in COUNT_MEASURES else "means"]
    return Arms(**{name: np.array(column) for name, column in columns.items()})


def counts(events_t, size_t, events_c, size_c):
    return Arms(events_t=events_t, size_t=size_t, events_c=events_c, size_c=size_c)


def means(mean_t=3.0, sd_t=2.0, size_t=6, mean_c=1.0, sd_c=1.0, size_c=11):
    return Arms(mean_t=mean_t, sd_t=sd_t, size_t=size_t, mean_c=mean_c, sd_c=sd_c, size_c=size_c)


@pytest.mark.parametrize("case", PINNED["cases"], ids=lambda c: f"{c['measure']}-{c['options']}")
def test_agrees_with_metafor(case):
    arms = pinned_arms(case["measure"])
    data = effect_sizes(arms, case["measure"], **case["options"])
    y, v = np.array(case["y"], dtype=float), np.array(case["v"], dtype=float)
    assert_allclose(data.y, y, rtol=1e-9, atol=1e-15)
    # metafor keeps the variance of a ratio of means that does not exist.
    assert_allclose(data.v, np.where(np.isnan(y), np.nan, v), rtol=1e-9)
    assert_array_equal(data.size, arms.size_t + arms.size_c)
    assert data.measure == case["measure"] and data.x is None
    assert (data.df is not None) == (case["measure"] in ("md", "rom"))


@pytest.mark.parametrize("measure", MEASURES)
def test_any_leading_shape(measure):
    arms = pinned_arms(measure)
    stacked = {n: np.tile(a, (2, 3, 1)) for n, a in vars(arms).items() if a is not None}
    data = effect_sizes(Arms(**stacked | {"size_t": arms.size_t}), measure)
    assert_array_equal(data.y, np.tile(effect_sizes(arms, measure).y, (2, 3, 1)))
    assert data.arms.size_t.shape == data.size.shape == data.v.shape == data.y.shape


@pytest.mark.parametrize("measure", COUNT_MEASURES[:3])  # Peto's variance has n - 1 in it
def test_large_integer_arms_do_not_overflow(measure):
    table = np.array([[30], [100], [45], [120]], dtype=np.int32)
    small, large = (effect_sizes(counts(*table * n), measure) for n in (1, 10_000_000))
    assert_allclose(large.y, small.y, rtol=1e-13)
    assert_allclose(large.v * 1e7, small.v, rtol=1e-13)


def test_the_arms_keep_the_observed_counts():
    assert effect_sizes(counts(0, 10, 3, 10), "or").arms.events_t == 0


def test_one_moves_a_subject_into_each_empty_cell():
    moved = effect_sizes(counts([0, 10, 4], 10, [3, 0, 5], 12), "or", zero_cells="one")
    plain = effect_sizes(counts([1, 9, 4], 10, [3, 1, 5], 12), "or")
    assert_array_equal([moved.y, moved.v], [plain.y, plain.v])


def test_add_events_is_knapps_risk_ratio():
    data = effect_sizes(counts([0, 10], 10, [3, 12], 12), "rr", zero_cells="add-events")
    assert_allclose(data.y[0], np.log((0.5 / 10.5) / (3.5 / 12.5)))
    assert_allclose(data.v[0], 1 / 0.5 - 1 / 10.5 + 1 / 3.5 - 1 / 12.5)
    assert_allclose(data.v[1], 1 / 10.5 - 1 / 11 + 1 / 12.5 - 1 / 13)


def test_knapps_standardised_difference():
    g = 2 / np.sqrt((5 * 4 + 10 * 1) / 15)
    for correction, factor in (("none", 1), ("approximate", 1 - 3 / (4 * 17 - 9))):
        data = effect_sizes(means(), "smd", variance="pooled", bias_correction=correction)
        assert_allclose([data.y, data.v], [factor * g, 17 / 66 + g**2 / 30])


def test_the_exact_correction_removes_the_bias_of_the_noncentral_t():
    factor = effect_sizes(means(), "smd").y / effect_sizes(means(), "smd", bias_correction="none").y
    assert_allclose(factor * stats.nct.mean(15, 1.0), 1)


@pytest.mark.parametrize("variance", ["large-sample", "pooled"])
def test_a_difference_has_the_degrees_of_freedom_of_the_t_test(variance):
    t, c = np.random.default_rng(1).normal(size=(2, 9)) * [[1], [3]]
    c = c[:5]
    arms = means(t.mean(), t.std(ddof=1), 9, c.mean(), c.std(ddof=1), 5)
    data = effect_sizes(arms, "md", variance=variance)
    test = stats.ttest_ind(t, c, equal_var=variance == "pooled")
    assert_allclose([data.y / np.sqrt(data.v), data.df], [test.statistic, test.df])


@pytest.mark.parametrize(
    ("arms", "measure"),
    [
        (means(mean_t=-1.0), "rom"),
        (means(mean_t=0.0), "rom"),
        (means(mean_c=0.0), "rom"),
        (means(sd_t=0.0, sd_c=0.0), "smd"),
        (means(size_t=1, size_c=2), "smd"),
        (means(sd_t=-1.0), "md"),
        (counts(11, 10, 0, 10), "rd"),
        (counts(0, 0, 3, 10), "or"),
    ],
)
def test_what_does_not_exist_is_nan(arms, measure):
    data = effect_sizes(arms, measure)
    assert np.isnan(data.y) and np.isnan(data.v)


@pytest.mark.parametrize(
    ("measure", "options", "words"),
    [
        ("hr", {}, '"measure" cannot be "hr"'),
        ("or", {"zero_cells": "add-events"}, '"add-events" for the measure "or"'),
        ("rr", {"variance": "unbiased"}, '"unbiased" for the measure "rr"'),
        ("md", {"bias_correction": "none"}, '"none" for the measure "md"'),
        ("md", {}, "needs mean_t, mean_c, sd_t, sd_c"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(measure, options, words):
    with pytest.raises(InputError, match=words):
        effect_sizes(counts(1, 10, 2, 10), measure, **options)


def test_glass_is_unbiased_for_the_difference_in_control_sds_and_knows_its_variance():
    given = {"k": 2, "size_t": 300, "size_c": 120, "sd_t": 5, "sd_c": 2, "variance": "unequal"}
    data = sample("two-arm-normal", 10_000, measure="glass", beta=[1.5], tau2=0, **given).data
    assert abs(data.y.mean() - 1.5) < 3.5 * stats.sem(data.y, axis=None)
    assert data.y.var() == pytest.approx(data.v.mean(), rel=3.5 * np.sqrt(2 / data.y.size))
