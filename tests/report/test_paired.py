"""Paired errors against those worked out from the single replicates."""

import shutil

import numpy as np
import pandas as pd
import pytest
from commands import assert_identical, invoke, study
from scipy import stats
from support import FIXTURES

import simstudy
from simstudy.performance import batches

POINTS, REPLICATES = 12, 1700
SCENARIO = f"""
[[scenario]]
model = "canonical"
points = {POINTS}
k = 5
beta = [3e-12]
tau2 = {{ range = [1e-25, 2e-25] }}
delta = [1e-26, 1e-25, 1e-25, 2e-25, 9e-25]
"""
PLUGIN = """
@simstudy.method("lossy", batched=True)
def lossy(data, levels):
    mean = np.where(data.y[:, 0] > 3.4e-12, np.nan, data.y.mean(axis=1))
    return {"beta0": simstudy.Estimate.symmetric(mean, data.y.std(axis=1) / 2, levels)}
"""


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paired")
    keys = {"methods": ["dl+kh", "sj+wald", "lossy"], "levels": [0.8, 0.95]}
    file = study(folder, PLUGIN, SCENARIO, replicates=REPLICATES, **keys)
    results = simstudy.run(file, folder, client=client)
    each = [simstudy.estimates(file, folder, config=i).assign(config=i) for i in range(POINTS)]
    return results, pd.concat(each).query("level == 0.95")


def influence(rows, measure):
    """A figure, and each replicate's share of its error."""
    error = rows["value"] - rows["truth"]

    def mean(values):
        values = values.astype(float).where(rows["error"].isna())
        return values.mean(), ((values - values.mean()) / values.count()).fillna(0).to_numpy()

    def root(square, parts):
        return np.sqrt(square), parts / (2 * np.sqrt(square))

    spread = root(error.var(), mean((error - error.mean()) ** 2)[1])
    claimed = root(*mean(rows["se"] ** 2))
    ratio = claimed[0] / spread[0]
    return {
        "coverage": mean(rows["covered"]),
        "width": mean(rows["width"]),
        "mse": mean(error**2),
        "bias": mean(error),
        "rmse": root(*mean(error**2)),
        "emp_se": spread,
        "se_error": (ratio - 1, (claimed[1] - ratio * spread[1]) / spread[0]),
    }[measure]


@pytest.mark.parametrize("method", ["sj+wald", "lossy"])
@pytest.mark.parametrize(
    ("measure", "kind"),
    [(m, "versus") for m in ("coverage", "width", "mse", "bias", "rmse", "emp_se", "se_error")]
    + [(m, "relative_to") for m in ("coverage", "width", "mse")],
)
def test_paired_errors_agree_with_those_of_the_estimates(run, method, measure, kind):
    results, estimates = run
    ours, theirs = (
        [
            influence(rows, measure)
            for _, rows in estimates.query("method == @name").groupby("config")
        ]
        for name in (method, "dl+kh")
    )
    a, b = (np.mean([value for value, _ in own]) for own in (ours, theirs))
    value, slope, scale = (a - b, 1, 1) if kind == "versus" else (a / b, a / b, b)
    variance = sum(
        ((x - slope * y) ** 2).sum() for (_, x), (_, y) in zip(ours, theirs, strict=True)
    )
    row = results.table(measure, "beta0", methods=method, **{kind: "dl+kh"}).iloc[0]
    assert row["value"] == pytest.approx(value, rel=1e-9, abs=0)
    df = POINTS * 40
    low, high = np.array(stats.chi2.interval(0.9999, df)) / df
    assert low < (row["mcse"] * POINTS * scale) ** 2 / variance < high


def test_any_grouping_and_the_reference_itself(run, tmp_path):
    results, _ = run
    alone = simstudy.load(shutil.copytree(results.folder, tmp_path / "alone"))
    by = ["level", "tau2:2"]
    plain = (
        results.table("shortfall", "beta0", by=by)
        .set_index(["method", "level", "tau2"])
        .sort_index()
    )
    found = alone.table("shortfall", "beta0", by=by, versus="dl+kh")
    found = found.set_index(["method", "level", "tau2"]).sort_index()
    assert (found.loc["dl+kh", ["value", "mcse"]] == 0).all(axis=None)
    ours, theirs = plain.loc["sj+wald"], plain.loc["dl+kh"]
    np.testing.assert_allclose(found.loc["sj+wald", "value"], ours["value"] - theirs["value"])
    assert (found.loc["sj+wald", "mcse"] < np.hypot(ours["mcse"], theirs["mcse"])).all()
    flags = "table", alone.folder, "--measure", "width"
    assert "relative to dl+kh" in invoke(*flags, "--relative-to", "dl+kh").stdout
    assert 'Did you mean "dl+kh"' in invoke(*flags, "--versus", "dl+hk", status=2).stderr


def test_batches_do_not_depend_on_how_the_work_was_cut(client, tmp_path):
    plugin = 'simstudy.heterogeneity("m")(lambda data: data.y.var() if data.y[0] < 1 else None)'
    file = study(tmp_path, plugin, methods=["m+kh"], replicates=520)
    for replicates in (7, None):
        grown = simstudy.run(file, tmp_path / "grown", client=client, replicates=replicates)
    fresh = simstudy.run(file, tmp_path, client=client)
    assert_identical(*(pd.read_parquet(r.folder / "batches.parquet") for r in (grown, fresh)))


@pytest.mark.parametrize("replicates", [1, 7, 500, 501, 1700, 10_020, 31_000])
def test_each_replicate_has_one_batch_among_those_counted(replicates):
    blocks = [range(start, min(start + 500, replicates)) for start in range(0, replicates, 500)]
    places = [batches.first_of(np.array(i)) + batches.batch_of(b) for i, b in enumerate(blocks)]
    assert set(np.concatenate(places)) == set(range(batches.block_starts(replicates)[-1]))


def test_format_1_says_what_to_run(tmp_path):
    folder = FIXTURES / "format-1/results/kept"
    flags = "--measure", "mse", "--estimand", "beta0", "--versus", "dl"
    assert "Run the study again" in invoke("table", folder, *flags, status=2).stderr


@pytest.mark.parametrize("measure", ["mse", "width"])
def test_the_largest_difference_is_that_of_its_configuration(run, measure):
    asked = {"estimand": "beta0", "methods": "sj+wald", "versus": "dl+kh"}
    each = run[0].table(measure, by="config", **asked)
    largest = run[0].table(measure, statistic="max", **asked)
    wanted = each.loc[each["value"].idxmax(), ["value", "mcse"]]
    assert largest[["value", "mcse"]].iloc[0].tolist() == pytest.approx(list(wanted), abs=0)
