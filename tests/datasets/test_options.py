import io

import numpy as np
import pandas as pd
import pytest
from commands import invoke
from support import BCG, FIXTURES

import simstudy

Y, SE = np.array([120, 210, 95, 180, 150, 60.0]), np.array([40, 55, 35, 60, 45, 50.0])


def fit(*arguments):
    return pd.read_csv(io.StringIO(invoke("fit", *arguments, "--format", "csv").stdout))


def test_an_option_reaches_the_method_by_flag_and_by_keyword(tmp_path):
    pd.DataFrame({"yi": Y, "sei": SE}).to_csv(tmp_path / "d.csv", index=False)
    flags = ["--method", "bayes-normal", "--option", "psi2=inf", "--option", "tau2 = 900"]
    options = {"psi2": np.inf, "tau2": 900}
    for found in (
        fit(tmp_path / "d.csv", *flags),
        simstudy.fit(tmp_path / "d.csv", methods="bayes-normal", options=options),
        simstudy.fit(Y, SE**2, methods="bayes-normal", options=options),
    ):
        mean = found.set_index("estimand").at["beta0", "value"]
        assert mean == pytest.approx(np.average(Y, weights=1 / (SE**2 + 900)))


def test_an_option_reaches_the_effect_size():
    file = FIXTURES / "real_data" / "normand1999.csv"
    d = pd.read_csv(file)
    pooled = ((d.n1i - 1) * d.sd1i**2 + (d.n2i - 1) * d.sd2i**2) / (d.n1i + d.n2i - 2)
    found = fit(file, "--measure", "md", "--method", "fe+wald", "--option", "variance=pooled")
    weights = 1 / (pooled * (1 / d.n1i + 1 / d.n2i))
    assert found.at[0, "value"] == pytest.approx(np.average(d.m1i - d.m2i, weights=weights))


@pytest.mark.parametrize(
    ("option", "message"),
    [("psi=1", 'Did you mean "psi2"?'), ("psi2", "takes NAME=VALUE"), ("psi2=big", "a number")],
)
def test_a_wrong_option_is_refused(option, message):
    flags = ["--measure", "rr", "--method", "bayes-normal", "--option", option]
    assert message in invoke("fit", BCG, *flags, status=2).stderr
