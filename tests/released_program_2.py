"""A user's program against commit d9cb875: all that it added to the interface.

It must go on working as it stands, so add to it but never adapt it. It imports nothing but the
public interface, and runs by itself in an empty folder: python released_program_2.py
"""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from released_program import TRIALS, command, flags

import simstudy

STUDY = """
seed = 5
replicates = 40
levels = [0.9, 0.95]
draws = 20
alternative = "greater"
intercept = true
tolerance = 0.5
settle_replicates = 1040
methods = ["dl", "dl+kh", "dl+prediction", "egger", "wrapped", "dl+resampled", "mild"]
measures = ["median_bias", "median_width", "interval_score", "coverage_unbiased", "abs_error"]
plugins = ["mine.py"]
labels = { "dl+kh" = "Knapp-Hartung" }

[[scenario]]
name = "cube"
model = "canonical"
points = 2
k = 5
i2 = { range = [0, 0.8] }
factors = { large = { grid = [1, 4] }, n = { draw = "poisson", mu = 9, min = 2, per_study = true } }
delta = { formula = "where(trial == 1, 1 / large, 1) / n" }
distribution = "t5"
selection_cuts = [0.025]
selection_chances = [0.9]

[[scenario]]
name = "others"
model = "proportion"
k = 4
tau = 0.3
size = { draw = "choice", values = [20, 40] }
"""
PLUGIN = """
import numpy as np
import simstudy

@simstudy.method("wrapped", version=2, depends_on=["note.txt"], needs="intercept-optional")
def wrapped(data, levels):
    assert data.intercept == (data.coefficient_names[0] == "beta0") and data.moderator_count >= 0
    return simstudy.apply("gmm+kh", data, levels, draws=10, options={"weights": "equal"})

@simstudy.interval("resampled", batched=True, version="a", depends_on=[], null={"big": "k > 4"})
def resampled(data, estimate_tau2):
    again = simstudy.shared(data=data, key="again", compute=lambda: estimate_tau2(data))
    words = simstudy.seeds(data=data, purpose="test")
    return {"big": simstudy.Estimate(p_value=np.where(again >= 0, words[:, 0] / 2.0**64, 1))}

@simstudy.method("mild", null={"mild": "k > 1"})
def mild(data, alternative="two-sided"):
    return {"mild": simstudy.Estimate(p_value=0.5)}

@simstudy.heterogeneity("guess", version=3, depends_on="note.txt")
def guess(data):
    return 0.1

@simstudy.model("counts", version=1, depends_on=None)
def counts(rng, k):
    n = np.full(k, 50)
    a, c = rng.binomial(n, 0.3, (2, k))
    arms = simstudy.Arms(size_t=n, size_c=n, events_t=a, events_c=c)
    return simstudy.Data(arms=arms, measure="or")

@simstudy.measure(name="abs_error", per_level=False, version=1, depends_on=None)
def abs_error(estimates):
    return (estimates.value - estimates.truth).abs()
"""
R_PLUGIN = """
simstudy_heterogeneity("r-tau", function(data, max.iter = 3) 0.1, needs = "k>=2", version = 2)
simstudy_interval("r-rule", function(data, fit, levels) {
  list(beta0 = simstudy_symmetric(fit$beta[1], fit$se[1], levels, df = 3))
}, depends_on = character())
simstudy_method("r-test", function(data) list(small = list(p_value = 0.5)),
                null = c(small = "tau2 < 1"))
simstudy_model("r-model", function(k, x, beta, nu = 5) list(y = rt(k, nu), v = 1),
               parameters = list(nu = list(above = 2)))
"""


def run_a_study(workers):
    for name, text in {"s.toml": STUDY, "mine.py": PLUGIN, "note.txt": ""}.items():
        Path(name).write_text(text)
    given = {"settle": True, "recompute": "dl", "retry_failed": True, "quiet": True}
    results = simstudy.run("s.toml", **workers, **given)
    names = "method estimand level verdict worst scenario config worst_lower worst_upper measure"
    assert set(f"{names} limit configurations reason more_replicates".split()) <= set(
        results.verdicts
    )
    assert {"abs_error", "interval_score"} <= set(results.performance["measure"])
    assert {"i2", "tau", "large"} <= set(results.configurations)
    assert "Verdicts" in command("run s.toml --settle --retry-failed --recompute egger --workers 1")
    assert "#SBATCH" in command(
        "submit s.toml --cluster slurm --dry-run --settle --recompute dl --retry-failed"
    )
    search = {"estimand": "theta_new", "level": 0.9, "scenario": "cube", "budget": 10_000}
    found = simstudy.stress(
        "s.toml", ".", methods="dl+prediction", plugins=(), quiet=True, **workers, **search
    )
    assert {"scenario", "k", "method", "value", "mcse", "n", "failed"} <= set(found.stress)
    printed = command(f"stress s.toml --method dl+prediction --workers 1 {flags(search)}")
    assert printed.count("[[scenario]]") == 2
    return found


