"""Replicates of many shapes: what methods see of them, and the order of their answers."""

import numpy as np
import pandas as pd
import pytest
from commands import assert_identical, command, invoke, performance, study
from matplotlib.text import Text
from r_support import needs_r
from support import ROOT, estimates, outcome, sample, write

import simstudy
from simstudy.core import ragged
from simstudy.core.data import take
from simstudy.core.errors import ContractError
from simstudy.core.parameters import Configuration
from simstudy.design.forms import parse_value
from simstudy.models.inputs import parameters_of
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.simulate import simulate

K = {"draw": "integers", "min": 2, "max": 6}
UNIFORM = {"draw": "uniform", "min": 0.05, "max": 0.5}
DEPENDENT = {"k": K, "effects": K | {"min": 1}, "delta": UNIFORM, "tau2": 0.1, "rho": 0.5}
DEPENDENT["beta"] = 0.3
SCENARIO = """
[[scenario]]
model = "mean-response"
k = { draw = "integers", min = 2, max = 7 }
points = 2
beta = [0.3]
tau2 = { range = [0, 0.5] }
sigma2 = { range = [1, 9] }
size = { formula = "round(100 / k)" }
"""


@pytest.mark.parametrize("name", ["reml+kh", "gen-l", "pet", "dl+cr2", "che", "empirical-bayes"])
def test_each_replicate_gets_the_answer_that_it_gets_alone(name):
    data = sample("dependent", 40, **DEPENDENT).data
    whole = outcome(name, data, draws=50)
    assert len(set(data.k)) > 5 and len(whole.errors) < 10
    for row in range(40):
        alone = outcome(name, take(data, slice(row, row + 1)), draws=50)
        assert alone.errors.get(0) == whole.errors.get(row)
        for estimand, estimate in ({} if alone.errors else alone.estimates).items():
            part = "value" if estimate.lower is None else "lower"
            own = np.ravel(getattr(estimate, part))
            assert (
                np.ravel(getattr(whole.estimates[estimand], part)[row])[: len(own)] == own
            ).all()


@pytest.mark.parametrize("batched", [False, True, "ragged"])
def test_a_method_sees_no_padding(batched, monkeypatch):
    monkeypatch.setattr(ragged, "MOST_DENSE", 100)

    @simstudy.interval("look", batched=batched, needs="vcov")
    def look(data, fit):
        if batched == "ragged":
            total, mean = data.sum(data.vcov.sum(axis=-1)), data.sum(fit.residuals) / data.k
        else:
            assert data.vcov.shape == (*data.y.shape, data.k)
            assert (data.group.max(axis=-1) == data.group_count - 1).all()
            total, mean = data.vcov.sum(axis=(-2, -1)), fit.residuals.mean(axis=-1)
        return {"beta0": simstudy.Estimate(value=mean + fit.beta[..., 0], se=total)}

    data = sample("dependent", 60, **DEPENDENT).data
    found, singles = estimates("dl+look", data)["beta0"], [take(data, row) for row in range(60)]
    np.testing.assert_allclose(found.value, [one.y.mean() for one in singles])
    np.testing.assert_allclose(found.se, [one.vcov.sum() for one in singles])


def some_rows(rng, k, x, beta, tau2):
    theta = rng.normal(0, 1, rng.integers(0, k + 1))
    extra = {"kind": np.array(["a", "b"])[rng.integers(2, size=len(theta))]}
    return simstudy.Data(rng.normal(theta), np.ones(len(theta)), extra=extra), {"theta": theta}


