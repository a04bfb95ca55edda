import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support import batch, estimates, outcome, sample

from simstudy.core.data import Arms, take

METHODS = ["stabilised-wald", "stabilised-kh"]
LEVELS = (0.9, 0.99)


def differences(y, size_t, size_c):
    arms = Arms(size_t=np.array([size_t], dtype=float), size_c=np.array([size_c], dtype=float))
    return batch(y, 1.0, arms=arms, measure="smd")


def plain(method, g, size_t, size_c):
    """Knapp (2008, §4.2): the estimate, the lower and the upper bounds, and the p-value."""
    a = np.sqrt(4 + 2 * size_t / size_c + 2 * size_c / size_t)
    h, n, k = np.sqrt(2) * np.arcsinh(g / a), size_t + size_c, len(g)
    q = n @ (h - np.average(h, weights=n)) ** 2
    w = 1 / (1 / n + max(0, (q - (k - 1)) / (n.sum() - n @ n / n.sum())))
    mean = np.average(h, weights=w)
    if method == "stabilised-wald":
        law = stats.norm(mean, w.sum() ** -0.5)
    else:
        law = stats.t(k - 1, mean, np.sqrt(np.average((h - mean) ** 2, weights=w) / (k - 1)))

    def back(x):
        if np.ptp(a) == 0:
            return a[0] * np.sinh(x / np.sqrt(2))
        return optimize.brentq(
            lambda d: np.average(np.sqrt(2) * np.arcsinh(d / a), weights=w) - x, -1e6, 1e6
        )

    points = [mean, *np.concatenate(law.interval(LEVELS))]
    return [*map(back, points), 2 * min(law.cdf(0), law.sf(0))]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size_c", [[10, 20, 6, 40], [200, 30, 3, 12]], ids=["one-ratio", "many"])
def test_matches_the_plain_formulas(method, size_c):
    size_t = [15, 30, 9, 60]
    data = sample(
        "two-arm-normal", 8, measure="smd", k=4, beta=-1, tau2=0.5, size_t=size_t, size_c=size_c
    ).data
    e = estimates(method, data, levels=LEVELS)["beta0"]
    expected = [plain(method, g, np.array(size_t), np.array(size_c)) for g in data.y]
    assert_allclose(np.column_stack([e.value, e.lower, e.upper, e.p_value]), expected, rtol=1e-8)
    alone = estimates(method, take(data, slice(5, 6)), levels=LEVELS)["beta0"]
    assert_array_equal(alone.lower, e.lower[5:6])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("y", [0.0, 1e-8, -0.7, 1e8])
@pytest.mark.parametrize("size_c", [[10, 10], [10, 5000]])
def test_equal_differences_come_back_whatever_the_arms(method, y, size_c):
    found = outcome(method, differences([y, y], [10, 10], size_c))
    assert not found.errors and not found.warnings
    assert_allclose(found.estimates["beta0"].value, y, rtol=1e-12)


def test_bounds_beyond_the_largest_number_are_infinite():
    found = outcome("stabilised-kh", differences([-9, 9], [10, 10], [10, 30]), levels=(0.9999,))
    assert not found.errors and not found.warnings
    assert found.estimates["beta0"].lower == -np.inf and found.estimates["beta0"].upper == np.inf
