import subprocess
import sys
import zipfile

import pytest
from commands import command, performance
from support import ROOT


@pytest.mark.long
def test_a_wheel_works_in_an_empty_folder_with_no_cache_and_no_home(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site, empty, scratch = (tmp_path / name for name in ("site", "empty", "scratch"))
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    empty.mkdir(), scratch.mkdir()
    installed = sorted(site.rglob("*"))
    own = dict.fromkeys(("SIMSTUDY_CACHE", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), "") | {
        "PYTHONPATH": str(site),
        "PYTHONDONTWRITEBYTECODE": "1",
        "HOME": "/dev/null",
        "TMPDIR": str(scratch),
    }
    assert str(site) in command(empty, "list", "studies", "--json", **own).stdout
    command(empty, "run", "quickstart", "--workers", 2, **own)  # both workers compile at once
    assert set(performance(empty, "quickstart")["n"]) == {1000}
    assert any(scratch.glob("simstudy-cache-*/**/*.nbc"))
    assert sorted(site.rglob("*")) == installed  # so the installation may be read-only
    command(empty, "init", **own)
    assert (empty / "cluster/slurm.toml").exists() and (empty / "designs/my_methods.py").exists()
