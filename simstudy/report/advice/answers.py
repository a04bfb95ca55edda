"""The answer for each estimand and level, as the report, the terminal and Python all give it."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from simstudy.core.estimands import traits_of
from simstudy.report.advice import wording
from simstudy.report.advice.ranking import Standings, judge
from simstudy.report.advice.wording import Claim
from simstudy.report.view import View
from simstudy.results.verdicts import FALLS_SHORT

MOST_MAIN = 3  # estimands on the first screen
MEASURES = ("coverage", "width", "rejection", "bias", "emp_se", "mse")  # that answers read
_COLUMNS = {
    "estimand": object,
    "level": float,
    "method": object,
    "confirmed": bool,
    "sentence": object,
}


@dataclass(frozen=True)
class Answer:
    """`own` is about the user's methods, and `cautions` about what might change it. An answer on
    point estimates has no level."""

    estimand: str
    level: float | None
    claims: list[Claim]
    method: str | None = None
    confirmed: bool = False
    own: list[Claim] = field(default_factory=list)
    cautions: list[Claim] = field(default_factory=list)
    standings: list[Standings] = field(default_factory=list)  # of the intervals, and of the tests


def at_level(view: View, estimand: str, level: float) -> Answer | None:
    judged = (judge(view, estimand, level, is_test=is_test) for is_test in (False, True))
    if not (standings := [verdicts.standings for verdicts in judged if verdicts]):
        return _without_size(view, estimand, level)
    lead, *other = order = sorted(standings, key=_strength, reverse=True)
    claims = wording.headline(lead) + [c for one in other for c in wording.headline(one, False)]
    method = lead.best if lead.candidates else None
    own = next(filter(None, map(wording.own_claims, order)), [])
    cautions = [claim for one in order for claim in wording.cautions(one)]
    return Answer(estimand, level, claims, method, lead.is_confirmed, own, cautions, standings)


def _strength(standings: Standings) -> tuple[float, ...]:
    """Whether an interval or a test leads: the surer one, and in a study of power the stronger."""
    power = standings.verdicts.table.at[standings.best, "power"]
    counts = standings.candidates and pd.notna(power)
    is_open = standings.best not in standings.verdicts.having(FALLS_SHORT)
    return standings.is_confirmed, bool(standings.candidates), power if counts else 0.0, is_open


def _without_size(view: View, estimand: str, level: float) -> Answer | None:
    if "rejection" not in (measures := view.measures[estimand]) or "width" in measures:
        return None
    words = (
        f"For {view.labels.subject(estimand)}, no test is judged: no configuration is known to lie "
        "on the boundary of the null hypothesis, and power means little without a size"
    )
    return Answer(estimand, level, [Claim(words, [])])


def on_points(view: View, estimand: str) -> Answer | None:
    claims, own = wording.on_point_estimates(view, estimand)
    return (
        Answer(estimand, None, claims, next(iter(claims[0].methods), None), own=own)
        if claims
        else None
    )


def main_answers(view: View) -> list[Answer]:
    """For the main estimands at the main level. Where a user's own method has no verdict, its MSE
    is compared."""
    view.read(MEASURES)
    found: list[Answer] = []
    for estimand in main_estimands(view):
        answer = at_level(view, estimand, view.main_level)
        points = on_points(view, estimand) if not answer or (view.own and not answer.own) else None
        if answer and points:
            answer.own.extend(points.own)
        found += filter(None, [answer or points])
    return found


def main_estimands(view: View) -> list[str]:
    """The effects first. Beside a slope, the intercept matters only for a user's own method."""
    judged = set(view.hit_counts["estimand"])
    names = [e for e, own in view.measures.items() if e in judged or {"mse", "rejection"} & {*own}]
    own = set(view.hit_counts["estimand"][view.hit_counts["method"].isin(view.own)])
    if "beta1" in names and "beta0" in names and own != {"beta0"}:
        names.remove("beta0")

    def precedence(name: str) -> tuple[bool, ...]:
        traits = traits_of(name)
        is_region, is_effect = traits.shape == "per coefficient", traits.unit == "effect"
        is_one_effect = is_effect and traits.shape == "number"
        return is_region, not traits.is_directed, name not in judged, not is_one_effect

    return sorted(names, key=precedence)[:MOST_MAIN]


def answers_table(view: View) -> pd.DataFrame:
    view.read(MEASURES)
    rows = []
    for estimand in view.measures:
        answers = [a for level in view.study["levels"] if (a := at_level(view, estimand, level))]
        for a in answers or filter(None, [on_points(view, estimand)]):
            rows.append([estimand, a.level, a.method, a.confirmed, wording.plain(view, a.claims)])
    return pd.DataFrame(rows, columns=list(_COLUMNS), dtype=object).astype(_COLUMNS)
