"""The mechanisms of selection, against simulations that draw one trial at a time."""

import numpy as np
import pytest
from scipy import special, stats
from support import ROOT, write

import simstudy
from simstudy.design.study import load_study
from simstudy.io.toml_text import study_text
from simstudy.io.workspace import locate
from simstudy.runner.plan import make_plan
from simstudy.simulation.block import sample_of
from simstudy.simulation.calling import Monitor

K, N = 5, 1200
SCENARIO = {"model": "canonical", "k": K, "beta": 0.1, "tau2": 0.03}
SCENARIO["delta"] = {"draw": "uniform", "min": 0.01, "max": 0.3}
COPAS = "pnorm((-1 + 0.3 / se + r * se * (y - beta0) / (se**2 + tau2))"
COPAS += " / sqrt(1 - r**2 * se**2 / (se**2 + tau2)))"
CARTER = "where(p < 0.025, 1, where(p < 0.05, 1 - 32 * (p - 0.025), where(y > 0, 0.2, 0.05)))"


def plan_of(folder, **keys):
    file = {"methods": ["egger"], "scenario": [SCENARIO | keys]}
    return make_plan(load_study(locate(write(folder / "s.toml", study_text(file)), folder)))


def simulated(folder, **keys):
    plan = plan_of(folder, **keys)
    return sample_of(plan.code, plan.jobs[0], 0, slice(None), Monitor(), N).data


def copas(rng, y, se, error):
    """As its authors have it: a latent variable that is correlated with the sampling error."""
    return -1 + 0.3 / se + 0.8 * error + 0.6 * rng.normal() > 0


def by_chance(chance):
    return lambda rng, y, se, _: rng.uniform() < chance(special.ndtr(-y / se), y)


def one_trial(rng, is_seen):
    while True:
        se, error = np.sqrt(rng.uniform(0.01, 0.3)), rng.normal()
        if is_seen(rng, y := rng.normal(0.1, np.sqrt(0.03)) + se * error, se, error):
            return y, se


@pytest.mark.parametrize(
    ("formula", "is_seen"),
    [
        ("exp(-4 * p ** 1.5)", by_chance(lambda p, y: np.exp(-4 * p**1.5))),
        (
            "where(p < 0.025, 1, 0.01 / delta)",
            lambda rng, y, se, _: y > 1.959964 * se or rng.uniform() < 0.01 / se**2,
        ),
        (COPAS, copas),
        (CARTER, by_chance(lambda p, y: np.interp(p, [0.025, 0.05], [1, 0.2]) if y > 0 else 0.05)),
    ],
)
def test_a_formula_agrees_with_a_plain_simulation(formula, is_seen, tmp_path):
    data = simulated(tmp_path, selection={"formula": formula}, factors={"r": 0.8})
    rng = np.random.default_rng(1)
    y, se = np.transpose([one_trial(rng, is_seen) for _ in range(K * N)])
    for ours, plain in ((data.y, y), (data.v, se**2), (data.y / np.sqrt(data.v), y / se)):
        assert stats.ks_2samp(ours.ravel(), plain).pvalue > 0.001


def test_a_share_agrees_with_a_plain_simulation(tmp_path):
    data, rng = simulated(tmp_path, selection_share=0.5), np.random.default_rng(1)
    rules = by_chance(lambda p, y: p < 0.025), by_chance(lambda p, y: 1)
    plain = np.array([[one_trial(rng, rules[i >= 2 + r % 2]) for i in range(K)] for r in range(N)])
    ours, theirs = data.y / np.sqrt(data.v), plain[..., 0] / plain[..., 1]
    assert (ours > 1.959964).sum(axis=1).min() == 2
    for summary in (np.ravel, lambda z: z.mean(axis=1), lambda z: np.sort(z)[:, 2]):
        assert stats.ks_2samp(summary(ours), summary(theirs)).pvalue > 0.001
    assert stats.chisquare((ours > 1.959964).sum(axis=0)).pvalue > 0.001  # no place is favoured


