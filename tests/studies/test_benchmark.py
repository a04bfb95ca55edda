"""Papers compare their figures on this study, so another design needs another name."""

import hashlib
import json
import tomllib

from support import ROOT

from simstudy.design.study import load_study
from simstudy.io.workspace import locate

FILE = ROOT / "designs/benchmark.toml"


def test_the_file_is_frozen():
    file = tomllib.loads(FILE.read_text("utf-8"))
    design = json.dumps([file["seed"], file["replicates"], file["scenario"]], sort_keys=True)
    assert hashlib.sha256(design.encode()).hexdigest()[:16] == "542a926e87740bc2"


def test_the_points_of_its_ranges_are_frozen(tmp_path):
    """A change to the hypercubes would move them, with the file as it was."""
    study = load_study(locate(FILE, tmp_path), (), None)
    taus = {
        scenario.name: sorted({round(c.values["tau2"] ** 0.5, 4) for c in scenario.configurations})
        for scenario in study.scenarios
    }
    assert taus["medical-reviews"] == [0.0135, 0.2149, 0.5773]
    assert taus["publication-bias"] == [0.0328, 0.2823]
