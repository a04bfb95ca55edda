import numpy as np
import pytest
from scipy import stats
from support import batch, estimates, outcome

Y = np.array([0.3, -1.2, 2.1, 0.8, -0.4])
V = np.array([0.1, 0.9, 0.3, 2.0, 0.05])
SIZE = np.array([10.0, 25, 60, 12, 40])


@pytest.mark.parametrize(("method", "k"), [("weights-equal", 2), ("weights-size", 5)])
def test_equal_trials_give_the_one_sample_t_interval(method, k):
    found = estimates(method, batch(Y[:k], 0.2, size=30))["beta0"]
    interval = stats.ttest_1samp(Y[:k], 0).confidence_interval()
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], interval)


def test_size_weights_agree_with_the_moments_of_the_quadratic_form():
    data, b2 = batch(Y, V, size=SIZE), SIZE / SIZE.sum()
    d = b2 / (1 - 2 * b2) / (1 + (b2**2 / (1 - 2 * b2)).sum())
    centring = np.eye(5) - b2
    form = centring.T @ np.diag(d * b2) @ centring
    np.testing.assert_allclose(np.diag(form), b2**2)  # unbiased, whatever the variances
    product = form * (V + estimates("dl", data)["tau2"].value)
    found = estimates("weights-size", data)["beta0"]
    assert found.value == pytest.approx(b2 @ Y)
    assert found.se**2 == pytest.approx(Y @ form @ Y)
    assert found.df == pytest.approx(np.trace(product) ** 2 / np.trace(product @ product))


@pytest.mark.parametrize("size", [SIZE, np.array([10.0, 25, 87, 12, 40])], ids=["below", "half"])
def test_heine_follows_the_printed_products(size):
    total = size.sum()
    products = np.array([np.prod(np.delete(total - 2 * size, i)) for i in range(5)])
    numerator = total**2 * (size**2 * products) @ (Y - size @ Y / total) ** 2
    denominator = (size @ size + 1) * (size * (total - size)) @ products
    found = estimates("heine", batch(Y, V, size=size))["tau2"]
    assert found.value == pytest.approx(numerator / denominator)


@pytest.mark.parametrize("method", ["heine", "weights-size"])
def test_a_trial_above_half_the_total_fails_its_replicate_alone(method):
    found = outcome(method, batch([Y, Y], V, size=[SIZE, [10, 25, 88, 12, 40]]))
    assert list(found.errors) == [1]
    assert not found.warnings


def test_given_weights_follow_eq_3_49_on_any_scale():
    weights = [3, 1, 4, 1.5, 2]
    b2 = np.array(weights) / sum(weights)
    u2 = b2 * (Y - b2 @ Y) ** 2
    found = estimates("weights-fixed", batch(Y, V), weights=weights)["beta0"]
    assert found.value == pytest.approx(b2 @ Y)
    assert found.se**2 == pytest.approx((b2 / (1 - 2 * b2)) @ u2 / (1 + sum(b2**2 / (1 - 2 * b2))))
    by_size = estimates("weights-size", batch(Y, V, size=100 * b2))["beta0"]
    np.testing.assert_allclose([found.lower, found.upper], [by_size.lower, by_size.upper])


@pytest.mark.parametrize(
    ("weights", "says"),
    [([1, 1, 1, 1, 5], "more than half"), ([1, 2], "k = 5"), ([1, 1, 1, 1, -1], "positive")],
)
def test_unusable_weights_are_refused(weights, says):
    assert says in outcome("weights-fixed", batch(Y, V), weights=weights).errors[0].message
