import json
import re
import subprocess
import sys

import pytest
from commands import invoke
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_catalogue_is_what_make_docs_writes_and_lists_every_method():
    page = (ROOT / "docs/methods.md").read_text("utf-8")
    command = [sys.executable, "-X", "utf8", ROOT / "docs/make_catalogue.py"]
    assert subprocess.check_output(command, encoding="utf-8") == page, "run `make docs`"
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
