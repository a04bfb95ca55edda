"""Words the answer of a study: which method to use, how sure that is, and how the user's did."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from simstudy.core.estimands import traits_of
from simstudy.io.messages import counted, duration
from simstudy.report.advice.ranking import (
    Ranking,
    Standings,
    Verdicts,
    differences,
    is_distinct,
    rank,
)
from simstudy.report.advice.stress import has_ranges
from simstudy.report.averages import averaged
from simstudy.report.page.contents import methods_for
from simstudy.report.tables.cells import percent
from simstudy.report.tables.layout import with_error
from simstudy.report.view import Selection, View
from simstudy.results import verdicts as v
from simstudy.results.verdicts import HOLDS, TOO_FEW, UNDECIDED

MOST_MAIN = 3  # estimands on the first screen
MOST_TIES = 3  # that its sentences name


class Claim(NamedTuple):
    """Some words, the methods that they introduce, and the words after those."""

    before: str
    methods: list[str]
    after: str = "."


def main_estimands(view: View) -> list[str]:
    """The effects first. Beside a slope, the intercept matters only for a user's own method."""
    judged = set(view.hit_counts["estimand"])
    names = [e for e, measures in view.measures.items() if e in judged or "mse" in measures]
    own = set(view.hit_counts["estimand"][view.hit_counts["method"].isin(view.own)])
    if "beta1" in names and "beta0" in names and own != {"beta0"}:
        names.remove("beta0")

    def precedence(name: str) -> tuple[bool, ...]:
        traits = traits_of(name)
        is_region, is_effect = traits.shape == "per coefficient", traits.unit == "effect"
        is_one_effect = is_effect and traits.shape == "number"
        return is_region, not traits.is_directed, name not in judged, not is_one_effect

    return sorted(names, key=precedence)[:MOST_MAIN]


def headline(standings: Standings) -> list[Claim]:
    """One sentence."""
    verdicts, best = standings.verdicts, standings.best
    view, row = verdicts.view, verdicts.table.loc[best]
    noun = "test" if verdicts.is_test else "interval"
    opening, limit = f"For {view.labels.subject(verdicts.estimand)}, ", percent(row["limit"])
    deed = (
        f"{'reject at most' if verdicts.is_test else 'cover at least'} {limit} in {scope(verdicts)}"
    )
    ending = f"; {_stress_words(standings, best)}."
    if not (count := len(standings.candidates)):
        unrefuted = " and survive stress" * bool(verdicts.holding)
        reach = f", whose worst is between {bound(row, 'lower')} and {bound(row, 'upper')}"
        return [
            Claim(
                f"{opening}no {noun} is shown to {deed}{unrefuted}: the closest is ",
                [best],
                reach + ending,
            )
        ]
    among = f"the {count} {noun}s shown to {deed}"
    unrefuted = " and not refuted by stress" * (count < len(verdicts.holding))
    if count == 1:
        return [
            Claim(f"{opening}use ", [best], f", the only {noun} shown to {deed}{unrefuted}{ending}")
        ]
    if standings.ranking is None:
        return [Claim(f"{opening}one of {among} is ", [best], ending)]
    words = f", the {'most powerful' if verdicts.is_test else 'narrowest'} of {among}{unrefuted}"
    if not (ties := standings.ranking.ties):
        return [Claim(f"{opening}use ", [best], words + ending)]
    more = f" and {len(ties) - MOST_TIES} more" * (len(ties) > MOST_TIES)
    return [
        Claim(f"{opening}use ", [best], words),
        Claim(" (tied with ", ties[:MOST_TIES], f"{more}){ending}"),
    ]


def _stress_words(standings: Standings, method: str) -> str:
    if not has_ranges(standings.verdicts.view, standings.scenario):
        return "there are no ranges for stress to search"
    if method not in standings.stressed.index:
        return "stress has not been run on it"
    found = standings.stressed.loc[method]
    figure = with_error(found["value"], found["mcse"]).text
    if found["refuted"]:
        return f"stress has refuted it, with {figure}"
    partly = ", but has not been run on every scenario" * (not found["whole"])
    return f"stress found nothing worse than {figure}{partly}"


def cautions(standings: Standings) -> list[Claim]:
    """What might change the headline, or seems to contradict it."""
    verdicts, claims = standings.verdicts, []
    if refuted := [name for name in verdicts.holding if standings.is_refuted(name)]:
        claims.append(Claim("Holding in the configurations, but refuted by stress: ", refuted))
    table = verdicts.table.drop(index=[n for n in standings.order if standings.is_refuted(n)])
    undecided = table[table["verdict"] == UNDECIDED]
    better = ""
    if standings.candidates and len(undecided):
        gap = standings.compared(list(undecided.index), standings.best, ratio=False)["value"]
        if gap.notna().all():
            undecided = undecided[gap > 0 if verdicts.is_test else gap < 0]
            better = "more powerful " if verdicts.is_test else "narrower "
    if count := len(undecided):
        nouns = counted(count, better + ("test" if verdicts.is_test else "interval"))
        words = f"{nouns} {'is' if count == 1 else 'are'} undecided"
        if len(within := undecided[undecided["reason"] == TOO_FEW]):
            which = "it" if count == 1 else "them" if len(within) == count else len(within)
            cost = further_work(verdicts.view, within["more_replicates"].to_dict())
            words += f"; --settle should decide {which} with {cost}"
        claims.append(Claim(words, []))
    return claims


