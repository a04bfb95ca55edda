import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from variances import in_one_piece

from simstudy.core.streams import replicate_keys
from simstudy.kernels.fusion import PENALTIES, STEPS_PER_DOUBLING, best_lambdas, paths
from simstudy.kernels.resampling import resamples

KEYS = replicate_keys(1, "fusion")


def plain_fit(y, v, penalty, lam):
    """Among estimates in the order of y the penalty is linear, which leaves an isotonic fit."""
    order, k = np.argsort(y), len(y)
    shares = (1 / v / (1 / v).sum())[order]
    mass = shares if penalty in ("v", "vw") else np.ones(k)
    pairs = {"chain": np.eye(k, k, 1), "vw": np.outer(shares, shares)}.get(penalty, np.ones((k, k)))
    pull = np.triu(pairs, 1).sum(axis=1) - np.triu(pairs, 1).sum(axis=0)
    return isotonic_regression(y[order] + lam * pull / mass, weights=mass).x[np.argsort(order)]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("k", [2, 3, 7, 50])
def test_paths_match_isotonic_regression(penalty, k):
    rng = np.random.default_rng(k)
    y, v = rng.normal(size=(30, k)), rng.lognormal(0, 2, (30, k))
    found = paths(y, v, penalty)
    lam = found.fusion[:, 1:].max(axis=1) * rng.uniform(0, 1.1, 30) ** 3
    twin = np.array([plain_fit(y[r], v[r], penalty, lam[r]) for r in range(30)])
    np.testing.assert_allclose(found.at(lam), twin, atol=1e-9)
    assert found.clusters(lam).tolist() == [len(np.unique(row.round(9))) for row in twin]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("y", "v"),
    [
        ([0.3, -0.2], [0.1, 0.4]),
        ([0.1, 0.9, -0.4, 1.1, 0.1, 3], [0.1, 0.2, 0.05, 0.3, 0.6, 2]),
        ([0.1, 0.9, -0.4, 2, 0.5], [1e-8, 0.2, 1e3, 1, 1e8]),
        ([0, 1, 1.5, 1e9], [1, 1, 2, 1]),
    ],
)
def test_no_lambda_beats_the_chosen_one(penalty, y, v):
    y, v, df, draws = np.array(y, float), np.array(v, float), np.full(len(y), 8.0), 60
    parts, df = in_one_piece(v, df)
    best = best_lambdas(y[None], parts[None], df[None], KEYS, draws, penalty)[0]
    ((ys, ws),) = resamples(y, parts, df, KEYS[0], draws)
    samples = paths(ys, 1 / ws, penalty)
    for lam, weights in zip(best, (np.ones_like(v), 1 / v), strict=True):

        def loss(at, weights=weights):
            return np.average((samples.at(np.full(draws, at)) - y) ** 2, weights=weights, axis=1)

        near = np.arange(-4, 5) / STEPS_PER_DOUBLING
        on_grid = min(loss(at).mean() for at in lam * np.exp2([*near, *range(-20, 20)]))
        assert loss(lam).mean() <= on_grid * (1 + 1e-6)
        anywhere = min(loss(at).mean() for at in [0, *np.geomspace(1e-20, 1e10, 150)])
        assert loss(lam).mean() <= anywhere * 1.002
