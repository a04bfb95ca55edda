"""The permutation test against metafor's `permutest`, and its size where that is known."""

import json

import numpy as np
import pytest
from support import FIXTURES, batch, estimates, sample

import simstudy
from simstudy.core.catalogue import Method, collecting
from simstudy.methods.tau2.estimators import dersimonian_laird
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator

PINNED = json.loads((FIXTURES / "field_methods.json").read_text())
METHODS = load_catalogue()[0].methods()


def after(estimator, data, draws, batched=True):
    with collecting() as parts:
        simstudy.heterogeneity("own", batched=batched)(estimator)
    method = Method("own+permutation", (parts[0], METHODS["dl+permutation"].parts[1]))
    return Evaluator(data, [0.95], draws).run(method).estimates["beta0"].p_value


@pytest.mark.parametrize("case", PINNED["permutation"], ids=str)
def test_all_permutations_give_the_p_values_of_permutest(case):
    k, columns = case["k"], case["columns"]
    moderators = np.array(PINNED["x"])[:k, :columns] if columns else None
    data = batch(PINNED["y"][:k], PINNED["v"][:k], moderators)
    estimator = {"DL": "dl", "PM": "mp", "HE": "he"}[case["estimator"]]
    alternative = case["alternative"].replace(".", "-")
    evaluator = Evaluator(data, [0.95], 1000, alternative=alternative)
    found = evaluator.run(METHODS[f"{estimator}+permutation"]).estimates
    assert [e.p_value[0] for e in found.values()] == pytest.approx(case["p"], abs=1e-12)


@pytest.mark.parametrize(("k", "columns", "draws"), [(9, 0, 200), (6, 1, 300)])
def test_random_permutations_agree_with_all_of_them(k, columns, draws):
    moderators = np.array(PINNED["x"])[:k, :columns] if columns else None
    data = batch([PINNED["y"][:k]] * 300, PINNED["v"][:k], moderators)
    exact = estimates("dl+permutation", data)[f"beta{columns}"].p_value[0]
    p = estimates("dl+permutation", data, draws=draws)[f"beta{columns}"].p_value
    assert abs(p.mean() - (1 + (draws - 1) * exact) / draws) < 4 * p.std() / np.sqrt(len(p))
    assert p.std() == pytest.approx(np.sqrt(exact * (1 - exact) / draws), rel=0.2)


@pytest.mark.parametrize("k", [3, 12, 70])
def test_the_compiled_test_after_dl_is_the_general_one(k):
    variances = np.geomspace(1e-9, 10, k).tolist()
    data = sample("canonical", 30, k=k, beta=0.1, tau2=0.05, delta=variances).data
    compiled = estimates("dl+permutation", data, draws=99)["beta0"].p_value
    np.testing.assert_array_equal(compiled, after(lambda d: dersimonian_laird(d), data, 99))


def test_a_plugin_sees_the_arms_change_places_and_its_failures_are_left_out():
    data = sample("two-arm-normal", 3, k=4, beta=9, tau2=0, size_t=5, size_c=50).data

    def estimator(data):
        assert (data.y == data.arms.mean_t - data.arms.mean_c).all()
        assert ((data.arms.size_t == 5) == (data.y > 0)).all()
        return 0.0 if data.y[0] * data.y[1] > 0 else np.nan

    assert (after(estimator, data, 1000, batched=False) == 2 / 8).all()


@pytest.mark.parametrize(("k", "size"), [(5, 0), (6, 1 / 32), (14, 0.05)])
def test_its_size_is_exact_under_unequal_variances(k, size):
    variances = np.geomspace(0.001, 1, k).tolist()
    data = sample("canonical", 20_000, k=k, beta=0, tau2=0.1, delta=variances).data
    rate = (estimates("dl+permutation", data, draws=40)["beta0"].p_value <= 0.05).mean()
    assert abs(rate - size) <= 4 * np.sqrt(size * (1 - size) / 20_000)
