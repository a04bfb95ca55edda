"""Verdicts by scenario, the scorecard, and what is said of the user's method."""

import numpy as np
import pytest
from commands import invoke, study
from scipy import stats

import simstudy

SCENARIOS = """
[[scenario]]
name = "alike"
model = "canonical"
k = 5
beta = [0.3]
tau2 = 0
delta = 0.1

[[scenario]]
name = "unlike"
model = "canonical"
k = 5
beta = [0.3]
tau2 = 1
delta = 0.1

[[scenario]]
name = "slope"
model = "canonical"
k = 6
moderators = "index"
beta = [0.3, 0.1]
tau2 = 0.1
delta = 0.1
"""
# Exact if tau2 is zero, and far too narrow otherwise.
NAIVE = """
@simstudy.method("naive", batched=True, needs="intercept-only")
def naive(data, levels):
    from scipy.special import ndtri
    mean, half = data.y.mean(axis=-1), ndtri(0.5 + np.asarray(levels) / 2) * (0.1 / 5) ** 0.5
    ends = {"lower": mean[:, None] - half, "upper": mean[:, None] + half}
    return {"beta0": simstudy.Estimate(value=mean, **ends)}
"""
# With equal variances and no moderator, REML has this closed form.
COPY = """
@simstudy.heterogeneity("copy", batched=True, needs="intercept-only")
def copy(data):
    return (data.y.var(axis=-1, ddof=1) - data.v.mean(axis=-1)).clip(0)
"""


def run(folder, plugin, methods, *more, replicates=20000, scenarios=SCENARIOS):
    keys = {"methods": methods, "replicates": replicates, "verdicts": "by-scenario"}
    file = study(folder, plugin, scenarios, **keys)
    said = invoke("run", file, "--workspace", folder, "--workers", 1, *more).stdout
    return simstudy.load(folder / "results/s"), " ".join(said.split())


@pytest.fixture(scope="module")
def naive(tmp_path_factory):
    return run(tmp_path_factory.mktemp("naive"), NAIVE, ["reml+kh", "naive"])


def test_each_scenario_has_its_own_verdicts_and_answer(naive):
    verdicts = naive[0].verdicts.query("method == 'naive'").set_index("scope")["verdict"]
    assert verdicts.to_dict() == {"alike": "holds", "unlike": "falls short"}
    answers = naive[0].answers.query("estimand == 'beta0'").set_index("scope")["method"]
    assert answers[["alike", "unlike"]].tolist() == ["naive", "reml+kh"]


def test_the_scorecard_has_the_widths_that_theory_gives(naive):
    card = naive[0].scorecard.set_index(["method", "scenario"])
    mean_sd = np.sqrt(2 / 4) * stats.chi(4).mean() / np.sqrt(2)
    ratio = stats.t(4).ppf(0.975) * mean_sd / stats.norm.ppf(0.975)
    widths = card["relative_width"]
    assert widths["naive", "alike"] == widths["reml+kh", "unlike"] == 1
    assert widths["reml+kh", "alike"] == pytest.approx(ratio, rel=0.01)  # four standard errors
    assert widths["naive", "unlike"] == pytest.approx(11**-0.5 / ratio, rel=0.01)
    assert card.loc[("naive", "unlike"), ["relative_rmse", "failed"]].tolist() == pytest.approx(
        [1, 0]
    )
    assert card.loc[("naive", "slope"), ["verdict", "estimand"]].tolist() == [
        "does not apply",
        "beta1",
    ]


def test_the_terminal_says_where_a_method_wins_fails_and_does_not_apply(naive):
    assert (
        "Beats the best built-in one in alike (naive: 0.75 times the width of reml+kh)." in naive[1]
    )
    assert "Falls short in unlike. Does not apply in slope." in naive[1]


def test_a_copy_of_reml_ties_with_it(tmp_path):
    _, said = run(tmp_path, COPY, ["reml", "reml+kh", "copy", "copy+kh"])
    assert "Ties with the best built-in one in alike and unlike (copy+kh: 1.00 times" in said
    assert "copy ties with reml everywhere." in said and "Beats" not in said


def test_a_copy_is_not_behind_its_original_while_only_a_wider_interval_is_confirmed(tmp_path):
    plugin = (
        COPY
        + """
@simstudy.interval("wide", batched=True)
def wide(data, fit, levels):
    return {"beta0": simstudy.Estimate.symmetric(fit.beta[:, 0], 1.5 * fit.se[:, 0], levels)}
"""
    )
    for replicates in range(500, 9000, 500):  # on the way from undecided to confirmed
        results, said = run(tmp_path, plugin, ["*+kh", "copy+wide"], replicates=replicates)
        verdicts = results.verdicts.query("scope == 'alike'").set_index("method")["verdict"]
        if verdicts["copy+kh"] == "holds":
            break
    assert "(copy+kh: 1.00 times the width" in said and "copy+wide" not in said


