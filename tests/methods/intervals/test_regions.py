import numpy as np
import pytest
from scipy import stats
from support import batch, estimates, outcome, sample

from simstudy.core.data import take

NAMES = ["dl+ellipsoid", "dl+ellipsoid-full", "gen-ellipsoid", "gen-bonferroni"]
Y = np.array([0.3, -1.2, 2.1, 0.8, -0.4, 1.7, 0.9, 2.6, 1.1])
V = np.array([0.1, 0.9, 0.3, 2.0, 0.05, 0.4, 0.2, 1.1, 0.6])
X = np.arange(9.0)


def assert_share(flags, expected):
    assert abs(flags.mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / flags.size)


@pytest.mark.parametrize("name", ["fe+ellipsoid", "fe+ellipsoid-full"])
def test_coverage_is_exact_when_tau2_is_known(name):
    drawn = sample("canonical", 20_000, k=9, moderators="index", beta=[1, 2], tau2=0, delta=[*V])
    found = estimates(name, drawn.data, levels=(0.8,))["beta"]
    assert_share(found.contains(drawn.truth["beta"]), 0.8)
    if name.endswith("full"):  # Möbius 2014, eq. 5.31
        assert_share(found.empty, stats.chi2.sf(stats.chi2.ppf(0.8, 9), 7))
        assert not found.volume[found.empty].any()


@pytest.mark.parametrize("name", NAMES)
def test_volume_is_the_measure_of_what_the_region_contains(name):
    data = batch(Y, V, np.column_stack([X - 4, np.cos(X)]))
    found = estimates(name, data, levels=(0.9,))["beta"]
    centre = np.array([e.value.item() for e in estimates("dl+wald", data).values()])
    half = np.array([2.5, 1, 3.5])
    points = centre + half * np.random.default_rng(1).uniform(-1, 1, (10_000, 3))
    inside = np.array([found.contains(point[None]).item() for point in points])
    assert (abs(points[inside] - centre) < 0.95 * half).all()
    assert_share(inside, found.volume.item() / np.prod(2 * half))


def test_ellipsoid_without_moderators_is_the_wald_interval():
    data = batch(Y, V)
    wald = estimates("reml+wald", data)["beta0"]
    assert estimates("reml+ellipsoid", data)["beta"].volume == pytest.approx(
        wald.upper - wald.lower
    )


def test_generalised_ellipsoid_of_exact_trials_is_the_f_ellipsoid():
    data = batch(np.tile(Y, (40, 1)), 1e-12, X)
    volume = estimates("gen-ellipsoid", data, draws=20_000)["beta"].volume.ravel()
    variance = np.polyfit(X, Y, 1, full=True)[1].item() / 7
    root_det = np.sqrt(np.linalg.det(data.x[0].T @ data.x[0]))
    exact = np.pi * 2 * stats.f.ppf(0.95, 2, 7) * variance / root_det
    assert abs(volume.mean() - exact) < 4 * stats.sem(volume)


def test_bonferroni_box_is_made_of_the_margins_of_r():
    data = batch([Y, -Y], V, X)
    box = estimates("gen-bonferroni", data, levels=(0.9,))["beta"]
    margins = estimates("gen-r", data, levels=(0.95,)).values()
    np.testing.assert_allclose(box.volume, np.prod([e.upper - e.lower for e in margins], axis=0))
    corner = np.hstack([e.upper for e in margins])
    assert box.contains(corner - 1e-9).all()
    assert not box.contains(corner + np.array([-1e-9, 1e-9])).any()


@pytest.mark.parametrize("name", NAMES[:3])
def test_ellipsoids_keep_their_volume_when_years_are_not_centred(name):
    centred, raw = (batch(Y, V, np.column_stack([x, x**2])) for x in (X, X + 2000))
    volumes = [estimates(name, data)["beta"].volume for data in (centred, raw)]
    np.testing.assert_allclose(*volumes, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_regions_depend_on_neither_scale_nor_batch(name):
    data = batch([Y, Y[::-1]], V, X)
    volume = estimates(name, data)["beta"].volume
    assert estimates(name, take(data, slice(1, 2)))["beta"].volume == volume[1]
    for scale in (1e-8, 1e8):
        scaled = estimates(name, batch(data.y * scale, V * scale**2, X))["beta"].volume
        np.testing.assert_allclose(scaled / scale**2, volume)


def test_too_few_draws_for_an_ellipsoid_are_refused():
    assert "4 draws" in outcome("gen-ellipsoid", batch(Y, V, X), draws=3).errors[0].message
