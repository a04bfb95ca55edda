"""`stress` on methods whose worst case is known."""

import shutil
import tomllib

import numpy as np
import pytest
from commands import assert_identical, invoke, study
from scipy import stats
from support import ROOT, write

import simstudy

BUDGET = 100_000
PLUGIN = """
from scipy import special

@simstudy.method("naive", batched=True)
def naive(data, levels):  # the first trial, as if there were no heterogeneity
    return {"beta0": simstudy.Estimate.symmetric(data.y[:, 0], np.sqrt(data.v[:, 0]), levels)}

@simstudy.method("naive-test", batched=True)
def naive_test(data):
    z = np.abs(data.y[:, 0]) / np.sqrt(data.v[:, 0])
    return {"beta0": simstudy.Estimate(p_value=2 * special.ndtr(-z))}
"""
SCENARIO = """
[[scenario]]
name = "cube"
model = "canonical"
points = 3
k = { grid = [3, 5] }
beta = { range = [-1, 1] }
tau2 = { range = [0, 0.03] }
delta = { range = [0.01, 50] }
"""
KEYS = {"methods": ["naive", "naive-test", "cochran", "dl"], "replicates": 100}


@pytest.fixture(scope="module")
def stressed(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    file = study(folder, PLUGIN, SCENARIO, **KEYS)
    return folder, simstudy.stress(file, folder, client=client, budget=BUDGET)


def exact_coverage(row):
    delta = row.delta[0]
    return 2 * stats.norm.cdf(stats.norm.ppf(0.975) * np.sqrt(delta / (delta + row.tau2))) - 1


def test_it_finds_the_corner_and_reports_an_unbiased_figure(stressed):
    table = stressed[1].stress
    assert list(table)[:9] == "scenario k method estimand level measure value mcse n".split()  # noqa: SIM905
    assert set(table["method"]) == {"naive", "naive-test", "cochran"} and len(table) == 6
    lowest = 2 * stats.norm.cdf(stats.norm.ppf(0.975) / 2) - 1
    for row in table.query("method != 'cochran'").itertuples():
        share = row.value if row.measure == "coverage" else 1 - row.value
        assert exact_coverage(row) < lowest + 0.01
        assert abs(share - exact_coverage(row)) < 4 * row.mcse
        assert row.measure == "coverage" or list(row.beta) == [0]
    # Cochran's test is exact here, so all that the search has found is noise.
    exact = table.query("method == 'cochran'")
    assert (exact["tau2"] == 0).all() and ((exact["value"] - 0.05).abs() < 4 * exact["mcse"]).all()


def test_the_findings_are_stored_printed_and_retired(stressed, client, tmp_path, monkeypatch):
    folder = shutil.copytree(stressed[0], tmp_path / "copy")
    monkeypatch.setattr("simstudy.runner.dispatch.backends.local_backend", None)
    flags = "--workspace", folder, "--budget", BUDGET, "--method", "naive"
    printed = invoke("stress", "s.toml", *flags).stdout
    assert "That is beyond the limit of 0.94." in printed
    pasted = study(tmp_path / "pasted", None, printed, methods=["dl"], replicates=2)
    places = simstudy.run(pasted, pasted.parent, client=client).configurations
    ours = stressed[1].stress.query("method == 'naive'").reset_index()
    assert_identical(places[["k", "tau2", "delta", "beta"]], ours[["k", "tau2", "delta", "beta"]])

    assert_identical(simstudy.run("s.toml", folder, client=client).stress, stressed[1].stress)
    file = study(folder, PLUGIN.replace("symmetric(", "symmetric(0.1 + "), SCENARIO, **KEYS)
    assert set(simstudy.run(file, folder, client=client).stress["method"]) == {
        "naive-test",
        "cochran",
    }


@pytest.mark.long
def test_two_workers_find_the_same(stressed, tmp_path):
    keywords = {"methods": "naive", "budget": BUDGET, "quiet": True}
    found = simstudy.stress(stressed[0] / "s.toml", tmp_path, 2, **keywords).stress
    assert_identical(found, stressed[1].stress.query("method == 'naive'").reset_index(drop=True))


def test_factors_formulas_draws_and_a_range_of_k_can_be_pasted(tmp_path):
    scenario = """
    [[scenario]]
    model = "two-arm-normal"
    points = 2
    measure = "md"
    k = { range = [3, 6] }
    factors = { large = { range = [1, 10] } }
    size_t = { formula = "round(20 * where(trial == 1, large, 1))" }
    sd_t = { grid = [{ draw = "uniform", min = 1, max = 2 }] }
    sd_c = { range = [1, 3] }
    i2 = { range = [0, 0.9] }
    """
    file = study(tmp_path, None, scenario, methods=["dl+wald"])
    printed = invoke(
        "stress", file, "--workspace", tmp_path, "--budget", 10_000, "--workers", 1
    ).stdout
    (keys,), (row,) = (
        tomllib.loads(printed)["scenario"],
        simstudy.Results(tmp_path / "results/s").stress.itertuples(),
    )
    assert (row.measure, row.measure_) == ("coverage", "md")
    assert (keys["k"], keys["factors"]["large"], len(keys["sd_c"])) == (row.k, row.large, row.k)
    assert (
        "1 configuration"
        in invoke(
            "plan", write(file, 'methods = ["dl"]\n' + printed), "--workspace", tmp_path
        ).stdout
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--scenario", "cub"], 'Did you mean "cube"'),
        (["--level", 0.9], "no level 0.9"),
        (["--method", "dl"], "nothing to search"),
        (["--budget", 5], "budget must be between"),
    ],
)
def test_bad_input(stressed, flags, words):
    assert words in invoke("stress", "s.toml", "--workspace", stressed[0], *flags, status=2).stderr


