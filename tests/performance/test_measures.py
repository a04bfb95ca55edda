"""The measures against their definitions, and their MCSEs against the spread over seeds."""

import numpy as np
import pytest
from commands import study
from scipy import stats

import simstudy

REPEATS = 150


def test_measures_equal_their_definitions_on_the_regenerated_estimates(client, tmp_path):
    file = study(tmp_path, methods=["reml", "dl+kh", "gen"], replicates=620, levels=[0.8], draws=99)
    rows = simstudy.run(file, tmp_path, client=client).performance.query("config == 1")
    estimates = simstudy.estimates(file, tmp_path, config=1)
    for (method, estimand), ours in rows.groupby(["method", "estimand"]):
        e = estimates[(estimates["method"] == method) & (estimates["estimand"] == estimand)]
        error, model_se = e["value"] - e["truth"], np.sqrt((e["se"] ** 2).mean())
        each = {
            "bias": error,
            "relative_bias": error / e["truth"],
            "mse": error**2,
            "zero": e["value"] == 0,
            "coverage": (e["lower"] <= e["truth"]) & (e["truth"] <= e["upper"]),
            "miss_low": e["upper"] < e["truth"],
            "miss_high": e["lower"] > e["truth"],
            "width": e["upper"] - e["lower"],
            "empty": e["lower"].isna(),
            "rejection": e["p_value"] < 0.2 if method == "dl+kh" else e["lower"] > 0,
        }
        wanted = {name: values.mean() for name, values in each.items()}
        wanted |= {"rmse": np.sqrt(wanted["mse"]), "emp_se": error.std(), "model_se": model_se}
        wanted["se_error"] = model_se / error.std() - 1
        for row in ours.itertuples():
            assert (row.n, row.value) == (620, pytest.approx(wanted[row.measure], rel=1e-10))
            if row.measure in each:
                values = each[row.measure]
                spread = values.std(ddof=values.dtype != bool)
                assert row.mcse == pytest.approx(spread / np.sqrt(620), rel=1e-8)


def test_each_mcse_is_the_spread_over_independent_streams(client, tmp_path):
    # A shift of beta is another seed for these measures: it changes the stream and no error.
    scenario = f"""
    [[scenario]]
    model = "canonical"
    k = 5
    tau2 = 0.2
    delta = [0.05, 0.1, 0.2, 0.4, 0.8]
    beta = {{ grid = {[[0.3 + i * 1e-9] for i in range(REPEATS)]} }}
    """
    file = study(tmp_path, None, scenario, methods=["dl", "dl+wald", "q-profile"], replicates=1000)
    rows = simstudy.run(file, tmp_path, client=client).performance.query("measure != 'empty'")
    groups = rows.groupby(["method", "estimand", "measure"])
    ratio = groups["value"].var() / groups["mcse"].apply(lambda mcse: (mcse**2).mean())
    low, high = stats.chi2.interval(1 - 0.001 / len(ratio), REPEATS - 1)
    assert len(ratio) > 25 and ratio.between(low / (REPEATS - 1), high / (REPEATS - 1)).all(), ratio
