"""What every registered method must do, on every kind of data to which it applies."""

import functools

import numpy as np
import pytest
from support import sample

from simstudy.core.data import take
from simstudy.core.estimands import traits_of
from simstudy.core.needs import unmet
from simstudy.plugins.contract import FIELDS
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator

METHODS = load_catalogue()[0].methods()
NO_ANSWER = {
    "step-selection": "no trial has a one-sided p-value",
    "p-uniform": "no trial is significant",
    "p-uniform-star": "infinite mean",
    "waap": "adequate power",
}
REPLICATES, LEVELS = 6, (0.8, 0.95)
ARMS = {"k": 6, "size_t": [20, 30, 40, 50, 60, 70], "size_c": 45, "tau2": 0.05}
KINDS = {
    "two trials": ("canonical", {"k": 2, "beta": [0.3], "tau2": 0.1, "delta": [0.1, 0.4]}),
    "means": ("mean-response", {"k": 5, "beta": [1], "tau2": 0.02, "sigma2": 4, "size": 15}),
    "regression": (
        "mean-response",
        {"k": 9, "moderators": "index", "beta": [0, 1], "tau2": 0.3, "delta": 0.5, "size": 30},
    ),
    "counts": ("binomial", ARMS | {"beta": [0.2], "control_risk": 0.3, "measure": "or"}),
    "standardised": ("two-arm-normal", ARMS | {"beta": [0.5], "measure": "smd"}),
    "correlations": ("correlation", {"k": 5, "beta": [0.4], "tau2": 0.02, "size": 25}),
    "proportions": ("proportion", {"k": 5, "beta": [-2], "tau2": 0.1, "size": [9, 20, 30, 40, 99]}),
    "selection": (
        "two-arm-normal",
        ARMS | {"beta": [0.1], "selection_cuts": [0.025], "selection_chances": [0.2]},
    ),
    "no intercept": (
        "mean-response",
        {"k": 7, "moderators": "index", "intercept": False, "beta": [0.2], "tau2": 0.1}
        | {"delta": 0.3, "size": 20},
    ),
    "dependent": (
        "dependent",
        {"k": 8, "effects": {"draw": "integers", "min": 1, "max": 3}, "delta": 0.1, "rho": 0.5}
        | {"moderators": {"draw": "uniform", "min": 0, "max": 1}, "beta": [0, 1], "tau2": 0.1},
    ),
    "fixed effects": ("fixed-effects", {"k": 6, "size": 20, "zeta2": 0.4}),
}


@functools.cache
def simulated(kind):
    model, parameters = KINDS[kind]
    return sample(model, REPLICATES, **parameters)


@functools.cache
def evaluator(kind, row=None):
    data = simulated(kind).data
    return Evaluator(data if row is None else take(data, slice(row, row + 1)), LEVELS, 200)


@pytest.mark.parametrize("name", METHODS)
def test_method_keeps_the_contract(name):
    method = METHODS[name]
    kinds = [k for k in KINDS if not unmet(method.needs, simulated(k).data, simulated(k).truth)]
    kinds = kinds or [k for k in KINDS if not unmet(method.needs, simulated(k).data)]  # for `fit`
    assert kinds or {"moderators", "intercept-only"} <= set(method.needs), (
        "no kind of data here suits the method"
    )
    assert all(part.batched and part.summary for part in method.parts)
    for kind in kinds:
        whole, last = evaluator(kind).run(method), evaluator(kind, REPLICATES - 1).run(method)
        assert not whole.warnings
        # An iteration may fail to converge, and some data have no answer. Nothing may raise.
        words = NO_ANSWER.get(name, "did not converge")
        assert all(words in issue.message for issue in whole.errors.values()), kind
        most = REPLICATES if name in NO_ANSWER else REPLICATES // 2 * name.startswith("dl-iter")
        assert len(whole.errors) <= most, kind
        assert (REPLICATES - 1 in whole.errors) == bool(last.errors)
        ok = whole.ok(REPLICATES)
        for estimand, estimate in whole.estimates.items():
            check_nested(estimate, ok)
            if estimate.value is not None:
                least, most = traits_of(estimand).range
                assert ((least <= estimate.value[ok]) & (estimate.value[ok] <= most)).all()
            assert traits_of(estimand).label, "the table of estimands lacks it"
            for field in FIELDS if ok[-1] else ():
                if (among_others := getattr(estimate, field)) is not None:
                    alone = getattr(last.estimates[estimand], field)[0]
                    own = among_others[-1][: len(alone)] if alone.ndim else among_others[-1]
                    np.testing.assert_allclose(alone, own, 1e-6, 1e-9, err_msg=field)


def check_nested(estimate, ok):
    """A higher level never gives a smaller set."""
    if estimate.lower is not None:
        assert not (estimate.lower[ok, ..., 1] > estimate.lower[ok, ..., 0] + 1e-12).any()
        assert not (estimate.upper[ok, ..., 1] < estimate.upper[ok, ..., 0] - 1e-12).any()
    if estimate.volume is not None:
        assert not (np.diff(estimate.volume[ok]) < 0).any()
    if estimate.empty is not None:
        assert not (estimate.empty[ok, 1] & ~estimate.empty[ok, 0]).any()