def test_a_grid_has_nothing_to_search(tmp_path):
    assert "no parameter is a range" in invoke("stress", study(tmp_path), status=2).stderr


@pytest.mark.slow
def test_the_worst_cases_of_the_thesis_hold_up_in_a_plain_simulation(tmp_path):
    methods = ["dl+kh", "sj+wald"]
    keywords = {"methods": methods, "estimand": "beta1", "scenario": "canonical"}
    table = simstudy.stress(ROOT / "designs/moebius-2014.toml", tmp_path, **keywords).stress
    independent = {
        ("dl+kh", 7): 0.657,
        ("dl+kh", 13): 0.715,
        ("sj+wald", 7): 0.895,
        ("sj+wald", 13): 0.928,
    }
    rng = np.random.default_rng(2014)
    for row in table.itertuples():
        assert row.value < independent[row.method, row.k] + 0.015
        x, v = np.column_stack([np.ones(row.k), np.arange(1, row.k + 1)]), row.delta
        y = x @ row.beta + rng.normal(size=(100_000, row.k)) * np.sqrt(v + row.tau2)

        def fit(tau2, x=x, v=v, y=y):
            w = 1 / (v + tau2[:, None])
            cov = np.linalg.inv(np.einsum("nk,ki,kj->nij", w, x, x))
            beta = np.einsum("nij,kj,nk->ni", cov, x, w * y)
            return beta[:, 1], cov, (w * (y - beta @ x.T) ** 2).sum(axis=1)

        df, start = row.k - 2, y.var(axis=1)
        if row.method == "dl+kh":
            _, cov, q = fit(0 * start)
            trace = (1 / v).sum() - np.trace(cov[0] @ x.T @ np.diag(v**-2) @ x)
            slope, cov, q = fit(np.maximum(0, (q - df) / trace))
            half = stats.t.ppf(0.975, df) * np.sqrt(cov[:, 1, 1] * q / df)
        else:
            slope, cov, _ = fit(start * fit(start)[2] / df)
            half = stats.norm.ppf(0.975) * np.sqrt(cov[:, 1, 1])
        covered = np.abs(slope - row.beta[1]) <= half
        assert abs(covered.mean() - row.value) < 4 * np.hypot(row.mcse, stats.sem(covered))
