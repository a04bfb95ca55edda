import pytest
from support import ROOT

import simstudy


def run(name, workspace):
    results = simstudy.run(ROOT / "designs" / f"{name}.toml", workspace, 1)
    assert results.failures.empty
    return results


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figures"), [("panityakul-2013", 264), ("knapp-2008-smd", 320)])
def test_reproduces_the_published_tables(name, figures, tmp_path):
    z = run(name, tmp_path).published["z"].abs()
    assert z.count() == figures
    assert (z <= 3).mean() >= 0.9 and z.max() <= 6


@pytest.mark.slow
def test_on_binomial_trials_knapp_and_hartungs_interval_beats_walds(tmp_path):
    rows = run("moebius-2014-binomial", tmp_path).performance
    rows = rows.query("estimand == 'beta1' and measure == 'coverage' and level == 0.95")
    shortfall = (0.95 - rows.groupby("method")["value"].mean()).abs()
    assert shortfall["dl+kh"] < shortfall["dl+wald"] / 2
