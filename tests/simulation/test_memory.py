"""Recalled answers equal computed ones, however the pieces were cut."""

import warnings

import numpy as np
import pytest
from support import sample

import simstudy
from simstudy.core.data import take
from simstudy.plugins.contract import FIELDS
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation import memory as kept
from simstudy.simulation.evaluate import Evaluator

N, LEVELS = 30, (0.5, 0.9)
SAMPLE = sample("canonical", N, k=4, beta=[0.3], tau2=0.2, delta=[0.1, 0.2, 1, 3])


@pytest.fixture
def calls(monkeypatch):
    monkeypatch.setattr(kept, "SLOW_SECONDS", 0)
    calls = []

    def count(data):
        calls.append(data.y)
        if (data.y[..., 0] < 0).any():
            raise OSError("negative")
        if (data.y[..., 1] < 0).any():
            warnings.warn("second", stacklevel=1)

    @simstudy.heterogeneity("tau")
    def tau(data, rng):
        count(data)
        return data.y[2] + rng.uniform()  # negative at times

    @simstudy.interval("rule")
    def rule(data, fit, levels):
        count(data)
        return {"beta0": simstudy.Estimate.symmetric(fit.beta[0], fit.se[0], levels, df=3)}

    def everything(data, levels, rng):
        count(data)
        y = data.y[..., 2:3]
        return {
            "theta": simstudy.Estimate(value=np.where(y > 1.5, np.nan, data.y)),
            "beta0": simstudy.Estimate(lower=y - levels, upper=y + levels, empty=y < levels - 1),
            "beta": simstudy.Estimate(contains=lambda b: b < y + levels, volume=y**2 * levels),
            "test": simstudy.Estimate(p_value=rng.uniform(size=y.shape[:-1])),
        }

    simstudy.method("single")(everything)
    simstudy.method("batched", batched=True)(everything)
    return calls


def evaluate(name, rows, pieces=(), retry=False):
    memory = kept.Memory(1, 2, name, 0, rows, pieces, retry)
    cut = slice(rows.start, rows.stop)
    truth = {estimand: values[cut] for estimand, values in SAMPLE.truth.items()}
    evaluator = Evaluator(take(SAMPLE.data, cut), LEVELS, 10, truth=truth)
    return evaluator.run(load_catalogue()[0].methods()[name], memory), memory.new


def assert_equal(one, other):
    assert (one.errors, one.warnings) == (other.errors, other.warnings)
    assert 3 < len(one.errors) < N - 3 and one.warnings
    assert list(one.estimates) == list(other.estimates)
    ok = one.ok(N)
    for a, b in zip(one.estimates.values(), other.estimates.values(), strict=True):
        for field in FIELDS:
            x, y = getattr(a, field), getattr(b, field)
            assert x is y is None or (x.dtype == y.dtype and (x[ok] == y[ok]).all()), field
        if a.contains:
            assert (a.contains(SAMPLE.truth["beta"]) == b.contains(SAMPLE.truth["beta"]))[ok].all()


@pytest.mark.parametrize("name", ["single", "tau", "tau+kh", "tau+rule", "dl+rule"])
def test_pieces_with_overlaps_and_a_gap(calls, name):
    whole, _ = evaluate(name, range(N))
    cuts = range(2), range(1, 11), range(14, N)
    pieces = [piece for rows in cuts for piece in evaluate(name, rows)[1]]
    steps = 1 + (name == "tau+rule")
    calls.clear()
    outcome, more = evaluate(name, range(N), pieces)
    assert_equal(outcome, whole)
    assert len(calls) == 3 * steps
    calls.clear()
    outcome, nothing = evaluate(name, range(N), more)
    assert_equal(outcome, whole)
    assert not calls and not nothing
    assert_equal(evaluate(name, range(N), pieces + more, retry=True)[0], whole)
    assert len(calls) == len(whole.errors) * steps


def test_a_batched_function_is_recalled_for_the_same_batch_alone(calls):
    whole, pieces = evaluate("batched", range(N))
    calls.clear()
    assert_equal(evaluate("batched", range(N), pieces)[0], whole)
    assert not calls
    evaluate("batched", range(N - 1), pieces)
    assert len(calls[0]) == N - 1
