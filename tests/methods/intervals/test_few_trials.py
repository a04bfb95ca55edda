"""Intervals for few trials and the five papers' options, against plain twins."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import batch, estimates, sample

import simstudy
from simstudy.io.toml_text import study_text

SETS = {
    "two": ([0.3, -0.9], [0.04, 0.3]),
    "dominant": ([0.1, 1.2, -0.7, 0.9, 0.4], [1e-4, 0.3, 0.2, 0.5, 0.1]),
    "alike": ([0.21, 0.2, 0.19], [0.1, 0.2, 0.05]),
    "many": (np.sin(np.arange(60.0)), np.linspace(0.01, 0.2, 60)),
}
UNITS = [1, 1e6]


def triple(e, *at):
    return np.array([e.value[0][at], e.lower[0][at][0], e.upper[0][at][0]])


def posterior(y, v, x, prior, scale):
    """The density of tau, and the normal distributions given tau, from the joint covariance."""
    tau = np.exp(np.linspace(-14, 16, 3001))
    heights, given = [], []
    for t in tau:
        w = 1 / (v + t**2)
        cov = np.linalg.inv(x.T * w @ x)
        beta = cov @ (x.T * w) @ y
        log_prior = {
            "half-normal": -((t / scale) ** 2) / 2,
            "half-cauchy": -np.log1p((t / scale) ** 2),
            "jeffreys": np.log(((t * w) ** 2).sum()) / 2,
        }[prior]
        fit = np.log(w).sum() + np.log(np.linalg.det(cov)) - w @ (y - x @ beta) ** 2
        heights.append(log_prior + np.log(t) + fit / 2)
        precision, pull = 1 / v[1] + t**-2, t**-2 / (1 / v[1] + t**-2)
        theta = (1 - pull) * y[1] + pull * x[1] @ beta, 1 / precision + pull**2 * x[1] @ cov @ x[1]
        given.append([(beta[-1], cov[-1, -1]), (beta[0], cov[0, 0] + t**2), theta])
    return tau, special.softmax(heights), np.transpose(given, (1, 2, 0))


@pytest.mark.parametrize("prior", ["half-normal", "half-cauchy", "jeffreys"])
@pytest.mark.parametrize(("name", "slope"), [*((name, False) for name in SETS), ("dominant", True)])
def test_bayes_matches_dense_quadrature_in_any_units(name, slope, prior):
    y, v = map(np.array, SETS[name])
    moderator = np.arange(len(y)) ** 2 if slope else None
    tau, mass, given = posterior(y, v, batch(y, v, moderator).x[0], prior, 0.7)
    for unit in UNITS:
        found = estimates(
            "bayes", batch(y * unit, v * unit**2, moderator), prior=prior, scale=0.7 * unit
        )
        ours = [found["beta1" if slope else "beta0"], found.get("theta_new"), found["theta"]]
        for e, at, (means, variances) in zip(ours, [(), (), (1,)], given, strict=True):
            if e is not None:
                below = stats.norm.cdf(triple(e, *at)[:, None] / unit, means, variances**0.5) @ mass
                np.testing.assert_allclose(below, [0.5, 0.025, 0.975], atol=2e-5)
        below = np.interp(np.sqrt(triple(found["tau2"])) / unit, tau, mass.cumsum() - mass / 2)
        np.testing.assert_allclose(below, [0.5, 0.025, 0.975], atol=3e-4)


@pytest.mark.parametrize("name", ["dominant", "many"])
def test_the_shortest_interval_has_its_mass_and_equal_densities_at_its_ends(name):
    y, v = map(np.array, SETS[name])
    tau, mass, ((means, variances), *_) = posterior(y, v, np.ones((len(y), 1)), "half-normal", 0.5)
    found = estimates("bayes", batch(y, v), interval="shortest")
    normals = stats.norm(means, variances**0.5)
    ends = triple(found["beta0"])[1:, None]
    assert np.diff(normals.cdf(ends) @ mass) == pytest.approx(0.95, abs=2e-5)
    assert np.divide(*normals.pdf(ends) @ mass) == pytest.approx(1, abs=1e-3)
    low, high = np.sqrt(triple(found["tau2"])[1:])
    densities = np.interp([low, high], tau, mass / tau)
    assert (low == 0) == (name == "dominant")
    assert (
        densities[0] > densities[1]
        if low == 0
        else np.divide(*densities) == pytest.approx(1, abs=0.03)
    )


def test_a_prior_that_is_far_too_tight_is_still_integrated_and_fit_says_so():
    y, v = np.array([1.0, -2, 4]) * 1e6, np.array([1.0, 2, 3]) * 1e4
    peak = optimize.minimize_scalar(
        lambda t: t**2 / 0.5 + simstudy.weighted_fit(simstudy.Data(y, v), t**2).q / 2, (1e3, 2e3)
    )
    assert estimates("bayes", batch(y, v))["tau2"].value == pytest.approx(peak.x**2, 1e-4)
    with pytest.warns(UserWarning, match='default of its option "scale"'):
        simstudy.fit(y, v, methods="bayes")


@pytest.mark.filterwarnings("error")
def test_fit_has_no_doubt_about_the_default_prior_for_log_odds_ratios():
    assert "theta[2]" in set(simstudy.fit(*SETS["dominant"], methods="bayes")["estimand"])


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("name", SETS)
def test_kenward_roger_and_the_kh_prediction_follow_partlett_and_riley(name, unit):
    y, v = np.array(SETS[name][0]) * unit, np.array(SETS[name][1]) * unit**2
    data = batch(y, v)
    tau2 = estimates("reml", data)["tau2"].value[0]
    w1, w2, w3 = (((v + tau2) ** -j).sum() for j in (1, 2, 3))
    information = w2 / 2 - w3 / w1 + (w2 / w1) ** 2 / 2
    variance = (1 + 2 * (w3 / w1 - (w2 / w1) ** 2) / information) / w1
    found = estimates("reml+kenward-roger", data)["beta0"]
    wanted = [variance, 2 * information / (variance * w2) ** 2]
    np.testing.assert_allclose([found.se[0] ** 2, found.df[0]], wanted, 1e-7)
    if len(y) > 2:
        kh = estimates("reml+kh", data)["beta0"]
        wanted = stats.t.interval(0.95, len(y) - 2, kh.value[0], np.sqrt(tau2 + kh.se[0] ** 2))
        np.testing.assert_allclose(
            triple(estimates("reml+prediction-kh", data)["theta_new"])[1:], wanted
        )


def test_kenward_roger_with_a_moderator_follows_the_matrix_formulas():
    data = batch(*SETS["dominant"], [0, 1, 4, 2, 9])
    x, w = data.x[0], np.diag(1 / (data.v[0] + estimates("reml", data)["tau2"].value))
    phi, p, q = np.linalg.inv(x.T @ w @ x), -x.T @ w @ w @ x, x.T @ w @ w @ w @ x
    projection = w - w @ x @ phi @ x.T @ w
    adjusted = phi + 2 * phi @ (q - p @ phi @ p) @ phi / (np.trace(projection @ projection) / 2)
    assert estimates("reml+kenward-roger", data)["beta1"].se == pytest.approx(adjusted[1, 1] ** 0.5)


@pytest.mark.parametrize("estimator", ["fe", "reml"])
@pytest.mark.parametrize("name", [*SETS, "apart", "400"])
def test_edgington_inverts_the_sum_of_p_values(name, estimator):
    others = {"apart": ([0.0, 9.0], [1.0, 0.25]), "400": (np.cos(np.arange(400)), np.ones(400))}
    y, v = (np.array(own) for own in (SETS | others)[name])
    data = batch(y * 1e6, v * 1e12)
    sd = np.sqrt(v + estimates(estimator, data)["tau2"].value / 1e12)
    found = estimates(f"{estimator}+edgington", data)["beta0"]
    sums = stats.norm.cdf(np.append(triple(found), 0)[:, None] / 1e6, y, sd).sum(axis=1)
    below = stats.irwinhall(len(y)).cdf(sums)
    np.testing.assert_allclose(below[:3], [0.5, 0.025, 0.975], atol=1e-6)
    assert found.p_value[0] == pytest.approx(2 * min(below[3], 1 - below[3]), abs=2e-6)
    if (name, estimator) == ("apart", "fe"):
        assert found.value[0] == pytest.approx(6e6, 1e-4)  # where the two tails are equal


def test_the_bootstrap_prediction_matches_an_inversion_of_the_distribution_of_q():
    y, v = (np.array(own) for own in SETS["dominant"])
    w, rng = 1 / v, np.random.default_rng(1)
    form, taus = np.diag(w) - np.outer(w, w) / w.sum(), np.append(0, np.logspace(-3, 3, 150))
    squares = rng.chisquare(1, (20_000, 5))
    roots = [np.linalg.eigvalsh(np.outer(*[np.sqrt(v + t)] * 2) * form) for t in taus]
    confidence = [np.mean(squares @ own > y @ form @ y) for own in roots]
    tau2 = np.interp(rng.random(100_000), confidence, taus)
    weights = 1 / (v + tau2[:, None])
    mean = weights @ y / weights.sum(axis=1)
    se = np.sqrt((weights * (y - mean[:, None]) ** 2).sum(axis=1) / weights.sum(axis=1) / 4)
    effects = rng.normal(mean, np.sqrt(tau2)) - rng.standard_t(4, len(se)) * se
    found = estimates("prediction-bootstrap", batch(y * 1e6, v * 1e12), draws=100_000)["theta_new"]
    below = np.mean(effects < triple(found)[1:, None] / 1e6, axis=1)
    np.testing.assert_allclose(below, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 2 / 100_000))


def statistic(y, v, mean, tau2):
    """Michael et al.'s, for rows of y."""
    fit = simstudy.weighted_fit(
        simstudy.Data(y, v), simstudy.apply("dl", simstudy.Data(y, v))["tau2"].value
    )
    at_truth = stats.norm.logpdf(y, mean, np.sqrt(v + tau2)).sum(axis=1)
    at_fit = stats.norm.logpdf(y, fit.beta, fit.weights**-0.5).sum(axis=1)
    return ((fit.beta[:, 0] - mean) / fit.se[:, 0]) ** 2 + 1.2 * (at_fit - at_truth)


