import pytest
from commands import study
from reported import NAMES, PLUGIN, SCENARIOS
from support import write

import simstudy

PUBLISHED = """
scenario,k,method,estimand,measure,level,value,replicates
grid,4,dl+wald,beta0,coverage,0.95,0.9,1000
"""


@pytest.fixture(scope="package")
def results(client, tmp_path_factory):
    """A small study with awkward names, failures, a grid and a hypercube."""
    folder = tmp_path_factory.mktemp("report")
    write(folder / "paper.csv", PUBLISHED)
    keys = {
        "methods": ["dl", "dl+wald", "dl+kh", *NAMES],
        "levels": [0.9, 0.95],
        "published": "paper.csv",
    }
    file = study(folder, PLUGIN, SCENARIOS, description="<script>alert(1)</script>", **keys)
    return simstudy.run(file, folder, client=client)
