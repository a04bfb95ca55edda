"""Tests of homogeneity against R and SciPy."""

import json

import numpy as np
import pytest
from scipy import stats
from support import FIXTURES, batch, estimates, outcome, sample

from simstudy.core.data import Arms

PINNED = json.loads((FIXTURES / "homogeneity.json").read_text())
TESTS = ["anova-f", "cochran", "cochran-adj", "welch", "welch-adj", "welch-phi"]
Y, V, SIZE = (np.array(PINNED[name]) for name in ("y", "v", "size"))


def p_value(method, data):
    return estimates(method, data)["homogeneity"].p_value


def summaries(y=Y, v=V):
    return batch(y, v, size=SIZE, df=SIZE - 1)


@pytest.mark.parametrize("method", ["anova-f", "welch", "cochran"])
def test_agrees_with_r(method):
    assert p_value(method, summaries()) == pytest.approx(PINNED[method], rel=1e-9)


def test_cochran_with_a_moderator_is_metafors_residual_test():
    found = p_value("cochran", batch(Y, V, np.arange(len(Y))))
    assert found == pytest.approx(PINNED["cochran-residual"], rel=1e-9)


@pytest.mark.parametrize(
    ("method", "plain", "factor"),
    [
        ("cochran-adj", "cochran", (SIZE - 1) / (SIZE - 3)),
        ("welch-adj", "welch", (SIZE - 1) / (SIZE - 3)),
        ("welch-phi", "welch", (SIZE + 2) / (SIZE + 1)),
    ],
)
def test_an_adjusted_test_is_the_plain_one_with_larger_variances(method, plain, factor):
    assert p_value(method, summaries()) == pytest.approx(p_value(plain, summaries(v=V * factor)))


def test_welch_for_two_trials_is_his_t_test():
    sd = np.sqrt(V * SIZE)
    t_test = stats.ttest_ind_from_stats(Y[0], sd[0], SIZE[0], Y[1], sd[1], SIZE[1], equal_var=False)
    data = batch(Y[:2], V[:2], df=SIZE[:2] - 1)
    assert p_value("welch", data) == pytest.approx(t_test.pvalue)


def test_anova_of_two_arm_trials_is_the_test_for_interaction():
    two = {name: np.array(value) for name, value in PINNED["two-arm"].items()}
    arms = Arms(size_t=two["size_t"][None], size_c=two["size_c"][None])
    size = two["size_t"] + two["size_c"]
    data = batch(two["y"], two["v"], size=size, df=size - 2, arms=arms)
    assert p_value("anova-f", data) == pytest.approx(float(two["p"]), rel=1e-9)


def test_anova_is_exact_under_equal_variances():
    data = sample("mean-response", 20_000, k=3, beta=[1], tau2=0, size=[2, 3, 5], sigma2=4).data
    assert stats.kstest(p_value("anova-f", data), "uniform").pvalue > 0.001


def test_anova_of_mean_differences_is_exact_though_their_variances_are_not_pooled():
    arms = {"size_t": [2, 9, 3], "size_c": [8, 2, 3], "measure": "md"}
    data = sample("two-arm-normal", 20_000, k=3, beta=[1], tau2=0, **arms).data
    assert (data.df % 1).any()
    assert stats.kstest(p_value("anova-f", data), "uniform").pvalue > 0.001


@pytest.mark.parametrize("method", ["cochran-adj", "welch-adj"])
def test_a_replicate_with_too_few_degrees_of_freedom_fails_alone(method):
    found = outcome(method, batch([[0, 1, 2]] * 2, 1, df=[[9, 9, 9], [9, 1.9, 9]]))
    assert list(found.errors) == [1] and not found.warnings


@pytest.mark.parametrize("method", TESTS)
def test_ignores_location_and_scale_and_accepts_ties(method):
    for scale in (1e-8, -1e8):
        moved = summaries((Y + 5) * scale, V * scale**2)
        assert p_value(method, moved) == pytest.approx(p_value(method, summaries()))
    assert p_value(method, summaries(np.full(len(Y), 0.1))) == pytest.approx(1)
