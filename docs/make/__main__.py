"""Writes the pages that are made from the source. With --check, only names the outdated ones."""

import sys
from pathlib import Path

import catalogue
import commands_page
import python_page

DOCS = Path(__file__).parents[1]
PAGES = {
    "methods.md": catalogue.methods_page,
    "reference/bibliography.md": catalogue.bibliography_page,
    "reference/commands.md": commands_page.page,
    "reference/python.md": python_page.page,
}
NOTICE = "<!-- Written by `make docs` from the package's source. Edit that. -->\n\n"

for name, page in PAGES.items():
    path, text = DOCS / name, NOTICE + page()
    if "--check" not in sys.argv:
        path.write_text(text, "utf-8")
    elif path.read_text("utf-8") != text:
        sys.exit(f"docs/{name} is outdated. Run `make docs`, or `python docs/make`.")
