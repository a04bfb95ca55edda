"""Methods by scenarios: each one's verdict, and how the user's stand against the built-in ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.report.advice.answers import MEASURES, main_estimands
from simstudy.report.advice.flaws import without_finite_mse
from simstudy.report.advice.ranking import Standings, is_distinct, judge
from simstudy.report.averages import averaged
from simstudy.report.page.contents import methods_for
from simstudy.report.paired import paired
from simstudy.report.view import Selection, View
from simstudy.results.verdicts import FAILURES, FALLS_SHORT, HOLDS, NO_FIGURE, UNDECIDED

COLUMNS = ["method", "scenario", "verdict", "relative_width", "relative_rmse", "failed", "estimand"]
RULED_OUT, SKIPPED, PARTLY = "ruled out", "does not apply", "applies in part"
BEATS, MAY_BEAT, TIES, BEHIND, ALONE = "beats", "may beat", "ties", "behind", "alone"
UNMATCHED, ALL_FALL_SHORT = "holds beside undecided ones", "all fall short"
MOST_FAILED = 0.01  # an MSE leaves out the failures, which may well be the hardest replicates
SAME = 1e-5  # two codes of one method differ by no more than this share


class Outcome(NamedTuple):
    """The user's best method in a scenario. `ratio` is its figure over that of `theirs`."""

    scenario: str
    word: str
    mine: str = ""
    theirs: str = ""
    ratio: float = np.nan


def standings_in(part: View, estimand: str | None = None) -> Standings | None:
    """At the main level: of the intervals, or of the tests if there are none."""
    if (estimand := estimand or next(iter(main_estimands(part)), None)) is None:
        return None
    judged = (judge(part, estimand, part.main_level, is_test=test) for test in (False, True))
    return next((verdicts.standings for verdicts in judged if verdicts), None)


def verdict_of(standings: Standings, method: str) -> str:
    table = standings.verdicts.table
    if (verdict := str(table.at[method, "verdict"])) == FALLS_SHORT:
        return verdict
    is_out = standings.is_refuted(method) or method in standings.flaws
    return RULED_OUT if is_out or not table.at[method, "everywhere"] else verdict


def is_in_play(standings: Standings, method: str) -> bool:
    return verdict_of(standings, method) in (HOLDS, UNDECIDED)


def contenders(standings: Standings, method: str) -> list[str]:
    """The others that hold or still may, with a better mean width or power."""
    costs = standings.verdicts.costs
    return [name for name in costs.index[costs < costs[method]] if is_in_play(standings, name)]


def can_be_settled(standings: Standings, method: str) -> bool:
    """Whether `--settle` has yet to try a verdict that bears on the place of this method."""
    v = standings.verdicts
    rivals = contenders(standings, method) if method in standings.sound else standings.order
    names = {name for name in rivals if verdict_of(standings, name) == UNDECIDED}
    names -= set(v.table.index[v.table["reason"].isin([FAILURES, NO_FIGURE])])
    if standings.sound[:1] == [method] and method not in v.confirmed:
        names.add(method)
    counts = v.view.claims[v.estimand, v.level, v.judged.measure]
    tried = set(counts["method"][counts["look"] > 0])
    return bool(names - tried) and len(v.view.rule.looks) > 1


def scorecard(view: View, estimand: str | None = None) -> pd.DataFrame:
    view.read(MEASURES)
    cards = [
        _card(part, name).assign(scenario=part.scenario, estimand=name)
        for part in view.scenarios
        for name in ([estimand] if estimand else main_estimands(part)[:1])
        if name in part.measures
    ]
    if not cards:
        return pd.DataFrame(columns=COLUMNS)
    table = pd.concat(cards).rename_axis("method").reset_index()
    has_figure = table[["verdict", "relative_rmse"]].notna().any(axis=1)
    table = table[has_figure.groupby(table["method"]).transform("any")]
    table["verdict"] = table["verdict"].where(has_figure, SKIPPED)
    return table[COLUMNS].reset_index(drop=True)


def _card(part: View, estimand: str) -> pd.DataFrame:
    card = pd.DataFrame(np.nan, part.methods, COLUMNS[2:6]).astype({"verdict": object})
    if "mse" in part.measures[estimand]:
        means = _means(part, part.select("mse", estimand))
        card["failed"], whole = means["failed"], means[means["is_whole"]]
        best = whole["value"][whole["failed"] <= MOST_FAILED].min()
        card["relative_rmse"] = np.sqrt(whole["value"] / best)
    if standings := standings_in(part, estimand):
        table = standings.verdicts.table
        card.loc[table.index, "verdict"] = [verdict_of(standings, name) for name in table.index]
        card.loc[table.index, "failed"] = table["failed"] / (table["n"] + table["failed"])
        widths = table["width"].where(table["everywhere"])
        card["relative_width"] = widths / widths[standings.sound].min()
    return card


