import importlib.metadata
import json
import re
import subprocess
import sys

import pytest
from commands import invoke
from support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_pages_made_from_the_source_are_up_to_date():
    made = subprocess.run([sys.executable, ROOT / "docs/make", "--check"], stderr=subprocess.PIPE)
    assert made.returncode == 0, made.stderr.decode()


def test_the_catalogue_lists_every_method():
    page = (ROOT / "docs/methods.md").read_text("utf-8")
    listed = json.loads(invoke("list", "methods", "--json").stdout)
    names = {entry["name"] for entry in listed if entry["kind"] != "composition"}
    assert set(re.findall(r"^### `(.+)`$", page, re.M)) == names


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_command_and_the_package_have_one_version():
    assert invoke("--version").stdout == f"simstudy {importlib.metadata.version('simstudy')}\n"
