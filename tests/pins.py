"""Pins the numbers of every built-in method, model and measure to its revision.

Stored work is trusted for as long as a built-in's `version=` stays the same, so its numbers must
not change without that. Run this file to pin what is new or has been raised:

    python tests/pins.py
"""

import functools
import json
import sys
from dataclasses import replace

import numpy as np
from support import FIXTURES, batch, sample

from simstudy.core.catalogue import Method
from simstudy.core.data import Arms, arrays_of
from simstudy.core.needs import unmet
from simstudy.core.outcome import p_values
from simstudy.performance.added import figure_of
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator

FILE = FIXTURES / "pins.jsonl"
COMMAND = "python tests/pins.py"
PARTS = {part.identifier: part for part in load_catalogue()[0].parts if part.builtin}
REPLICATES, LEVELS, DRAWS = 4, (0.8, 0.95), 200
TOLERANCE = 1e-6  # for other processors' rounding, and the solvers' last steps that depend on it

# Cases may be added here, and in `data_sets`. One that is edited needs a new name.
_PRIORS = ("gamma", "log-uniform", "uniform-precision", "pareto", "uniform-sd", "half-normal")
OPTIONS = {
    "bayes-normal": [{"nu": 0.4, "psi2": 2.0, "tau2": 0.3}],
    "bayes-hierarchical": [{"nu": 0.4, "psi2": 2.0}, *({"prior": prior} for prior in _PRIORS)],
    "bayes-multivariate": [{"nu": 0.4, "covariance": 0.3}],
    "weights-fixed": [{"weights": "inverse-se"}],
    "bayes": [{"prior": "half-cauchy", "scale": 2, "interval": "shortest"}, {"prior": "jeffreys"}],
    "gen-l": [{"point": "mean"}, {"point": "mode"}],
    "sj": [{"start": "he"}, {"start": "residuals"}],
    "glmm": [{"coding": 0.0}],
    "gmm": [{"weights": "equal"}],
    "hm": [{"weights": "inverse-se"}],
    "mh": [{"rd_variance": "greenland-robins"}],
    "pooled": [{"weights": "equal"}, {"weights": "dl"}],
    "p-uniform": [{"statistic": "fisher"}],
    "step-selection": [{"cuts": (0.025, 0.5)}],
    "trim-fill": [{"estimator": "R0", "side": "negative"}],
    "pwa-lssa": [{"kurtosis": 5.0}],
    "wald-ml": [{"truncate": True}],
    "wald-reml": [{"truncate": True}],
    **{f"fused-{kind}": [{"criterion": "weighted"}] for kind in ("chain", "pairs", "v", "vw")},
}
_SLOPE = {"k": 4, "moderators": [0.5, 1, 3, 9], "beta": [0.3, -0.1], "tau2": 0.07}
_ARMS = _SLOPE | {"size_t": [8, 30, 200, 15], "size_c": [40, 9, 25, 15]}
_COUNTS = _ARMS | {"control_risk": [0.02, 0.3, 0.1, 0.6]}
_MEANS = _ARMS | {"sd_t": [1, 4, 0.5, 2], "sd_c": [3, 1, 0.5, 0.7], "control_mean": 9}
_FIXED = {"k": 4, "zeta2": 0.3, "sd_t": [1, 4, 0.5, 2], "sd_c": 1.5}
_DRAWN = {
    "k": 5,
    "moderators": {"draw": "normal", "mean": 1, "sd": 2, "columns": 2},
    "beta": [0.3, -0.1, 0.2],
    "tau2": {"draw": "uniform", "min": 0, "max": 0.4},
    "size": {"draw": "integers", "min": 4, "max": 90},
}
_SEVERAL = {"effects": {"draw": "integers", "min": 1, "max": 4}, "omega2": 0.03, "rho": 0.4}
_SHAPES = "uniform laplace t5 t3 gamma gamma-left exponential exponential-left".split()  # noqa: SIM905
CONFIGURATIONS = {
    "canonical": {
        "unequal": _SLOPE | {"delta": [0.01, 0.3, 2, 0.05]},
        **{shape: _SLOPE | {"delta": 0.2, "distribution": shape} for shape in _SHAPES},
        "skew-normal": _SLOPE | {"delta": 0.2, "distribution": "skew-normal", "shape": -4},
    },
    "mean-response": {
        "unequal": _SLOPE | {"delta": [0.01, 0.3, 2, 0.05], "size": [3, 20, 400, 9]},
        "drawn": _DRAWN | {"sigma2": 3},
        "selected": {
            "k": 4,
            "beta": 0.1,
            "tau2": {"formula": "mean(sigma2 / size)"},
            "sigma2": {"draw": "chi2", "df": 3, "min": 0.5, "max": 6},
            "size": {"draw": "nbinom", "n": 2, "p": 0.03, "min": 10},
            "selection_cuts": [0.025, 0.5],
            "selection_chances": [0.4, 0.1],
        },
        "resampled": _SLOPE | {"sigma2": 3, "size": {"draw": "choice", "values": [5, 9, 80]}},
    },
    "fixed-effects": {
        "equal": {"k": 4, "size": 20, "zeta2": 0.4},
        "clustered": {"k": 4, "size": [6, 20, 400, 9], "zeta2": 0.1, "clusters": 3, "beta_f": 2},
    },
    "fixed-effects-two-arm": {
        "own": _FIXED | {"size_t": [8, 30, 200, 15], "size_c": 12},
        "pooled": _FIXED | {"size_t": 9, "size_c": 30, "variance": "pooled"},
    },
    "matched-pairs": {"unequal": _FIXED | {"size": [8, 30, 200, 15], "correlation": 0.6}},
    "dependent": {
        "normal": _SLOPE | _SEVERAL | {"delta": [0.01, 0.3, 2, 0.05], "moderator_level": "study"},
        "smd": _DRAWN | _SEVERAL | {"measure": "smd", "k": {"draw": "choice", "values": [4, 6]}},
        "selected": _SEVERAL
        | {"k": 4, "beta": 0.1, "tau2": 0.1, "delta": 0.2}
        | {"selection_cuts": [0.025], "selection_chances": [0.3]},
    },
    "correlation": {"unequal": _SLOPE | {"size": [4, 20, 400, 9]}},
    "proportion": {
        rule: _SLOPE | {"size": [2, 20, 400, 3], "zero_cells": rule}
        for rule in ("add", "add-all", "one")
    },
    "binomial": {
        **{measure: _COUNTS | {"measure": measure} for measure in ("rr", "or", "rd")},
        **{rule: _COUNTS | {"zero_cells": rule} for rule in ("add-all", "add-events", "one")},
        **{rule: _COUNTS | {"zero_cells": rule} for rule in ("arm-ratio", "drop")},
        "peto": _COUNTS | {"measure": "peto", "split": 0.5, "baseline_sd": 0.3},
        "unbiased": _COUNTS | {"measure": "rd", "variance": "unbiased"},
        "drawn": _DRAWN | {"control_risk": 0.2, "balance": 0.4},
    },
    "two-arm-normal": {
        **{measure: _MEANS | {"measure": measure} for measure in ("md", "smd", "rom")},
        "glass": _MEANS | {"measure": "glass", "variance": "unequal"},
        "pooled": _MEANS | {"variance": "pooled"},
        "approximate": _MEANS | {"measure": "smd", "bias_correction": "approximate"},
    },
}