def test_the_mechanisms_select_the_rows_of_dependent_effects(tmp_path):
    keys = {
        "model": "dependent",
        "effects": 3,
        "rho": 0.5,
        "k": {"draw": "choice", "values": [2, 4]},
    }
    by_share = simulated(tmp_path, **keys, selection_share=1)
    assert (by_share.y > 1.959964 * np.sqrt(by_share.v)).all()
    data = simulated(tmp_path, **keys, selection={"formula": "y > delta"})
    assert (data.y > data.v).all() and set(data.group_count) == {2, 4}


SHARES = {"u": {"draw": "uniform", "min": 1, "max": 2, "per_study": True}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"selection": {"formula": "2 * p + 1"}}, "a chance lies between 0 and 1"),
        ({"selection": {"formula": "log(y - 9)"}}, "gives nan for a trial"),
        ({"selection": {"formula": "p < 1e-12"}}, "almost no trial passes"),
        ({"selection": {"formula": "pvalue"}}, 'unknown name "pvalue"'),
        ({"selection": {"formula": "y / sum(y)"}}, "cannot sum over the trials"),
        ({"selection": {"formula": "p"}, "factors": {"p": 0.5}}, 'Rename the other "p"'),
        ({"selection": 0.5}, "must be a formula"),
        ({"selection": {"formula": "p"}, "selection_share": 0.5}, "Keep one mechanism"),
        ({"selection_share": 50}, "must be at most 1"),
        (
            {"selection_share": 0.5, "factors": SHARES, "delta": {"formula": "u / sum(u)"}},
            'summarises "u"',
        ),
        (
            {"selection_cuts": 0.025, "selection_chances": 0.5, "delta": {"formula": "u / total"}}
            | {"factors": SHARES | {"total": {"formula": "sum(u)"}}},
            'summarises "u"',
        ),
    ],
)
def test_a_selection_that_cannot_work_is_refused(keys, words, tmp_path):
    with pytest.raises(simstudy.InputError, match=words):
        plan_of(tmp_path, **keys)


def test_a_factor_may_have_the_name_of_a_mechanism(tmp_path):
    factors = {"selection": "strong", "selection_share": 1}
    chances = {"formula": "where(selection == 'strong', selection_share, 0)"}
    data = simulated(tmp_path, factors=factors, selection_cuts=0.025, selection_chances=chances)
    assert (data.y == simulated(tmp_path).y).all()


def test_a_test_of_symmetry_has_its_size_where_results_do_not_decide(client, tmp_path):
    formulas = ["none", {"formula": "1"}, {"formula": "pnorm(1 / se)"}, {"formula": "1 - p"}]
    scenarios = [SCENARIO | {"selection": {"grid": formulas}}]
    scenarios.append(SCENARIO | {"name": "share", "selection_share": {"grid": [0, 0.5]}})
    file = {"name": "s", "methods": ["egger"], "replicates": 100, "scenario": scenarios}
    results = simstudy.run(file, tmp_path, client=client)
    assert results._view.design.null_rows("symmetry").tolist() == [0, 1, 2, 4]
    assert results._view.design.effect_rows("symmetry").tolist() == [3, 5]


def test_hacking_and_selection_each_raise_the_mean(client, tmp_path):
    results = simstudy.run(
        ROOT / "examples/questionable.toml", tmp_path, client=client, replicates=60
    )
    own = results.performance.query("method == 'reml+kh' and measure == 'bias'")
    (honest, selected, hacked, both), error = own["value"], own["mcse"].max()
    assert abs(honest) < 4 * error < min(selected, hacked) - honest and both > hacked


def test_fixed_variances_stay_in_their_places(tmp_path):
    delta = [0.01, 0.02, 0.3, 0.04, 0.5]
    assert (simulated(tmp_path, delta=delta, selection_share=0.6).v == delta).all()
    data = simulated(tmp_path, selection={"formula": "where(trial == 2, y < 0, y > 0)"})
    assert (np.sign(data.y) == [1, -1, 1, 1, 1]).all()
