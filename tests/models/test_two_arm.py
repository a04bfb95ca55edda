import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import sample

from simstudy.core.effect_sizes import effect_sizes
from simstudy.core.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DRAWN = {"draw": "integers", "min": 10, "max": 30}


def binomial(replicates=200, **parameters):
    return sample(
        "binomial", replicates, **{"k": 4, "beta": 0, "tau2": 0, "control_risk": 0.2} | parameters
    )


def normal(replicates=200, **parameters):
    return sample("two-arm-normal", replicates, **{"k": 4, "beta": 0, "tau2": 0} | parameters)


def assert_follows(values, law):
    """Kolmogorov's test, at significance 0.001."""
    assert stats.ks_1samp(values.ravel(), law.cdf).statistic * values.size**0.5 < 1.95


@pytest.mark.parametrize(
    ("measure", "effect", "risk"),
    [("rr", np.log(2), 0.4), ("or", np.log(4), 0.5), ("rd", 0.1, 0.3)],
)
def test_the_counts_are_binomial(measure, effect, risk):
    arms = binomial(10_000, measure=measure, beta=effect, size_t=12, size_c=7).data.arms
    for events, law in (
        (arms.events_t, stats.binom(12, risk)),
        (arms.events_c, stats.binom(7, 0.2)),
    ):
        for count in range(6):
            share = law.pmf(count)
            assert abs((events == count).mean() - share) < 4 * np.sqrt(share / events.size)


@pytest.mark.parametrize(
    ("draw", "measure", "others"),
    [
        *((binomial, m, {"control_risk": [0.1, 0.2, 0.3, 0.4]}) for m in ("rr", "or", "rd")),
        *(
            (normal, m, {"control_mean": [-5, 2, 3, 4], "sd_t": 2, "sd_c": 1, "size_c": 3 * 10**12})
            for m in ("md", "smd", "rom")
        ),
    ],
)
def test_huge_trials_report_the_regression_line(draw, measure, others):
    drawn = draw(3, measure=measure, moderators="index", beta=[0.2, -0.05], size_t=10**12, **others)
    assert_allclose(drawn.data.y, [[0.15, 0.1, 0.05, 0]] * 3, atol=1e-4)
    assert_array_equal(drawn.truth["beta"], [[0.2, -0.05]] * 3)
    assert drawn.data.measure == measure


@pytest.mark.parametrize("draw", [binomial, normal])
def test_one_drawn_size_serves_both_arms(draw):
    data = draw(size_t=DRAWN).data
    assert_array_equal(np.unique(data.arms.size_t), np.arange(10, 31))
    assert_array_equal(data.arms.size_c, data.arms.size_t)
    assert_array_equal(data.size, 2 * data.arms.size_t)
    apart = draw(size_t=DRAWN, size_c=DRAWN).data.arms
    assert (apart.size_t != apart.size_c).any()


def test_balance_splits_the_total_and_leaves_no_arm_empty():
    data = binomial(1, size=[200, 101, 10, 10], balance=[0.3, -0.2, 0.99, -0.99]).data
    assert_array_equal(data.arms.size_t, [[130, 40, 9, 1]])
    assert_array_equal(data.size, [[200, 101, 10, 10]])
    assert_array_equal(binomial(1, size=[20, 21, 23, 2]).data.arms.size_t, [[10, 10, 12, 1]])


@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"size_c": 9},
        {"size": 9, "size_t": 4},
        {"size": 9, "size_c": 4},
        {"size_t": 9, "balance": 0},
    ],
)
def test_sizes_are_given_in_one_way(sizes):
    with pytest.raises(InputError, match='give either "size_t"'):
        binomial(**sizes)


@pytest.mark.parametrize(
    ("measure", "effect", "events"), [("rr", 900, 9), ("rd", 1, 9), ("rd", -1, 0)]
)
def test_a_risk_out_of_range_is_set_to_the_nearer_end(measure, effect, events):
    drawn = binomial(measure=measure, beta=effect, size_t=9)
    assert (drawn.data.arms.events_t == events).all() and not drawn.unusable.any()


def test_the_options_change_the_effect_sizes_and_not_the_arms():
    options = {"zero_cells": "one", "variance": "unbiased"}
    arms = binomial(measure="rd", size_t=5).data.arms
    assert_array_equal(
        binomial(measure="rd", size_t=5, **options).data.v, effect_sizes(arms, "rd", **options).v
    )


def test_a_replicate_with_an_effect_size_that_does_not_exist_is_unusable():
    drawn = binomial(size_t=10, zero_cells="none")
    least = np.minimum(drawn.data.arms.events_t, drawn.data.arms.events_c).min(axis=1)
    assert_array_equal(drawn.unusable, least == 0)
    drawn = normal(measure="rom", size_t=4, control_mean=1)
    assert drawn.unusable.any()
    signs = drawn.data.arms.mean_t * drawn.data.arms.mean_c
    assert_array_equal(drawn.unusable, (signs < 0).any(axis=1))


def test_a_pooled_difference_has_students_t_and_a_chi_squared_variance():
    data = normal(10_000, beta=1, size_t=2, size_c=3, sd_t=2, variance="pooled").data
    assert_follows((data.y - 1) / np.sqrt(data.v), stats.t(3))
    assert_follows(data.df * data.v / (4 / 2 + 4 / 3), stats.chi2(3))


def test_each_arm_has_its_own_sd():
    arms = normal(10_000, size_t=3, size_c=6, sd_t=2, sd_c=5, control_mean=7).data.arms
    assert_follows(2 * (arms.sd_t / 2) ** 2, stats.chi2(2))
    assert_follows(5 * (arms.sd_c / 5) ** 2, stats.chi2(5))
    assert_follows(arms.mean_c, stats.norm(7, 5 / 6**0.5))


def test_hedges_g_has_a_noncentral_t():
    data = normal(5000, measure="smd", bias_correction="none", beta=2, size_t=3, sd_t=7).data
    assert_follows(1.5**0.5 * data.y, stats.nct(4, 1.5**0.5 * 2))


def test_a_ratio_of_means_needs_a_control_mean():
    with pytest.raises(InputError, match='needs a "control_mean"'):
        normal(measure="rom", size_t=5)