@pytest.mark.parametrize("name", ["two", "dominant", "alike"])
def test_at_the_ends_of_the_exact_interval_the_highest_p_value_is_just_below_alpha(name):
    y, v = (np.array(own) for own in SETS[name])
    z = np.random.default_rng(2).standard_normal((20_000, len(y)))
    ends = triple(estimates("exact", batch(y * 1e6, v * 1e12))["beta0"])[1:] / 1e6
    p = np.empty((30, 2))
    for i, tau2 in enumerate(np.logspace(-3, 3, 30)):
        null = statistic(z * np.sqrt(v + tau2), v, 0, tau2)
        p[i] = [np.mean(null > statistic(y[None], v, end, tau2)) for end in ends]
    se = np.sqrt(0.05 * 0.95 * (1 / 20_000 + 1 / 8192))
    assert (p.max(axis=0) < 0.05 + 2 * se).all() and (p.max(axis=0) > 0.046 - 3 * se).all()


@pytest.mark.parametrize("method", ["gen", "gen-l", "gen-r"])
def test_the_point_of_a_generalised_method_is_that_of_the_public_pivots(method):
    data = simstudy.Data(*map(np.array, SETS["many"]))
    found = simstudy.pivots(data, 20_000)
    name, draws = (
        ("tau2", found.T) if method == "gen" else ("beta0", getattr(found, method[-1].upper())[0])
    )
    value = {
        point: simstudy.apply(method, data, draws=20_000, options={"point": point})[name].value
        for point in ("median", "mean", "mode")
    }
    assert [value["median"], value["mean"]] == pytest.approx([np.median(draws), draws.mean()])
    grid = np.quantile(draws, np.linspace(0.1, 0.9, 81))
    assert value["mode"] == pytest.approx(
        grid[stats.gaussian_kde(draws)(grid).argmax()], abs=draws.std() / 2
    )
    exact = simstudy.apply("gen-exact", data, options={"point": "mean"})[name].value
    assert exact == pytest.approx(draws.mean(), abs=4 * draws.std() / np.sqrt(20_000))


