"""Heterogeneity as tau or i2, formulas and factors, SciPy's draws, and selection."""

import numpy as np
import pytest
from commands import invoke
from scipy import integrate, stats
from support import write

from simstudy.design.scenario import full_values
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.simulation.simulate import simulate

BASE = {"model": '"canonical"', "k": 4, "tau2": 0.1, "delta": 0.2}
TWO_ARM = {"model": '"two-arm-normal"', "delta": None, "size_t": 20}
BINOMIAL = {"model": '"binomial"', "delta": None, "size_t": 20, "control_risk": 0.2}
SIZES = {"model": '"mean-response"', "delta": None, "sigma2": 1}


def text(**keys):
    lines = [f"{key} = {value}" for key, value in (BASE | keys).items() if value is not None]
    return "\n".join(['methods = ["dl"]', "[[scenario]]", *lines, ""])


def formula(expression):
    return f'{{ formula = "{expression}" }}'


@pytest.fixture
def scenario(tmp_path):
    def load(**keys):
        return load_study(locate(write(tmp_path / "s.toml", text(**keys)), tmp_path)).scenarios[0]

    return load


@pytest.fixture
def drawn(scenario):
    def draw(replicates=5000, **keys):
        found = scenario(**keys)
        return simulate(found.model, found.configurations[0], 0, slice(None), block_size=replicates)

    return draw


def typical(v):
    w = 1 / np.asarray(v)
    return (w.shape[-1] - 1) * w.sum(-1) / (w.sum(-1) ** 2 - (w**2).sum(-1))


def test_equal_configurations_share_their_random_numbers_however_they_are_written(scenario):
    plain = scenario(tau2=0.01, delta="[0.9, 0.3, 0.3, 0.3]").configurations[0]
    other = scenario(
        tau2=None,
        tau=0.1,
        k=formula("2 * half"),
        factors='{ half = 2, pattern = "one-small", base = { formula = "0.1 * 3" } }',
        delta=formula("base * where(pattern == 'one-small' and trial == 1, 3, 1)"),
        selection_cuts=0.05,
        selection_chances=1,
    ).configurations[0]
    assert (other.values, other.stream) == (plain.values, plain.stream)


def test_factors_are_crossed_in_the_order_of_the_file_and_may_be_ranges(scenario):
    found = scenario(
        k="{ grid = [2, 3] }",
        points=2,
        factors="{ large = { grid = [1, 10] }, slope = { range = [1, 2] } }",
        delta=formula("where(trial == k, 1 / large, 1) * slope"),
    ).configurations
    assert [(c.k, c.labels["large"]) for c in found[::2]] == [(2, 1), (2, 10), (3, 1), (3, 10)]
    slope = found[-1].labels["slope"]
    assert found[-1].values["delta"] == pytest.approx([slope, slope, slope / 10])


@pytest.mark.parametrize(
    "keys",
    [
        {"delta": "[0.01, 0.2, 0.2, 3]"},
        SIZES | {"size": "[1000, 5000, 300, 300]"},
        *(
            BINOMIAL | {"measure": f'"{m}"', "size_t": "[9e4, 2e4, 2e4, 3e4]", "size_c": 6e4}
            for m in ("or", "rr", "rd")
        ),
        *(
            TWO_ARM
            | {"measure": f'"{m}"', "size_t": "[900, 200, 200, 300]", "size_c": 2000}
            | {"sd_t": 3, "sd_c": 1, "control_mean": 5}
            for m in ("md", "smd", "glass", "rom")
        ),
    ],
)
def test_i2_is_a_share_of_the_variance_that_the_estimates_really_have(keys, scenario, drawn):
    keys = keys | {"beta": 0.5 if keys.get("measure") != '"smd"' else 2}
    within = typical(drawn(20_000, **keys | {"tau2": 0}).data.y.var(axis=0))
    given = scenario(**keys | {"tau2": None, "i2": 0.75})
    tau2 = given.configurations[0].values["tau2"]
    assert tau2 == pytest.approx(3 * within, rel=4 * np.sqrt(2 / 20_000))
    back = scenario(**keys | {"tau2": tau2})
    shown = full_values(back.configurations[0], back.model)
    assert (shown["i2"], shown["tau"]) == pytest.approx((0.75, np.sqrt(tau2)))


def test_what_uses_a_drawn_value_is_worked_out_for_each_replicate(drawn):
    found = drawn(
        **TWO_ARM | {"size_t": formula("2 + round(n)"), "size_c": formula("ratio * size_t")},
        factors='{ n = { draw = "lognorm", s = 1, scale = 30, per_study = true }, '
        'ratio = { draw = "choice", values = [1, 3] } }',
        tau2=None,
        i2=0.2,
        beta=formula("sqrt(tau2)"),
    )
    size_t, size_c = found.data.arms.size_t, found.data.arms.size_c
    assert {tuple(row) for row in size_c / size_t} == {(1,) * 4, (3,) * 4}
    assert np.median(size_t) == pytest.approx(32, abs=1) and size_t.std(axis=1).mean() > 10
    np.testing.assert_allclose(found.truth["tau2"][:, 0], typical(1 / size_t + 1 / size_c) / 4)
    np.testing.assert_allclose(found.truth["beta0"] ** 2, found.truth["tau2"])


