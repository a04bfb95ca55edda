import hashlib
import json
import tomllib

from support import ROOT


def test_the_design_is_frozen():
    """Papers compare their figures on it. Another design needs another name."""
    file = tomllib.loads((ROOT / "designs/benchmark.toml").read_text("utf-8"))
    design = json.dumps([file["seed"], file["scenario"]], sort_keys=True)
    assert hashlib.sha256(design.encode()).hexdigest()[:16] == "e9c0d57bf19d32db"