@functools.cache
def data_sets():
    """Made without the models, whose revisions must not move the methods' pins."""
    size_t, size_c = np.array([[8.0, 30, 120, 15, 60, 22, 45], [40, 9, 25, 15, 90, 70, 11]])
    size, shape = size_t + size_c, (REPLICATES, len(size_t))
    rng = np.random.RandomState(1)  # NumPy never changes this generator's numbers
    effects = 0.3 + rng.normal(size=shape) * np.array([[0], [0.2], [0.5], [1]])
    sizes = {"size_t": np.broadcast_to(size_t, shape), "size_c": np.broadcast_to(size_c, shape)}

    sd_t, sd_c = rng.uniform(0.5, 1, shape), rng.uniform(1, 4, shape)
    v = sd_t**2 / size_t + sd_c**2 / size_c
    y = rng.normal(effects, np.sqrt(v))
    means = Arms(**sizes, mean_t=5 + y, mean_c=np.full(shape, 5.0), sd_t=sd_t, sd_c=sd_c)
    g = y / np.sqrt(((size_t - 1) * sd_t**2 + (size_c - 1) * sd_c**2) / (size - 2))
    v_g = 1 / size_t + 1 / size_c + g**2 / (2 * size)

    a = rng.binomial(size_t.astype(int), 0.2 / (0.2 + np.exp(-effects))).astype(float)
    c = rng.binomial(size_c.astype(int), 0.15, shape).astype(float)
    counts = {"arms": Arms(**sizes, events_t=a, events_c=c), "size": size}
    p, q, m, n = (a + 0.5) / (size_t + 1), (c + 0.5) / (size_c + 1), size_t + 1, size_c + 1
    log_or = np.log(p / (1 - p) * (1 - q) / q), 1 / (m * p * (1 - p)) + 1 / (n * q * (1 - q))
    x = np.column_stack([[0, 1, 2, 3, 5, 8, 20], [1, 0, 0, 1, 1, 0, 1]])
    return {
        "two trials": batch(y[:, :2], v[:, :2]),
        "md": batch(y, v, size=size, df=size - 2, arms=means, measure="md"),
        "moderators": batch(y, v, x, size=size, df=size - 2, arms=means, measure="md"),
        "groups": batch(y, v, x[:, 0], group=np.broadcast_to([0, 1, 1, 2, 3, 3, 1], shape)),
        "smd": batch(g, v_g, size=size, arms=means, measure="smd"),
        "or": batch(*log_or, measure="or", **counts),
        "or, moderator": batch(*log_or, x[:, 0], measure="or", **counts),
        "rr": batch(np.log(p / q), (1 - p) / (m * p) + (1 - q) / (n * q), measure="rr", **counts),
        "rd": batch(p - q, p * (1 - p) / m + q * (1 - q) / n, measure="rd", **counts),
    }


