"""The study dependent-effects, against patients who are simulated and analysed in plain NumPy."""

import tomllib

import numpy as np
from scipy import optimize, special, stats
from support import ROOT

import simstudy

K, TAU, OMEGA2, RHO, MEAN = 10, 0.1, 0.04, 0.8, 0.3


def studies(rng):
    for _ in range(K):
        rows, size = rng.integers(1, 8), 0
        while size < 20:
            size = rng.negative_binomial(2, 0.025)
        outcomes = np.sqrt(RHO) * rng.normal(size=(size, 1))
        outcomes = outcomes + np.sqrt(1 - RHO) * rng.normal(size=(size, rows))
        treated, control = outcomes[: size // 2], outcomes[size // 2 :]
        true = rng.normal(rng.normal(MEAN, TAU), np.sqrt(OMEGA2), rows)
        squares = len(treated) * treated.var(axis=0) + len(control) * control.var(axis=0)
        df = size - 2
        g = (true + treated.mean(axis=0) - control.mean(axis=0)) / np.sqrt(squares / df)
        g *= np.exp(special.gammaln(df / 2) - special.gammaln((df - 1) / 2)) / np.sqrt(df / 2)
        yield g, 1 / len(treated) + 1 / len(control) + g**2 / (2 * size)


def reml_kh(y, v):
    def fit(tau2):
        w = 1 / (v + tau2)
        q = w @ (y - w @ y / w.sum()) ** 2
        return np.log(w.sum()) - np.log(w).sum() + q, w @ y / w.sum(), q / w.sum()

    _, mean, variance = fit(optimize.minimize_scalar(lambda t: fit(t)[0], bounds=(0, 2)).x)
    return mean, special.stdtrit(len(y) - 1, 0.975) * np.sqrt(variance / (len(y) - 1))


def averaged(y, v):
    weights = np.linalg.solve(
        np.sqrt(np.outer(v, v)) * (0.6 + 0.4 * np.eye(len(v))), np.ones(len(v))
    )
    return weights @ y / weights.sum(), 1 / weights.sum()


def test_one_configuration_agrees_with_a_plain_simulation(client, tmp_path):
    file = tomllib.loads((ROOT / "designs/dependent-effects.toml").read_text("utf-8"))
    file["scenario"][0] |= {"k": K, "tau": TAU, "omega2": OMEGA2, "rho": RHO}
    found = simstudy.run(file | {"name": "one"}, tmp_path, client=client).performance
    found = found.query("estimand == 'beta0'").set_index(["method", "measure"])
    rng, fits = np.random.default_rng(1), {"reml+kh": [], "aggregate": []}
    for _ in range(1500):
        own = list(studies(rng))
        fits["reml+kh"].append(reml_kh(*map(np.concatenate, zip(*own, strict=True))))
        fits["aggregate"].append(reml_kh(*np.transpose([averaged(*study) for study in own])))
    for method, pairs in fits.items():
        error, half = np.transpose(pairs) - [[MEAN], [0]]
        plain = {"bias": error, "mse": error**2, "width": 2 * half, "coverage": abs(error) <= half}
        for measure, values in plain.items():
            ours = found.loc[method, measure]
            spread = np.hypot(ours["mcse"], stats.sem(1.0 * values))
            assert abs(ours["value"] - values.mean()) < 4 * spread, (method, measure)
