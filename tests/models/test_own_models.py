"""A plugin's model gets selection and a true `theta_new` by saying what it is like."""

import numpy as np
import pytest
from commands import invoke, needs_tool, performance, study
from scipy import stats
from support import sample, write

import simstudy
from simstudy.core.parameters import Configuration
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.simulate import simulate

SELECTION = {"selection_cuts": [0.025], "selection_chances": [0.2]}
SD = np.sqrt(0.3 + 0.1)
CUT = stats.norm.isf(0.025) * np.sqrt(0.1)
SEEN = 0.2 + 0.8 * stats.norm.sf(CUT / SD)
MEAN_SEEN = 0.8 * SD * stats.norm.pdf(CUT / SD) / SEEN


def register(batched, extra=lambda theta: {}, **traits):
    @simstudy.model("own", batched=batched, **traits)
    def own(rng, x, beta, tau2):
        theta = rng.normal(beta[..., :1] * x[..., 0], np.sqrt(tau2)[..., None])
        return simstudy.Data(rng.normal(theta, np.sqrt(0.1)), 0.1), {"theta": theta} | extra(theta)


@pytest.mark.parametrize("batched", [True, False])
def test_selection_shifts_the_estimates_and_each_trial_keeps_its_true_effect(batched):
    register(batched, independent=True, random_effects=True)
    drawn = sample("own", 300, k=10, beta=[0], tau2=0.3, **SELECTION)
    y, theta, new = drawn.data.y, drawn.truth["theta"], drawn.truth["theta_new"]
    assert y.mean() == pytest.approx(MEAN_SEEN, abs=4 * y.std() / np.sqrt(y.size))
    # Selection sees y alone, so given y the true effect is what it would be without selection.
    assert stats.kstest((theta - 0.75 * y).ravel() / np.sqrt(0.075), "norm").pvalue > 0.001
    assert stats.kstest(new.ravel() / np.sqrt(0.3), "norm").pvalue > 0.001


def test_a_selected_replicate_is_the_same_whichever_others_are_asked_for():
    register(False, independent=True)
    values = {"k": 4.0, "beta": (0.0,), "tau2": 0.3} | {
        key: tuple(value) for key, value in SELECTION.items()
    }
    model, where = load_catalogue()[0].models()["own"], Configuration("s", 0, "own", values, 1)
    many, one = (simulate(model, where, 0, rows) for rows in (slice(0, 9), slice(7, 8)))
    np.testing.assert_array_equal(many.data.y[7:8], one.data.y)
    assert "theta_new" not in many.truth


def test_a_true_value_that_depends_on_the_trials_is_refused_under_selection():
    register(True, lambda theta: {"beta_f": theta.mean(axis=-1)}, independent=True)
    with pytest.raises(simstudy.InputError, match='"beta_f" that differs from call to call'):
        sample("own", 20, k=5, beta=[0], tau2=0.3, **SELECTION)


def test_selection_is_not_guessed_from_a_tau2(tmp_path):
    register(False)
    scenario = {"model": "own", "k": 4, "tau2": 0.3, **SELECTION}
    with pytest.raises(simstudy.InputError, match="independent=True"):
        simstudy.run({"name": "s", "scenario": [scenario]}, tmp_path)


@needs_tool("Rscript")
def test_a_model_in_r_has_them_too(tmp_path):
    source = """
    simstudy_model("own", function(k, x, beta, tau2) {
      list(y = rnorm(k, x %*% beta, sqrt(tau2 + 0.1)), v = 0.1)
    }, independent = TRUE, random_effects = TRUE)
    """
    scenario = '[[scenario]]\nmodel = "own"\nk = 5\ntau2 = 0.3\n'
    scenario += "".join(f"{key} = {value}\n" for key, value in SELECTION.items())
    file = study(tmp_path, scenario=scenario, methods=["dl", "dl+prediction"], replicates=100)
    plugin = write(tmp_path / "own.R", source)
    invoke("run", file, "--plugin", plugin, "--workspace", tmp_path, "--workers", 1)
    bias = performance(tmp_path).query("measure == 'bias'").set_index("estimand")
    for estimand in ("beta0", "theta_new"):
        assert abs(bias["value"][estimand] - MEAN_SEEN) < 4 * bias["mcse"][estimand]
