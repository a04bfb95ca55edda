"""Each published table, from as many replicates as take a moment.

A single figure is then imprecise, so the differences are also pooled over the configurations,
which are independent. Each of the three checks raises a false alarm for at most 1 seed in 1,000.
"""

import numpy as np
import pytest
from scipy import stats

import simstudy

ALARM = 0.001
STUDIES = {  # replicates, and the number of figures
    "friedrich-knapp": (4000, 8),
    "knapp-2008-common-mean": (500, 300),
    "knapp-2008-homogeneity": (10_000, 50),
    "knapp-2008-smd": (10_000, 320),
    "panityakul-2013": (4000, 264),
}


def disagreements(published):
    """The figures that are far off, and the columns of a table that are shifted or scattered."""
    z = published.set_index(["method", "estimand", "measure", "scenario", "config"])["z"]
    columns = z.groupby(["method", "estimand", "measure"])
    count = columns.count()
    p_values = {
        "far off": 2 * z.abs().map(stats.norm.sf),
        "shifted": 2 * (columns.sum() / np.sqrt(count)).abs().map(stats.norm.sf),
        "scattered": columns.apply(lambda own: stats.chi2.sf((own**2).sum(), len(own))),
    }
    return [(what, *key) for what, p in p_values.items() for key in p.index[p < ALARM / len(p)]]


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.long
def test_a_bundled_study_reproduces_its_table(name, tmp_path, client):
    replicates, figures = STUDIES[name]
    results = simstudy.run(name, tmp_path, client=client, replicates=replicates, quiet=True)
    published = results.published
    assert results.failures.empty and published["z"].count() == figures
    assert not disagreements(published)
