"""The tables behind the verdicts."""

from __future__ import annotations

import numpy as np

from simstudy.core.errors import listing
from simstudy.report.advice.phrases import bound, why_open
from simstudy.report.advice.ranking import Standings, judge
from simstudy.report.labels import NAIVE
from simstudy.report.tables.cells import Cell, Layout, percent
from simstudy.report.tables.layout import failures, with_error
from simstudy.results.verdicts import UNDECIDED

MOST_SCENARIOS = 6  # that are judged one by one


def _layout(title: str, columns: dict[str, list[Cell]], text_columns: int, *notes: str) -> Layout:
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Layout(title, [(heading,) for heading in columns], rows, text_columns, list(notes))


def _methods(standings: Standings, names: list[str]) -> dict[str, list[Cell]]:
    return {"method": [Cell(standings.verdicts.view.labels.marked(name)) for name in names]}


def _subject(standings: Standings) -> str:
    verdicts = standings.verdicts
    view = verdicts.view
    place = f", in {view.scenario}" if view.scenario else ""
    return f"{view.labels.subject(verdicts.estimand)} at {percent(verdicts.level)}{place}"


def verdicts_table(standings: Standings) -> Layout:
    """Narrow enough for a journal's page."""
    verdicts, table = standings.verdicts, standings.verdicts.table.loc[standings.order]
    share, merit = "size" if verdicts.is_test else "coverage", verdicts.merit
    rows = [row for _, row in table.iterrows()]
    columns = _methods(standings, standings.order) | {
        "verdict": [Cell(row["verdict"]) for row in rows],
        f"worst {share}": [with_error(row["worst"], row["worst_mcse"]) for row in rows],
        "95% bounds": [
            Cell(f"{bound(r, 'lower')} to {bound(r, 'upper')}", r["worst_lower"]) for r in rows
        ],
    }
    if len(standings.stressed):
        found = standings.stressed.reindex(table.index)[["value", "mcse"]].astype(float)
        columns["under stress"] = [with_error(*pair) for pair in found.to_numpy()]
    columns[f"mean {share}"] = [with_error(row["mean"], row["mean_mcse"]) for row in rows]
    if table[merit].notna().any():
        columns[f"mean {merit}"] = [with_error(row[merit], row[f"{merit}_mcse"]) for row in rows]
    if not table["everywhere"].all():
        columns["configs"] = [Cell(f"{count:,}", count) for count in table["configurations"]]
    if table["failed"].any():
        columns["failed"] = [failures(row["failed"], row["n"]) for row in rows]
    note = f"The limit is {percent(table['limit'].iloc[0])}. Monte Carlo errors are in brackets."
    if partly := list(map(verdicts.view.labels.method, table.index[~table["everywhere"]])):
        note += (
            f" Skipped in places, so that their means compare with no others: {listing(partly)}."
        )
    if table.index.isin(verdicts.view.naive).any():
        note += f" {NAIVE}"
    return _layout(f"The verdicts for {_subject(standings)}", columns, 2, note)


def further_tables(standings: Standings) -> list[Layout]:
    """Where each method does worst, what would settle it, and its verdict in each scenario."""
    verdicts, order, view = standings.verdicts, standings.order, standings.verdicts.view
    table = verdicts.table.loc[order]
    places = {
        "worst configuration": [
            Cell(view.parameters.name(r) if r >= 0 else "-") for r in table["row"]
        ]
    }
    if len(standings.stressed):
        places["worst under stress"] = list(
            map(Cell, standings.stressed["where"].reindex(order).fillna("not run"))
        )
    found = [_layout("Where each method does worst", _methods(standings, order) | places, 3)]
    if undecided := [name for name in order if table.at[name, "verdict"] == UNDECIDED]:
        reasons = {"why it is open": [Cell(why_open(view, n, table.loc[n])) for n in undecided]}
        note = "These are rough."
        if not standings.verdicts.view.source:
            note += " Add --settle to the run to spend replicates where they are needed."
        found.append(
            _layout(
                "What would settle the undecided", _methods(standings, undecided) | reasons, 2, note
            )
        )
    scenarios = np.unique(view.design.table["scenario"].iloc[verdicts.judged.rows["row"].unique()])
    if 1 < len(scenarios) <= MOST_SCENARIOS and verdicts.level == view.main_level:
        columns = _methods(standings, order)
        for name in (s["name"] for s in view.study["scenarios"] if s["name"] in scenarios):
            own = judge(
                view.within(name), verdicts.estimand, verdicts.level, is_test=verdicts.is_test
            )
            if own is not None:
                columns[f"in {name}"] = list(
                    map(Cell, own.table["verdict"].reindex(order).fillna("-"))
                )
        found.append(_layout("The verdicts in each scenario", columns, len(columns)))
    return found
