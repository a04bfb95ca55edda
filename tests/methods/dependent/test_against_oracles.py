"""The methods for dependent effects, against metafor, clubSandwich, robumeta and dense algebra."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from support import FIXTURES, batch, estimates, outcome, sample

import simstudy
from simstudy.core.data import take

PINNED = json.loads((FIXTURES / "dependent.json").read_text())
ASSINK = pd.read_csv(FIXTURES / "real_data/assink2016.csv")
SETS = {name: pd.DataFrame(columns) for name, columns in PINNED["sets"].items()}
SETS["assink"] = ASSINK.assign(a=1.0 * (ASSINK["deltype"] == "general"), b=ASSINK["year"])
METHODS = ["three-level", "che", "robust-ce", "aggregate", "reml+cr2"]


def data_of(rows, terms=(), **more):
    group = pd.factorize(rows["study"])[0][None]
    moderators = rows[list(terms)].to_numpy() if len(terms) else None
    return batch(rows["yi"], rows["vi"], moderators, **{"group": group} | more)


@pytest.mark.parametrize("name", PINNED["cases"][0]["fits"])
@pytest.mark.parametrize("case", PINNED["cases"], ids=lambda c: "-".join([c["set"], *c["terms"]]))
def test_they_match_their_oracles(case, name):
    rows, theirs, more = SETS[case["set"]], case["fits"][name], {}
    if "vcov" in name:
        study, sd, at = (
            rows["study"].to_numpy(),
            np.sqrt(rows["vi"].to_numpy()),
            np.arange(len(rows)),
        )
        correlation = (study[:, None] == study) * 0.7 ** np.abs(at[:, None] - at)
        more["vcov"] = (correlation * np.outer(sd, sd))[None]
    if "without" in name:
        more["group"] = None
    data = data_of(rows, case["terms"], **more)
    found = outcome(name.split()[0], data)
    assert not found.errors
    assert bool(found.warnings) == ("alone" in case["terms"] and "df" in theirs and not more)
    ours, names = found.estimates, data.coefficient_names
    for key, part in {"beta": "value", "se": "se", "df": "df", "lower": "lower"}.items():
        if key in theirs:
            own = [np.ravel(getattr(ours[n], part))[0] for n in names]
            np.testing.assert_allclose(own, theirs[key], rtol=1e-5, atol=1e-7, err_msg=key)
    for key in theirs.keys() & {"tau2", "omega2"}:
        assert ours[key].value[0] == pytest.approx(theirs[key], rel=1e-5, abs=1e-7), key
    if theirs.get("moderators") is not None:
        assert ours["moderators"].p_value[0] == pytest.approx(theirs["moderators"], abs=1e-5)


def test_a_variance_on_the_boundary_is_exactly_zero():
    found = estimates("three-level", data_of(SETS["zero"]))
    assert found["tau2"].value[0] == found["omega2"].value[0] == 0


LOPSIDED = {
    "k": 5,
    "effects": {"draw": "choice", "values": [1, 1, 2, 9]},
    "delta": {"draw": "loguniform", "a": 1e-4, "b": 10},
    "moderators": {"draw": "normal", "mean": 2000, "sd": 1},
    "beta": [0, 0],
    "tau2": {"draw": "loguniform", "a": 1e-3, "b": 10},
    "omega2": 0.02,
    "rho": 0.4,
}


def dense(data, tau2, omega2):
    """The restricted deviance, V and X of `che`, with X centred."""
    same, sd = data.group[:, None] == data.group, np.sqrt(data.v)
    cov = same * (tau2 + 0.6 * np.outer(sd, sd)) + np.diag(omega2 + 0.4 * data.v)
    x, w = data.x - [0, 2000], np.linalg.inv(cov)
    information = x.T @ w @ x
    left = data.y - x @ np.linalg.solve(information, x.T @ w @ data.y)
    return np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1] + left @ w @ left, cov, x


def test_the_maximum_is_global_and_the_errors_are_those_of_matrix_roots():
    data = sample("dependent", 30, **LOPSIDED).data
    found, grid = estimates("che", data), np.append(0, np.geomspace(1e-4, 100, 14))
    for row in range(30):
        one = take(data, row)
        deviance, cov, x = dense(one, found["tau2"].value[row], found["omega2"].value[row])
        start = min((dense(one, a, b)[0], a, b) for a in grid for b in grid)[1:]
        best = optimize.minimize(
            lambda at, one=one: dense(one, *at**2)[0], np.sqrt(start), method="Nelder-Mead"
        )
        assert deviance < best.fun + 1e-7
        w = np.linalg.inv(cov)
        bread = np.linalg.inv(x.T @ w @ x)
        residual = np.eye(one.k) - x @ bread @ x.T @ w
        rows = []
        for study in range(5):
            own = one.group == study
            v, root = cov[own][:, own], linalg.cholesky(cov[own][:, own])
            values, vectors = np.linalg.eigh(root @ (v - x[own] @ bread @ x[own].T) @ root.T)
            adjustment = root.T @ (vectors / np.sqrt(values)) @ vectors.T @ root
            rows.append((bread @ x[own].T @ np.linalg.inv(v) @ adjustment @ residual[own])[1])
        gram = np.array(rows) @ cov @ np.transpose(rows)
        assert found["beta1"].se[row] == pytest.approx(np.linalg.norm(rows @ one.y), rel=1e-5)
        assert found["beta1"].df[row] == pytest.approx(
            gram.trace() ** 2 / (gram**2).sum(), rel=1e-5
        )


@pytest.mark.parametrize("name", METHODS)
def test_units_labels_and_the_order_of_rows_change_nothing(name):
    rows = SETS["usual"]
    mixed = rows.sample(frac=1, random_state=1)
    x = np.column_stack([np.ones(len(rows)), mixed["a"]])
    labels = [f"study {100 - n}" for n in mixed["study"]]
    other = simstudy.Data(1e6 * (mixed["yi"] + 50), 1e12 * mixed["vi"], x, group=labels)
    ours, theirs = (
        simstudy.apply(name, other)["beta1"],
        estimates(name, data_of(rows, "a"))["beta1"],
    )
    np.testing.assert_allclose(
        [ours.lower, ours.upper], 1e6 * np.ravel([theirs.lower, theirs.upper])[:, None], 1e-5
    )


def test_with_one_row_a_study_three_level_is_reml():
    data = data_of(SETS["single"].drop_duplicates("study"), "a")
    found, plain = estimates("three-level", data), estimates("reml+t", data)
    assert found["omega2"].value[0] == 0
    np.testing.assert_allclose(found["beta1"].lower, plain["beta1"].lower, 1e-6)


def test_what_cannot_be_fitted_fails_with_its_cause():
    rows = SETS["usual"]
    v = rows["vi"].to_numpy()
    everywhere = np.diag(v / 2) + np.sqrt(np.outer(v, v)) / 2
    same = rows["study"].to_numpy()[:, None] == rows["study"].to_numpy()
    for vcov, words in (
        (everywhere, "different studies"),
        (same * np.sqrt(np.outer(v, v)), "definite"),
    ):
        assert words in outcome("three-level", data_of(rows, vcov=vcov[None])).errors[0].message
    centred = rows.copy()
    centred["a"] = (
        1 + centred["a"].round(0) - centred["a"].round(0).groupby(rows["study"]).transform("mean")
    )
    assert "collinear" in outcome("aggregate", data_of(centred, "a")).errors[0].message
    data = data_of(rows, ["alone"])
    cells = replace(data, x=np.stack([data.x[..., 1], 1 - data.x[..., 1]], -1), intercept=False)
    assert "too small" in outcome("che", cells).warnings[0][0].message
    one_row = 1.0 * (rows["study"] == 3).to_numpy()
    cells = replace(cells, x=np.stack([one_row, 1 - one_row], -1)[None])
    assert "rests on one study" in outcome("che", cells).errors[0].message
