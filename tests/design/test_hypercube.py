import numpy as np
import pytest
from pyDOE3 import lhs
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


@pytest.mark.parametrize(("points", "axes"), [(1, 3), (2, 1), (10, 6), (150, 14), (2001, 2)])
def test_the_start_is_pydoes_design_and_leaves_the_generator_where_pydoe_does(points, axes):
    for seed in range(5):
        ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
        criterion = "maximin" if 1 < points <= 2000 else None
        expected = lhs(axes, samples=points, criterion=criterion, seed=theirs)
        np.testing.assert_array_equal(starting_hypercube(points, axes, ours), expected)
        assert ours.random() == theirs.random()
