"""Follows the manual's commands in a shell, as they are typed.

A block whose first line is a comment with a path is saved there. In a `console` block, each line
after a `$` is run, and must print the lines that follow it, in their order.
"""

import os
import re
import subprocess
import sysconfig

import pytest
from commands import needs_tool
from r_support import needs_packages
from support import ROOT, write

pytestmark = pytest.mark.long
SCRIPTS = os.environ.get("SIMSTUDY_TESTS_SCRIPTS", sysconfig.get_path("scripts"))
UNDER_WINE = "SIMSTUDY_TESTS_WINE" in os.environ  # where there is no R, and no queue


def comparable(text):
    """The lines that say something, without the timings."""
    lines = re.sub(r"[\d,]+ µs", "some µs", text).replace("\\", "/").splitlines()
    return [line.rstrip() for line in lines if line.strip() not in ("", "...")]


def follow(page, folder):
    """Gives the folder in which the reader ends."""
    environment = os.environ | {"PATH": SCRIPTS + os.pathsep + os.environ["PATH"]}
    text = (ROOT / "docs" / page).read_text("utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```$", text, re.M | re.S):
        if file := re.match(r"# (\S+\.\w+)\n", block):
            write(folder / file[1], block)
        for step in re.split(r"^\$ ", block, flags=re.M)[1:] if language == "console" else ():
            command, _, shown = step.partition("\n")
            if command.startswith("cd "):
                folder /= command.removeprefix("cd ")
                continue
            if UNDER_WINE and re.search(r"\.R$| submit ", command):
                continue
            done = subprocess.run(
                command, shell=True, cwd=folder, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{command}\n{done.stderr}"
            printed = iter(comparable(done.stdout))
            for line in comparable(shown):
                assert line in printed, f"{command} did not print {line!r}, but\n{done.stdout}"
    return folder


@needs_tool("Rscript")
def test_from_an_idea_to_a_paper(tmp_path):
    folder = follow("tutorial.md", tmp_path)
    assert r"\begin{tabular}" in (folder / "coverage.tex").read_text()
    for name in ("figures/beta0-answer.pdf", "text/methods.tex", "text/references.bib"):
        assert (folder / "results/floor" / name).stat().st_size


def test_from_a_data_set_to_an_interval(tmp_path):
    assert (follow("tutorial-data.md", tmp_path) / "bcg.html").stat().st_size


@needs_packages("ggplot2")
@pytest.mark.skipif(UNDER_WINE, reason="there is no R")
def test_from_a_method_in_r_to_ggplot2(tmp_path):
    assert (follow("r-plugins.md", tmp_path) / "coverage.pdf").stat().st_size


def test_the_example_of_each_command(tmp_path):
    assert (follow("reference/commands.md", tmp_path) / "estimates.csv").stat().st_size
