"""A user's program against the first release: every function, keyword, command and flag of it.

It must go on working as it stands, so add to it but never adapt it. It imports nothing but the
public interface, and runs by itself in an empty folder: python released_program.py
"""

import contextlib
import importlib.metadata
import io
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy

STUDY = """
name = "s"
description = "Every key of a study file."
seed = 3
replicates = 40
levels = [0.9, 0.95]
draws = 20
time_limit = 100
methods = ["dl", "dl+k?", "mean"]
plugins = ["mine.py"]
published = "published.csv"

[[variant]]
name = "shifted"
method = "mean"
options = { shift = 0.5 }

[[scenario]]
name = "grid"
model = "mine"
table = "rows.csv"
k = { grid = [4, 6] }
size = { draw = "integers", min = 5, max = 9 }
sigma2 = { draw = "uniform", min = 1, max = 2 }
delta = 0.1
shape = "wide"

[[scenario]]
name = "cube"
model = "canonical"
points = 3
k = 5
moderators = { draw = "normal", mean = 0, sd = 1, columns = 1 }
beta = [0, 0.2]
tau2 = { range = [0.01, 1], scale = "log" }
delta = { range = [0.1, 1], cube = "other" }
"""
TINY = """
replicates = 10
methods = ["cochran"]
scenario = [{ model = "canonical", k = 3, tau2 = 0, delta = 1 }]
"""
PLUGIN = """
import numpy as np
import simstudy
from simstudy import Arms, Data, Estimate, Parameter

PARAMETERS = {
    "shape": Parameter("the shape", choices=("wide", "narrow")),
    "arm": Parameter(meaning="an arm", per_study=True, integer=True, at_least=1, at_most=99),
    "share": Parameter(above=0, below=1),
}

@simstudy.model("mine", batched=False, parameters=PARAMETERS)
def mine(rng, k, x, beta, tau2, delta, sigma2, size, shape, arm=10, share=0.5):
    assert delta.shape == sigma2.shape == size.shape == arm.shape == (k,)
    v = delta + sigma2 / size
    theta = rng.normal(x @ beta, np.sqrt(tau2))
    y, one = rng.normal(theta, np.sqrt(v)), np.ones(k)
    arms = Arms(size_t=arm, size_c=arm, mean_t=y, mean_c=0 * y, sd_t=one, sd_c=one)
    return Data(y=y, v=v, x=x, size=size, df=size - 1, arms=arms, measure="md"), {"theta": theta}

@simstudy.method("mean", batched=True, needs=["k>=2", "intercept-only"])
def mean(data, levels, rng, draws, shift=0.0):
    se = data.y.std(axis=-1, ddof=1) / np.sqrt(data.k)
    value = data.y.mean(axis=-1) + shift
    return {"beta0": Estimate.symmetric(value=value, se=se, levels=levels, df=data.residual_df)}
"""
EXTRA = """
import numpy as np
import simstudy

@simstudy.method(name="parts", needs="k-p>=1")
def parts(data, levels):
    fit = simstudy.weighted_fit(data=data, tau2=0.1)
    assert isinstance(fit, simstudy.Fit) and fit.cov.shape == (data.p, data.p)
    assert fit.weights.shape == fit.residuals.shape == fit.leverage.shape == (data.k,)
    return {
        "beta0": simstudy.Estimate(
            value=fit.beta[0], se=fit.se[0], lower=-levels, upper=levels, df=3, empty=levels < 0
        ),
        "homogeneity": simstudy.Estimate(p_value=np.exp(-fit.q - fit.tau2)),
        "beta": simstudy.Estimate(contains=lambda beta: abs(beta).max() < levels, volume=levels),
    }
"""
TRIALS = pd.DataFrame(
    {
        "name": list("ABCDEF"),
        "est": [0.1, 0.5, -0.2, 0.9, 0.3, 0.4],
        "var": [0.04, 0.09, 0.16, 0.25, 0.01, 0.04],
        "err": [0.2, 0.3, 0.4, 0.5, 0.1, 0.2],
        "dose": [1, 2, 4, 8, 9, 3],
        "site": [1, 2, 1, 2, 1, 2],
        "total": [50, 60, 70, 80, 90, 100],
        "et": [3, 5, 8, 9, 4, 7],
        "ec": [6, 5, 9, 14, 10, 8],
        "nt": [20, 30, 30, 40, 50, 50],
        "nc": [30, 30, 40, 40, 40, 50],
        "ft": [17, 25, 22, 31, 46, 43],
        "fc": [24, 25, 31, 26, 30, 42],
    }
)
EFFECTS = {"effect": "est", "variance": "var"}
SIZES, EVENTS = {"size_t": "nt", "size_c": "nc"}, {"events_t": "et", "events_c": "ec"}
COLUMNS = [
    EFFECTS | {"size": "total", "label": "name"},
    {"effect": "est", "se": "err"},
    EVENTS | SIZES | {"measure": "rr"},
    EVENTS | {"nonevents_t": "ft", "nonevents_c": "fc", "measure": "or"},
    SIZES | {"mean_t": "est", "mean_c": "var", "sd_t": "dose", "sd_c": "site", "measure": "smd"},
]