@pytest.mark.parametrize("model", ["dependent", "rows"])
def test_pieces_of_a_block_are_the_block(model):
    simstudy.model("rows")(some_rows)
    part = load_catalogue()[0].models()[model]
    given = DEPENDENT if model == "dependent" else {"k": K, "beta": 0, "tau2": 0}
    values = {key: parse_value(key, parameters_of(part)[key], v) for key, v in given.items()}
    where = Configuration("s", 0, model, values, 5)
    whole, digests = simulate(part, where, 0, slice(0, 30)), []
    for start, stop in ((0, 1), (1, 3), (3, 30)):
        piece = simulate(part, where, 0, slice(start, stop))
        digests.append(piece.digest(start))
        for row in range(start, stop):
            assert take(piece.data, row - start).y.tolist() == take(whole.data, row).y.tolist()
    assert sum(digests) == pytest.approx(whole.digest(), abs=1e-9)


def test_too_few_rows_are_a_failure_and_each_row_counts_for_the_error(client, tmp_path):
    simstudy.model("rows")(some_rows)
    scenario = {"model": "rows", "k": 5, "tau2": 0}
    file = {"name": "s", "methods": ["unshrunk", "pet"], "replicates": 600, "scenario": [scenario]}
    results = simstudy.run(file | {"measures": ["median_bias"]}, tmp_path, client=client)
    mse = results.performance.query("method == 'unshrunk' and measure == 'mse'").iloc[0]
    assert abs(mse["value"] - 1) < 4 * mse["mcse"] and abs(mse["failed"] - 200) < 4 * 11.5
    assert set(results.failures["message"]) == {"needs k - p of at least 1"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"vcov": np.eye(3) * 2}, "diagonal of vcov"),
        ({"vcov": np.tri(3)}, "not symmetric"),
        ({"group": [0, 1, np.nan]}, "group is missing"),
        ({"extra": {"dose": [1, 2]}}, "extra dose of shape"),
        ({"y": np.zeros(5), "v": 1}, "moderators do not fit"),
    ],
)
def test_data_that_cannot_be_right_are_refused(changes, words):
    @simstudy.model("odd")
    def odd(x):
        return simstudy.Data(**{"y": np.zeros(3), "v": np.ones(3)} | changes)

    with pytest.raises(ContractError, match=words):
        sample("odd", 2, k=3, moderators="index")


def test_moderators_of_studies_go_to_their_rows():
    @simstudy.model("twice")
    def twice(k, x):
        return simstudy.Data(np.zeros(2 * k), 1.0, group=np.repeat(10 * np.arange(k), 2))

    data = sample("twice", 2, k=3, moderators=[5, 7, 9]).data
    assert data.x[1, :, 1].tolist() == [5, 5, 7, 7, 9, 9]
    assert data.group[1].tolist() == [0, 0, 1, 1, 2, 2]


def test_a_formula_follows_a_drawn_k(client, tmp_path):
    scenario = {
        "model": "canonical",
        "k": K,
        "delta": [1, 2, 3, 4, 5, 6],
        "tau2": {"formula": "sum(delta)"},
    }
    file = {"name": "s", "methods": ["dl"], "replicates": 50, "scenario": [scenario]}
    simstudy.run(file, tmp_path, client=client)
    found = simstudy.estimates(file, config=0, workspace=tmp_path).query("estimand == 'tau2'")
    assert set(found["truth"]) == {3, 6, 10, 15, 21}


