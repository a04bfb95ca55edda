"""Chances in the place of hits: their means, the bounds on them, and the claim behind them."""

import functools

import numpy as np
import pandas as pd
import pytest
from commands import assert_identical, invoke, study
from r_support import needs_r
from scipy import stats
from support import write

import simstudy
from simstudy.core import streams
from simstudy.core.catalogue import StudyCode
from simstudy.core.needs import unmet
from simstudy.core.parameters import Configuration
from simstudy.design.forms import parse_value
from simstudy.models.inputs import parameters_of
from simstudy.performance import betting
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.block import outcomes, sample_of
from simstudy.simulation.calling import Monitor
from simstudy.simulation.equivariance import breach_of_equivariance
from simstudy.simulation.integration import Oracle

CATALOGUE = load_catalogue()[0]
CODE = StudyCode(CATALOGUE.models(), (), (), (0.8, 0.95), 100)
# Each estimator with one rule, and each rule with one estimator.
EQUIVARIANT = {
    name: method
    for name, method in CATALOGUE.methods().items()
    if method.equivariant and ("+" not in name or name.startswith("dl+") or name.endswith("+kh"))
}
DRAWN = {"draw": "uniform", "min": 0.01, "max": 2}
KINDS = {
    "means": ("mean-response", {"k": 5, "size": [8, 9, 10, 15, 30], "sigma2": [1, 9, 4, 50, 2]}),
    "regression": ("mean-response", {"k": 7, "moderators": DRAWN, "delta": DRAWN, "size": 12}),
    "groups": ("dependent", {"k": 6, "effects": 3, "moderators": DRAWN, "delta": DRAWN}),
    "arms": (
        "two-arm-normal",
        {"k": 4, "size_t": 9, "size_c": 40, "sd_t": 3, "variance": "pooled"},
    ),
}


def configuration(model, **given):
    parameters = parameters_of(CODE.models[model])
    values = {key: parse_value(key, parameters[key], value) for key, value in given.items()}
    return Configuration("test", 0, model, values, streams.key("test"))


@functools.cache
def simulated(kind, n):
    model, given = KINDS[kind]
    where = configuration(model, tau2=0.2, beta=[0.4] * (1 + ("moderators" in given)), **given)
    sample = sample_of(CODE, where, 0, slice(None), Monitor(), n)
    return sample, Oracle.of(CODE, where, sample, 0, slice(None), n)


@pytest.mark.parametrize("name", EQUIVARIANT)
def test_a_built_in_that_says_so_is_equivariant_and_its_chances_agree_with_its_hits(name):
    method, tried = EQUIVARIANT[name], 0
    for kind in KINDS:
        (few, _), (sample, oracle) = simulated(kind, 8), simulated(kind, 1500)
        if unmet(method.needs, sample.data, sample.truth):
            continue
        (first,), tried = outcomes(CODE, few, [method], Monitor()), tried + 1
        assert breach_of_equivariance(CODE, method, few, first, Monitor()) is None
        (outcome,) = outcomes(CODE, sample, [method], Monitor())
        for estimand in sample.data.coefficient_names:
            if found := oracle and oracle.chances(estimand, method, outcome):
                chance, hit = found[:2]
                error = np.sqrt((chance * (1 - chance)).sum(axis=0))
                assert (np.abs((hit - chance).sum(axis=0)) <= 4.5 * error).all()
    assert tried


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "groups"])
def test_the_controls_have_their_known_means(kind):
    _, oracle = simulated(kind, 100_000)
    for control in (oracle.t_chance, oracle.q_hit):
        assert (np.abs(control.mean(0) - CODE.levels) < 4 * control.std(0) / 100_000**0.5).all()


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("canonical", {"delta": 1, "distribution": "t5"}),
        ("canonical", {"delta": 1, "selection_cuts": [0.025], "selection_chances": [0.5]}),
        ("two-arm-normal", {"size_t": 9, "measure": "smd"}),
        ("binomial", {"size_t": 9, "control_risk": 0.2}),
    ],
)
def test_nothing_is_integrated_in_other_models(model, given):
    where = configuration(model, k=4, tau2=0.1, beta=[0], **given)
    sample = sample_of(CODE, where, 0, slice(5), Monitor())
    assert Oracle.of(CODE, where, sample, 0, slice(5)) is None


@pytest.mark.parametrize("kind", ["t interval", "hits", "rare disasters"])
def test_the_bounds_on_a_method_exactly_on_the_floor_err_seldom_at_any_look(kind):
    """Each of 400 columns is a configuration, which is looked at after every 50 replicates."""
    rng, levels = np.random.default_rng(3), np.full(400, 0.95)
    sums, wrong = np.zeros((400, betting.LENGTH)), np.zeros((2, 400), dtype=bool)
    for n in range(50, 4001, 50):
        ratio = np.sqrt(rng.chisquare(4, (50, 400)) / 4)
        control, chance = (2 * stats.norm.cdf(stats.t.isf(a, 4) * ratio) - 1 for a in (0.025, 0.03))
        if kind == "hits":
            chance = 1.0 * (rng.random(chance.shape) < chance)
        if kind == "rare disasters":  # which a normal approximation would overlook for long
            chance = 0.94 / 0.998 * (rng.random(chance.shape) < 0.998)
        sums = betting.summed(chance, chance, np.zeros(50), control, levels, sums)
        lower = betting.lower_bound(sums, np.full(400, n), levels, 0.05)
        upper = betting.upper_bound(sums, np.full(400, n), 0.05)
        wrong |= [lower > 0.94, upper < 0.94]
    assert (wrong.mean(axis=1) <= 0.05).all()
    assert np.median(upper - lower) < (0.03 if kind == "hits" else 0.005)


