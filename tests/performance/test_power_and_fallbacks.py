"""Size-adjusted power, and the answers of a fallback."""

import numpy as np
import pytest
from scipy import stats

import simstudy

SCENARIO = {"model": "canonical", "k": 8, "tau2": 0.1, "delta": 0.1, "beta": {"grid": [0, 0.3]}}


def given(methods, scenario=SCENARIO, **keys):
    return {"name": "s", "methods": methods, "replicates": 2000, "scenario": [scenario]} | keys


def figures(results, measure, estimand="beta0"):
    rows = results.performance.query("measure == @measure and estimand == @estimand")
    return rows.set_index(["method", "config"])


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_adjusted_power_is_that_of_the_exact_test_and_has_the_error_that_it_states(
    tmp_path, client, alternative
):
    """With equal variances, the liberal fe+wald has the z test's statistic, on another scale."""
    scenario = SCENARIO | {"factors": {"again": {"grid": list(range(60))}}}
    keys = {"measures": ["power_adjusted"], "alternative": alternative}
    results = simstudy.run(given(["fe+wald"], scenario, **keys), tmp_path, client=client)
    table = figures(results, "power_adjusted")
    null, found = table.iloc[:60], table.iloc[60:]
    shift, z = 0.3 / np.sqrt(0.2 / 8), stats.norm.isf(0.05 if alternative == "greater" else 0.025)
    exact = stats.norm.sf(z - shift) + stats.norm.cdf(-z - shift) * (alternative != "greater")
    assert null["value"].to_numpy() == pytest.approx(0.05)
    assert abs(found["value"].mean() - exact) < 4 * found["mcse"].mean() / np.sqrt(60)
    assert found["value"].std() == pytest.approx(found["mcse"].mean(), rel=0.3)
    assert figures(results, "rejection")["value"].iloc[60:].mean() > exact + 0.1


def test_adjusted_power_follows_the_null_configuration_and_needs_one(tmp_path, client):
    def run(**changes):
        study = given(
            ["dl+permutation", "cochran"], SCENARIO | changes, measures=["power_adjusted"]
        )
        return simstudy.run(study | {"replicates": 400}, tmp_path, client=client)

    with pytest.raises(simstudy.InputError, match="Add zero to the grid"):
        run(beta=[0.3])
    results = run(beta=[0.3], tau2={"grid": [0, 0.1]})
    assert figures(results, "power_adjusted").empty
    assert len(figures(results, "power_adjusted", "homogeneity")) == 2
    results = run(tau2={"grid": [0, 0.1]})  # the same configurations now have their match
    values = figures(results, "power_adjusted")["value"]
    assert len(values) == 4 and np.isclose(values, 0.05).sum() == 2  # though p-values are tied
    assert results.table("power_adjusted", estimand="beta0", versus="dl+permutation").size


def test_a_fallback_answers_exactly_where_the_variant_fails(tmp_path, client):
    scenario = {"model": "binomial", "measure": "or", "k": 3, "tau2": 0, "size_t": 20}
    variant = {"name": "safe", "method": "mh", "fallback": "dl+kh"}
    study = given(["mh", "dl+kh"], scenario | {"control_risk": 0.02}, variant=[variant])
    results = simstudy.run(study, tmp_path, client=client)
    rows = simstudy.estimates(study, tmp_path, config=0)
    failed = rows.query("method == 'mh'").set_index("replicate")["error"].notna()
    columns = ["value", "lower", "upper", "p_value"]
    own = {
        name: table.set_index("replicate")[columns].reindex(failed.index)
        for name, table in rows.query("estimand == 'beta0'").groupby("method")
    }
    np.testing.assert_array_equal(own["safe"], own["mh"].mask(failed, own["dl+kh"], axis=0))
    assert figures(results, "fell_back")["value"].to_dict() == {("safe", 0): failed.mean()}
    assert 0.3 < failed.mean() < 0.7 and set(results.failures["method"]) == {"mh"}


def test_the_intervals_after_an_estimator_fall_back_too_and_follow_an_edit(tmp_path, client):
    @simstudy.heterogeneity("shy")
    def shy(data):
        return None if data.y[0] > 0 else 0.1

    def run(fallback):
        variant = {"name": "safe", "method": "shy", "fallback": fallback}
        return simstudy.run(
            given(["safe+kh"], variant=[variant], replicates=200), tmp_path, client=client
        )

    results = run("dl")
    assert results.failures.empty and len(figures(results, "fell_back")) == 4
    means = [figures(one, "bias", "tau2")["value"].iloc[0] for one in (results, run("sj"))]
    assert means[0] < means[1]
    with pytest.raises(simstudy.InputError, match="cannot stand in"):
        run("dl+kh")
