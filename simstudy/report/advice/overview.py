"""Words the answer of a study that is judged by scenario, in a few lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from simstudy.io.messages import counted
from simstudy.report.advice import scorecard as card
from simstudy.report.advice.answers import MEASURES
from simstudy.report.advice.stress import has_ranges
from simstudy.report.advice.wording import Claim
from simstudy.report.tables.cells import percent
from simstudy.report.view import View
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, UNDECIDED

_WORDS = {
    card.BEATS: "Beats the best built-in one",
    card.MAY_BEAT: "May beat the best built-in one, once that is settled,",
    card.TIES: "Ties with the best built-in one",
    card.BEHIND: "Is behind the best built-in one",
    card.ALONE: "Has no built-in rival",
    HOLDS: "Holds",
    UNDECIDED: "Is undecided",
    FALLS_SHORT: "Falls short",
    card.SKIPPED: "Does not apply",
}
_ONCE_HOLDING = {
    card.BEHIND: "Holds, but is behind the best built-in one",
    card.ALONE: "Holds, where no built-in one is shown to,",
}


@dataclass(frozen=True)
class Block:
    """Some lines under a heading, whether any `is_open`, and the methods that await stress."""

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
        after *= bool(rivals)
        lines.append([Claim(f"{part.scenario}: {words} ", [best], f"{after}.")])
        is_open |= bool(rivals or (standings.candidates and not standings.is_confirmed))
    if lines:
        yield Block(f"In each scenario, at the {percent(view.main_level)} level", lines, is_open)


def _own_verdicts(view: View) -> Iterator[Block]:
    estimand = card.own_estimand(view)
    outcomes = [card.on_verdicts(part, estimand) for part in view.scenarios]
    if all(outcome.word == card.SKIPPED for outcome in outcomes):
        return
    merits, unstressed = {}, []
    for part, outcome in zip(view.scenarios, outcomes, strict=True):
        if standings := card.standings_in(part, estimand):
            merits[outcome.scenario] = standings.verdicts.merit
            is_new = (
                outcome.mine in standings.sound and outcome.mine not in standings.stressed.index
            )
            unstressed += [outcome.mine] * (is_new and has_ranges(part))
    subject = f" for {view.labels.subject(estimand)}" if estimand else ""
    yield Block(
        f"Your best{subject} in each scenario, at the {percent(view.main_level)} level",
        list(_lines(outcomes, _WORDS | _ONCE_HOLDING, merits)),
        any(outcome.word in (UNDECIDED, card.MAY_BEAT, card.ALONE) for outcome in outcomes),
        list(dict.fromkeys(unstressed)),
    )


def _own_estimates(view: View) -> Iterator[Block]:
    """For the first estimand that the user estimates. An estimator of tau2 is one of that."""
    for estimand in view.measures:
        if own := card.own_estimators(view, estimand):
            outcomes = [card.on_mse(part, estimand, own) for part in view.scenarios]
            lines = [
                [Claim("", [mine], " ties with "), Claim("", [twin], " everywhere.")]
                for mine, twin in card.twins(view, estimand, own)
            ]
            lines += _lines(outcomes, _WORDS, {outcome.scenario: "MSE" for outcome in outcomes})
            yield Block(f"Your estimate of {view.labels.subject(estimand)}", lines)
            return


def _lines(
    outcomes: list[card.Outcome], words: dict[str, str], merits: dict[str, str]
) -> Iterator[list[Claim]]:
    for word, text in words.items():
        line: list[Claim] = []
        for outcome in (outcome for outcome in outcomes if outcome.word == word):
            place = f"{', ' if line else text + ' in '}{outcome.scenario}"
            if outcome.theirs:
                figure = f"{_times(outcome.ratio)} times the {merits[outcome.scenario]} of "
                line += [Claim(f"{place} (", [outcome.mine], f": {figure}")]
                line += [Claim("", [outcome.theirs], ")")]
            elif word in (card.ALONE, HOLDS):
                line.append(Claim(f"{place} (", [outcome.mine], ")"))
            else:
                line.append(Claim(place, [], ""))
        if line:
            yield [*line, Claim("", [])]


def _times(ratio: float) -> str:
    places = 3 if 0.0005 < abs(ratio - 1) < 0.01 else 2 if ratio < 10 else 0
    return f"{ratio:.{places}f}"
