"""Sums up a run's errors and warnings, each distinct one once."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import pyarrow.parquet as pq

from simstudy.core.errors import listing
from simstudy.io.messages import counted
from simstudy.runner.plan import Plan

MOST_FAILURES = 8
MOST_METHODS = 10
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.]*(e[-+]?\d+)?")


def failure_lines(plan: Plan) -> tuple[list[str], dict[str, Any] | None]:
    """The lines, the user's own methods first, and the row of the first failure that they show.
    Messages that differ only in the numbers that they quote are one failure."""
    table = pq.ParquetFile(plan.study.paths.results / "failures.parquet").read()
    places = {method.name: place for place, method in enumerate(plan.code.methods)}
    keys, firsts = ["kind", "location", "message", "method"], ["scenario", "config", "replicate"]
    table = table.group_by(keys, use_threads=False).aggregate(
        [("count", "sum"), *((name, "first") for name in firsts)]
    )
    rows = [{n.partition("_")[0]: value for n, value in row.items()} for row in table.to_pylist()]

    def precedence(row: dict[str, Any]) -> tuple[Any, ...]:
        method = plan.code.methods[places[row["method"]]]
        return method.builtin, row["kind"], len(method.parts), -row["count"]

    found: dict[tuple[str, ...], tuple[dict[str, Any], Counter[str]]] = {}
    for row in sorted(rows, key=precedence):
        key = row["kind"], row["location"], _NUMBER.sub("#", row["message"])
        found.setdefault(key, (row, Counter()))[1][row["method"]] += row["count"]
    lines = []
    for row, counts in list(found.values())[:MOST_FAILURES]:
        count = counts.pop(row["method"])
        fits = int(plan.applies[plan.job_of, places[row["method"]]].sum()) * plan.study.replicates
        what = f"failed on {count:,} of {fits:,} replicates"
        what = what if row["kind"] == "error" else f"gave {counted(count, 'warning')}"
        source = f" ({row['location']})" if row["location"] else ""
        lines.append(f"{row['method']} {what}, such as: {row['message']}{source}")
        if others := [name + f" ({own:,})" * (own != count) for name, own in counts.items()]:
            lines.append(f"  So did {listing(others, most=MOST_METHODS)}.")
    if rest := list(found.values())[MOST_FAILURES:]:
        names = listing(
            dict.fromkeys(name for _, counts in rest for name in counts), most=MOST_METHODS
        )
        lines.append(f"failures.parquet has {len(rest):,} more, of {names}.")
    return lines, next((row for row, _ in found.values()), None)
