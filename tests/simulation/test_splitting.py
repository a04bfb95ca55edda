import numpy as np
import pytest

from simstudy.simulation.calling import isolate


@pytest.mark.parametrize("n", [1, 2, 7, 500])
@pytest.mark.parametrize(("share", "most_calls"), [(0, 10), (0.002, 25), (0.09, 270), (1, 510)])
def test_just_the_troubled_rows_are_lost_at_a_bounded_cost(n, share, most_calls):
    for seed in range(20):
        bad, calls = np.random.default_rng(seed).permutation(n) < share * n, []
        isolate(n, lambda rows: calls.append(rows) or bool(bad[rows].any()))  # noqa: B023
        answered = np.zeros(n, dtype=int)
        for rows in calls:
            answered[rows] += not bad[rows].any()
        assert (answered == ~bad).all()
        assert all(slice(row, row + 1) in calls for row in np.flatnonzero(bad))
        assert len(calls) <= most_calls
        assert sum(rows.stop - rows.start for rows in calls) <= 4 * n
