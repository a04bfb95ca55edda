"""Words the answer of a study: which method to use, how sure that is, and how the user's did."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from simstudy.io.messages import counted, joined
from simstudy.report.advice.flaws import biases, is_unsettled, without_finite_mse
from simstudy.report.advice.phrases import bound, further_work, promise, scope, why_open
from simstudy.report.advice.ranking import (
    Ranking,
    Standings,
    Verdicts,
    differences,
    is_distinct,
    rank,
    shared,
)
from simstudy.report.advice.stress import has_ranges
from simstudy.report.averages import averaged
from simstudy.report.labels import DAGGER
from simstudy.report.page.contents import methods_for
from simstudy.report.tables.cells import percent
from simstudy.report.tables.layout import with_error
from simstudy.report.view import Selection, View
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, TOO_FEW, UNDECIDED

MOST_NAMED = 3  # in one list of a sentence


class Claim(NamedTuple):
    """Some words, the methods that they introduce, and the words after those."""

    before: str
    methods: list[str]
    after: str = "."


def plain(view: View, claims: Iterable[Claim], apart: str = "") -> str:
    return apart.join(
        f"{c.before}{', '.join(map(view.labels.method, c.methods))}{c.after}" for c in claims
    )


def headline(standings: Standings, leads: bool = True) -> list[Claim]:
    """Which method is best, and all that must be said with that. Only the one that `leads` for its
    estimand, of the intervals and the tests, may be recommended."""
    first = _choice(standings, leads)
    further = (_doubts, _cost, _set_aside, _silences, _failures)
    return [*first, *(claim for words in further for claim in words(standings))]


def _choice(standings: Standings, leads: bool) -> list[Claim]:
    verdicts, best = standings.verdicts, standings.best
    view, row = verdicts.view, verdicts.table.loc[best]
    noun, limit = "test" if verdicts.is_test else "interval", percent(row["limit"])
    kinds = "tests without an interval" if verdicts.is_test else "intervals"
    opening = f"For {view.labels.subject(verdicts.estimand)}, " if leads else f" Of the {kinds}, "
    deed = f"{'reject at most' if verdicts.is_test else 'cover at least'} {limit}"
    deed += f" in {scope(verdicts)}"
    ending = _stress_words(standings, best)
    if not (count := len(standings.candidates)):
        none = f"no {noun}" if leads else "none"
        if not any(name in standings.flaws for name in verdicts.holding):
            words = f"{none} is shown to {deed}{' and survive stress' * bool(verdicts.holding)}"
            if len(short := verdicts.having(FALLS_SHORT)) == len(verdicts.table) > 1:
                words += (
                    f", and all {len(short):,} fall short" if short[2:] else ", and both fall short"
                )
        elif best in standings.flaws:
            return [Claim(f"{opening}{none} can be recommended", [])]
        else:
            words = f"{none} without a flaw is shown to {deed}"
        reach = f", whose worst {'size' if verdicts.is_test else 'coverage'} is between "
        reach += f"{bound(row, 'lower')} and {bound(row, 'upper')}"
        return [Claim(f"{opening}{words}: the closest is ", [best], f"{reach}{ending}.")]
    is_confirmed = standings.is_confirmed
    opening += "use " if is_confirmed and leads else "the best candidate is "
    peers = verdicts.confirmed if is_confirmed else verdicts.holding
    shown = f"{'confirmed' if is_confirmed else 'shown'} to {deed}"
    shown += " and not ruled out" * (count < len(peers))
    if count == 1:
        return [Claim(opening, [best], f", the only {noun} {shown}{ending}.")]
    if standings.ranking is None:
        return [Claim(opening, [best], f", one of the {count} {noun}s {shown}{ending}.")]
    words = f", the {_best_word(verdicts)} of the {count} {noun}s {shown}"
    if not (ties := standings.ranking.ties):
        return [Claim(opening, [best], f"{words}{ending}.")]
    return [Claim(opening, [best], words), _tied(ties, f"{ending}.")]


def _best_word(verdicts: Verdicts) -> str:
    return "most powerful" if verdicts.by_power else "narrowest"


def _some(before: str, methods: list[str], after: str = ".") -> Claim:
    more = f" and {len(methods) - MOST_NAMED} more" * (len(methods) > MOST_NAMED)
    return Claim(before, methods[:MOST_NAMED], more + after)


def _tied(ties: list[str], ending: str) -> Claim:
    return _some(" (tied with ", ties, f"){ending}")


def _doubts(standings: Standings) -> Iterator[Claim]:
    v = standings.verdicts
    if standings.candidates and standings.best not in v.confirmed:
        luck = (
            f"one of {v.rivals:,} methods may pass by luck, and more replicates must rule that out"
        )
        yield Claim(f" It is not confirmed, for {luck}", [])
    if not v.view.design.has_boundary(v.estimand):
        if v.is_test:
            where = "No configuration lies on the boundary of the null hypothesis"
            yield Claim(f" {where}, so the true sizes may be larger and none is confirmed", [])
        elif v.view.design.is_one_sided(v.estimand):
            where = "No configuration has it at zero, where a one-sided test has its size"
            yield Claim(f" {where}, so the two-sided intervals are judged by coverage", [])


def _cost(standings: Standings) -> Iterator[Claim]:
    """What the choice gives up, beside the best of the methods that nearly hold."""
    v, best = standings.verdicts, standings.best
    others = [name for name in standings.near if name not in standings.candidates]
    if not (standings.candidates and (ranking := v.ranked([best, *others]))):
        power = v.table.at[best, "power"]
        if v.by_power and math.isfinite(power) and best not in standings.flaws:
            yield Claim(f" Its mean power is {_share(power)}", [])
        return
    rival, is_beaten = ranking.best, best in ranking.gaps.index and best not in ranking.ties
    if v.by_power:
        words = f" Its mean power is {_share(v.table.at[best, 'power'])}"
        if not is_beaten:
            yield Claim(words, [])
            return
        words += f", against {_share(v.table.at[rival, 'power'])} for "
    elif is_beaten:
        ratio = standings.compared([best], rival, ratio=True)["value"].iloc[0]
        extra = (
            f"{ratio:.3g} times as wide as" if ratio >= 2 else f"{_percent(ratio - 1)} wider than"
        )
        words = f" On average it is {extra} "
    else:
        return
    row = v.table.loc[rival]
    states = {HOLDS: "holds but is not confirmed", UNDECIDED: "is undecided"}
    state = states.get(row["verdict"], "falls a little short")
    yield Claim(words, [rival], f", which {state}, with {_worst(v, rival)}.")


def _set_aside(standings: Standings) -> Iterator[Claim]:
    """The flawed methods that would have been chosen, and how the best one does in their place."""
    v, best, flaws = standings.verdicts, standings.best, standings.flaws
    flawed = [name for name in standings.order if name in v.holding and name in flaws]
    if standings.candidates:
        flawed = [name for name in flawed if v.costs[name] < v.costs[best]]
    if not flawed:
        if best in flaws:
            yield Claim(f" It {flaws[best]}", [])
        return
    power, words = v.table["power"], f" keeps its level, but {flaws[flawed[0]]}"
    if power[flawed[0]] > 0:
        words += f", and its mean power is {_share(power[flawed[0]])}"
    yield Claim(" Ruled out is ", flawed[:1], f", which{words}.")
    if others := flawed[1:]:
        yield _some(f" So {'is' if len(others) == 1 else 'are'} ", others)
    bias = biases(v.view, v.judged, v.powers)["value"]
    if best not in flaws and best in bias.index and "biased" in flaws[flawed[0]]:
        words = f" has a bias of {bias[best]:.2g} at worst"
        words += f" and a mean power of {_share(power[best])}" if power[best] > 0 else ""
        yield Claim(" By contrast, ", [best], f"{words}.")


def _silences(standings: Standings) -> Iterator[Claim]:
    """Where the chosen method has no power at all, and which better ones do not always apply."""
    v, best = standings.verdicts, standings.best
    has_effects = len(v.powers.rows) > 0
    rates = (v.powers if has_effects else v.judged).only([best]).rows.query("n >= 200")["value"]
    if v.by_power and best not in standings.flaws and (count := int((rates == 0).sum())):
        where = f"{count:,} of the {len(rates):,} configurations{' with an effect' * has_effects}"
        yield Claim(" The method ", [best], f" never rejects in {where}.")
    if v.is_test and standings.candidates and not has_effects:
        yield Claim(" No configuration has the hypothesis false, so power is not known", [])
    if partly := [name for name in v.having(HOLDS) if name not in v.holding]:
        words = " Holding, but skipped in some configurations and so not ranked: "
        yield _some(words, partly)


def _failures(standings: Standings) -> Iterator[Claim]:
    v = standings.verdicts
    compared = list(dict.fromkeys([standings.best, *standings.candidates]))
    yield from _left_out(pd.concat([v.judged.only(compared).rows, v.merits.only(compared).rows]))


def _left_out(rows: pd.DataFrame) -> Iterator[Claim]:
    """For the figures of the methods that are compared."""
    counts = rows.astype({"method": str}).groupby("method")[["n", "failed"]].sum()
    if counts["failed"].any():
        shares = counts["failed"] / counts.sum(axis=1)
        words = f" leave out the {_percent(shares.max())} of replicates on which it fails"
        differ = ", so the methods are not compared on quite the same data" * (len(counts) > 1)
        yield Claim(" The means of ", [shares.idxmax()], f"{words}{differ}.")


def _share(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1g}"


def _percent(share: float) -> str:
    return percent(float(f"{share:.2g}"))


def _worst(verdicts: Verdicts, method: str) -> str:
    figure = with_error(*verdicts.table.loc[method, ["worst", "worst_mcse"]]).text
    return f"worst {'size' if verdicts.is_test else 'coverage'} {figure}"


def _stress_words(standings: Standings, method: str) -> str:
    """The end of a sentence. Without ranges, there is nothing for `stress` to search."""
    if not has_ranges(standings.verdicts.view):
        return ""
    if method not in standings.stressed.index:
        return "; stress has not been run on it"
    found = standings.stressed.loc[method]
    figure = with_error(found["value"], found["mcse"]).text
    figure += f", counting {_percent(found['failed'])} of failures" * bool(found["failed"])
    if found["refuted"]:
        return f"; stress has refuted it, with {figure}"
    partly = ", but has not been run on every scenario" * (not found["whole"])
    return f"; stress found nothing worse than {figure}{partly}"


def cautions(standings: Standings) -> list[Claim]:
    """What might change the headline, or seems to contradict it."""
    verdicts, claims = standings.verdicts, []
    if refuted := [name for name in verdicts.holding if standings.is_refuted(name)]:
        claims.append(Claim("Holding in the configurations, but refuted by stress: ", refuted))
    if naive := [name for name in standings.order if name in verdicts.view.naive]:
        claims.append(
            _some(
                f"Marked {DAGGER}, for taking the effects of one study for independent trials: ",
                naive,
            )
        )
    table = verdicts.table.drop(index=[n for n in standings.order if standings.is_refuted(n)])
    undecided = table[table["verdict"] == UNDECIDED]
    better = ""
    if standings.candidates and len(undecided):
        gap = standings.compared(list(undecided.index), standings.best, ratio=False)["value"]
        if gap.notna().all():
            undecided = undecided[gap > 0 if verdicts.by_power else gap < 0]
            better = "more powerful " if verdicts.by_power else "narrower "
    if count := len(undecided):
        nouns = counted(count, better + ("test" if verdicts.is_test else "interval"))
        words = f"{nouns} {'is' if count == 1 else 'are'} undecided"
        if len(within := undecided[undecided["reason"] == TOO_FEW]):
            which = "it" if count == 1 else "them" if len(within) == count else len(within)
            cost = further_work(verdicts.view, within["more_replicates"].to_dict())
            if verdicts.view.source:
                words += f"; {cost} should decide {which}"
            else:
                words += f"; --settle should decide {which} with {cost}"
        claims.append(Claim(words, []))
    return claims


def own_claims(standings: Standings) -> list[Claim]:
    """The best of the user's methods, against the best built-in one."""
    verdicts, view = standings.verdicts, standings.verdicts.view
    own = [name for name in standings.order if name in view.own]
    if not (mine := standings.best_of(own)):
        return []
    row = verdicts.table.loc[mine]
    state = {UNDECIDED: "is undecided"}.get(row["verdict"], row["verdict"])
    state += " where it applies" * (not row["everywhere"])
    words = f" {state}, with {_worst(verdicts, mine)}"
    if (row["verdict"] == HOLDS and mine != standings.best) or standings.is_refuted(mine):
        stress = _stress_words(standings, mine).removeprefix("; ")
        words += f" ({stress})" * bool(stress)
    words += f"; it {standings.flaws[mine]}" if mine in standings.flaws else ""
    opening = "Your " if len(own) == 1 else f"Of your {len(own)}, "
    theirs = standings.best_of([name for name in standings.order if name not in view.own])
    gap = standings.compared([mine], theirs, ratio=False).iloc[0] if theirs else None
    if theirs is None or gap is None or not math.isfinite(gap["value"]):
        return [Claim(opening, [mine], f"{words}.")]
    merit = f"mean {verdicts.merit}"
    merit += " where both apply" * (not verdicts.table.loc[[mine, theirs], "everywhere"].all())
    rival = "the best" if theirs in standings.sound else "the closest"
    return [
        Claim(opening, [mine], f"{words}, and its {merit} {_against(gap)} that of "),
        Claim("", [theirs], f", {rival} built-in one{_difference(gap)}."),
        *_left_out(verdicts.merits.only([mine, theirs]).rows),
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


def claims_on(standings: Standings) -> list[Claim]:
    """All that the verdicts say."""
    verdicts = standings.verdicts
    table, holding = verdicts.table, verdicts.holding
    noun, where = "test" if verdicts.is_test else "interval", scope(verdicts)
    if not holding:
        claims = [Claim(f"No {noun} is shown to {promise(verdicts)} in {where}", [])]
    else:
        share = f"{len(holding)} of {counted(len(table), noun)}"
        verb = "is" if len(holding) == 1 else "are"
        claims = [Claim(f"{share} {verb} shown to {promise(verdicts)} in {where}: ", holding)]
    flawed = [name for name in holding if name in standings.flaws]
    claims += [Claim("", [name], f" {standings.flaws[name]}.") for name in flawed]
    if len(holding) > 1 and (ranking := verdicts.ranked(standings.sound)):
        name, among = verdicts.merit, "the others" if flawed else "them"
        merit = with_error(*table.loc[ranking.best, [name, f"{name}_mcse"]]).text
        words = f"The {_best_word(verdicts)} of {among} is "
        claims += [Claim(words, [ranking.best], f", with mean {name} {merit}."), *_ties(ranking)]
    if lucky := [name for name in standings.sound[:1] if name not in verdicts.confirmed]:
        words = f" is not confirmed, for one of {verdicts.rivals:,} methods may pass by luck."
        claims.append(Claim("", lucky, words))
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
    selection, opening = (
        view.select("mse", estimand).only(names),
        f"For {view.labels.subject(estimand)}, ",
    )
    rows, shapes = without_finite_mse(view, estimand)
    if (endless := selection.rows["row"].isin(rows).to_numpy()).any():
        why = f"effects from {joined(shapes)}, which can make an MSE infinite"
        if endless.all():
            return [Claim(f"{opening}the estimators are not ranked under {why}", [])], []
        selection, opening = selection.where(~endless), f"{opening}leaving out {why}, "
    means = averaged(view, selection).dropna(subset="value").set_index("method")
    names = list(means.index[means["configurations"] == means["configurations"].max()])
    if not names or not (ranking := rank(view, selection, names)):
        return [], []
    compared = shared(selection.only(names))
    best, ties = averaged(view, compared).set_index("method").loc[ranking.best], ranking.ties
    figure = with_error(best["value"], best["mcse"]).text
    if len(names) == 1:
        claims = [Claim(f"{opening}the mean MSE of ", names, f" is {figure}.")]
    else:
        words = f"{opening}the lowest mean MSE is that of "
        claims = [Claim(words, [ranking.best], f", {figure}" + "." * (not ties))]
        claims += [_tied(ties, ".")] * bool(ties)
    if unsettled := [name for name in names if is_unsettled(compared, name)]:
        words = ", a single replicate makes much of it, so it may be infinite and the order unsure."
        claims.append(_some(" For ", unsettled, words))
    claims += _left_out(compared.rows)
    return claims, list(_own_mse(view, selection, [ranking.best, *ranking.gaps.index]))


def _own_mse(view: View, selection: Selection, order: list[str]) -> Iterator[Claim]:
    mine, theirs = ([name for name in order if (name in view.own) == own] for own in (True, False))
    if mine and theirs:
        gap = differences(view, selection, mine[:1], theirs[0]).iloc[0]
        yield Claim("The MSE of your ", mine[:1], f" {_against(gap)} that of ")
        yield Claim("", theirs[:1], f", the best built-in one{_difference(gap)}.")