def digest(*arrays):
    """One number that moves when any of these does: a mean with unequal weights."""
    values = np.concatenate([np.ravel(array).astype(float) for array in arrays])
    values = np.nan_to_num(np.arcsinh(values), nan=-30, posinf=40, neginf=-50)
    return round(float(np.average(values, weights=2 + np.sin(np.arange(len(values))))), 9)


def _method_numbers(part, data):
    # A rule follows a constant, so that no estimator's revision moves its pin.
    constant = replace(PARTS['method "dl"'], function=lambda data: np.linspace(0, 0.3, len(data.y)))
    method = Method(part.name, (constant, part) if part.kind == "interval" else (part,))
    truth = {"beta": np.full((REPLICATES, data.p), 0.2)}
    outcome = Evaluator(data, LEVELS, DRAWS, truth=truth).run(method)
    ok = outcome.ok(REPLICATES)
    numbers = {} if ok.all() else {"failures": digest(ok)}
    for estimand, e in outcome.estimates.items():
        inside = e.contains and e.contains(truth[estimand])
        fields = e.value, e.se, e.lower, e.upper, p_values(e), e.empty, inside, e.volume
        numbers[estimand] = digest(*(np.nan if field is None else field[ok] for field in fields))
    return numbers


def _measure_numbers(part):
    rng, n = np.random.RandomState(2), 50
    value, width = rng.gamma(2, size=n), rng.gamma(3, size=n) * (np.arange(n) % 9 > 0)
    lower = np.where(width > 0, value - width / 3, np.nan)
    rows = {"value": value, "lower": lower, "upper": lower + width, "width": width}
    rows |= {"truth": rng.uniform(1, 2, n), "level": np.full(n, 0.9)}
    rows |= {"fell_back": 1.0 * (value > 3), "p_value": np.exp(-value).round(2)}
    rows |= {"null_p_value": rng.uniform(size=n).round(2), "null_batch": np.arange(n) % 5}
    return {
        name: {"figure": digest(*figure_of(part, [own], np.arange(n) % 5, 5))}
        for name in ("tau2", "beta0")
        for own in [rows | {"estimand": np.full(n, name)}]
    }


def numbers_of(part):
    """For each case, a few numbers that stand for all that the part gives."""
    if part.kind == "measure":
        return _measure_numbers(part)
    if part.kind == "model":
        cases = {}
        for case, parameters in CONFIGURATIONS.get(part.name, {}).items():
            drawn = sample(part.name, REPLICATES, **parameters)
            cases[case] = {"data": digest(*(array for _, array in arrays_of(drawn.data)))}
            cases |= {f"{case}, true {name}": {name: digest(t)} for name, t in drawn.truth.items()}
        return cases
    suitable = {case: data for case, data in data_sets().items() if not unmet(part.needs, data)}
    return {
        " ".join([case, *(f"{key}={value}" for key, value in options.items())]): _method_numbers(
            replace(part, options={**part.options, **options}), data
        )
        for options in [{}, *OPTIONS.get(part.label, [])]
        for case, data in suitable.items()
    }


def _agree(old, new):
    return old.keys() == new.keys() and all(abs(old[n] - new[n]) <= TOLERANCE for n in old)


def updated(part, pin):
    """The pin that the part should have. Raises if that would change a revision's numbers."""
    cases = numbers_of(part)
    assert cases, f"No case suits {part.identifier}. Add one to tests/pins.py, and run `{COMMAND}`."
    if pin and pin["version"] >= part.version:
        moved = [case for case, old in pin["cases"].items() if not _agree(old, cases.get(case, {}))]
        assert pin["version"] == part.version and not moved, (
            f"{part.identifier} no longer gives the numbers of its version {pin['version']} "
            f"(cases: {'; '.join(moved)}). If that is meant, write version={pin['version'] + 1} "
            f"in its decorator at {part.location}, so that users' stored work is computed again, "
            f"and run `{COMMAND}`."
        )
        cases |= pin["cases"]
    return {"part": part.identifier, "version": part.version, "cases": cases}


def read(file=FILE):
    return {pin["part"]: pin for pin in map(json.loads, file.read_text("utf-8").splitlines())}


def main(parts=PARTS, file=FILE):
    pins, refused = read(file), False
    for name, part in parts.items():
        try:
            pin = updated(part, pins.get(name))
        except AssertionError as error:
            print(f"Refused: {error}", file=sys.stderr)
            refused = True
            continue
        if pin != pins.get(name):
            print(f"Pinned {name}, version {part.version}.")
            pins[name] = pin
    file.write_text("".join(json.dumps(pins[name]) + "\n" for name in sorted(pins)), "utf-8")
    return int(refused)


if __name__ == "__main__":
    sys.exit(main())
