"""What crosses to R and back."""

import numpy as np
import pytest
from r_support import needs_r, r_catalogue, r_outcome
from scipy import stats
from support import batch, estimates, sample

from simstudy.core import streams
from simstudy.core.data import arrays_of, take
from simstudy.core.errors import ContractError
from simstudy.core.parameters import Configuration
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.simulate import simulate

pytestmark = needs_r

PLUGIN = """
rm(list = ls())
closeAllConnections()
echo <- function(values) lapply(values, function(value) list(value = as.vector(t(value))))

simstudy_method("echo", function(d) echo(c(d[c("y", "v", "x", "size")], d$arms)))
simstudy_method("sizes", function(data, draws) {
  stopifnot(data$measure == "or", is.null(data$df))
  echo(list(all = c(data$k, data$p, data$residual_df, draws)))
})
simstudy_method("y", function(data) echo(list(y = data$y)))

#' Knapp and Hartung's rule,
#' in R.
simstudy_interval("r-kh", function(data, fit, levels) {
  se <- sqrt(diag(fit$cov) * fit$q / data$residual_df)
  found <- Map(simstudy_symmetric, fit$beta, se, list(levels), data$residual_df)
  setNames(found, paste0("beta", seq_along(found) - 1))
}, needs = c("k - p >= 2", "moderators"), version = 3, null = c(small = "tau2 <= 0.1"))

simstudy_method("random", function(data) {
  on.exit(RNGkind("Wichmann-Hill"))
  echo(list(draws = c(rnorm(1), sample(1e9, 1))))
})

BASE <- 4
simstudy_method("options", function(data, max.iter = BASE * 2, lambda = c(a = 1, b = 2),
                                    how = c("mean", "max"), n = length(data$y), on = TRUE, ...) {
  echo(list(all = c(max.iter, sum(lambda), match.arg(how) == "max", n, on)))
})

simstudy_method("ball", function(data, levels) {
  radius <- c(0.5, 2)
  inside <- function(truth) sqrt(sum((data$y - truth)^2)) < radius
  list(theta = list(value = data$y, contains = inside, volume = radius, empty = FALSE))
})

simstudy_heterogeneity("matrix", function(data) t(data$v) %*% data$v)
simstudy_heterogeneity("integer", function(data) c(count = 2L))
simstudy_heterogeneity("na", function(data) NA)
simstudy_method("null", function(data) NULL)
simstudy_method("na-bound", function(data) list(beta0 = list(lower = c(NA, 1), upper = 2:3)))

simstudy_heterogeneity("list", function(data) list(tau2 = 1))
simstudy_heterogeneity("factor", function(data) factor("0.3"))
simstudy_method("bare", function(data) list(value = 1, se = 1))
simstudy_method("pval", function(data) list(beta0 = list(value = 1, pvalue = 0.5)))
simstudy_method("twice", function(data) list(beta0 = list(value = 1), beta0 = list(value = 2)))
simstudy_method("one-level", function(data) list(beta0 = list(lower = 0, upper = 1)))
simstudy_method("vector", function(data, levels) list(beta0 = simstudy_symmetric(1:2, 1:2, levels)))

simstudy_model("counts", function(k, x, beta, tau2, risk, link = c("logit", "log"), n = 10 * k) {
  theta <- rnorm(k, x %*% beta, sqrt(tau2))
  arms <- list(size_t = n, size_c = n, events_t = rbinom(k, n, risk), events_c = rep(1L, k))
  list(y = x %*% beta, v = nchar(link), arms = arms, measure = "or", truth = list(theta = theta))
}, parameters = list(risk = list(per_study = TRUE, above = 0, below = 1)))
"""
DATA = batch([[0.1, -0.2, 0.4], [1.5, 0.0, 0.2]], [0.1, 0.2, 0.3])


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    return r_catalogue(tmp_path_factory.mktemp("r") / 'Möbius\'s "files"', PLUGIN)


def values(catalogue, name, data=DATA):
    found = r_outcome(catalogue, name, data)
    assert not found.errors, found.errors
    return {estimand: estimate.value for estimand, estimate in found.estimates.items()}


def test_doubles_cross_bit_for_bit(catalogue):
    y = np.random.default_rng(1).integers(0, 2**64, (3, 20_000), dtype=np.uint64).view(float)
    y[~np.isfinite(y)] = 0.1
    y[0, :4] = -0.0, 5e-324, np.finfo(float).max, 1 + 2**-52
    assert values(catalogue, "y", batch(y, 1.0))["y"].tobytes() == y.tobytes()


def test_r_sees_every_field_of_the_data(catalogue):
    keys = {"tau2": 0.1, "control_risk": 0.2, "size_t": [9, 20, 300, 41], "size_c": 15}
    data = sample("binomial", 3, k=4, measure="or", moderators="index", beta=[0, 0.1], **keys).data
    found = values(catalogue, "echo", data)
    assert found.keys() == dict(arrays_of(data)).keys()
    for name, array in arrays_of(data):
        np.testing.assert_array_equal(found[name], array.reshape(3, -1))
    assert values(catalogue, "sizes", data)["all"][0].tolist() == [4, 2, 2, 50]


