import hashlib

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from simstudy.design.hypercube import maximin_hypercube, starting_hypercube


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("axes", "least"), [(8, 0.68), (14, 1.12)])
def test_150_points_lie_far_apart(axes, least, seed):
    assert pdist(maximin_hypercube(150, axes, np.random.default_rng(seed))).min() >= least


@pytest.mark.parametrize(("points", "axes"), [(1, 3), (2, 1), (3, 2), (10, 1), (40, 6), (5, 60)])
def test_every_slice_of_every_axis_has_one_point(points, axes):
    cube = maximin_hypercube(points, axes, np.random.default_rng(points))
    slices = np.sort(np.floor(cube * points), axis=0)
    assert (slices == np.arange(points)[:, None]).all()


@pytest.mark.parametrize(
    ("points", "axes", "digest"),
    [
        (1, 3, "f0589e33"),
        (2, 1, "e546987b"),
        (10, 6, "891a36cd"),
        (150, 14, "91ba4dcb"),
        (2001, 2, "0fb390de"),
        (3, 1000, "80ac9255"),
    ],
)
def test_the_start_is_the_one_that_stored_studies_have(points, axes, digest):
    """The digests are from commit d9cb875. They cover where the generator is left, too."""
    rng = np.random.default_rng(1)
    numbers = np.append(starting_hypercube(points, axes, rng), rng.random())
    assert hashlib.sha256(numbers.round(12).tobytes()).hexdigest()[:8] == digest
