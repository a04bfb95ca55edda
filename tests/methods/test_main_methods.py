"""The main study's methods against metafor, 40-digit values and their own equivariance."""

import json

import numpy as np
import oracles
import pytest
from support import FIXTURES

import simstudy

ESTIMATORS = ["he", "dl", "sj", "mp", "ml", "reml"]
METAFOR = json.loads((FIXTURES / "main_methods.json").read_text())
HARD = json.loads((FIXTURES / "hard_fits.json").read_text())
FIGURES = ["value", "se", "lower", "upper", "p_value"]


def close(wanted):
    return pytest.approx(wanted, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5])
def test_fits_agree_with_metafor_or_else_with_a_dense_search(p):
    cases = [case for case in METAFOR if len(case["moderators"][0]) == p - 1]
    searched = 0
    for case in cases:
        y, v, moderators = (np.array(case[key]) for key in ("y", "v", "moderators"))
        x = oracles.design_matrix(len(y), moderators)
        ours = simstudy.fit(y, v, moderators, methods=[*ESTIMATORS, "q-profile", case["method"]])
        tau2 = ours[ours["estimand"] == "tau2"].set_index("method")
        assert list(tau2.loc["q-profile", ["lower", "upper"]]) == close(case["q_profile"])
        for name, theirs in case["tau2"].items():
            value = tau2.at[name, "value"]
            if name in ("ml", "reml") and value != close(theirs):
                # metafor failed, or stopped where the likelihood is lower.
                searched += 1
                assert value == close(oracles.dense_maximum(y, v, x, name == "reml"))
                continue
            assert value == close(theirs), name
            if case["method"].startswith(f"{name}+"):
                rows = ours.loc[ours["method"] == case["method"], FIGURES].to_numpy()
                assert rows == close(np.array(case["coefficients"]))
    assert len(cases) == 60
    assert searched < len(cases) / 6, "metafor must stay the oracle for nearly all fits"


@pytest.mark.parametrize("case", HARD, ids=[case["why"] for case in HARD])
def test_hard_fits_match_their_40_digit_values(case):
    moderators = np.transpose(case["moderators"]) if case["moderators"] else None
    ours = simstudy.fit(case["y"], case["v"], moderators, methods=[*case["tau2"], "q-profile"])
    tau2 = ours[ours["estimand"] == "tau2"].set_index("method")
    found = [*tau2.loc[list(case["tau2"]), "value"], *tau2.loc["q-profile", ["lower", "upper"]]]
    assert found == pytest.approx([*case["tau2"].values(), *case["q_profile_95"]], 1e-6, abs=0)


@pytest.mark.parametrize("seed", range(8))
def test_likelihoods_reach_their_global_maximum_with_wildly_unequal_variances(seed):
    rng = np.random.default_rng(seed)
    k = rng.integers(3, 9)
    v = np.exp(rng.normal(0, 4, k))
    y = rng.normal(0, np.sqrt(v + 1))
    ours = simstudy.fit(y, v, methods=["ml", "reml"]).query("estimand == 'tau2'")["value"]
    x = oracles.design_matrix(k)
    assert list(ours) == close([oracles.dense_maximum(y, v, x, reml) for reml in (False, True)])


def random_case(seed):
    rng = np.random.default_rng(seed)
    p = rng.integers(1, 5)
    k = p + rng.integers(1, 40)
    v = np.exp(rng.normal(-1, 1.5, k))
    moderators = rng.normal(size=(k, p - 1))
    return rng, rng.normal(0, np.sqrt(v + 0.5)), v, moderators, rng.integers(5, 99, k)


def everything(y, v, moderators, size, rules=("*+wald", "*+kh", "*+kh-adhoc")):
    composed = [rule.replace("*", name) for rule in rules for name in ESTIMATORS]
    drawing = ["gen", "gen-l", "gen-r", "gen-adj", "gen-l-adj", "gen-r-adj"]
    methods = [*ESTIMATORS, *composed, "q-profile", *drawing]
    return simstudy.fit(y, v, moderators, size, methods, draws=64)


def assert_same(one, other):
    assert list(one["method"]) == list(other["method"])
    columns = ["value", "se", "lower", "upper"]
    np.testing.assert_allclose(one[columns], other[columns], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_shift_moves_only_the_intercept(seed):
    rng, y, *rest = random_case(seed)
    shift = rng.choice([-1, 1]) * 10.0 ** rng.integers(0, 5)
    shifted = everything(y + shift, *rest)
    shifted.loc[shifted["estimand"] == "beta0", ["value", "lower", "upper"]] -= shift
    assert_same(shifted, everything(y, *rest))


@pytest.mark.parametrize(("seed", "scale"), [*enumerate([1e-12, 1e-4, 0.3, 7, 1e5, 1e12])])
def test_a_change_of_units_scales_every_estimate(seed, scale):
    _, y, v, *rest = random_case(seed)
    scaled = everything(y * scale, v * scale**2, *rest)
    columns = ["value", "se", "lower", "upper"]
    units = np.where(scaled["estimand"] == "tau2", scale**2, scale)
    scaled[columns] = scaled[columns].div(units, axis=0)
    assert_same(scaled, everything(y, v, *rest))


@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_trials_does_not_matter(seed):
    rng, *data = random_case(seed)
    order = rng.permutation(len(data[0]))
    one, other = everything(*data), everything(*(array[order] for array in data))
    same_draws = ~one["method"].str.endswith("-adj")  # these draw for each trial in turn
    assert_same(one[same_draws], other[same_draws])


def test_equal_estimates_give_zero_and_no_failure():
    found = everything(np.full(5, 0.3), np.arange(1.0, 6), None, np.full(5, 20))
    assert found["method"].nunique() == 31
    assert found.query("estimand == 'tau2'")[["value", "upper"]].max().max() < 1e-25


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], [1, 0, 1]), r"v\[1\] is 0: a variance must be above zero"),
        (([1, np.nan, 3], [1, 1, 1]), r"y\[1\] is nan"),
        (([1, 2, 3], [1, 1]), "y has length 3"),
        (([1, 2], [1, 1], [3, 4]), "k must be greater than p"),
        (([1, 2, 3], [1, 1, 1], [5, 5, 5]), "is constant"),
        (([1, 2, 3, 4], [1] * 4, [[1, 2], [2, 4], [3, 6], [5, 10]]), "moderator 2 is collinear"),
        (([1, 2, 3], [1] * 3, None, None, ["remll"]), 'Did you mean "reml"'),
        (([1, 2, 3], [1] * 3, None, None, ["gen-adj"]), "needs study sizes"),
        (([1, 2, 3], [1] * 3, None, None, None, [95]), "For 95%, write 0.95"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.fit(*arguments)
