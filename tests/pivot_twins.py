"""What the tests of the exact and the t pivots share."""

import json

import numpy as np
from support import FIXTURES, batch, estimates, outcome

from simstudy.core.data import take

BCG = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]["latitude"]
Y, V, X = np.array(BCG["y"]), np.array(BCG["v"]), np.array(BCG["moderators"])


def three(estimate):
    return np.column_stack([estimate.lower, estimate.value, estimate.upper])


def plain_fits(y, x, w):
    """The last coefficient, its variance and q under each row of weights."""
    cov = np.linalg.inv(x.T @ (w[..., None] * x))
    beta = np.einsum("mab,mb->ma", cov, (w * y) @ x)
    return beta[:, -1], cov[:, -1, -1], (w * (y - beta @ x.T) ** 2).sum(1)


def plain_tau2(y, v, x, q):
    """The root of q(tau2) = q by bisection on the log scale, for each draw."""
    low, high = np.full_like(q, -40), np.full_like(q, 60)
    for _ in range(45):
        middle = (low + high) / 2
        above = plain_fits(y, x, 1 / (v + np.exp(middle)[:, None]))[2] > q
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.exp(low)[:, None]


def check_scales_batches_and_levels(name):
    data = batch([Y, Y[::-1], 0 * Y], V, X, size=20)
    found = outcome(name, data, levels=(0.8, 0.95))
    assert not found.errors and not found.warnings
    upper = found.estimates["beta1"].upper[:, 1:]
    assert estimates(name, take(data, slice(1, 2)))["beta1"].upper == upper[1]
    for scale in (1e-8, 1e8):
        scaled = estimates(name, batch(data.y * scale, V * scale**2, X, size=20))
        np.testing.assert_allclose(scaled["beta1"].upper / scale, upper, rtol=1e-6)
