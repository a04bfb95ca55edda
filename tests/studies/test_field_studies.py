"""One configuration of each of the field's studies, against a simulation in plain NumPy."""

import itertools

import numpy as np
from scipy import stats

from simstudy.core.outcome import p_values
from simstudy.design.scenario import full_values
from simstudy.design.study import load_study
from simstudy.io.workspace import locate
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.simulate import simulate

N = 20_000


def ours(name, folder, replicates=N, **wanted):
    study = load_study(locate(name, folder))
    model = study.scenarios[0].model
    (chosen,) = (c for c in study.configurations if wanted.items() <= full_values(c, model).items())
    sample = simulate(model, chosen, 0, slice(None), block_size=replicates)
    evaluator = Evaluator(sample.data, study.levels, study.draws)
    return {method.name: evaluator.run(method).estimates for method in study.methods}, sample.truth


def assert_same_mean(first, second):
    error = np.sqrt(first.var() / first.size + second.var() / second.size)
    assert abs(first.mean() - second.mean()) < 4 * error


def dersimonian_laird(y, v):
    """tau2, the mean, its variance, and q."""
    w = 1 / v
    q = (w * y**2).sum(-1) - (w * y).sum(-1) ** 2 / w.sum(-1)
    tau2 = np.maximum(0, (q - y.shape[-1] + 1) / (w.sum(-1) - (w**2).sum(-1) / w.sum(-1)))
    w = 1 / (v + tau2[..., None])
    mean = (w * y).sum(-1) / w.sum(-1)
    return tau2, mean, 1 / w.sum(-1), (w * (y - mean[..., None]) ** 2).sum(-1)


def two_arms(rng, effects, size):
    y = rng.normal(effects, np.sqrt(2 / size))
    return y, rng.chisquare(2 * size - 2, y.shape) / (size - 1) / size


def test_few_trials(tmp_path):
    found, _ = ours("few-trials", tmp_path, pattern="one-large", k=6, i2=0.5)
    rng, size = np.random.default_rng(1), np.array([250, 25, 25, 25, 25, 25])
    w = size / 2
    tau2 = 5 * w.sum() / (w.sum() ** 2 - (w**2).sum())
    y, v = two_arms(rng, rng.normal(0, np.sqrt(tau2), (N, 6)), size)
    signs = np.array(list(itertools.product([1, -1], repeat=6)))
    _, mean, variance, q = dersimonian_laird(y[:, None] * signs, v[:, None])
    z = np.abs(mean) / np.sqrt(variance)
    rejected = {
        "dl+wald": z[:, 0] > stats.norm.ppf(0.975),
        "dl+kh": z[:, 0] / np.sqrt(q[:, 0] / 5) > stats.t.ppf(0.975, 5),
        "dl+permutation": (z >= z[:, :1]).mean(axis=1) <= 0.05,
    }
    for method, plain in rejected.items():
        assert_same_mean(p_values(found[method]["beta0"]) < 0.05, plain)


def test_prediction(tmp_path):
    found, truth = ours("prediction", tmp_path, 5000, k=10, tau2=0.05)
    rng = np.random.default_rng(2)
    v = 0.25 * rng.chisquare(1, 20 * N)
    v = v[(v > 0.009) & (v < 0.6)][: 10 * N].reshape(N, 10)
    tau2, mean, variance, _ = dersimonian_laird(rng.normal(0.5, np.sqrt(0.05 + v)), v)
    half = stats.t.ppf(0.975, 8) * np.sqrt(tau2 + variance)
    e, new = found["dl+prediction"]["theta_new"], truth["theta_new"]
    covered = np.abs(rng.normal(0.5, np.sqrt(0.05), N) - mean) < half
    assert_same_mean((e.lower < new) & (new < e.upper), covered)
    assert_same_mean(e.upper - e.lower, 2 * half)


def test_publication_bias(tmp_path):
    keys = {"selection_chances": (0.2,), "k": 10, "beta": (0.2,), "tau": 0.2}
    found, _ = ours("publication-bias", tmp_path, 5000, **keys)
    rng = np.random.default_rng(3)
    size = rng.negative_binomial(2, 0.03, 30 * N)
    size = size[size >= 10]
    y, v = two_arms(rng, rng.normal(0.2, 0.2, len(size)), size)
    seen = (y / np.sqrt(v) > stats.norm.ppf(0.975)) | (rng.random(len(y)) < 0.2)
    y, v = (values[seen][: 10 * N].reshape(N, 10) for values in (y, v))
    # PET is the slope of the z statistics on the precisions.
    z, precision = y / np.sqrt(v), 1 / np.sqrt(v)
    z, precision = z - z.mean(1, keepdims=True), precision - precision.mean(1, keepdims=True)
    pet = (z * precision).sum(1) / (precision**2).sum(1)
    se = np.sqrt(((z - pet[:, None] * precision) ** 2).sum(1) / 8 / (precision**2).sum(1))
    assert_same_mean(found["fe+wald"]["beta0"].value, (y / v).sum(1) / (1 / v).sum(1))
    e = found["pet"]["beta0"]
    assert_same_mean(e.value, pet)
    covered = np.abs(pet - 0.2) < stats.t.ppf(0.975, 8) * se
    assert_same_mean((e.lower < 0.2) & (e.upper > 0.2), covered)