def test_a_scenario_is_settled_although_another_falls_short(tmp_path):
    before, said = run(tmp_path, NAIVE, ["naive"], replicates=200)
    assert (
        before.verdicts["verdict"].tolist() == ["undecided", "falls short"] and "--settle" in said
    )
    after, _ = run(tmp_path, NAIVE, ["naive"], "--settle", replicates=200)
    assert after.verdicts["verdict"].tolist() == ["holds", "falls short"]


def test_settling_is_offered_again_only_for_a_method_that_it_has_not_tried(tmp_path):
    assert "--settle" not in run(tmp_path, NAIVE, ["naive"], "--settle", replicates=200)[1]
    edited = NAIVE.replace("0.1 / 5", "0.101 / 5")
    assert "--settle" in run(tmp_path, edited, ["naive"], replicates=200)[1]


def test_it_is_said_when_the_built_in_methods_fall_short_too(tmp_path):
    results, said = run(tmp_path, NAIVE, ["fe+wald", "naive"], replicates=2000)
    assert "Falls short, as every built-in one does, in unlike." in said
    texts = [text.get_text() for text in results.plot("scorecard").axes[0].texts]
    worst = results.verdicts.query("method == 'naive' and scope == 'unlike'")["worst"].item()
    assert worst == pytest.approx(2 * stats.norm.cdf(1.96 / 11**0.5) - 1, abs=0.045)
    assert f"\u00d7 {worst:.1%}" in texts


def test_holding_is_no_win_over_built_in_methods_that_are_undecided(tmp_path):
    wide = NAIVE.replace("0.1 / 5", "0.3 / 5")
    _, said = run(tmp_path, wide, ["reml+kh", "naive"], replicates=200)
    assert "Holds, while the built-in ones are undecided at best, in alike (naive)." in said


def test_a_method_that_skips_the_hard_part_of_a_scenario_does_not_hold_there(tmp_path):
    plugin = NAIVE.replace('needs="intercept-only"', 'needs=["intercept-only", "k>=3"]')
    scenarios = SCENARIOS.replace("k = 5", "k = { grid = [2, 5] }")
    results, said = run(tmp_path, plugin, ["reml+kh", "naive"], scenarios=scenarios)
    verdicts = results.scorecard.query("method == 'naive'")["verdict"].tolist()
    assert verdicts == ["ruled out", "falls short", "does not apply"]
    partly = "Applies to only some configurations, and is not compared, in alike"
    assert f"Falls short in unlike. {partly}." in said and f"{partly} and unlike." in said
    assert "undecided" not in said and "--settle" not in said


def test_an_estimator_cannot_win_by_failing_where_it_would_be_wrong(tmp_path):
    picky = COPY.replace("    return (", "    tau2 = (") + (
        "    return np.where(tau2 > 0.01, np.nan, tau2)\n"
    )
    _, said = run(tmp_path, picky, ["reml", "copy"], replicates=2000)
    assert "Fails on over 1% of the replicates, and is not compared, in alike and unlike." in said


def test_a_regression_is_judged_by_the_main_coefficient_of_each_scenario(tmp_path):
    plugin = """
@simstudy.method("ols")
def ols(data, levels):
    beta = np.linalg.lstsq(data.x, data.y, rcond=None)[0]
    return {f"beta{j}": simstudy.Estimate(value=value) for j, value in enumerate(beta)}
"""
    _, said = run(tmp_path, plugin, ["reml+kh", "ols"], replicates=200)
    assert "Ties with the best built-in one in alike, unlike and slope" in said


def test_an_answers_figure_needs_its_scenario(naive):
    with pytest.raises(simstudy.InputError, match="alike, unlike, slope"):
        naive[0].plot("answer", estimand="beta0")
    assert "in unlike" in naive[0].plot("answer", estimand="beta0", scenario="unlike").heading


@pytest.mark.long
def test_the_report_opens_with_the_scorecard_and_pools_no_scenarios(naive):
    page = naive[0].report().read_text("utf-8")
    assert page.index("figures/scorecard.pdf") < page.index("Beats the best") < page.index("Aims")
    names = {path.stem.split("-")[0] for path in (naive[0].folder / "figures").iterdir()}
    assert names == {"scorecard", "alike", "unlike", "slope"}
    texts = {text.get_text() for text in naive[0].plot("scorecard").axes[0].texts}
    assert {"\u2713 1.00", "\u2713 1.33", "\u00d7 0.23"} <= texts
