"""The main study's formulas in plain NumPy, straight from Möbius (2014), for one data set."""

import numpy as np
from scipy import optimize


def design_matrix(k, moderators=None):
    return np.column_stack([np.ones(k), *([] if moderators is None else [moderators])])


def fit(y, v, x, tau2):
    """The coefficients, their covariance, and q."""
    root = 1 / np.sqrt(v + tau2)
    inverse = np.linalg.pinv(x * root[:, None])
    beta = inverse @ (y * root)
    return beta, inverse @ inverse.T, (((y - x @ beta) * root) ** 2).sum()


def inverse_q(y, v, x, target):
    """The function p of §2.6."""
    if fit(y, v, x, 0)[2] <= target:
        return 0.0
    high = 2 * ((y - y.mean()) ** 2).sum() / target
    return optimize.brentq(lambda t: fit(y, v, x, t)[2] - target, 0, high, xtol=1e-300, rtol=1e-13)


def deviance(y, v, x, tau2, restricted):
    _, cov, q = fit(y, v, x, tau2)
    return np.log(v + tau2).sum() + q - restricted * np.linalg.slogdet(cov)[1]


def score(y, v, x, tau2, restricted):
    beta, cov, _ = fit(y, v, x, tau2)
    w = 1 / (v + tau2)
    return ((w * (y - x @ beta)) ** 2 - w + restricted * w**2 * ((x @ cov) * x).sum(axis=1)).sum()


def dense_maximum(y, v, x, restricted):
    """The highest of 600 points of the likelihood, polished between its neighbours."""
    grid = np.append(0, np.geomspace(1e-6 * v.min(), 10 * (np.ptp(y) ** 2 + v.max()), 600))
    best = np.argmin([deviance(y, v, x, tau2, restricted) for tau2 in grid])
    low, high = grid[max(best - 1, 0)], grid[best + 1]
    if score(y, v, x, low, restricted) <= 0:
        return 0.0
    return optimize.brentq(lambda t: score(y, v, x, t, restricted), low, high, xtol=1e-300)


def pivots(y, v, x, draws, rng, df=None):
    """Algorithms 4.8, 5.3, 5.5 and 5.7: T (draws,), and L and R (draws, p)."""
    k, p = x.shape
    rows = []
    for _ in range(draws):
        own = v if df is None else v * df / rng.chisquare(df)
        t = inverse_q(y, own, x, rng.chisquare(k - p))
        beta, cov, _ = fit(y, own, x, t)
        values, vectors = np.linalg.eigh(cov)
        principal_root = vectors * np.sqrt(values) @ vectors.T
        left = beta - rng.normal() * np.sqrt(np.diag(cov))
        rows.append((t, left, beta - principal_root @ rng.normal(size=p)))
    return [np.array(column) for column in zip(*rows, strict=True)]
