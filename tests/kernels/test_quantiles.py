import numpy as np
import pytest

from simstudy.kernels.vector.quantiles import quantiles

SHAPES = {
    "normal": lambda z: z,
    "far from zero": lambda z: 1e9 + 1e-6 * z,
    "tiny": lambda z: 1e-310 * z,
    "heavy tails": lambda z: 1 / z**3,
    "an atom": lambda z: np.maximum(z, 0.5),
    "ties": np.round,
    "constant": np.zeros_like,
    "ascending": np.sort,
    "a clump and an outlier": lambda z: np.where(z > 1, 1e300 * z, 1 + 1e-9 * z),
    "two clumps": lambda z: z + 1e6 * np.sign(z),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("length", [1, 2, 17, 18, 101, 1000, 5003])
def test_quantiles_equal_numpys(shape, length):
    rng = np.random.default_rng(length)
    values = SHAPES[shape](rng.normal(size=(4, 5, length)))
    probabilities = np.array([0.5, 0, 1, 0.025, 0.975, 0.025, *rng.random(30)])
    expected, low, high = (
        np.moveaxis(np.quantile(values, probabilities, axis=-1, method=method), 0, -1)
        for method in ("linear", "lower", "higher")
    )
    padded = np.concatenate([values, np.full((4, 5, 3), np.nan)], axis=-1)
    found = quantiles(padded, probabilities, length)
    assert (abs(found - expected) <= 4 * np.spacing(np.maximum(abs(low), abs(high)))).all()


@pytest.mark.parametrize("place", [0, 4, 17, 99])
def test_nan_spoils_its_row_alone_and_infinity_is_a_number(place):
    values = np.tile(np.arange(101.0), (3, 1))
    values[:2, place] = np.nan, np.inf
    found = quantiles(values, np.array([0.5]))[:, 0]
    np.testing.assert_array_equal(found, [np.nan, 50 + (place < 50), 50])


def test_a_row_that_begins_with_infinities_has_its_quantiles():
    values = np.concatenate([np.full(20, np.inf), np.arange(81.0)])
    assert quantiles(values, np.array([0.1, 0.5])).tolist() == [10, 50]
