import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, batch, estimates, outcome, sample

from simstudy.core.data import Arms, take
from simstudy.core.effect_sizes import effect_sizes
from simstudy.core.errors import ContractError
from simstudy.core.outcome import p_values

PINNED = json.loads((FIXTURES / "counts.json").read_text())["sets"]


def trials(measure, events_t, size_t, events_c, size_c, moderator=None):
    events_t = np.atleast_2d(events_t)
    arms = Arms(events_t=events_t, size_t=size_t, events_c=events_c, size_c=size_c)
    data = effect_sizes(arms, measure)
    return batch(data.y, data.v, moderator, arms=data.arms, measure=measure)


def pinned(name, measure, moderated=False):
    columns = PINNED[name]["trials"]
    return trials(measure, **columns | ({} if moderated else {"moderator": None}))


def row(estimate):
    parts = estimate.value, estimate.se, estimate.lower, estimate.upper, p_values(estimate)
    return [part.item() for part in parts]


def numbers(found):
    return np.column_stack([p for e in found.values() for p in (e.value, e.se) if p is not None])


@pytest.mark.parametrize("measure", ["or", "rr", "rd"])
@pytest.mark.parametrize("name", PINNED)
def test_mh_agrees_with_metafor(name, measure):
    found = estimates("mh", pinned(name, measure))["beta0"]
    assert_allclose(row(found), PINNED[name]["mh"][measure], rtol=1e-10)


@pytest.mark.parametrize("name", PINNED)
def test_peto_agrees_with_metafor(name):
    found = estimates("peto", pinned(name, "or"))["beta0"]
    assert_allclose(row(found), PINNED[name]["peto"], rtol=1e-10)


@pytest.mark.parametrize("case", range(3), ids=["default", "coding-1", "moderator"])
@pytest.mark.parametrize("name", PINNED)
def test_glmm_agrees_with_metafor(name, case):
    expected = PINNED[name]["glmm"][case]
    p = len(expected["beta"])
    found = estimates("glmm", pinned(name, "or", p > 1), coding=expected["coding"])
    # Its optimiser and its 25 Gauss-Hermite nodes leave metafor about four digits.
    close = {"rtol": 3e-4, "atol": 1e-8}
    assert_allclose(found["tau2"].value, expected["tau2"], **close)
    assert_allclose([found[f"beta{j}"].value[0] for j in range(p)], expected["beta"], **close)
    assert_allclose([found[f"beta{j}"].se[0] for j in range(p)], expected["se"], **close)


def test_greenland_and_robins_variance_is_that_of_a_weighted_mean_of_differences():
    data = pinned("sparse", "rd")
    raw = effect_sizes(data.arms, "rd", zero_cells="none")
    weights = data.arms.size_t * data.arms.size_c / raw.size
    found = estimates("mh", data, rd_variance="greenland-robins")["beta0"]
    assert_allclose(found.se**2, (weights**2 * raw.v).sum() / weights.sum() ** 2)


@pytest.mark.parametrize(
    ("method", "measure"), [("mh", "or"), ("mh", "rr"), ("mh", "rd"), ("glmm", "or")]
)
@pytest.mark.parametrize("scale", [1, 10_000_000])
def test_copies_of_one_table_give_its_own_effect_size(method, measure, scale):
    data = trials(measure, [30 * scale] * 3, 100 * scale, 45 * scale, 120 * scale)
    found = estimates(method, data)["beta0"]
    assert_allclose([found.value, found.se**2], [data.y[:, 0], data.v[:, 0] / 3], rtol=1e-6)


def test_glmm_tends_to_the_normal_likelihood_in_huge_trials():
    data = sample(
        "binomial", 20, measure="or", k=6, beta=-0.5, tau2=0.3, control_risk=0.2, size_t=10**7
    ).data
    found, normal = estimates("glmm", data), estimates("ml", data)
    assert_allclose(found["tau2"].value, normal["tau2"].value, rtol=1e-4)
    assert_allclose(found["beta0"].value, normal["beta0"].value, atol=1e-5)


@pytest.fixture(scope="module")
def sparse():
    return sample(
        "binomial", 100, measure="or", k=3, beta=-0.5, tau2=1, control_risk=0.1, size_t=10
    ).data


@pytest.mark.parametrize("method", ["mh", "peto", "glmm"])
def test_swapping_the_arms_changes_the_sign(method, sparse):
    arms = replace(sparse.arms, events_t=sparse.arms.events_c, events_c=sparse.arms.events_t)
    found, swapped = (outcome(method, d).estimates for d in (sparse, replace(sparse, arms=arms)))
    assert_allclose(found["beta0"].value, -swapped["beta0"].value, atol=1e-8)
    assert_allclose(found["beta0"].se, swapped["beta0"].se, rtol=1e-5)


@pytest.mark.parametrize("method", ["mh", "glmm"])
def test_exactly_the_infinite_odds_ratios_fail(method, sparse):
    a, c = sparse.arms.events_t, sparse.arms.events_c
    finite = (a * (10 - c)).any(axis=1) & (c * (10 - a)).any(axis=1)
    found = outcome(method, sparse)
    assert not finite.all() and not found.warnings
    assert_array_equal(found.ok(100), finite)


@pytest.mark.parametrize(
    ("method", "measure"), [("mh", "or"), ("mh", "rr"), ("peto", "or"), ("glmm", "or")]
)
def test_no_events_at_all_is_a_failure(method, measure):
    found = outcome(method, trials(measure, [0, 0, 0], 10, 0, 12))
    assert "no trial has an event" in found.errors[0].message and not found.warnings


@pytest.mark.parametrize("events_c", [[2, 3, 4, 1], [2, 3, 0, 0]])
def test_glmm_fails_where_a_subgroup_has_no_finite_effect(events_c):
    found = outcome("glmm", trials("or", [4, 3, 0, 0], 20, events_c, 20, [0, 0, 1, 1]))
    assert "no single, finite maximum" in found.errors[0].message and not found.warnings


def test_glmm_does_not_depend_on_the_batch(sparse):
    whole = numbers(outcome("glmm", sparse).estimates)
    for rows in (slice(0, 1), slice(7, 8), slice(30, 47)):
        assert_array_equal(numbers(outcome("glmm", take(sparse, rows)).estimates), whole[rows])


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_glmm_is_equivariant_in_the_moderators_units(scale):
    data = pinned("sparse", "or", moderated=True)
    scaled = numbers(estimates("glmm", replace(data, x=data.x * [1, scale])))
    assert_allclose(scaled * [1, 1, 1, scale, scale], numbers(estimates("glmm", data)), rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [("mh", {"rd_variance": "exact"}), ("glmm", {"coding": 2}), ("glmm", {"coding": "half"})],
)
def test_a_bad_option_is_refused(method, options):
    error = outcome(method, pinned("bcg", "or"), **options).errors[0]
    assert isinstance(error.exception, ContractError) and next(iter(options)) in error.message
