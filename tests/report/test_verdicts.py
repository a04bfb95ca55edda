import numpy as np
import pytest

from simstudy.report.verdicts import FALSE_ALARM, falls_short


def share_condemned(coverages, repeats):
    rng, n = np.random.default_rng(4), np.full(len(coverages), 1000)
    return np.mean([falls_short(rng.binomial(n, coverages), n, 0.95) for _ in range(repeats)])


@pytest.mark.parametrize("configurations", [1, 20, 600])
def test_an_exact_method_is_seldom_condemned_by_chance(configurations):
    assert share_condemned(np.full(configurations, 0.95), 2000) <= FALSE_ALARM


@pytest.mark.parametrize(
    "coverages",
    [[0.88] + [0.99] * 599, [0.947] * 600, [0.93] * 100 + [0.99] * 500],
    ids=["one bad configuration", "a little everywhere", "hidden by the conservative ones"],
)
def test_a_real_shortfall_is_found(coverages):
    assert share_condemned(np.array(coverages), 100) > 0.95
