import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import batch, estimates, outcome
from variances import in_one_piece

from simstudy.core.data import seeds, take
from simstudy.core.errors import InputError
from simstudy.kernels.fusion import PENALTIES, best_lambdas
from simstudy.methods.fixed_effects.shrinkage import fused_path

Y = np.array([-3.1, -2.0, 0.5, -1.4, 4.0, -2.9])
V = np.array([0.2, 0.15, 0.4, 0.3, 3.0, 0.25])
FUSED = [f"fused-{penalty}" for penalty in PENALTIES]


def convex_solution(y, v, penalty, lam):
    """Eq. 4.13 by its dual, a least-squares problem in a box. It knows nothing of paths."""
    k, shares, order = len(y), 1 / v / (1 / v).sum(), np.argsort(y)
    mass = shares if penalty in ("v", "vw") else np.ones(k)
    pairs = itertools.pairwise(order) if penalty == "chain" else itertools.combinations(order, 2)
    i, j = np.array(list(pairs)).T
    differences = np.eye(k)[i] - np.eye(k)[j]
    box = lam * (shares[i] * shares[j] if penalty == "vw" else np.ones(len(i)))
    root = np.sqrt(mass)
    dual = lsq_linear(differences.T / root[:, None], root * y, (-box, box), "bvls", tol=1e-14).x
    return y - differences.T @ dual / mass


def lambdas(path):
    return np.concatenate([path.knots[1:], path.knots[1:] * 0.7, path.knots[-1:] * 2])


@pytest.mark.parametrize("penalty", ["chain", "pairs", "vw"])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("k", [2, 3, 6, 9])
def test_exact_paths_match_a_convex_solver(penalty, ties, k):
    rng = np.random.default_rng(k)
    for _ in range(3):
        y = rng.permutation(np.arange(k) % 4.0) if ties else rng.normal(size=k)
        v = rng.lognormal(0, 1, k)
        path = fused_path(y, v, penalty)
        for lam in lambdas(path):
            np.testing.assert_allclose(path.at(lam), convex_solution(y, v, penalty, lam), atol=1e-7)


def test_fused_v_matches_a_convex_solver_unless_estimates_cross():
    rng, exact, crossed = np.random.default_rng(0), 0, 0
    for _ in range(15):
        y, v = np.sort(rng.normal(size=5)), rng.lognormal(0, 1, 5)
        path = fused_path(y, v, "v")
        for lam in lambdas(path):
            solution = convex_solution(y, v, "v", lam)
            if (np.diff(solution) > -1e-9).all():
                np.testing.assert_allclose(path.at(lam), solution, atol=1e-7)
                exact += 1
            else:
                crossed += 1
    assert exact > crossed > 0


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("orders", [0, 1, 20])
def test_paths_run_from_the_data_to_their_weighted_average(penalty, orders):
    rng = np.random.default_rng(orders)
    for k in (2, 5, 6, 40):
        y, v = rng.normal(size=k).round(1), 10 ** rng.uniform(-orders, orders, k)
        path = fused_path(y, v, penalty)
        average = np.average(y, weights=1 / v if "v" in penalty else None)
        assert (path.estimates[0] == y).all()
        np.testing.assert_allclose(path.estimates[-1], average, atol=1e-12)
        assert (path.at(np.inf) == path.estimates[-1]).all()
        assert (path.clusters(0), path.clusters(np.inf)) == (len(set(y)), 1)
        assert (np.diff(path.estimates[:, np.argsort(y)]) > -1e-12).all()
        halfway = [path.at(lam) for lam in (path.knots[:-1] + path.knots[1:]) / 2]
        between = (path.estimates[:-1] + path.estimates[1:]) / 2
        np.testing.assert_allclose(np.reshape(halfway, between.shape), between, atol=1e-12)
        backwards = fused_path(y[::-1], v[::-1], penalty).at(path.knots[-1] / 3)
        np.testing.assert_allclose(backwards[::-1], path.at(path.knots[-1] / 3), atol=1e-12)