def own_claims(standings: Standings) -> list[Claim]:
    """The best of the user's methods, against the best built-in one."""
    verdicts, view = standings.verdicts, standings.verdicts.view
    own = [name for name in standings.order if name in view.own]
    if not (mine := standings.best_of(own)):
        return []
    row, share = verdicts.table.loc[mine], "size" if verdicts.is_test else "coverage"
    state = {UNDECIDED: "is undecided"}.get(row["verdict"], row["verdict"])
    state += " where it applies" * (not row["everywhere"])
    words = f" {state}, with worst {share} {with_error(row['worst'], row['worst_mcse']).text}"
    if row["verdict"] == HOLDS or standings.is_refuted(mine):
        words += f" ({_stress_words(standings, mine)})"
    opening = "Your " if len(own) == 1 else f"Of your {len(own)}, "
    theirs = standings.best_of([name for name in standings.order if name not in view.own])
    gap = standings.compared([mine], theirs, ratio=False).iloc[0] if theirs else None
    if theirs is None or gap is None or not math.isfinite(gap["value"]):
        return [Claim(opening, [mine], f"{words}.")]
    merit = "mean power" if verdicts.is_test else "mean width"
    rival = "the best" if theirs in standings.candidates else "the closest"
    return [
        Claim(opening, [mine], f"{words}, and its {merit} {_against(gap)} that of "),
        Claim("", [theirs], f", {rival} built-in one{_difference(gap)}."),
    ]


def _against(gap: pd.Series) -> str:
    if math.isnan(gap["mcse"]):
        return "seems to be " + ("above" if gap["value"] > 0 else "below")
    if not is_distinct(gap["value"], gap["mcse"], gap["df"]):
        return "cannot be told from"
    return "is above" if gap["value"] > 0 else "is below"


def _difference(gap: pd.Series) -> str:
    kind = "paired difference" if math.isfinite(gap["df"]) else "difference"
    sign = "+" * bool(gap["value"] > 0)
    return f": the {kind} is {sign}{with_error(gap['value'], gap['mcse']).text}"


def claims_on(verdicts: Verdicts) -> list[Claim]:
    """All that the verdicts say."""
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
        reason = why_open(verdicts.view, name, table.loc[name])
        claims.append(Claim("", [name], f" is undecided: {reason}."))
    return claims


def _ties(ranking: Ranking) -> list[Claim]:
    error = "the paired error" if ranking.is_paired else "Monte Carlo error"
    return [Claim(f"Within {error} of it: ", ranking.ties)] * bool(ranking.ties)


def on_point_estimates(view: View, estimand: str) -> tuple[list[Claim], list[Claim]]:
    """The lowest MSE among the methods that have a figure wherever any has, and the user's own."""
    if not (names := methods_for(view, "mse", estimand)):
        return [], []
    selection = view.select("mse", estimand).only(names)
    means = averaged(view, selection).dropna(subset="value").set_index("method")
    means = means[means["configurations"] == means["configurations"].max()]
    if len(means) < 2 or not (ranking := rank(view, selection, list(means.index))):
        return [], []
    best, ties = means.loc[ranking.best], ranking.ties
    words = f", {with_error(best['value'], best['mcse']).text}"
    words += f", where it does not fail ({best['failed']:,.0f} times)" * bool(best["failed"])
    opening = f"For {view.labels.subject(estimand)}, the lowest mean MSE is that of "
    more = f" and {len(ties) - MOST_TIES} more" * (len(ties) > MOST_TIES)
    claims = [Claim(opening, [ranking.best], words + "." * (not ties))]
    claims += [Claim(" (tied with ", ties[:MOST_TIES], f"{more}).")] * bool(ties)
    return claims, list(_own_mse(view, selection, [ranking.best, *ranking.gaps.index]))


def _own_mse(view: View, selection: Selection, order: list[str]) -> Iterator[Claim]:
    mine, theirs = ([name for name in order if (name in view.own) == own] for own in (True, False))
    if mine and theirs:
        gap = differences(view, selection, mine[:1], theirs[0]).iloc[0]
        yield Claim("The MSE of your ", mine[:1], f" {_against(gap)} that of ")
        yield Claim("", theirs[:1], f", the best built-in one{_difference(gap)}.")


def rule_text(view: View) -> str:
    level, floor = view.main_level, view.rule.floor(view.main_level)
    return (
        f"An error rate may exceed its nominal value by {percent(view.rule.tolerance)} of it: a "
        f"{percent(level)} interval must cover {percent(floor)}, and a {percent(1 - level)} test "
        f"reject at most {percent(1 - floor)}. A method holds if an exact one-sided 95% bound on "
        "its worst configuration is within that limit, with failures counted against it. It falls "
        "short if the opposite bound is beyond the limit, and is otherwise undecided. So each "
        "verdict is wrong with chance at most 5%."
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
        return f"it is so close to the limit that it needs {cost}, and a higher settle_replicates"
    return f"{cost} would settle it"


def open_verdicts(view: View, table: pd.DataFrame) -> list[str]:
    return [
        f"{row['method']} for {row['estimand']} at {percent(row['level'])}: "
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