def test_the_starts_of_sj_and_the_second_step_from_he():
    data = batch(*SETS["dominant"], [0, 1, 4, 2, 9])
    y, v, x, he = data.y[0], data.v[0], data.x[0], estimates("he", data)["tau2"].value[0]

    def form(tau2):
        w = np.diag(1 / (v + tau2))
        return w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)

    for start, first in ("he", he), ("residuals", np.linalg.lstsq(x, y)[1][0] / 5):
        wanted = first * y @ form(first) @ y / 3
        assert he > 0 and estimates("sj", data, start=start)["tau2"].value == pytest.approx(wanted)
    wanted = (y @ form(he) @ y - np.diag(form(he)) @ v) / np.trace(form(he))
    assert estimates("mp2", data)["tau2"].value == pytest.approx(wanted)


@pytest.mark.parametrize("method", ["inverse-normal", "inverse-chisq"])
def test_free_weights_give_the_bounds_at_which_the_combination_is_critical(method):
    (y, v), df, gamma = map(np.array, SETS["dominant"]), 7, np.array([9, 1, 2.5, 4, 3])
    found = estimates(method, batch(y, v, df=df), weights=gamma.tolist())["beta0"]
    p = stats.t.cdf((y - [found.lower[0], found.upper[0]]) / np.sqrt(v), df)
    if method == "inverse-normal":
        below = stats.norm.cdf(stats.norm.ppf(p) @ np.sqrt(gamma / gamma.sum()))
    else:
        below = stats.chi2.cdf(stats.chi2.ppf(p, gamma).sum(axis=1), gamma.sum())
    np.testing.assert_allclose(below, [0.975, 0.025], 1e-6)