def _means(part: View, selection: Selection) -> pd.DataFrame:
    """By method: the mean `value`, the share `failed`, and whether it has every configuration."""
    means = averaged(part, selection).astype({"method": str}).set_index("method")
    return means.assign(
        failed=means["failed"] / (means["n"] + means["failed"]),
        is_whole=means["configurations"] == means["configurations"].max(),
    )


def own_estimand(view: View) -> str | None:
    """None for each scenario's main one. Another only if the user has no verdict on those."""
    counts = view.hit_counts
    own = list(counts["estimand"][counts["method"].isin(view.own)].unique())
    main = {name for part in view.scenarios for name in main_estimands(part)[:1]}
    return own[0] if own and main.isdisjoint(own) else None


def on_verdicts(part: View, estimand: str | None) -> Outcome:
    """To beat the others it must be confirmed, and better than all that may yet hold."""
    scenario, standings = str(part.scenario), standings_in(part, estimand)
    own = [name for name in standings.order if name in part.own] if standings else []
    if standings is None or (mine := standings.best_of(own)) is None:
        return Outcome(scenario, SKIPPED)
    # As for the built-in ones, the best that holds is taken whether or not it is confirmed.
    verdicts, mine = standings.verdicts, next((n for n in standings.sound if n in own), mine)
    if not verdicts.table.at[mine, "everywhere"] and verdict_of(standings, mine) == RULED_OUT:
        return Outcome(scenario, PARTLY, mine)
    in_play = [name for name in standings.order if is_in_play(standings, name)]
    rivals = [name for name in in_play if name not in own]
    if mine not in standings.sound:
        if len(rivals) < len(in_play):
            return Outcome(scenario, UNDECIDED, mine)
        has_built_in = len(own) < len(standings.order)
        word = ALL_FALL_SHORT if has_built_in and not rivals else FALLS_SHORT
        return Outcome(scenario, word, mine)
    if not rivals:
        return Outcome(scenario, ALONE, mine)
    if verdicts.merits.only([mine]).rows.empty:  # a test whose power is not known
        return Outcome(scenario, HOLDS, mine)
    if not (sound := [name for name in standings.sound if name not in own]):
        return Outcome(scenario, UNMATCHED, mine)
    outcome = _against(part, verdicts.merits, mine, sound[0], len(own), verdicts.by_power)
    if outcome.word != BEATS:
        return outcome
    is_sure = mine in verdicts.confirmed and set(contenders(standings, mine)) <= part.own
    return outcome if is_sure else outcome._replace(word=MAY_BEAT)


def _against(
    part: View, figures: Selection, mine: str, theirs: str, tries: int, highest: bool = False
) -> Outcome:
    """By the paired error, which allows for `mine` being the best of so many tries."""
    gap = paired(part, figures.only([mine]), theirs, ratio=True).iloc[0]
    ratio, error = float(gap["value"]), np.maximum(gap["mcse"], SAME)
    word = BEATS if (ratio > 1) == highest else BEHIND
    word = word if np.isinf(ratio) or is_distinct(ratio - 1, error, gap["df"], tries) else TIES
    return Outcome(str(part.scenario), word, mine, theirs, ratio)


def own_estimators(view: View, estimand: str) -> list[str]:
    return [name for name in methods_for(view, "mse", estimand) if name in view.own]


def on_mse(part: View, estimand: str | None) -> Outcome:
    """Among the methods that have a figure in all configurations, where the MSE is finite."""
    scenario, estimand = str(part.scenario), estimand or next(iter(main_estimands(part)), "")
    if "mse" not in part.measures.get(estimand, ()):
        return Outcome(scenario, SKIPPED)
    figures = part.select("mse", estimand)
    endless = figures.rows["row"].isin(without_finite_mse(part, estimand)[0]).to_numpy()
    if (figures := figures.where(~endless)).rows.empty:
        return Outcome(scenario, SKIPPED)
    means = _means(part, figures).sort_values("value", kind="stable")
    order = list(means.query(f"is_whole and failed <= {MOST_FAILED}").dropna(subset="value").index)
    own = [name for name in own_estimators(part, estimand) if name in means.index]
    mine, theirs = [n for n in order if n in own], [n for n in order if n not in part.own]
    if not own:
        return Outcome(scenario, SKIPPED)
    if not mine:
        return Outcome(scenario, FAILURES if means["is_whole"][own].any() else PARTLY)
    if not theirs:
        return Outcome(scenario, ALONE, mine[0])
    return _against(part, figures, mine[0], theirs[0], len(mine))


def twins(view: View, estimands: list[str]) -> Iterator[tuple[str, str]]:
    """Each of the user's estimators that has a built-in one's MSE wherever it applies."""
    rows = pd.concat(view.select("mse", name).rows.assign(estimand=name) for name in estimands)
    wide = rows.astype({"method": str}).pivot(
        index=["estimand", "row"], columns="method", values="value"
    )
    for mine in own_estimators(view, estimands[0]):
        figures = wide.dropna(subset=mine)
        same = (
            name
            for name in view.methods
            if name in figures and name not in view.own
            if len(figures) and np.allclose(figures[name], figures[mine], SAME, 0)
        )
        if twin := next(same, None):
            yield mine, twin
