import json
from fractions import Fraction

import numpy as np
import pytest
from support import FIXTURES, batch, estimates, outcome

from simstudy.core.data import take
from simstudy.methods.fitting import fixed_effect_fit, residual_shares, trace_of_square

METAFOR = json.loads((FIXTURES / "moments_and_intervals.json").read_text())["cases"]
SCALE_FREE = ["fe", "hs", "dl2", "sj-iter", "gmm", "hm", "amm", "reml-approx"]


def tau2(method, data, **options):
    return estimates(method, data, **options)["tau2"].value


def random_data(n=30, k=8, moderators=1, **others):
    rng = np.random.default_rng(1)
    v = rng.uniform(0.02, 1, (n, k))
    x = rng.normal(size=(k, moderators)) if moderators else None
    return batch(rng.normal(0, np.sqrt(v + 0.3)), v, x, **others)


def projection(x, weights):
    w = np.diag(weights)
    return w - w @ x @ np.linalg.inv(x.T @ w @ x) @ x.T @ w


def plain_moments(one, weights):
    p = projection(one.x, weights)
    return max(0, (one.y @ p @ one.y - np.diag(p) @ one.v) / np.trace(p))


@pytest.mark.parametrize("case", METAFOR.values(), ids=METAFOR)
def test_estimates_agree_with_metafor(case):
    data = batch(case["y"], case["v"], case["moderators"])
    for method, value in case["tau2"].items():
        assert tau2(method, data) == pytest.approx(value, rel=1e-8), method


def test_general_moments_contain_hedges_and_dersimonian_laird():
    data = random_data()
    np.testing.assert_allclose(tau2("gmm", data, weights="equal"), tau2("he", data))
    np.testing.assert_allclose(tau2("gmm", data, weights="inverse-variance"), tau2("dl", data))


def test_given_weights_agree_with_the_matrix_formula():
    size = [10, 20, 30, 40, 50, 60, 70, 500]
    data = random_data(size=size)
    plain = [plain_moments(take(data, r), size) for r in range(30)]
    np.testing.assert_allclose(tau2("gmm", data, weights="size"), plain)
    np.testing.assert_allclose(tau2("gmm", data, weights=size), plain)


@pytest.mark.parametrize(
    "weights", ["sizes", "size", 1, [1, 2], [1] * 7 + [0], [1] * 7 + ["1"], [True] * 8]
)
def test_bad_weights_are_refused(weights):
    errors = outcome("gmm", random_data(), weights=weights).errors
    assert len(errors) == 30
    assert errors[0].message.startswith("weights")


def test_hartung_makambi_has_its_closed_form_and_ignores_the_scale_of_weights():
    data = random_data(moderators=0)
    w = 1 / data.v
    q = (w * data.y**2).sum(1) - (w * data.y).sum(1) ** 2 / w.sum(1)
    c = w.sum(1) - (w**2).sum(1) / w.sum(1)
    np.testing.assert_allclose(tau2("hm", data), q**2 / (c * (2 * (8 - 1) + q)))
    np.testing.assert_allclose(tau2("hm", data, weights=[9] * 8), tau2("hm", data, weights="equal"))


def test_approximate_moments_follow_ordinary_least_squares():
    data = random_data()
    squares = np.linalg.lstsq(data.x[0], data.y.T)[1]
    np.testing.assert_allclose(tau2("amm", data), np.maximum(0, squares / 6 - data.v.mean(1)))


def test_approximate_reml_solves_the_printed_equation():
    data = random_data()
    found = tau2("reml-approx", data)
    assert 0 < np.count_nonzero(found) < 30
    for r, value in enumerate(found):
        one, w = take(data, r), 1 / (data.v[r] + value)
        residuals = projection(one.x, w) @ one.y / w
        side = w**2 @ (8 / 6 * residuals**2 - one.v) / (w**2).sum()
        assert value == pytest.approx(max(0, side), rel=1e-8)


def test_sidik_jonkman_steps_tend_to_the_iterated_estimate():
    data = random_data(n=6)
    for r, limit in enumerate(tau2("sj-iter", data)):
        one, value = take(data, r), data.y[r].var()
        for _ in range(1000):
            value *= one.y @ projection(one.x, 1 / (one.v + value)) @ one.y / 6
        assert value == pytest.approx(limit, abs=1e-7)


def test_iterated_dersimonian_laird_tends_to_mandel_paule():
    data = random_data()
    np.testing.assert_allclose(tau2("dl-iter", data), tau2("mp", data), atol=1e-8)


def test_iterated_dersimonian_laird_fails_where_it_cycles():
    data = batch([[0.2, -0.4, 0.3, -0.3], [0, 1, 2, 3]], [0.01, 0.64, 0.51, 0.07])
    steps = [0.0]
    for _ in range(500):
        steps.append(plain_moments(take(data, 0), 1 / (data.v[0] + steps[-1])))
    assert steps[-1] == pytest.approx(steps[-3]) != steps[-2]
    found = outcome("dl-iter", data)
    assert list(found.errors) == [0]
    assert not found.warnings


@pytest.mark.parametrize("method", SCALE_FREE)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_estimates_are_equivariant(method, scale):
    data = random_data()
    scaled = batch((data.y + 3) * scale, data.v * scale**2, data.x[0, :, 1])
    np.testing.assert_allclose(tau2(method, scaled) / scale**2, tau2(method, data), rtol=1e-7)


@pytest.mark.parametrize("method", [*SCALE_FREE, "dl-iter", "heine"])
def test_ties_give_zero(method):
    found = outcome(method, batch([2, 2, 2], [1, 2, 3], size=10))
    assert not found.errors and not found.warnings
    assert found.estimates["tau2"].value == pytest.approx(0, abs=1e-25)


@pytest.mark.parametrize("method", ["dl2", "dl-iter", "gmm"])
def test_two_trials_have_one_moment_estimate_however_unequal_they_are(method):
    assert tau2(method, batch([0, 3], [1e-18, 1])) == pytest.approx((9 - 1) / 2)


@pytest.mark.parametrize("v", [[1, 2, 3, 4, 5], [1e-14, 1, 2, 3, 4], [1, 1e-13, 2, 1e-11, 3]])
def test_projection_agrees_with_rational_arithmetic(v):
    years = [1990, 1991, 1995, 2001, 2010]
    x = np.array([[Fraction(1), Fraction(year)] for year in years])
    w = np.diag([1 / Fraction(value) for value in v])
    (a, b), (_, d) = x.T @ w @ x
    exact = w - w @ x @ (np.array([[d, -b], [-b, a]]) / (a * d - b * b)) @ x.T @ w
    data = batch(np.zeros(5), v, years)
    fit = fixed_effect_fit(data)
    diagonal = residual_shares(data, fit) * fit.weights
    np.testing.assert_allclose(diagonal[0], np.diag(exact).astype(float), rtol=1e-9)
    assert trace_of_square(data, fit) == pytest.approx(float((exact**2).sum()), rel=1e-9)