@pytest.mark.long
@needs_r
def test_everything_works_with_a_drawn_k(tmp_path):
    plugin = """
    @simstudy.method("noisy")
    def noisy(data, rng, levels):
        time.sleep(0.0006)
        return {"beta0": simstudy.Estimate.symmetric(data.y.mean() + rng.normal(), data.k, levels)}
    """
    keys = {"methods": ["reml+kh", "pet", "noisy"], "replicates": 600, "settle_replicates": 2000}
    study(tmp_path, plugin, SCENARIO, **keys, measures=["median_width"])
    write(
        tmp_path / "mine.R",
        """
    simstudy_method("r-mean", function(data) list(beta0 = list(value = mean(data$y), se = data$k)))
    """,
    )
    for workers in (1, 2):
        flags = "--workers", workers, "--workspace", f"w{workers}", "--plugin", "mine.R"
        command(tmp_path, "run", "s.toml", "--settle", *flags)
    assert_identical(performance(tmp_path / "w1"), performance(tmp_path / "w2"))
    assert_identical(
        *(pd.read_parquet(tmp_path / w / "results/s/settle.parquet") for w in ("w1", "w2"))
    )
    file, there = tmp_path / "s.toml", ("--workspace", tmp_path / "w2")
    found = simstudy.estimates(file, config=1, workspace=tmp_path / "w2").set_index("method")
    k = found.loc["noisy", "se"].to_numpy()
    assert set(k) == set(range(2, 8)) and (found.loc["r-mean", "se"] == k).all()
    assert (found.loc["pet", "error"].notna() == (k == 2)).all()
    figures = performance(tmp_path / "w2").query("config == 1 and method == 'reml+kh'")
    figures, own = figures.set_index("measure")["value"], found.loc["reml+kh"]
    assert figures["coverage"] == pytest.approx(own["covered"].mean())
    assert figures["median_width"] == pytest.approx(own["width"].median())
    flags = "--config", 1, "--replicate", 550, "--method", "reml+kh"
    assert f"{own['value'].iloc[550]:.6f}" in invoke("replay", file, *flags, *there).stdout
    flags = "--method", "reml+kh", "--budget", 10_000, "--report"
    printed = command(tmp_path, "stress", "s.toml", *flags, *there).stdout
    assert 'draw = "integers"' in printed and "coverage 0." in printed


@needs_r
def test_groups_covariances_and_extras_pass_through_r(client, tmp_path):
    write(
        tmp_path / "mine.R",
        """
    simstudy_model("pairs", function(k, beta) {
      group <- c(rep(seq_len(k), 2), rep(1, rpois(1, 1)))
      vcov <- 0.1 * outer(group, group, "==") + diag(0.1, length(group))
      y <- beta + c(rnorm(length(group)) %*% chol(vcov))
      kind <- ifelse(duplicated(group), "later", "first")
      list(y = y, vcov = vcov, group = letters[group], extra = list(kind = kind))
    })
    simstudy_method("firsts", function(data, levels) {
      own <- data$extra$kind == "first"
      stopifnot(all(data$group[own] == seq_len(data$group_count) - 1))
      se <- sqrt(sum(data$vcov[own, own])) / data$group_count
      list(beta0 = simstudy_symmetric(mean(data$y[own]), se, levels))
    }, needs = c("groups>=3", "vcov", "extra=kind"))
    """,
    )
    file = {"name": "s", "methods": ["dl+wald"], "scenario": [{"model": "pairs", "k": 4}]}
    results = simstudy.run(file, tmp_path, plugins=[tmp_path / "mine.R"], client=client)
    figures = results.performance.set_index(["method", "measure"])["value"]
    assert results.failures.empty and figures["firsts", "model_se"] == pytest.approx(0.05**0.5)
    assert abs(figures["firsts", "coverage"] - 0.95) < 0.028
    marked = {m["name"]: m["ignores_groups"] for m in results.manifest["study"]["methods"]}
    assert marked == {"dl+wald": True, "firsts": False}


@pytest.mark.parametrize(("name", "method"), [("network", "network-reml"), ("bivariate",) * 2])
def test_other_shapes_need_plugins_alone(name, method, client, tmp_path):
    results = simstudy.run(
        ROOT / "examples" / f"{name}.toml", tmp_path, client=client, replicates=300
    )
    assert method not in set(results.failures["method"])
    own = results.performance.query("method == @method and estimand == 'beta1'")
    coverage, bias = (own[own["measure"] == measure] for measure in ("coverage", "bias"))
    assert (
        len(coverage) == 2
        and (np.abs(coverage["value"] - 0.95) < 0.01 + 4 * coverage["mcse"]).all()
    )
    assert (bias["value"].abs() < 0.05).all()
    assert any(
        "†" in text.get_text() for text in results.plot("answer", estimand="beta1").findobj(Text)
    )
