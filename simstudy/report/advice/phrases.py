"""Words for the rule of the verdicts, for their bounds, and for why one is open."""

from __future__ import annotations

import math

import pandas as pd

from simstudy.io.messages import counted, duration
from simstudy.report.advice.ranking import (
    Verdicts,
)
from simstudy.report.tables.cells import percent
from simstudy.report.view import View
from simstudy.results import verdicts as v


def rule_text(view: View) -> str:
    level, floor = view.main_level, view.rule.floor(view.main_level)
    return (
        f"An error rate may exceed its nominal value by {percent(view.rule.tolerance)} of it: a "
        f"{percent(level)} interval must cover {percent(floor)}, and a {percent(1 - level)} test "
        f"reject at most {percent(1 - floor)}. A method holds if an exact bound on "
        "its worst configuration is within that limit, with failures counted against it. It falls "
        "short if the opposite bound is beyond the limit, and is otherwise undecided. So each "
        "verdict is wrong with chance at most 5%. A method is confirmed if it holds even with an "
        "allowance for the number of methods, and only then is it recommended."
    )


def promise(verdicts: Verdicts) -> str:
    limit, level = percent(verdicts.table["limit"].iloc[0]), verdicts.level
    if verdicts.is_test:
        return f"hold the size {percent(1 - level)} (rejecting at most {limit})"
    return f"hold the {percent(level)} level (covering at least {limit})"


def scope(verdicts: Verdicts) -> str:
    count = verdicts.configurations
    where = f"all {count:,} configurations" if count > 1 else "the one configuration"
    return where + " of the null hypothesis" * verdicts.is_test


def bound(row: pd.Series, side: str) -> str:
    """Rounded outwards, so that a bound never seems to reach a limit that it misses."""
    places = 3 if row["limit"] == round(row["limit"], 3) and 0.02 < row["limit"] < 0.98 else 4
    outwards = math.floor if side == "lower" else math.ceil
    return f"{outwards(row[f'worst_{side}'] * 10**places) / 10**places:.{places}f}"


def further_work(view: View, replicates: dict[str, float]) -> str:
    """For replicates by method, summed over configurations. Format 1 has no times."""
    total = int(float(f"{min(sum(replicates.values()), 1e15):.2g}"))
    words = f"about {counted(total, 'more replicate')} in all"
    each = view.stored.manifest.get("seconds_per_replicate", {})
    if not replicates.keys() <= each.keys():
        return words
    seconds = sum(n * each[name] for name, n in replicates.items())
    return f"{words} ({duration(seconds) if seconds >= 1 else 'under 1 s'} on one core)"


def why_open(view: View, method: str, row: pd.Series) -> str:
    """For an undecided verdict, what would settle it."""
    if row["reason"] == v.FAILURES:
        return "it cannot hold, since the replicates on which it fails count against it"
    if row["reason"] == v.NO_FIGURE:
        return "it is unfinished, or never answers, in some configuration"
    cost = further_work(view, {method: row["more_replicates"]})
    if row["reason"] == v.TOO_CLOSE:
        return f"it is so close to the limit that it needs {cost}" + (
            "" if view.source else ", and a higher settle_replicates"
        )
    return f"{cost} would settle it"


def open_verdicts(view: View, table: pd.DataFrame) -> list[str]:
    return [
        f"{row['method']} for {row['estimand']} at {percent(row['level'])}"
        f"{' in ' + row['scope'] if 'scope' in row else ''}: "
        f"{why_open(view, row['method'], row)}."
        for _, row in table[table["verdict"] == v.UNDECIDED].iterrows()
    ]


def tally(table: pd.DataFrame) -> str:
    if table.empty:
        return "There is no coverage or size on which to give a verdict."
    holds, short, undecided = (
        (table["verdict"] == word).sum() for word in (v.HOLDS, v.FALLS_SHORT, v.UNDECIDED)
    )
    return f"Verdicts: {holds:,} hold, {short:,} fall short, {undecided:,} undecided."
