"""Tables 2.1, 2.2 and 2.4 of Knapp (2008), at full size."""

import pytest
from support import ROOT

import simstudy


@pytest.mark.slow
@pytest.mark.parametrize(("name", "figures"), [("common-mean", 300), ("homogeneity", 50)])
def test_reproduces_the_published_figures(name, figures, tmp_path):
    results = simstudy.run(ROOT / "designs" / f"knapp-2008-{name}.toml", tmp_path, 1)
    z = results.published["z"].abs()
    assert results.failures.empty
    assert z.count() == figures
    assert (z <= 3).mean() >= 0.9
    assert z.max() <= 6
