"""The generalised methods against vectorised NumPy."""

import numpy as np

from benchmarks.meters import LEVELS, method_runner, side_by_side, thesis_like

DRAWS, REPLICATES = 1000, 100
PROBABILITIES = np.concatenate([[0.5], (1 - LEVELS) / 2, (1 + LEVELS) / 2])


def invert_two_by_two(matrices):
    a, b, _, d = matrices.reshape(-1, 4).T
    return (np.stack([d, -b, -b, a]) / (a * d - b * b)).T.reshape(-1, 2, 2)


def numpy_pivots(y, v, x, df, rng, invert):
    """One replicate's quantiles of T, L and R. Each Newton step takes only the unsettled draws."""
    k, p = x.shape
    v = np.broadcast_to(v if df is None else v * df / rng.chisquare(df, (DRAWS, k)), (DRAWS, k))
    target, tau2 = rng.chisquare(k - p, DRAWS), np.zeros(DRAWS)
    products, xy = (x[:, :, None] * x[:, None]).reshape(k, -1), x * y[:, None]
    beta, cov, active = np.empty((DRAWS, p)), np.empty((DRAWS, p, p)), np.arange(DRAWS)
    while len(active):
        w = 1 / (v[active] + tau2[active, None])
        cov[active] = inverse = invert((w @ products).reshape(-1, p, p))
        beta[active] = fitted = np.einsum("dab,db->da", inverse, w @ xy)
        residuals = y - fitted @ x.T
        weighted, wanted = w * residuals, target[active]
        q, slope = (np.einsum("dk,dk->d", weighted, other) for other in (residuals, weighted))
        unsettled = q - wanted > 1e-11 * wanted
        active = active[unsettled]
        tau2[active] += ((q - wanted) * q / (wanted * slope))[unsettled]
    z = rng.standard_normal((DRAWS, p))
    left = beta - z[:, :1] * np.sqrt(np.einsum("daa->da", cov))
    right = beta - np.einsum("dab,db->da", np.linalg.cholesky(cov), z)
    ordered = np.sort(np.vstack([tau2, left.T, right.T]))
    position = PROBABILITIES * (DRAWS - 1)
    low, high = (ordered[:, position.astype(int) + step] for step in (0, 1))
    return low + position % 1 * (high - low)


def numpy_runner(data, adjusted, invert):
    rng, dfs = np.random.default_rng(1), data.df if adjusted else [None] * len(data.y)
    replicates = list(zip(data.y, data.v, data.x, dfs, strict=True))
    return lambda: np.array([numpy_pivots(*one, rng, invert) for one in replicates])


def largest_z(ours, theirs):
    """The largest mean difference of a quantile over the replicates, in standard errors."""
    estimates = [estimate for method in ours.values() for estimate in method.values()]
    found = np.stack([np.column_stack([e.value, e.lower, e.upper]) for e in estimates], axis=1)
    differences = found - theirs
    spread = np.maximum(differences.std(axis=0, ddof=1), 1e-300)
    return np.abs(differences.mean(axis=0) / spread * np.sqrt(len(found))).max()


def measure(_):
    for suffix in ("", "-adj"):
        for k in (7, 13):
            data = thesis_like(REPLICATES, k)
            ours = method_runner(data, [f"gen{pivot}{suffix}" for pivot in ("", "-l", "-r")])
            rivals = [numpy_runner(data, suffix, how) for how in (np.linalg.inv, invert_two_by_two)]
            assert max(largest_z(ours(), rival()) for rival in rivals) < 4.5
            own, general, tuned = side_by_side(ours, *rivals) / (DRAWS * REPLICATES) * 1e9
            yield (
                f"gen{suffix} with L and R, k = {k}",
                f"{own:.0f} ns a draw; NumPy {general:.0f} ({general / own:.1f} times); "
                f"NumPy written for p = 2 alone {tuned:.0f} ({tuned / own:.1f} times)",
            )
