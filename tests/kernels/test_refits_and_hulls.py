import numpy as np
import pytest

from simstudy.kernels.least_squares import refits
from simstudy.kernels.roots import hull


@pytest.mark.parametrize("k", [5, 400])
def test_refits_agree_with_the_matrix_formulas(k):
    rng = np.random.default_rng(1)
    y, v, x = rng.normal(size=(2, k)), rng.uniform(0.01, 0.1, (2, k)), rng.normal(size=(2, k, 3))
    rows, tau2 = np.array([1, 0, 1]), np.array([0.0, 0.3, 50.0])
    found = refits(y, v, x, rows, tau2)
    for m, r in enumerate(rows):
        w = 1 / (v[r] + tau2[m])
        cov = np.linalg.inv(x[r].T * w @ x[r])
        beta = cov @ x[r].T @ (w * y[r])
        squares = (y[r] - x[r] @ beta) ** 2
        logs = -np.log(w).sum(), -np.log(np.linalg.det(cov))
        plain = w @ squares, w**2 @ squares, *logs, beta, np.diag(cov)
        for ours, expected in zip(found, plain, strict=True):
            np.testing.assert_allclose(ours[..., m], expected, rtol=1e-9)


def two_dips(s, rows):
    return np.minimum((s - 1) ** 2, 1 + 100 * (s - 4.1) ** 2) + np.where(rows == 1, np.nan, 0)


@pytest.mark.parametrize(
    ("limit", "lower", "upper"),
    [
        (1e-4, 0.99, 1.01),  # narrower than the grid
        (0.81, 0.1, 1.9),
        (1.0001, 0, 4.101),  # the second dip reaches the limit only between two points of the grid
        (1e4, 0, 101),  # far beyond the grid
    ],
)
def test_hull_of_two_parabolas(limit, lower, upper):
    found = hull(two_dips, np.array([[limit]]), np.array([1.0]), np.array([5.0]))
    assert [end.item() for end in found] == pytest.approx([lower, upper, False], abs=1e-10)


def test_hull_tells_an_empty_set_from_a_failure():
    limits, guess = np.array([[-1.0], [1.0], [1.0]]), np.array([1, 1, np.nan])
    lower, upper, empty = hull(two_dips, limits, guess, np.full(3, 5.0))
    assert np.isnan([lower, upper]).all()
    assert empty.ravel().tolist() == [True, False, False]