@pytest.mark.parametrize(
    ("draw", "law", "low", "high"),
    [
        ('"chi2", df = 1, scale = 0.25', stats.chi2(1, scale=0.25), 0.009, 0.6),
        ('"normal", mean = -30, sd = 2', stats.norm(-30, 2), 1, 50),
        ('"uniform", loc = 1, scale = 5', stats.uniform(1, 5), 0.5, 3),
    ],
)
def test_a_truncated_draw_has_its_conditional_distribution(draw, law, low, high, drawn):
    v = drawn(delta=f"{{ draw = {draw}, min = {low}, max = {high} }}").data.v.ravel()
    uniform = (law.sf(v) - law.sf(high)) / (law.sf(low) - law.sf(high))
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@pytest.mark.parametrize("low", [2, 9])
def test_a_discrete_draw_includes_both_its_ends(low, drawn):
    size = drawn(**SIZES, size=f'{{ draw = "poisson", mu = 5, min = {low}, max = 11 }}').data.size
    values, counts = np.unique(size, return_counts=True)
    assert values.tolist() == list(range(low, 12))
    chances = stats.poisson.pmf(values, 5)
    assert stats.chisquare(counts, chances / chances.sum() * size.size).pvalue > 0.001


def chance_seen(y, v):
    p = stats.norm.sf(y / np.sqrt(v))
    return np.where(p > 0.5, 0.05, np.where(p > 0.025, 0.3, 1))


SELECTED = {"selection_cuts": "[0.025, 0.5]", "selection_chances": "[0.3, 0.05]"}


def test_selection_gives_the_weighted_density_and_keeps_fixed_variances(drawn):
    v = [0.01, 0.2, 0.2, 3]
    found = drawn(delta=v, beta=0.2, **SELECTED)
    assert (found.data.v == v).all() and (found.truth["beta0"] == 0.2).all()
    grid = np.linspace(-12, 12, 200_001)
    for y, variance in zip(found.data.y.T, v, strict=True):
        density = stats.norm.pdf(grid, 0.2, np.sqrt(0.1 + variance)) * chance_seen(grid, variance)
        cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert stats.kstest(np.interp(y, grid, cdf / cdf[-1]), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    "keys",
    [
        {"delta": '{ draw = "uniform", min = 0.01, max = 1 }'},
        SIZES | {"size": '{ draw = "choice", values = [5, 200] }'},
        BINOMIAL | {"size_t": '{ draw = "integers", min = 5, max = 300 }'},
        TWO_ARM | {"size_t": '{ draw = "integers", min = 5, max = 300 }', "measure": '"smd"'},
    ],
)
def test_selection_is_that_of_whole_trials_with_their_drawn_values(keys, drawn):
    keys = keys | {"beta": "[0.2, 0.2]", "moderators": '{ draw = "normal", mean = 0, sd = 1 }'}
    everything, seen = drawn(20_000, **keys).data, drawn(**keys, **SELECTED).data
    kept = np.random.default_rng(0).random(everything.y.shape) < chance_seen(
        everything.y, everything.v
    )
    for part in (lambda d: d.y, lambda d: d.v, lambda d: d.x[..., 1]):
        assert stats.ks_2samp(part(everything)[kept], part(seen).ravel()).pvalue > 0.001


def test_selection_keeps_what_is_drawn_once_a_replicate(drawn):
    beta = '{ draw = "choice", values = [-100, 100] }'
    found = drawn(500, beta=beta, **SELECTED)
    assert np.abs(found.data.y - found.truth["beta0"]).max() < 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"i2": 0.5}, "tau2 and i2 each set the heterogeneity"),
        ({"tau2": None, "i2": 50}, "not in percent, must be below 1"),
        ({"tau2": formula("delta"), "delta": formula("tau2")}, "form a cycle"),
        ({"tau2": None, "i2": 0.5, "delta": formula("tau2")}, "form a cycle"),
        ({"k": formula("trial")}, "form a cycle"),
        ({"k": formula("larg"), "factors": "{ large = 3 }"}, 'Did you mean "large"?'),
        ({"delta": formula("size")}, 'the formula of "delta": unknown name "size"'),
        ({"delta": formula("9 ** 9 ** 9")}, "must be a finite number"),
        ({"delta": formula("trial - 1")}, "must be above 0, not 0"),
        ({"tau2": formula("trial")}, "differs between trials"),
        (SIZES | {"size": formula("10 / 3")}, "Use round(...)"),
        (
            {"factors": '{ z = { draw = "t", df = 9 } }', "delta": formula("2 + z")},
            "must be above 0",
        ),
        ({"factors": '{ a = "equal" }', "delta": formula("1 + (a == 'eqal')")}, 'mean "equal"?'),
        ({"factors": "{ trial = 1 }"}, "is taken"),
        ({"factors": "{ a = [1, 2] }"}, '"a" has 2 values, but k = 4'),
        ({"delta": '{ draw = "gama", a = 1 }'}, 'Did you mean "gamma"?'),
        ({"delta": '{ draw = "describe" }'}, "unknown draw"),
        ({"delta": '{ draw = "gamma" }'}, "needs a"),
        ({"delta": '{ draw = "gamma", a = -1 }'}, "SciPy has no gamma(a = -1)"),
        ({"delta": '{ draw = "poisson", mu = 3 }'}, "Truncate it with a min"),
        ({"delta": '{ draw = "beta", a = 1, b = 1, min = 2 }'}, "next to no probability"),
        (SIZES | {"size": '{ draw = "expon", loc = 5 }'}, "is a whole number"),
        ({"selection_cuts": 0.05}, "give both"),
        (SELECTED | {"selection_cuts": "[0.5, 0.1]"}, "must ascend"),
        (SELECTED | {"selection_cuts": "[0.5]"}, "one chance for each cut"),
        (SELECTED | {"selection_chances": "[0, 0]", "beta": -3}, "almost no trial passes"),
    ],
)
def test_a_bad_design_gets_one_message(tmp_path, keys, message):
    file = write(tmp_path / "s.toml", text(**keys))
    said = invoke("run", file, "--workspace", tmp_path, status=2).stderr
    assert said.startswith(f"{file}: ") and message in said and said.count("\n") == 1
