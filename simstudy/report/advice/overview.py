"""Words the answer of a study that is judged by scenario, in a few lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from simstudy.core.estimands import coefficient_index
from simstudy.io.messages import counted, joined
from simstudy.report.advice import scorecard as card
from simstudy.report.advice.answers import MEASURES
from simstudy.report.advice.stress import has_ranges
from simstudy.report.advice.wording import Claim
from simstudy.report.tables.cells import percent
from simstudy.report.view import View
from simstudy.results.verdicts import FAILURES, FALLS_SHORT, HOLDS, UNDECIDED

_WORDS = {
    card.BEATS: "Beats the best built-in one",
    card.MAY_BEAT: "May beat the best built-in one, once that is settled,",
    card.TIES: "Ties with the best built-in one",
    card.BEHIND: "Is behind the best built-in one",
    card.ALONE: "Has no built-in rival",
    card.UNMATCHED: "Holds, while the built-in ones are undecided at best,",
    HOLDS: "Holds",
    UNDECIDED: "Is undecided",
    FALLS_SHORT: "Falls short",
    card.ALL_FALL_SHORT: "Falls short, as every built-in one does,",
    FAILURES: f"Fails on over {percent(card.MOST_FAILED)} of the replicates, and is not compared,",
    card.PARTLY: "Applies to only some configurations, and is not compared,",
    card.SKIPPED: "Does not apply",
}
_ONCE_HOLDING = {
    card.BEHIND: "Holds, but is behind the best built-in one",
    card.ALONE: "Holds, and no built-in one does,",
}


@dataclass(frozen=True)
class Block:
    """Lines under a heading, whether one `is_open` to settling, and what awaits `stress`."""

    heading: str
    lines: list[list[Claim]]
    is_open: bool = False
    unstressed: list[str] = field(default_factory=list)


def overview(view: View) -> list[Block]:
    """About the user's methods, if there are any that can be compared, and else about all."""
    view.read(MEASURES)
    own = [*_own_verdicts(view), *_own_estimates(view)] if view.own else []
    return own or list(_best(view))


def _best(view: View) -> Iterator[Block]:
    lines, is_open = [], False
    for part in view.scenarios:
        if not (standings := card.standings_in(part)):
            continue
        verdicts, best = standings.verdicts, standings.best
        rivals = card.contenders(standings, best)
        words = "use" if standings.is_confirmed and not rivals else "the best candidate is"
        better = "more powerful" if verdicts.by_power else "narrower"
        after = f"; it may yet lose to {counted(len(rivals), better + ' method')}"
        if not standings.candidates:
            words = "none is shown to hold, and the closest is"
            rivals = [n for n in standings.order if card.verdict_of(standings, n) == UNDECIDED]
            after = f"; {counted(len(rivals), 'method')} may yet hold"
        lines.append([Claim(f"{part.scenario}: {words} ", [best], f"{after}." if rivals else ".")])
        is_open |= card.can_be_settled(standings, best)
    if lines:
        yield Block(f"In each scenario, at the {percent(view.main_level)} level", lines, is_open)


def _own_verdicts(view: View) -> Iterator[Block]:
    estimand = card.own_estimand(view)
    outcomes = [card.on_verdicts(part, estimand) for part in view.scenarios]
    if all(outcome.word == card.SKIPPED for outcome in outcomes):
        return
    merits: dict[str, str] = {}
    unstressed: list[str] = []
    is_open = False
    for part, (scenario, word, mine, *_) in zip(view.scenarios, outcomes, strict=True):
        if not (mine and (standings := card.standings_in(part, estimand))):
            continue
        merits[scenario] = standings.verdicts.merit
        if word not in (FALLS_SHORT, card.ALL_FALL_SHORT, card.PARTLY):
            is_open |= card.can_be_settled(standings, mine)
        if mine in standings.sound and mine not in standings.stressed.index and has_ranges(part):
            unstressed.append(mine)
    subject = f" for {view.labels.subject(estimand)}" if estimand else ""
    yield Block(
        f"Your best{subject} in each scenario, at the {percent(view.main_level)} level",
        list(_lines(outcomes, _WORDS | _ONCE_HOLDING, merits)),
        is_open,
        list(dict.fromkeys(unstressed)),
    )


def _own_estimates(view: View) -> Iterator[Block]:
    """For the first estimand that the user estimates, or each scenario's main coefficient."""
    if not (estimated := [name for name in view.measures if card.own_estimators(view, name)]):
        return
    estimand = estimated[0]
    coefficients = [name for name in estimated if coefficient_index(name) is not None]
    is_effect = estimand in coefficients
    outcomes = [card.on_mse(part, None if is_effect else estimand) for part in view.scenarios]
    lines = [
        [Claim("", [mine], " ties with "), Claim("", [twin], " everywhere.")]
        for mine, twin in card.twins(view, coefficients if is_effect else [estimand])
    ]
    lines += _lines(outcomes, _WORDS, {outcome.scenario: "MSE" for outcome in outcomes})
    subject = "the effect" if is_effect else view.labels.subject(estimand)
    yield Block(f"Your estimate of {subject}", lines)


def _lines(
    outcomes: list[card.Outcome], words: dict[str, str], merits: dict[str, str]
) -> Iterator[list[Claim]]:
    """A sentence for each word, in which scenarios with the same two methods stand together."""
    for word, text in words.items():
        alike: dict[tuple[str, str, str], list[card.Outcome]] = {}
        for outcome in (outcome for outcome in outcomes if outcome.word == word):
            is_named = outcome.theirs or word in (card.ALONE, card.UNMATCHED, HOLDS)
            key = outcome.mine, outcome.theirs, merits.get(outcome.scenario, "")
            alike.setdefault(key if is_named else ("", "", ""), []).append(outcome)
        line: list[Claim] = []
        for (mine, theirs, merit), own in alike.items():
            places = f"{';' if line else text} in {joined([o.scenario for o in own])}"
            if theirs:
                ratios = sorted(outcome.ratio for outcome in own)
                span = " to ".join(dict.fromkeys(map(_times, (ratios[0], ratios[-1]))))
                line.append(Claim(f"{places} (", [mine], f": {span} times the {merit} of "))
                line.append(Claim("", [theirs], ")"))
            else:
                line.append(Claim(f"{places} (", [mine], ")") if mine else Claim(places, [], ""))
        if line:
            yield [*line, Claim("", [])]


def _times(ratio: float) -> str:
    places = 3 if 0.0005 < abs(ratio - 1) < 0.01 else 2 if ratio < 10 else 0
    return f"{ratio:.{places}f}"
