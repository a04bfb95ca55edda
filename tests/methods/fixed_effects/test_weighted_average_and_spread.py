import numpy as np
import pytest
from scipy import stats
from support import batch, estimates, outcome, sample
from variances import in_one_piece

from simstudy.core.data import seeds, take
from simstudy.kernels.resampling import resamples

Y = np.array([-3.1, -2.0, 0.5, -1.4, 4.0, -2.9])
V = np.array([0.2, 0.15, 0.4, 0.3, 3.0, 0.25])
SIZE = np.array([50.0, 60, 12, 80, 30, 24])
LEVELS = (0.8, 0.95)
TAILS = np.array([[0.1, 0.025], [0.9, 0.975]])
PWA = ["pwa", "pwa-lssa", "pwa-quasi-f"]
PWA += ["pwa-boot-normal", "pwa-boot-percentile", "pwa-boot-t", "pwa-boot-t-lssa"]
ZETA = ["zeta-normal", "zeta-ncx2", "zeta-boot-normal", "zeta-boot-percentile"]


def trials(y=Y, v=V, size=SIZE):
    return batch(y, v, size=size, df=np.subtract(size, 2))


def bounds(method, data, **options):
    (found,) = estimates(method, data, levels=LEVELS, **options).values()
    return np.array([found.lower[0], found.upper[0]])


def printed(y, v, kurtosis=3):
    """The average, the total information, Q and eq. 2.17, in the thesis's own terms."""
    information = (1 / v).sum(axis=-1)
    average = (y / v).sum(axis=-1) / information
    squares = (y - average[..., None]) ** 2
    eta, phi = SIZE / SIZE.sum(), 1 / (SIZE * v)
    mean_phi = (eta * phi).sum(axis=-1)
    inflation = 1 + (eta * squares * (kurtosis - 1) * phi**2).sum(axis=-1) / mean_phi
    return average, information, (squares / v).sum(axis=-1), inflation / (SIZE.sum() * mean_phi)


@pytest.mark.parametrize("kurtosis", [3, 2])
def test_normal_intervals_match_the_printed_formulas(kurtosis):
    average, information, q, lssa = printed(Y, V, kurtosis)
    z = stats.norm.ppf(TAILS)
    np.testing.assert_allclose(bounds("pwa", trials()), average + z / np.sqrt(information))
    found = bounds("pwa-lssa", trials(), kurtosis=kurtosis)
    np.testing.assert_allclose(found, average + z * np.sqrt(lssa))
    zeta2 = (q - 5 + z * np.sqrt(4 * q + 10)) / information
    np.testing.assert_allclose(bounds("zeta-normal", trials()), zeta2)


@pytest.mark.parametrize("y", [Y, Y / 10])
def test_quasi_f_matches_eqs_2_20_and_2_22(y):
    average, _, q, lssa = printed(y, V)
    centrality = max(0, q - 5)
    alpha, nu = 1 + centrality / (5 + centrality), 5 + centrality**2 / (5 + 2 * centrality)
    t = np.sqrt(alpha * nu * (bounds("pwa-quasi-f", trials(y)) - average) ** 2 / (lssa * q))
    np.testing.assert_allclose(t, np.abs(stats.t.ppf(TAILS, nu)))


def test_bootstrap_intervals_match_their_plain_twins():
    data = trials()
    ((ys, ws),) = resamples(Y, *in_one_piece(V, SIZE - 2), seeds(data, "bootstrap")[0], 1000)
    average, information, q, lssa = printed(Y, V)
    averages, informations, qs, lssas = printed(ys, 1 / ws)
    t, t_lssa = (averages - average) * np.sqrt([informations, 1 / lssas])
    z, zetas = stats.norm.ppf(TAILS), (qs - 5) / informations
    twins = {
        "pwa-boot-normal": average + z * averages.std(ddof=1),
        "pwa-boot-percentile": np.quantile(averages, TAILS),
        "pwa-boot-t": average - np.quantile(t, 1 - TAILS) / np.sqrt(information),
        "pwa-boot-t-lssa": average - np.quantile(t_lssa, 1 - TAILS) * np.sqrt(lssa),
        "zeta-boot-normal": np.maximum(0, (q - 5) / information + z * zetas.std(ddof=1)),
        "zeta-boot-percentile": np.quantile(zetas, TAILS),
    }
    for method, twin in twins.items():
        np.testing.assert_allclose(bounds(method, data), twin, err_msg=method)


@pytest.mark.parametrize(("scale", "tolerance"), [(1, 1e-7), (100, 1e-7), (200, 1e-6)])
def test_noncentral_bounds_solve_eq_2_10(scale, tolerance):
    _, information, q, _ = printed(Y * scale, V)
    found = stats.ncx2.sf(q, 5, information * bounds("zeta-ncx2", trials(Y * scale)))
    np.testing.assert_allclose(found, TAILS, atol=tolerance)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_noncentral_interval_is_exact_for_known_variances(spread):
    n, theta = 8000, spread * Y[:3]
    zeta2 = np.cov(theta, aweights=1 / V[:3], ddof=0)
    y = np.random.default_rng(1).normal(theta, np.sqrt(V[:3]), (n, 3))
    found = estimates("zeta-ncx2", batch(y, V[:3]), levels=(0.8,))["zeta2"]
    covered = (found.lower <= zeta2) & (zeta2 <= found.upper) & ~found.empty
    assert abs(covered.mean() - 0.8) < 3.5 * np.sqrt(0.16 / n)


def test_naive_coverage_reaches_its_analytic_limit_and_the_others_their_level():
    n = 2000
    data = sample("fixed-effects", n, k=15, size=1000, zeta2=2).data
    limit = 2 * stats.norm.cdf(stats.norm.ppf(0.975) / np.sqrt(2)) - 1
    for method in PWA:
        found, wanted = estimates(method, data)["beta_f"], limit if method == "pwa" else 0.95
        coverage = ((found.lower <= 0) & (found.upper >= 0)).mean()
        assert abs(coverage - wanted) < 3.5 * np.sqrt(wanted * (1 - wanted) / n), method


@pytest.mark.parametrize("method", PWA + ZETA)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_equivariance(method, scale):
    moved = bounds(method, trials((Y + 5) * scale, V * scale**2))
    usual = bounds(method, trials())
    np.testing.assert_allclose(moved, (usual + 5) * scale if method in PWA else usual * scale**2)


@pytest.mark.parametrize("method", PWA + ZETA)
def test_hard_data_give_answers_that_ignore_the_batch(method):
    y = [[1, 1], [0, 1e9], [0, 1], [1e25, -1e25], [0, 1e-30]]
    v = [[1, 2], [1, 1], [1e-14, 1e14], [1e-50, 1e50], [1e-60, 1e-60]]
    data = trials(y, v, [3, 9])
    whole = outcome(method, data)
    assert not whole.errors and not whole.warnings
    ((name, part),) = estimates(method, take(data, slice(2, 3))).items()
    assert part.upper[0] == whole.estimates[name].upper[2]


def test_a_bad_kurtosis_is_refused():
    assert "at least 1" in outcome("pwa-lssa", trials(), kurtosis=0).errors[0].message
