"""A quick command spends most of its time on imports, so it must leave out the large ones."""

import pytest
from commands import command

from simstudy.io.files import bundled

LARGE = {"distributed", "matplotlib", "scipy.optimize", "scipy.stats"}


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["fit", bundled("designs") / "bcg.csv", "--measure", "rr"], {"pandas", "pyarrow"}),
        (["run", "quickstart", "--replicates", 5, "--workers", 1], set()),
    ],
)
def test_quick_commands_import_little(tmp_path, arguments, unwanted):
    command(tmp_path, *arguments)  # only the first run makes a hypercube
    if arguments[0] == "run":
        arguments = [*arguments, "--recompute", "dl"]
    log = command(tmp_path, *arguments, PYTHONPROFILEIMPORTTIME="1").stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "numpy" in imported and not imported & (LARGE | unwanted)
