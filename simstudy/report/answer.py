"""Words the answer of a study: which methods hold their level, and which of those is best."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from simstudy.io.messages import counted
from simstudy.report.averages import averaged
from simstudy.report.contents import MOST_TABLED_ESTIMANDS, methods_for
from simstudy.report.layout import Cell, Layout, failures, with_error
from simstudy.report.verdict_words import bounds_cell, promise, scope, why_open
from simstudy.report.verdicts import Ranking, Verdicts, judge, rank
from simstudy.report.view import View, percent
from simstudy.results.verdicts import HOLDS, UNDECIDED

MOST_SCENARIOS = 6  # that are judged one by one


class Claim(NamedTuple):
    """Some words, the methods that they introduce, and the words after those."""

    before: str
    methods: list[str]
    after: str = "."


@dataclass(frozen=True)
class Answer:
    """For one estimand: claims for each part of the study, and the tables behind them."""

    estimand: str
    claims: dict[str, list[Claim]]
    tables: list[Layout]


def answers(view: View) -> Iterator[Answer]:
    scenarios = [scenario["name"] for scenario in view.study["scenarios"]]
    separately = scenarios if 1 < len(scenarios) <= MOST_SCENARIOS else []
    for estimand in list(view.measures)[:MOST_TABLED_ESTIMANDS]:
        claims: dict[str, list[Claim]] = {}
        tables = []
        for is_test in (False, True):
            whole = judge(view, estimand, view.main_level, is_test=is_test)
            if whole is None:
                continue
            parts = {
                s: judge(view, estimand, view.main_level, s, is_test=is_test) for s in separately
            }
            judged = {name: verdicts for name, verdicts in parts.items() if verdicts is not None}
            claims.setdefault("All scenarios" if separately else "", []).extend(claims_on(whole))
            for name, verdicts in judged.items():
                if verdicts.holding != whole.holding:
                    claims.setdefault(name, []).extend(claims_on(verdicts))
            tables.append(_worst_cases(view, whole, judged))
            if len(view.study["levels"]) > 1:
                tables.append(_by_level(view, whole))
        if lowest := _lowest_mse(view, estimand):
            claims["Point estimates"] = lowest
        if claims:
            yield Answer(estimand, claims, tables)


def claims_on(verdicts: Verdicts) -> list[Claim]:
    table, holding = verdicts.table, verdicts.holding
    noun, where = "test" if verdicts.is_test else "interval", scope(verdicts)
    if not holding:
        claims = [Claim(f"No {noun} is shown to {promise(verdicts)} in {where}", [])]
    else:
        share = f"{len(holding)} of {counted(len(table), noun)}"
        verb = "is" if len(holding) == 1 else "are"
        claims = [Claim(f"{share} {verb} shown to {promise(verdicts)} in {where}: ", holding)]
    if len(holding) > 1 and (ranking := verdicts.ranked(holding)):
        merit = with_error(*table.loc[ranking.best, ["merit", "merit_mcse"]]).text
        word, measure = ("most powerful", "power") if verdicts.is_test else ("narrowest", "width")
        claims.append(
            Claim(f"The {word} of them is ", [ranking.best], f", with mean {measure} {merit}.")
        )
        claims += _ties(ranking)
    if partly := [name for name in verdicts.having(HOLDS) if name not in holding]:
        claims.append(Claim("These hold where they apply, which is not everywhere: ", partly))
    for name in verdicts.having(UNDECIDED):
        claims.append(
            Claim("", [name], f" is undecided: {why_open(verdicts.view, name, table.loc[name])}.")
        )
    return claims


def _ties(ranking: Ranking) -> list[Claim]:
    error = "the paired error" if ranking.is_paired else "Monte Carlo error"
    return [Claim(f"Within {error} of it: ", ranking.ties)] * bool(ranking.ties)


def _lowest_mse(view: View, estimand: str) -> list[Claim]:
    """Among the methods that have a figure wherever any has."""
    if not (names := methods_for(view, "mse", estimand)):
        return []
    selection = view.select("mse", estimand, None, names)
    means = averaged(view, selection).dropna(subset="value").set_index("method")
    means = means[means["configurations"] == means["configurations"].max()]
    if len(means) < 2 or not (ranking := rank(view, selection, list(means.index))):
        return []
    best = means.loc[ranking.best]
    figure = with_error(best["value"], best["mcse"]).text
    lost = f", where it does not fail ({best['failed']:,.0f} times)" * bool(best["failed"])
    return [
        Claim("The lowest mean MSE is that of ", [ranking.best], f", {figure}{lost}."),
        *_ties(ranking),
    ]


def _worst_cases(view: View, whole: Verdicts, parts: dict[str, Verdicts]) -> Layout:
    share, merit = ("size", "mean power") if whole.is_test else ("coverage", "mean width")
    table, columns = whole.table, parts or {"verdict": whole}
    has_merit, has_failures = table["merit"].notna().any(), table["failed"].any()
    headings = [
        "method",
        *columns,
        "worst configuration",
        f"worst {share}",
        "95% bounds",
        f"mean {share}",
    ]
    headings += [merit] * bool(has_merit) + ["failed"] * bool(has_failures)
    rows = []
    for name, row in table.iterrows():
        cells = [Cell(name), *(Cell(v.table["verdict"].get(name, "-")) for v in columns.values())]
        cells.append(Cell(view.parameters.name(row["row"]) if row["row"] >= 0 else "-"))
        cells += [with_error(row["worst"], row["worst_mcse"]), bounds_cell(row)]
        cells.append(with_error(row["mean"], row["mean_mcse"]))
        cells += [with_error(row["merit"], row["merit_mcse"])] * bool(has_merit)
        rows.append(cells + [failures(row["failed"], row["n"])] * bool(has_failures))
    notes = ["Monte Carlo standard errors are in brackets."]
    title = f"Each method's worst configuration for {whole.estimand}"
    return Layout(title, [(heading,) for heading in headings], rows, len(columns) + 2, notes)


def _by_level(view: View, whole: Verdicts) -> Layout:
    levels = view.study["levels"]
    judged = [
        judge(view, whole.estimand, level, is_test=whole.is_test) or whole for level in levels
    ]
    rows = [
        [Cell(name), *(Cell(verdicts.table.at[name, "verdict"]) for verdicts in judged)]
        for name in whole.table.index
    ]
    headings: list[tuple[str, ...]] = [("method",), *((percent(level),) for level in levels)]
    return Layout(f"The verdicts for {whole.estimand} at each level", headings, rows, len(headings))