T_INTERVAL = """
from scipy import special

@simstudy.method("mine", batched={batched}, equivariant={claim})
def mine(data, levels):
    mean, se = data.y.mean(-1), data.y.std(-1, ddof=1) / np.sqrt(data.k)
    half = np.multiply.outer(se, special.stdtrit(data.k - 1, 1 - (1 - levels) / 2 * {excess}))
    centre = np.expand_dims({centre}, -1)
    return {{"beta0": simstudy.Estimate(lower=centre - half, upper=centre + half)}}
"""


def t_study(folder, claim=True, excess=1.1, centre="mean", batched=True, **keys):
    """Its coverage is exactly 1 - 0.05 * excess."""
    plugin = T_INTERVAL.format(claim=claim, excess=excess, centre=centre, batched=batched)
    return study(folder, plugin, **{"methods": ["mine"], "replicates": 500} | keys)


def spent(results):
    return pd.read_parquet(results.folder / "settle.parquet").groupby("config")["n"].max().sum()


@pytest.mark.long
@pytest.mark.parametrize(("excess", "verdict"), [(1.14, "holds"), (1.3, "falls short")])
def test_the_claim_settles_a_close_verdict_with_fewer_replicates(tmp_path, client, excess, verdict):
    def settled(claim):
        file = t_study(tmp_path / str(claim), claim, excess)
        return simstudy.run(file, file.parent, client=client, settle=True)

    claimed, plain = settled(True), settled(False)
    (found,) = claimed.verdicts.itertuples()
    assert found.verdict == verdict and found.worst_lower < 1 - 0.05 * excess < found.worst_upper
    table = pd.read_parquet(claimed.folder / "settle.parquet")
    assert (abs(table["mean"] - (1 - 0.05 * excess)) < 4 * table["variance"] ** 0.5).all()
    assert spent(claimed) < spent(plain) / 2
    assert_identical(claimed.performance, plain.performance)


@pytest.mark.long
def test_pieces_of_a_block_give_what_the_whole_does(tmp_path, client):
    def table(batched):
        file = t_study(tmp_path / str(batched), batched=batched, settle_replicates=1000)
        folder = simstudy.run(file, file.parent, client=client, settle=True).folder
        return pd.read_parquet(folder / "settle.parquet")

    pd.testing.assert_frame_equal(table(True), table(False), rtol=1e-9)
    assert table(False)["mean"].notna().all()


@pytest.mark.long
@pytest.mark.parametrize("centre", ["0.9 * mean", "np.where(mean > 2 * se, mean + se, mean)"])
def test_a_false_claim_is_refused_even_where_the_work_is_stored(tmp_path, centre):
    flags = "--workspace", tmp_path, "--workers", 1
    file = t_study(tmp_path, centre=centre)
    assert "says that it is equivariant" in invoke("run", file, *flags, status=2).stderr
    assert "says that it is equivariant" in invoke("check", tmp_path / "mine.py", status=2).stderr
    assert (
        "equivariant" not in invoke("run", t_study(tmp_path, False, centre=centre), *flags).stderr
    )
    file = t_study(tmp_path, centre=centre)
    assert "but adding x @ b" in invoke("run", file, "--settle", *flags, status=2).stderr


@pytest.mark.long
def test_a_true_claim_is_suggested(tmp_path):
    file = t_study(tmp_path, claim=False)
    assert "say equivariant=True" in invoke("check", tmp_path / "mine.py").output
    assert "say equivariant=True" in invoke("run", file, "--workspace", tmp_path).stderr


@pytest.mark.long
def test_a_false_claim_that_passes_the_trial_is_caught_by_the_hits(tmp_path, client, capsys):
    centre = "0.6 - mean if len(mean) == 500 else mean"  # a mirror image covers as often
    file = t_study(tmp_path, centre=centre, excess=1, settle_replicates=30_000)
    results = simstudy.run(file, tmp_path, client=client, settle=True)
    assert "only their plain hits were counted" in capsys.readouterr().err
    assert (pd.read_parquet(results.folder / "settle.parquet")["upper"] < 0.94).all()
    assert results.verdicts["verdict"].item() == "holds"


@needs_r
def test_a_claim_in_r(tmp_path):
    source = 'simstudy_heterogeneity("a", function(data) mean(data$y^2), equivariant = TRUE)'
    said = invoke("check", write(tmp_path / "a.R", source), status=2).stderr
    assert "changes the estimate of tau2" in said or "does not move" in said


@pytest.mark.long
def test_a_level_and_an_estimand_narrow_the_settling(tmp_path):
    file = study(tmp_path, methods=["dl+kh", "q-profile"], levels=[0.9, 0.95], replicates=100)
    flags = "run", file, "--workspace", tmp_path, "--workers", 1
    assert "--settle" in invoke(*flags, "--level", 0.9, status=2).stderr
    assert "no level 0.8" in invoke(*flags, "--settle", "--level", 0.8, status=2).stderr
    assert "tau2" in invoke(*flags, "--settle", "--estimand", "tau", status=2).stderr
    printed = invoke(*flags, "--settle", "--level", 0.9, "--estimand", "tau2").stdout
    assert "1 hold, 0 fall short, 0 undecided" in printed
    table = pd.read_parquet(tmp_path / "results/s/settle.parquet")
    assert set(table["method"]) == {"q-profile"} and table["n"].max() == 500