def read_results(results):
    which = {"estimand": "beta0", "methods": ["dl+kh", "wrapped"]}
    options = "table s.toml --estimand beta0 --method dl+kh --method wrapped"
    layout = {"rows": "k", "where": "k>=4", "statistic": "range"}
    text = results.table(["coverage", "width"], **which, **layout, percent=True, format="csv")
    assert text == command(
        f"{options} --measure coverage --measure width {flags(layout)} --percent --format csv"
    )
    for comparison, own in (("versus", 0), ("relative_to", 1)):
        assert results.table("width", **which, **{comparison: "dl+kh"})["value"][0] == own
        assert "wrapped" in command(f"{options} --measure width {flags({comparison: 'dl+kh'})}")
    assert results.plot("answer", estimand="theta_new", level=0.9, measure="coverage").axes


def run_a_dict(workers):
    scenario = {"model": "correlation", "k": 5, "moderators": "index", "tau2": 0, "size": 20}
    study = {"name": "d", "replicates": 5, "intercept": False, "methods": "dl+kh"}
    results = simstudy.run(study | {"scenario": [scenario]}, quiet=True, **workers)
    assert set(results.performance["estimand"]) == {"beta1"}
    assert "done" in command("status d")


def use_own_data():
    extra = {"low": TRIALS["est"] - 0.5, "high": TRIALS["est"] + 0.5}
    TRIALS.assign(**extra, odds=np.exp(TRIALS["est"])).to_csv("t.csv", index=False)
    counts = {"events_t": "et", "events_c": "ec", "size_t": "nt", "size_c": "nc", "measure": "or"}
    for columns in (
        {"effect": "est", "lower": "low", "upper": "high", "limits_level": 0.9},
        {"correlation": "est", "size": "total", "measure": "zcor", "alternative": "less"},
        {"events": "et", "size": "total", "measure": "logit"},
        {"mean_t": "est", "mean_c": "var", "sd_t": "dose", "sd_c": "site"}
        | {"size_t": "nt", "size_c": "nc", "measure": "glass"},
        counts | {"zero_cells": "add-all"},
    ):
        table = simstudy.fit("t.csv", methods="dl+kh", quiet=True, **columns)
        printed = command(f"fit t.csv --method dl+kh --format csv {flags(columns)}")
        np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["value"], table["value"])
    assert simstudy.fit("t.csv", methods="mh", drop_double_zeros=True, **counts).size
    assert "mh" in command(f"fit t.csv --method mh --drop-double-zeros {flags(counts)}")
    ratios = {"effect": "odds", "se": "err", "moderators": "dose", "methods": "gmm+kh"}
    options = {"ratio": True, "intercept": False, "options": {"weights": "equal"}}
    assert list(simstudy.fit("t.csv", **ratios, **options)["estimand"]) == ["beta1"]
    assert "beta1" in command(
        "fit t.csv --effect odds --se err --moderator dose --method gmm+kh --ratio --no-intercept "
        "--option weights=equal"
    )
    running = {"effect": "est", "se": "err", "replicates": 20, "tolerance": 9, "workers": 1}
    table = simstudy.calibrate("t.csv", methods="dl+kh", quiet=True, **running)
    assert {"closest", "worst_lower", "worst_upper", "worst_scenario"} <= set(table)
    assert "dl+kh" in command(f"calibrate t.csv --method dl+kh {flags(running)}")


def main(client=None):
    workers = {"client": client} if client else {"workers": 1}
    read_results(run_a_study(workers))
    run_a_dict(workers)
    use_own_data()
    if shutil.which("Rscript"):
        Path("mine.R").write_text(R_PLUGIN)
        assert command("check mine.R").count(": ok") == 4


if __name__ == "__main__":
    main()