def test_a_rule_in_r_follows_a_built_in_estimator(catalogue):
    rng = np.random.default_rng(2)
    data = batch(rng.normal(size=(20, 6)), 10 ** rng.uniform(-3, 1, (20, 6)), np.arange(6.0))
    theirs = r_outcome(catalogue, "reml+r-kh", data).estimates
    for estimand, ours in estimates("reml+kh", data, levels=(0.9, 0.95)).items():
        for part in ("value", "se", "lower", "upper", "df"):
            np.testing.assert_allclose(getattr(theirs[estimand], part), getattr(ours, part), 1e-9)
    rule = catalogue.methods()["reml+r-kh"].parts[1]
    assert (rule.needs, rule.version) == (("k-p>=2", "moderators"), 3)
    assert list(rule.null) == ["small"]
    assert (rule.summary, rule.line) == ("Knapp and Hartung's rule, in R.", 14)


def test_each_replicate_has_its_own_random_numbers_however_the_work_is_cut(catalogue):
    data = batch(np.zeros((400, 2)), 1.0)
    draws = values(catalogue, "random", data)["draws"]
    assert stats.kstest(draws[:, 0], "norm").pvalue > 1e-3 and len(set(draws[:, 1])) == 400
    assert (values(catalogue, "random", take(data, slice(7, 9)))["draws"] == draws[7:9]).all()


def test_further_arguments_are_options_and_keep_the_meaning_that_r_gives_them(catalogue):
    assert catalogue.methods()["options"].parts[0].options == {
        "max.iter": 8, "lambda": (1, 2), "how": ("mean", "max"), "n": None, "on": True,
    }  # fmt: skip
    options = {"max.iter": 3, "lambda": [1, 2.5], "how": "max", "n": 9, "on": False}
    catalogue.add_variant("other", "options", options)
    assert values(catalogue, "other")["all"][0].tolist() == [3, 3.5, 1, 9, 0]
    assert values(catalogue, "options")["all"][0].tolist() == [8, 3, 0, 3, 1]


def test_a_region_is_asked_about_the_truth(catalogue):
    truth = np.zeros((2, 3))
    region = r_outcome(catalogue, "ball", DATA, truth={"theta": truth}).estimates["theta"]
    assert region.contains(truth).tolist() == [[True, True], [False, True]]


def test_a_number_may_come_as_a_matrix_or_a_named_integer(catalogue):
    assert values(catalogue, "matrix")["tau2"] == pytest.approx([0.14, 0.14])
    assert values(catalogue, "integer")["tau2"].tolist() == [2, 2]


@pytest.mark.parametrize("name", ["na", "null", "na-bound"])
def test_na_and_null_are_failures_of_the_replicate(catalogue, name):
    errors = r_outcome(catalogue, name, DATA).errors
    assert len(errors) == 2 and not isinstance(errors[0].exception, ContractError)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("list", "returns one number"),
        ("factor", "not numeric: '<factor>'"),
        ("bare", 'no named list for "value". Write list(beta0 = list('),
        ("pval", 'has "pvalue". Did you mean "p_value"?'),
        ("twice", "names each estimand once"),
        ("one-level", "but must be (2,), that is (levels)"),
        ("vector", "Call it for each coefficient"),
    ],
)
def test_a_breach_of_the_contract_is_told_in_rs_terms(catalogue, name, words):
    issue = r_outcome(catalogue, name, DATA).errors[0]
    assert isinstance(issue.exception, ContractError) and words in issue.message
    assert "mine.R:" in issue.location


def test_a_model_in_r(catalogue):
    model = catalogue.models()["counts"]
    assert model.parameters["link"].choices == ("logit", "log") and model.parameters["risk"].below
    keys = {"k": 3, "moderators": "index", "beta": (1, 2), "tau2": 4, "risk": (0.1, 0.5, 0.9)}
    configuration = Configuration("test", 0, "counts", keys, streams.key("test"))
    found = simulate(model, configuration, 0, slice(None), block_size=300)
    assert (found.data.y == [3, 5, 7]).all() and (found.data.v == len("logit")).all()
    assert found.data.measure == "or" and (found.truth["beta1"] == 2).all()
    assert found.data.arms.events_t.mean(axis=0) == pytest.approx([3, 15, 27], abs=4 * 0.16)
    assert stats.kstest((found.truth["theta"] - found.data.y).ravel() / 2, "norm").pvalue > 1e-3


def test_a_file_from_windows_means_the_same_in_any_locale(tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    source = "#' Möbius\r\nsimstudy_heterogeneity('τ', function(data) nchar('τ²'))\r\n"
    (tmp_path / "mine.R").write_bytes(source.encode("utf-8-sig"))
    catalogue = load_catalogue([tmp_path / "mine.R"])[0]
    assert catalogue.methods()["τ"].summary == "Möbius"
    assert values(catalogue, "τ")["tau2"].tolist() == [2, 2]