def test_equal_estimates_have_a_path_of_one_point():
    path = fused_path([2, 2, 2], 1, "fused-v")
    assert path.knots.tolist() == [0]
    assert path.estimates.tolist() == [[2, 2, 2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [1]), "2 to"),
        (([[1, 2]], 1), "shape"),
        (([1, 2], [1, 1, 1]), "length 2"),
        (([1, np.nan], 1), r"y\[1\] is nan"),
        (([1, 2], [1, 0]), r"v\[1\] is 0"),
        ((["a", "b"], 1), "must hold numbers"),
        (([1, 2], 1, "pair"), 'Did you mean "pairs"'),
    ],
)
def test_bad_input_to_the_path_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fused_path(*arguments)


@pytest.mark.parametrize("lam", [-1, np.nan, "1", [1, 2]])
def test_a_bad_lambda_is_refused(lam):
    with pytest.raises(InputError, match="zero or more"):
        fused_path(Y, V).at(lam)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("df", [None, 8])
def test_a_fused_fit_is_its_path_at_the_chosen_lambda(penalty, df):
    data = batch(Y / 3, V) if df is None else batch(Y / 3, V, df=df)
    dfs, keys = np.full((1, 6), df or np.inf), seeds(data, "bootstrap")
    best = best_lambdas(data.y, *in_one_piece(data.v, dfs), keys, 1000, penalty)[0]
    path = fused_path(Y / 3, V, penalty)
    for criterion, lam in zip(("plain", "weighted"), best, strict=True):
        found = estimates(f"fused-{penalty}", data, criterion=criterion)
        np.testing.assert_allclose(found["theta"].value[0], path.at(lam))
        assert found["clusters"].value[0] == len(set(found["theta"].value[0]))


@pytest.mark.parametrize("method", FUSED)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_fused_fits_are_equivariant(method, scale):
    usual = estimates(method, batch(Y, V, df=9))["theta"].value
    moved = estimates(method, batch((Y + 5) * scale, V * scale**2, df=9))["theta"].value
    np.testing.assert_allclose(moved, (usual + 5) * scale)


@pytest.mark.parametrize("method", [*FUSED, "empirical-bayes", "pooled"])
def test_hard_data_give_answers_that_ignore_the_batch(method):
    y = np.array([[1, 1, 1], [0, 1e9, 0], [0, 1, 3], [1e25, -1e25, 0], [0, 1e-30, 3e-30]])
    v = [[1, 2, 3], [1, 1, 1], [1e-14, 1e14, 1], [1e-50, 1e50, 1], [1e-60] * 3]
    data = batch(y, v, df=1)
    whole = outcome(method, data, draws=100)
    assert not whole.errors and not whole.warnings
    theta = whole.estimates["theta"].value
    assert (np.abs(theta.T - y.mean(axis=1)) <= np.ptp(y, axis=1) + 1e-15 * y.max(axis=1)).all()
    assert (estimates(method, take(data, slice(2, 3)), draws=100)["theta"].value == theta[2]).all()


def test_simple_estimates_match_their_closed_forms():
    w = 1 / V
    q = (w * (Y - np.average(Y, weights=w)) ** 2).sum()
    tau2 = (q - 5) / (w.sum() - (w**2).sum() / w.sum())
    mu = np.average(Y, weights=1 / (V + tau2))
    for method, options, twin in [
        ("unshrunk", {}, Y),
        ("pooled", {}, np.average(Y, weights=w)),
        ("pooled", {"weights": "equal"}, Y.mean()),
        ("pooled", {"weights": "dl"}, mu),
        ("empirical-bayes", {}, (Y / V + mu / tau2) / (1 / V + 1 / tau2)),
    ]:
        found = estimates(method, batch(Y, V), **options)["theta"].value[0]
        np.testing.assert_allclose(found, np.broadcast_to(twin, 6))


@pytest.mark.parametrize(("method", "option"), [("pooled", "weights"), ("fused-v", "criterion")])
def test_a_bad_option_is_refused(method, option):
    assert "must be one of" in outcome(method, batch(Y, V), **{option: "x"}).errors[0].message
