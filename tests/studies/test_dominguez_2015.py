import numpy as np
import pytest
from scipy import stats
from support import ROOT

import simstudy

pytestmark = pytest.mark.slow


def run(name, tmp_path):
    results = simstudy.run(ROOT / "designs" / f"dominguez-2015-{name}.toml", tmp_path, quiet=True)
    assert results.failures.empty
    design = results.configurations.assign(size=lambda table: table["size"].str[0])
    return results.performance.merge(design, on=["scenario", "config"])


def test_coverage_shows_the_findings_of_the_thesis(tmp_path):
    rows = run("coverage", tmp_path).query("measure == 'coverage'")
    coverage = rows.pivot(index=["k", "size", "zeta2"], columns="method", values="value")
    assert len(coverage) == 180
    methods = ["pwa", "pwa-lssa", "pwa-quasi-f", "pwa-boot-percentile"]
    limit = 2 * stats.norm.cdf(stats.norm.ppf(0.975) / np.sqrt(2)) - 1
    for point, wanted, experiments in [
        ((15, 1000, 2), np.array([limit, 0.95, 0.95, 0.95]), 1),
        ((5, 20, 1), np.array([0.84, 0.93, 0.945, 0.945]), 2),  # simulated figures themselves
    ]:
        mcse = np.sqrt(experiments * wanted * (1 - wanted) / 10_000)
        assert (np.abs(coverage.loc[point, methods] - wanted) < 3.5 * mcse).all()
    assert coverage.loc[(15, 1000, 2), "dl+wald"] > 0.99


def test_shrinkage_lies_between_pooling_and_no_pooling(tmp_path):
    rows = run("shrinkage", tmp_path).query("measure == 'mse' and estimand == 'theta'")
    own = rows.query("method == 'unshrunk'")
    assert (np.abs(own["value"] - 4 / own["size"]) < 4 * own["mcse"]).all()
    mse = rows.pivot(index=["zeta2", "size", "clusters"], columns="method", values="value")
    fused = mse.filter(like="fused")
    assert fused.loc[0].lt(0.7 * mse.loc[0, "unshrunk"], axis=0).all(axis=None)
    assert fused.loc[0.4].lt(mse.loc[0.4, "pooled"], axis=0).all(axis=None)
    assert fused.lt(1.2 * mse["unshrunk"], axis=0).all(axis=None)
