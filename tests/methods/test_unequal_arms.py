"""The methods that read sizes, degrees of freedom or arms, where the arms are unlike."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import batch, estimates, sample

from simstudy.core.data import Arms, seeds
from simstudy.core.effect_sizes import effect_sizes
from simstudy.kernels.fusion import best_lambdas, paths
from simstudy.kernels.resampling import resamples

DIFFERENCES = np.array([-2.0, -1, 0, 1, 2])
SIZE_T, SIZE_C = np.array([200.0, 12, 40, 9, 70]), np.array([50.0, 90, 6, 9, 8])
SD_T, SD_C = np.array([1.0, 3, 0.5, 2, 1]), np.array([2.0, 1, 1.5, 0.7, 4])
LOPSIDED = {"k": 5, "size_t": [3000, 400, 2000, 4000, 300], "size_c": [300, 3000, 500, 400, 2500]}
LOPSIDED |= {"sd_t": [1, 3, 1, 0.5, 2], "sd_c": [3, 1, 2, 2, 1]}


def trials(size_t=SIZE_T, size_c=SIZE_C, sd_t=SD_T, sd_c=SD_C, measure="md", **options):
    given = {"size_t": size_t, "size_c": size_c, "sd_t": sd_t, "sd_c": sd_c}
    arms = Arms(mean_t=10 + DIFFERENCES[None], mean_c=10, **given)
    data = effect_sizes(arms, measure, **options)
    return batch(data.y, data.v, size=data.size, df=data.df, arms=data.arms, measure=measure)


def eq_2_17(y, v, size, f):
    eta, phi = size / size.sum(), 1 / (size * v)
    mean_phi = (eta * phi).sum(axis=-1)
    squares = (y - ((y * eta * phi).sum(axis=-1) / mean_phi)[..., None]) ** 2
    return np.sqrt((1 + (eta * squares * f).sum(axis=-1) / mean_phi) / (size.sum() * mean_phi))


def eq_a_18(var_t, var_c):
    t, c = SIZE_T / (SIZE_T + SIZE_C), SIZE_C / (SIZE_T + SIZE_C)
    return 2 * (var_t**2 / t**3 + var_c**2 / c**3) / (var_t / t + var_c / c) ** 4


def lssa_se(data):
    return estimates("pwa-lssa", data)["beta_f"].se[0]


def assert_covers(method, found, estimand, truth=0.0, level=0.95, **keywords):
    e = estimates(method, found, levels=(level,), **keywords)[estimand]
    covered = (e.lower <= truth) & (truth <= e.upper) & (True if e.empty is None else ~e.empty)
    assert abs(covered.mean() - level) < 3.5 * np.sqrt(level * (1 - level) / len(covered)), method


def test_equal_sds_in_unequal_arms_are_not_taken_for_a_pooled_variance():
    assert lssa_se(trials(200, 50, 1, 1)) == pytest.approx(0.1241, abs=5e-5)
    assert lssa_se(trials(200, 50, 1, 1, variance="pooled")) == pytest.approx(0.0906, abs=5e-5)


@pytest.mark.parametrize("measure", ["md", "rom"])
def test_standard_errors_follow_eq_a_18_or_if_pooled_eq_a_12(measure):
    data, size = trials(measure=measure), SIZE_T + SIZE_C
    unit_t, unit_c = (10 + DIFFERENCES, 10) if measure == "rom" else (1, 1)
    f = eq_a_18((SD_T / unit_t) ** 2, (SD_C / unit_c) ** 2)
    assert lssa_se(data) == pytest.approx(eq_2_17(data.y, data.v, size, f)[0])
    data = trials(measure=measure, variance="pooled")
    assert lssa_se(data) == pytest.approx(
        eq_2_17(data.y, data.v, size, 2 / (size * data.v) ** 2)[0]
    )


def test_satterthwaites_df_stand_in_for_arms_that_are_not_given():
    data = trials(200, 50, 1, 1)
    assert lssa_se(replace(data, arms=None)) == pytest.approx(lssa_se(data), rel=0.005)


def test_matched_pairs_follow_the_delta_method_of_eqs_a_19_to_a_21():
    x, y, rho, pairs = 1.5, 0.7, 0.6, SIZE_T
    xy, with_x, with_y = 2 * (rho * x * y) ** 2, 2 * rho * x**3 * y, 2 * rho * x * y**3
    a_19 = [[2 * x**4, xy, with_x], [xy, 2 * y**4, with_y], [with_x, with_y, (x * y) ** 2 + xy / 2]]
    spread = x**2 + y**2 - 2 * rho * x * y
    gradient = np.array([1, 1, -2]) / (2 * spread**2)
    f = 2 * gradient @ a_19 @ gradient  # for the root of 2 pairs, the number of responses
    data = batch(DIFFERENCES, spread / pairs, size=pairs, df=pairs - 1)
    assert lssa_se(data) == pytest.approx(eq_2_17(DIFFERENCES, spread / pairs, 2 * pairs, f))


def test_the_bootstraps_draw_each_arms_variance_apart():
    data, draws, rng = trials(), 40_000, np.random.default_rng(0)
    var_t, var_c = (
        sd**2 * rng.chisquare(size - 1, (draws, 5)) / (size - 1)
        for sd, size in ((SD_T, SIZE_T), (SD_C, SIZE_C))
    )
    ys, vs = rng.normal(DIFFERENCES, np.sqrt(data.v), (draws, 5)), var_t / SIZE_T + var_c / SIZE_C
    parts = np.column_stack([SD_T**2 / SIZE_T, SD_C**2 / SIZE_C])
    df, key = np.column_stack([SIZE_T, SIZE_C]) - 1, seeds(data, "bootstrap")
    ws = np.concatenate([w for _, w in resamples(DIFFERENCES, parts, df, key[0], draws)])
    assert stats.ks_2samp(1 / ws, vs).pvalue.min() > 1e-3

    found = estimates("pwa-boot-t-lssa", data, levels=(0.8,), draws=draws)["beta_f"]
    shifts = np.average(ys, weights=1 / vs, axis=1) - found.value
    t = shifts / eq_2_17(ys, vs, SIZE_T + SIZE_C, eq_a_18(var_t, var_c))
    for bound, share in ((found.lower, 0.9), (found.upper, 0.1)):
        below = (t < (found.value - bound[0]) / found.se).mean()
        assert abs(below - share) < 3.5 * np.sqrt(2 * 0.09 / draws)

    lam = best_lambdas(data.y, parts[None], df[None], key, 1000, "vw")[:, 0]
    fused = estimates("fused-vw", data)["theta"].value
    np.testing.assert_allclose(fused, paths(data.y, data.v, "vw").at(lam))


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("fixed-effects-two-arm", LOPSIDED),
        ("matched-pairs", {"k": 5, "size": [300, 900, 400, 600, 2000], "correlation": 0.8}),
    ],
)
def test_intervals_for_fixed_effects_cover_in_large_trials(model, parameters):
    found = sample(model, 1500, zeta2=9, **parameters)
    ends = ("lssa", "quasi-f", "boot-normal", "boot-percentile", "boot-t", "boot-t-lssa")
    for end in ends:
        assert_covers(f"pwa-{end}", found.data, "beta_f", draws=500)
    for method in ("zeta-boot-normal", "zeta-boot-percentile"):
        assert_covers(method, found.data, "zeta2", 9, draws=500)


def test_intervals_and_tests_for_a_common_effect_hold_their_level_in_large_trials():
    data = sample("two-arm-normal", 600, beta=[0], tau2=0, **LOPSIDED).data
    methods = """fe+hgc gd-sinha gd-meier cohen-sackrowitz tippett fairweather fisher
        jordan-krishnamoorthy inverse-normal inverse-normal-n inverse-chisq inverse-chisq-n gci-kl
        gci-ll gci-t"""
    for method in methods.split():
        assert_covers(method, data, "beta0", level=0.7, draws=300)
    inside = estimates("stouffer", data, levels=(0.7,))["beta"].contains(np.zeros((600, 1)))
    assert abs(inside.mean() - 0.7) < 3.5 * np.sqrt(0.21 / 600)
    for method in ("cochran-adj", "welch", "welch-adj", "welch-phi"):
        p = estimates(method, data)["homogeneity"].p_value
        assert stats.kstest(p, "uniform").pvalue > 1e-3, method


def test_random_effects_intervals_hold_their_level_in_large_trials():
    data = sample("two-arm-normal", 600, beta=[0], tau2=0.5, **LOPSIDED).data
    for method in ("gen-l-adj", "gen-r-adj", "gen-t-adj", "weights-size"):
        assert_covers(method, data, "beta0", level=0.7, draws=300)
    assert_covers("gen-adj", data, "tau2", 0.5, level=0.7, draws=300)
