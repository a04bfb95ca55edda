"""Words the answer of a study: which methods hold their level, and which of those is best."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.io.messages import counted
from simstudy.report.averages import averaged
from simstudy.report.contents import MOST_TABLED_ESTIMANDS, methods_for
from simstudy.report.layout import Cell, Layout, failures, with_error
from simstudy.report.verdicts import UNDECIDED, Verdicts, judge
from simstudy.report.view import View, percent

MOST_SCENARIOS = 6  # that are judged one by one
FEWEST_REPLICATES, FEWEST_IN_ALL = 200, 5000  # below either, "holds" says little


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
                if (verdicts.holding, verdicts.best) != (whole.holding, whole.best):
                    claims.setdefault(name, []).extend(claims_on(verdicts))
            tables.append(_worst_cases(view, whole, judged))
            if len(view.study["levels"]) > 1:
                tables.append(_by_level(view, whole))
        if lowest := _lowest_mse(view, estimand):
            claims["Point estimates"] = lowest
        if claims:
            yield Answer(estimand, claims, tables)


def claims_on(verdicts: Verdicts) -> list[Claim]:
    table, holding, best = verdicts.table, verdicts.holding, verdicts.best
    noun, promise = "interval", f"the {percent(verdicts.level)} level"
    where = (
        f"all {verdicts.configurations:,} configurations"
        if verdicts.configurations > 1
        else "the one configuration"
    )
    if verdicts.is_test:
        noun, promise = "test", f"the size {percent(1 - verdicts.level)}"
        where += " of the null hypothesis"
    if not holding:
        claims = [Claim(f"No {noun} is found to hold {promise} in {where}", [])]
    else:
        verb = "holds" if len(holding) == 1 else "hold"
        share = f"{len(holding)} of {counted(len(table), noun)}"
        claims = [Claim(f"{share} {verb} {promise} in {where}: ", holding)]
    if best and len(holding) > 1:
        merit = with_error(*table.loc[best[0], ["merit", "merit_mcse"]]).text
        word, measure = ("most powerful", "power") if verdicts.is_test else ("narrowest", "width")
        claims.append(Claim(f"The {word} of them is ", best[:1], f", with mean {measure} {merit}."))
        claims += [Claim("Within Monte Carlo error of it: ", best[1:])] * (len(best) > 1)
    if undecided := list(table.index[table["verdict"] == UNDECIDED]):
        reason = "skipped somewhere, unfinished or failing"
        claims.append(Claim(f"Undecided ({reason}): ", undecided))
    n, least = verdicts.replicates, verdicts.detectable
    if holding and (n < FEWEST_REPLICATES or n * verdicts.configurations < FEWEST_IN_ALL):
        limit = f"size of {1 - least:.3f}" if verdicts.is_test else f"coverage of {least:.3f}"
        claims.append(Claim(f"With only {counted(n, 'replicate')}, a {limit} can pass", []))
    return claims


def _lowest_mse(view: View, estimand: str) -> list[Claim]:
    """Among the methods that have a figure wherever any has."""
    if not (names := methods_for(view, "mse", estimand)):
        return []
    means = averaged(view, view.select("mse", estimand, None, names)).dropna(subset="value")
    means = means[means["configurations"] == means["configurations"].max()].sort_values("value")
    if len(means) < 2:
        return []
    best, rest = means.iloc[0], means.iloc[1:]
    figure = with_error(best["value"], best["mcse"]).text
    lost = f", where it does not fail ({best['failed']:,} times)" * bool(best["failed"])
    near = rest["value"] - best["value"] <= 2 * np.hypot(rest["mcse"], best["mcse"])
    claims = [Claim("The lowest mean MSE is that of ", [best["method"]], f", {figure}{lost}.")]
    return claims + [Claim("Within Monte Carlo error of it: ", list(rest["method"][near]))] * bool(
        near.any()
    )


def _worst_cases(view: View, whole: Verdicts, parts: dict[str, Verdicts]) -> Layout:
    share, merit = ("size", "mean power") if whole.is_test else ("coverage", "mean width")
    table, columns = whole.table, parts or {"verdict": whole}
    has_merit, has_failures = table["merit"].notna().any(), table["failed"].any()
    headings = ["method", *columns, "worst configuration", f"worst {share}", f"mean {share}"]
    headings += [merit] * bool(has_merit) + ["failed"] * bool(has_failures)
    rows = []
    for name, row in table.iterrows():
        cells = [Cell(name), *(Cell(v.table["verdict"].get(name, "-")) for v in columns.values())]
        cells.append(Cell(view.parameters.name(row["worst_row"]) if row["worst_row"] >= 0 else "-"))
        cells += [with_error(row[key], row[f"{key}_mcse"]) for key in ("worst", "mean")]
        cells += [with_error(row["merit"], row["merit_mcse"])] * bool(has_merit)
        rows.append(cells + [failures(row["failed"], row["n"])] * bool(has_failures))
    limit = (
        f"above {1 - whole.detectable:.3f}" if whole.is_test else f"below {whole.detectable:.3f}"
    )
    notes = ["Monte Carlo standard errors are in brackets."]
    notes += [f"A {share} {limit} in one configuration is enough to fall short."]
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