def test_the_trials_effects_under_the_fixed_effects_priors():
    data = batch(*SETS["dominant"])
    y, v = data.y[0], data.v[0]
    cov = np.linalg.inv(np.linalg.inv(2 + 0.3 * np.eye(5)) + np.diag(1 / v))
    found = estimates("bayes-normal", data, psi2=2, tau2=0.3)["theta"]
    wanted = stats.norm.interval(0.95, cov @ (y / v), np.sqrt(np.diag(cov)))
    np.testing.assert_allclose([found.lower[0, :, 0], found.upper[0, :, 0]], wanted, 1e-7)
    options = {"psi2": np.inf, "prior": "half-normal", "hyperparameters": [0.25]}
    ours, theirs = estimates("bayes-hierarchical", data, **options), estimates("bayes", data)
    gaps = (ours["theta"].upper - theirs["theta"].upper)[0, :, 0] / np.sqrt(v)
    assert np.abs(gaps).max() < 0.01


def test_a_study_scores_the_intervals_of_theta_over_all_trials(tmp_path):
    design = {"model": "fixed-effects", "k": 3, "size": [10, 40, 400], "zeta2": 0.3}
    variant = {"name": "tight", "method": "bayes-normal", "options": {"tau2": 0.1}}
    study = tmp_path / "theta.toml"
    keys = {"replicates": 1500, "methods": ["tight"], "variant": [variant], "scenario": [design]}
    study.write_text(study_text(keys | {"draws": 20}))
    table = simstudy.run(study, workspace=tmp_path, workers=1, quiet=True).performance
    (row,) = table.query("estimand == 'theta' and measure == 'coverage'").itertuples()
    each = simstudy.estimates(study, config=0, workspace=tmp_path).query(
        "estimand.str.startswith('theta[')"
    )
    assert np.ptp(each.groupby("estimand")["covered"].mean().astype(float)) > 0.1
    assert row.value == pytest.approx(each["covered"].mean(), abs=3 * row.mcse)


@pytest.mark.parametrize("variance", ["hedges-olkin", "exact"])
def test_the_papers_variances_of_g_and_cohens_d(variance):
    design = {"k": 3, "size_t": 9, "size_c": 25, "beta": 0.8, "tau2": 0, "measure": "smd"}
    g = sample("two-arm-normal", 5, **design, bias_correction="none", variance=variance).data
    n = 9 * 25 / 34
    exact = stats.nct.var(32, g.y * np.sqrt(n)) / n
    np.testing.assert_allclose(g.v, exact if variance == "exact" else 1 / n + g.y**2 / 60.12)
    d = sample("two-arm-normal", 5, **design, bias_correction="cohen").data
    squares = 8 * d.arms.sd_t**2 + 24 * d.arms.sd_c**2
    np.testing.assert_allclose(d.y, (d.arms.mean_t - d.arms.mean_c) / np.sqrt(squares / 34))
