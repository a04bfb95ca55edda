"""What a newcomer waits for, with simstudy installed outside the checkout."""

import subprocess
import sys
import venv

from benchmarks.meters import ROOT, side_by_side, timed


def installed(folder, requirement):
    venv.create(folder, with_pip=True)
    subprocess.run([folder / "bin/pip", "install", "-qq", requirement], check=True)
    return folder / "bin/python"


def measure(folder):
    pip = [sys.executable, "-m", "pip", "wheel", "-qq", "--no-deps", "-w", folder, ROOT]
    subprocess.run(pip, check=True)
    sources = {"a wheel": next(folder.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for place, (source, requirement) in enumerate(sources.items()):
        python, empty = installed(folder / f"venv{place}", requirement), folder / f"empty{place}"
        empty.mkdir()
        own = {"python": python, "SIMSTUDY_CACHE": str(folder / f"cache{place}")}
        cold, warm = (timed(empty, "run", "quickstart", "--workspace", w, **own) for w in "ab")
        yield (
            f"quickstart from {source}",
            f"{cold.seconds:.1f} s at first, then {warm.seconds:.1f} s",
        )
    asking = [python.with_name("simstudy"), "--help"]
    yield "--help", f"{side_by_side(lambda: subprocess.check_output(asking))[0]:.2f} s"
    data = [ROOT / "designs/bcg.csv", "--measure", "rr", "--moderator", "ablat"]
    cold, warm = (timed(empty, "fit", *data, **own).seconds for _ in range(2))
    yield "fit on the BCG trials", f"{cold:.1f} s at first, then {warm:.1f} s"
    cold, warm = (timed(empty, "calibrate", *data, "--workspace", w, **own).seconds for w in "cd")
    yield "calibrate", f"{cold:.1f} s at first, then {warm:.1f} s"