def command(line, status=0):
    """What the installed command prints."""
    (entry,) = importlib.metadata.entry_points(group="console_scripts", name="simstudy")
    arguments, sys.argv = sys.argv, ["simstudy", *shlex.split(line)]
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            entry.load()()
    except SystemExit as end:
        assert (end.code or 0) == status, (line, end.code)
    finally:
        sys.argv = arguments
    return printed.getvalue()


def flags(keywords):
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in keywords.items())


def raises(error, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except error as raised:
        return isinstance(raised, simstudy.SimstudyError)
    return False


def start():
    assert simstudy.__version__ in command("--version")
    assert "calibrate" in command("--help") and "--workers" in command("run -h")
    assert "example.toml" in command("init w")
    for name, text in {
        "w/designs/s.toml": STUDY,
        "w/designs/mine.py": PLUGIN,
        "w/designs/rows.csv": "tau2\n0\n0.3\n",
        "w/designs/published.csv": "scenario,k,tau2,method,estimand,measure,level,value,replicates"
        "\ngrid,4,0,dl+kh,beta0,coverage,0.95,0.95,1000\n",
        "extra.py": EXTRA,
    }.items():
        Path(name).write_text(text)
    assert "parts" in command("list methods --plugin extra.py")
    assert "canonical" in [entry["name"] for entry in json.loads(command("list models --json"))]
    assert "example" in command("list studies --workspace w")
    assert "ok" in command("check extra.py --study s --workspace w")


def run_a_study(workers):
    given = {"plugins": ["extra.py"], "replicates": 30}
    options = "--plugin extra.py --replicates 30 --workspace w"
    results = simstudy.run(study="s", workspace="w", quiet=True, **workers, **given)
    assert isinstance(results, simstudy.Results) and set(results.performance["n"]) == {30}
    simstudy.run("w/designs/s.toml", "w", 1, cluster="slurm", **given)  # no work, so no queue
    assert raises(simstudy.InputError, simstudy.run, "missing.toml")
    assert issubclass(simstudy.IncompleteError, simstudy.SimstudyError)
    command("run missing.toml", status=2)
    assert "7 configurations" in command(f"plan s --workers 2 {options}")
    assert "Nothing to compute" in command(f"run s --workers 1 --cluster slurm {options}")
    assert "#SBATCH" in command(
        f"submit s --cluster slurm --dry-run --workers 2 --report {options}"
    )
    assert json.loads(command("status s --json --workspace w"))["state"] == "done"
    command("cancel s --workspace w")
    command("clean s --dry-run --yes -y --plugin extra.py --workspace w")

    which = "--scenario grid --config 1 --method parts"
    assert "beta0" in command(f"replay s {which} --replicate 2 {options}")
    command(f"estimates s {which} --out e.csv {options}")
    estimates = simstudy.estimates(
        study="s", workspace="w", scenario="grid", config=1, methods="parts", **given
    )
    np.testing.assert_allclose(pd.read_csv("e.csv")["value"], estimates["value"])
    names = "replicate method estimand level truth value se lower upper p_value width covered error"
    assert set(names.split()) <= set(estimates)
    return estimates


def read_results(estimates):
    results = simstudy.load(folder="w/results/s")
    assert simstudy.Results(folder=results.folder).manifest["study"]["name"] == "s"
    for table, names in [
        (results.performance, "scenario config method estimand level measure value mcse n failed"),
        (results.configurations, "scenario config model k tau2 beta delta size_draw"),
        (results.failures, "scenario config method kind message location count replicate"),
        (results.published, "scenario config method estimand level measure published value z"),
    ]:
        assert set(names.split()) <= set(table), names
    which = {"estimand": "beta0", "level": 0.9, "methods": ["dl+*"]}
    table = results.table(measure="coverage", by="k", **which)
    assert {"method", "k", "value", "mcse", "configurations", "n", "failed"} <= set(table)
    options = "--measure coverage --estimand beta0 --level 0.9 --by k --method dl+* --workspace w"
    for form in ("text", "csv", "markdown", "latex"):
        text = results.table("coverage", "beta0", 0.9, ["k"], methods="dl+*", format=form)
        assert command(f"table s {options} --format {form}") == text
    assert len(results.table("bias", "tau2", by=["scenario", "config", "tau2:2"])) > 1
    figures = [
        *(
            results.plot(kind=kind, measure="coverage", by="k", **which)
            for kind in ("box", "lollipop", "density", "heat", "nested-loop")
        ),
        results.plot("scatter", measure="width", x="tau2", by="k", **which),
        results.plot("tradeoff", by="k", **which),
        results.plot("zip", estimates=estimates, **which | {"methods": "parts"}),
        results.plot("design", scenario="cube"),
        results.plot("published"),
    ]
    assert all(figure.axes for figure in figures)


def write_reports(workers):
    Path("tiny.toml").write_text(TINY)
    results = simstudy.run("tiny.toml", **workers)
    page = results.report().name
    assert page in command("report results/tiny") and page in command("run tiny.toml --report")


def register_in_a_script():
    @simstudy.heterogeneity("constant", batched=False, needs=())
    def constant(data, rng, draws):
        return 0.25

    @simstudy.interval("wide", batched=False, needs=())
    def wide(data, fit, tau2, levels, rng, draws):
        return {"beta0": simstudy.Estimate.symmetric(fit.beta[0], tau2, levels)}

    y, v = TRIALS["est"].to_numpy(), TRIALS["var"].to_numpy()
    row = simstudy.fit(y, v, None, None, "constant+wide", [0.9], 10, 1).iloc[0]
    assert np.isclose(row["value"], np.average(y, weights=1 / (v + 0.25))) and row["se"] == 0.25
    arrays = {"y": y, "v": v, "moderators": TRIALS["dose"], "size": TRIALS["total"]}
    table = simstudy.fit(**arrays, methods=["gen"], levels=0.9, draws=50, seed=2)
    assert {"method", "estimand", "level", "value", "se", "lower", "upper", "p_value"} <= set(table)
    path = simstudy.fused_path(y=y, v=v, penalty="chain")
    assert path.penalty == "chain" and path.clusters(lam=path.knots[-1]) == 1
    np.testing.assert_allclose([path.at(lam=0), path.estimates[0]], [y, y])
    plugins = ["extra.py", constant]
    assert len(simstudy.estimates("s", "w", scenario="cube", config=0, plugins=plugins))


def use_own_data():
    TRIALS.to_csv("t.csv", sep=";", decimal=",", encoding="cp1250", index=False)
    TRIALS.to_excel("t.xlsx", sheet_name="trials", index=False)
    reading = {"decimal": ",", "encoding": "cp1250"}
    for columns in COLUMNS:
        table = simstudy.fit("t.csv", methods="dl+kh", **columns, **reading)
        printed = command(f"fit t.csv --method dl+kh --format csv {flags(columns | reading)}")
        np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["value"], table["value"])
    keywords = EFFECTS | {"sheet": "trials", "draws": 50, "seed": 1}
    options = f"t.xlsx {flags(keywords)} --moderator dose --factor site --method dl+kh --level 0.9"
    keywords |= {"moderators": "dose", "factors": ["site"], "methods": "dl+kh", "levels": [0.9]}
    assert "term" in simstudy.fit("t.xlsx", report="a.html", **keywords)
    assert json.loads(command(f"fit {options} --plugin extra.py --format json --report b.html"))
    running = {"replicates": 20, "workers": 1, "workspace": "w"}
    table = simstudy.calibrate(
        data="t.xlsx", size="total", quiet=True, report="c.html", **keywords, **running
    )
    names = "worst_coverage worst_mcse worst_tau2 mean_width width_mcse verdict narrowest"
    assert set(names.split()) <= set(table) and {"study", "assumptions"} <= set(table.attrs)
    options += f" --size total {flags(running)} --format text --report d.html"
    assert "dl+kh" in command(f"calibrate {options}")
    assert all(Path(f"{name}.html").stat().st_size for name in "abcd")


def main(client=None):
    workers = {"client": client} if client else {"workers": 1}
    start()
    read_results(run_a_study(workers))
    write_reports(workers)
    use_own_data()
    register_in_a_script()


if __name__ == "__main__":
    main()
