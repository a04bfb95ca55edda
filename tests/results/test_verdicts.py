"""The error rates of verdicts, on binomial counts of known coverage."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FIXTURES

import simstudy
from simstudy.performance.bounds import Rule, lower_bound, upper_bound
from simstudy.results.verdicts import bounded, verdict_table
from simstudy.runner.settle import next_cells

REPEATS = 200
ALLOWED = stats.binom.ppf(0.999, REPEATS, 0.05)  # wrong verdicts, if 5% are expected


def design(size):
    table = pd.DataFrame({"scenario": "s", "config": range(size)})
    return SimpleNamespace(table=table, jobs=np.arange(size))


def counts(hits, n, look=0, failed=0):
    """A method for each row of `hits`."""
    method, row = np.indices(hits.shape).reshape(2, -1)
    keys = {"method": method, "estimand": "e", "level": 0.95, "measure": "coverage", "row": row}
    return pd.DataFrame(keys | {"look": look, "hits": hits.ravel(), "n": n, "failed": failed})


def verdicts(coverages, replicates, every_look=False, repeats=REPEATS):
    rng, rule, parts = np.random.default_rng(13), Rule(replicates), []
    hits, n = 0, 0
    for look, blocks in enumerate(rule.looks if every_look else [0]):
        more = replicates + 500 * blocks - n
        hits, n = hits + rng.binomial(more, coverages, (repeats, len(coverages))), n + more
        parts.append(counts(hits, n, look))
    return verdict_table(pd.concat(parts), design(len(coverages)), rule)


@pytest.mark.parametrize("every_look", [False, True])
@pytest.mark.parametrize(
    ("coverages", "replicates"),
    [
        ([0.92] + [0.99] * 59, 200),
        ([0.9399] + [0.99] * 9, 1000),  # the hardest case for the lower bound
        ([0.94] * 60, 1000),  # and for the upper
        ([0.947] * 60, 1000),
    ],
)
def test_each_bound_errs_at_most_one_time_in_twenty(coverages, replicates, every_look):
    found, truth = verdicts(coverages, replicates, every_look), min(coverages)
    assert (found["worst_lower"] > truth).sum() <= ALLOWED
    assert (found["worst_upper"] < truth).sum() <= ALLOWED
    assert (found["verdict"] == ("holds" if truth < 0.94 else "falls short")).sum() <= ALLOWED
    assert found["worst"].between(found["worst_lower"], found["worst_upper"]).all()


def test_the_chance_of_a_false_holds_over_all_looks_is_exactly_below_5_percent():
    rule, alive, n = Rule(1000), np.ones(1), 0  # the distribution of the misses, while it is open
    for look, blocks in enumerate(rule.looks):
        more, n = 1000 + 500 * blocks - n, 1000 + 500 * blocks
        alive = np.convolve(alive, stats.binom.pmf(np.arange(more // 8), more, 0.06))
        alive *= lower_bound(n - np.arange(len(alive)), n, rule.lower_tail(np.array(look))) < 0.94
    assert n == 100_000 and 0.025 < 1 - alive.sum() <= 0.05


def test_the_bounds_are_clopper_and_pearsons():
    for hits, n in [(0, 9), (3, 9), (9, 9), (941, 1000)]:
        exact = stats.binomtest(hits, n).proportion_ci(0.9)
        ours = [bound(np.array(hits), np.array(n), 0.05) for bound in (lower_bound, upper_bound)]
        assert ours == pytest.approx(exact)


@pytest.mark.parametrize(
    ("coverages", "replicates", "verdict"),
    [
        ([0.99] * 60, 1000, "holds"),
        ([0.88] + [0.99] * 599, 1000, "falls short"),
        ([0.935] * 600, 1000, "falls short"),
        ([0.95] * 25, 200, "undecided"),
    ],
)
def test_what_the_replicates_can_tell_is_told(coverages, replicates, verdict):
    # Each is the right verdict with a chance above 99%, by the binomial distribution.
    assert (verdicts(coverages, replicates, repeats=20)["verdict"] == verdict).sum() >= 18


def test_failures_count_against_holding_but_not_towards_falling_short():
    (row,) = verdict_table(
        counts(np.array([[9000]]), 9000, failed=1000), design(1), Rule(10_000)
    ).itertuples()
    assert (row.verdict, row.reason, row.worst) == ("undecided", "fails too often", 1)
    assert row.worst_lower < 0.9


def settled(coverages, rng):
    """The verdict, and the further replicates that the rounds spend."""
    rule, size = Rule(1000), len(coverages)
    looks, n = np.zeros(size, dtype=int), np.full(size, 1000)
    table = counts(hits := rng.binomial(n, coverages)[None], n)
    for round_number in range(100):
        found = verdict_table(table, design(size), rule).iloc[0]
        chosen = next_cells(bounded(table, design(size), rule), looks, rule, round_number)
        if found["verdict"] != "undecided" or not len(chosen):
            return found["verdict"], n.sum() - 1000 * size
        looks[chosen] += 1
        more = 1000 + 500 * np.array(rule.looks)[looks] - n
        hits, n = hits + rng.binomial(more, coverages), n + more
        table = pd.concat([table, counts(hits, n, looks)[more > 0]])
    raise AssertionError("the rounds do not end")


def test_a_method_on_the_floor_does_not_cost_every_configuration_the_limit():
    _, spent = settled([0.94] * 200, np.random.default_rng(1))
    assert spent < 200 * 100_000 / 10


def test_the_guess_at_the_replicates_needed_is_of_the_right_size():
    guess = verdicts([0.95] * 30, 1000, repeats=9)["more_replicates"].median()
    verdict, spent = settled([0.95] * 30, np.random.default_rng(2))
    assert verdict == "holds" and spent / 3 < guess < 3 * spent


def test_results_of_format_1_have_verdicts():
    results = simstudy.load(FIXTURES / "format-1/results/kept")
    (row,) = results.verdicts.itertuples()
    coverage = results.performance.query("measure == 'coverage'").set_index("config")["value"]
    assert (row.method, row.worst, row.config) == ("dl+kh", coverage.min(), coverage.idxmin())
    assert row.worst_lower == pytest.approx(
        stats.beta.ppf(0.025, 600 * row.worst, 601 - 600 * row.worst)
    )
