"""Sphinx's settings. The site's source is the repository itself, so links work in both."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from simstudy import __version__

project, author, release = "simstudy", "the simstudy authors", __version__
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md"]
highlight_language = "text"
smartquotes = False  # it would turn --flag into a dash
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
html_theme = "furo"
html_title = f"simstudy {release}"
html_math_renderer = "mathml"  # browsers draw it themselves, so nothing is fetched
html_show_copyright = html_copy_source = html_use_index = False

_PAGE = re.compile(r"\]\(([\w/.-]+)\.md\)")


def add_contents(app: Any, page: str, source: list[str]) -> None:
    """The sidebar follows the README's Manual, so a page that this leaves out fails the build."""
    if page == root_doc:
        parts = source[0].partition("\n## Manual\n")[2].split("\n### ")[1:]
        groups = [
            (part.partition("\n")[0], _PAGE.findall(part.partition("\n## ")[0])) for part in parts
        ]
    elif page == "docs/studies/README":
        groups = [("", [name for name in _PAGE.findall(source[0]) if "/" not in name])]
    else:
        return
    for caption, names in groups:
        lines = ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), ""]
        source[0] += "\n".join(["", *lines, *dict.fromkeys(names), "```\n"])


def write_formula(writer: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def write_index(app: Any, _: Exception | None) -> None:
    folder = Path(app.outdir)
    (folder / "index.html").write_bytes((folder / f"{root_doc}.html").read_bytes())


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
