import json

import numpy as np
import pytest
from scipy import stats
from support import FIXTURES, batch, estimates, outcome, sample

from simstudy.core.data import Arms
from simstudy.core.outcome import p_values

METAFOR = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]
BCG = METAFOR["latitude"]


def column(found, name):
    read = p_values if name == "p_value" else lambda estimate: getattr(estimate, name)
    return np.array([read(estimate).item() for estimate in found.values()])


@pytest.mark.parametrize("case", METAFOR.values(), ids=METAFOR)
def test_rules_agree_with_metafor(case):
    data = batch(case["y"], case["v"], case["moderators"])
    for method, pinned in case["rules"].items():
        for name, values in pinned.items():
            np.testing.assert_allclose(column(estimates(method, data), name), values, rtol=1e-7)


def test_berkey_has_k_minus_four_degrees_of_freedom_for_one_moderator():
    data = batch(BCG["y"], BCG["v"], BCG["moderators"])
    wald = estimates("dl+wald", data)
    upper = column(wald, "value") + stats.t.ppf(0.975, 13 - 4) * column(wald, "se")
    np.testing.assert_allclose(column(estimates("dl+berkey", data), "upper"), upper)


def test_sandwich_of_equal_weights_is_the_one_sample_t_interval():
    found = estimates("fe+sandwich", batch(BCG["y"], 1.0))["beta0"]
    interval = stats.ttest_1samp(BCG["y"], 0).confidence_interval()
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], interval)


def test_sandwich_fails_quietly_for_a_trial_alone_in_its_subgroup():
    found = outcome("dl+sandwich", batch(BCG["y"], BCG["v"], np.arange(13) == 4))
    assert list(found.errors) == [0]
    assert not found.warnings


def test_sandwich_of_two_trials_survives_very_unequal_weights():
    found = estimates("fe+sandwich", batch([0, 1], [1e-18, 1]))["beta0"]
    assert found.se / 1e-9 == pytest.approx(1)  # the root of w1 w2 / (w1 + w2)²


def test_hedges_gurevitch_curtis_follows_the_printed_formula():
    y, v, arm = np.array(BCG["y"]), np.array(BCG["v"]), np.arange(3.0, 16)[None]
    data = batch(y, v, size=2 * arm + 1, arms=Arms(size_t=arm, size_c=arm + 1))
    w = 1 / (v + estimates("dl", data)["tau2"].value)
    terms = (w * v) ** 2 * w * (w.sum() - w) / w.sum() ** 2 / (2 * arm + 1 - 2)
    se = np.sqrt((1 + 4 * terms.sum()) / w.sum())
    found = estimates("dl+hgc", data)["beta0"]
    assert found.se == pytest.approx(se)
    assert found.upper - found.value == pytest.approx(stats.norm.ppf(0.975) * se)


def test_hedges_gurevitch_curtis_removes_the_bias_of_the_variance_with_a_moderator():
    n, x = 40_000, np.arange(1.0, 9)
    drawn = sample(
        "mean-response", n, k=8, moderators="index", beta=[0, 0], tau2=0, delta=1, size=41
    )
    # Given its weights the slope is linear in y, so its variance needs no draws of y.
    w = 1 / drawn.data.v
    centred = x - (w @ x / w.sum(1))[:, None]
    actual = ((w * centred) ** 2).sum(1) / (w * centred**2).sum(1) ** 2
    wald, hgc = (estimates(m, drawn.data)["beta1"].se ** 2 for m in ("fe+wald", "fe+hgc"))
    assert (actual - wald).mean() / actual.mean() > 2 / 40
    # What is left is of second order in 1 / df.
    error = (actual - hgc) / actual.mean()
    assert abs(error.mean()) < (4 / 40) ** 2 + 3 * stats.sem(error)
