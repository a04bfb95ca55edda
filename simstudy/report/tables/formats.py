"""Writes tables as text, Markdown, LaTeX and CSV. In each, a user's text stays text."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import pandas as pd
from rich.cells import cell_len

from simstudy.core.errors import InputError, listing
from simstudy.report.tables.cells import Cell, Layout, aligned, as_plain, heading_lines
from simstudy.report.tables.layout import lay_out
from simstudy.report.tables.measures import Table

FORMATS = ("text", "csv", "markdown", "latex")

_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # after a line break, it would open an optional argument
    "*": "{*}",
    "\u2013": "\\textendash{}",
    "\u2020": "\\dag{}",
    "\u2212": "$-$",
    "\u2264": r"$\le$",
}
_SYMBOLS = (
    "≥ge ≈approx ≠ne ±pm ×times ÷div ·cdot ∞infty →to ←leftarrow ∼sim √surd ∈in ∑sum ∂partial"
)
_SYMBOLS += " ‡ddagger ★star ′prime µmu ϕphi ϵepsilon ςvarsigma ∆Delta ≡equiv ∝propto ℓell"
_LATEX |= {word[0]: f"$\\{word[1:]}$" for word in _SYMBOLS.split()}
# pdfLaTeX has Greek in formulas only, and no command for the letters that look Latin.
_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def formatted(table: Table, form: str) -> str:
    if form not in FORMATS:
        raise InputError(f'unknown format "{form}". There are: {listing(FORMATS)}.')
    if form == "csv":
        return as_csv(table.frame)
    return {"text": as_plain, "markdown": as_markdown, "latex": as_latex}[form](lay_out(table))


def as_csv(frame: pd.DataFrame) -> str:
    """Unrounded. Text that a spreadsheet would take for a formula gets an apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    texts = {n: c.astype(object).map(inert) for n, c in frame.items() if c.dtype.kind not in "fiub"}
    return str(frame.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", text)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(layout: Layout) -> str:
    texts = [[", ".join(h) for h in layout.headings], *([c.text for c in r] for r in layout.rows)]
    lines = aligned([list(map(_markdown, line)) for line in texts], layout.text_columns)
    rules = ["-" * max(2, cell_len(cell) - 1) for cell in lines[0]]
    lines.insert(
        1, [f":{r}" if at < layout.text_columns else f"{r}:" for at, r in enumerate(rules)]
    )
    caption = _markdown(" ".join([f"{layout.title}.", *layout.notes]))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{caption}\n"


@functools.lru_cache(maxsize=4096)
def latex_text(text: str) -> str:
    def spelt(mark: str) -> str:
        name = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
        if name and mark not in _LATEX:
            letter = name[2].lower().replace("lamda", "lambda")
            return f"$\\{letter if name[1] == 'SMALL' else letter.capitalize()}$"
        return _LATEX.get(mark, mark)

    text = re.sub("-(?=-)", "-{}", "".join(map(spelt, text)))
    for marks, command in (("⁰¹²³⁴⁵⁶⁷⁸⁹", "^"), ("₀₁₂₃₄₅₆₇₈₉", "_")):
        for run in sorted(re.findall(f"[{marks}]+", text), key=len, reverse=True):
            text = text.replace(run, f"${{}}{command}{{{unicodedata.normalize('NFKC', run)}}}$")
    return text


def _latex_cell(cell: Cell) -> str:
    if cell.number is None:
        return latex_text(cell.text)
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", latex_text(cell.text)).replace("inf", r"$\infty$")


def _latex_groups(lines: list[list[str]]) -> Iterator[str]:
    """A heading spans the neighbours that share it and all headings above it."""
    for depth in range(1, len(lines) + 1):
        cells, rules, start = [], [], 1
        for (*_, text), run in itertools.groupby(zip(*lines[:depth], strict=True)):
            span = len(list(run))
            if text:
                cells.append(rf"\multicolumn{{{span}}}{{c}}{{{latex_text(text)}}}")
                rules.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
            else:
                cells += [""] * span
            start += span
        yield " & ".join(cells) + r" \\"
        yield " ".join(rules)


def as_latex(layout: Layout) -> str:
    """A `tabular` for `\\input`, with its caption in a comment."""
    *groups, last = heading_lines(layout)
    head, body = [list(map(latex_text, last))], [list(map(_latex_cell, row)) for row in layout.rows]
    lines = [" & ".join(line) + r" \\" for line in aligned(head + body, layout.text_columns)]
    columns = "l" * layout.text_columns + "r" * (len(layout.headings) - layout.text_columns)
    caption = latex_text(" ".join(" ".join([f"{layout.title}.", *layout.notes]).split()))
    return "\n".join(
        [
            f"% {caption}",
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *_latex_groups(groups),
            lines[0],
            r"\midrule",
            *lines[1:],
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )
