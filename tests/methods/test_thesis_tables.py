"""The BCG trials, against Möbius (2014), whose solvers stop at about 1e-4."""

import numpy as np
import pytest
from support import BCG

import simstudy

LEVELS = [0.99, 0.975, 0.95, 0.9]
TABLES_4_1_AND_5_1 = {
    "he": ("0.2090", "0.203", "-0.0282"),
    "dl": ("0.0633", "0.260", "-0.0292"),
    "sj": ("0.2318", "0.198", "-0.0281"),
    "mp": ("0.1421", "0.222", "-0.0286"),
    "ml": ("0.0344", "0.282", "-0.0295"),
    "reml": ("0.0764", "0.251", "-0.0291"),
}
TABLES_4_2_5_2_AND_5_3 = {
    ("q-profile", "tau2"): "0.00465 1.268 0.01012 0.976 0.01667 0.785 0.02688 0.615",
    ("sj+kh", "beta0"): "-0.866 1.263 -0.691 1.087 -0.556 0.953 -0.417 0.814",
    ("reml+kh-adhoc", "beta0"): "-0.630 1.133 -0.485 0.988 -0.373 0.876 -0.258 0.761",
    ("sj+kh", "beta1"): "-0.0582 0.00210 -0.0533 -0.00288 -0.0495 -0.00669 -0.0455 -0.01063",
    (
        "reml+kh-adhoc",
        "beta1",
    ): "-0.0546 -0.00363 -0.0504 -0.00783 -0.0472 -0.01105 -0.0438 -0.01437",
}


def as_printed(figures):
    return [
        pytest.approx(float(text), abs=max(1e-4, 10.0 ** -len(text.partition(".")[2])))
        for text in figures
    ]


def fitted(methods, **options):
    return simstudy.fit(BCG, measure="rr", moderators="ablat", methods=methods, **options)


@pytest.mark.parametrize("method", TABLES_4_1_AND_5_1)
def test_point_estimates(method):
    values = fitted(method).set_index("estimand").loc[["tau2", "beta0", "beta1"], "value"]
    assert list(values) == as_printed(TABLES_4_1_AND_5_1[method])


@pytest.mark.parametrize(("method", "estimand"), TABLES_4_2_5_2_AND_5_3)
def test_intervals(method, estimand):
    rows = fitted(method, levels=LEVELS).query("estimand == @estimand")
    assert list(rows["level"]) == LEVELS
    printed = TABLES_4_2_5_2_AND_5_3[method, estimand].split()
    assert list(rows[["lower", "upper"]].to_numpy().ravel()) == as_printed(printed)


@pytest.mark.parametrize(
    ("method", "estimand", "limits"),
    [
        ("gen", "tau2", [0.16156, 0.01668, 0.78484]),
        *((name, "beta0", [0.2346, -0.5853, 0.9600]) for name in ("gen-l", "gen-r")),
        *((name, "beta1", [-0.02867, -0.04959, -0.00601]) for name in ("gen-l", "gen-r")),
    ],
)
def test_generalised_rows_scatter_about_their_exact_limits(method, estimand, limits):
    runs = np.array(
        [
            fitted(method, draws=50_000, seed=seed)
            .set_index("estimand")
            .loc[estimand, ["value", "lower", "upper"]]
            for seed in range(16)
        ],
        dtype=float,
    )
    mcse = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    assert (np.abs(runs.mean(axis=0) - limits) < 4 * mcse).all()
