"""Which method to use for an estimand, and where the others stand."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.report import stress
from simstudy.report.paired import paired
from simstudy.report.verdicts import Ranking, Verdicts
from simstudy.results.verdicts import FALLS_SHORT, HOLDS, UNDECIDED


@dataclass(frozen=True)
class Standings:
    """Verdicts together with what `stress` has found. A method that it refutes is never chosen."""

    verdicts: Verdicts
    scenario: str | None = None

    @functools.cached_property
    def stressed(self) -> pd.DataFrame:
        v = self.verdicts
        return stress.findings(v.view, v.estimand, v.level, v.judged.measure, self.scenario)

    def is_refuted(self, method: str) -> bool:
        return method in self.stressed.index and bool(self.stressed.at[method, "refuted"])

    @functools.cached_property
    def candidates(self) -> list[str]:
        return [name for name in self.verdicts.holding if not self.is_refuted(name)]

    @functools.cached_property
    def ranking(self) -> Ranking | None:
        return self.verdicts.ranked(self.candidates)

    @functools.cached_property
    def order(self) -> list[str]:
        """Those that hold and then the undecided, by width or power. Then the others, by how far
        they fall short."""
        table, sign = self.verdicts.table, -1 if self.verdicts.is_test else 1
        found = sign * self.stressed["value"].reindex(table.index).astype(float)
        worst = np.fmin(sign * table["worst"], found)
        rank = table["verdict"].map({HOLDS: 0, UNDECIDED: 2, FALLS_SHORT: 4})
        rank = rank.mask(table.index.map(self.is_refuted), 4) + ~table["everywhere"] * (rank < 4)
        merit = sign * table["merit"].where(rank < 4)
        keys = pd.DataFrame({"rank": rank.clip(upper=4), "merit": merit, "worst": -worst})
        return list(keys.sort_values(list(keys), kind="stable").index)

    def best_of(self, methods: list[str]) -> str | None:
        """The first that holds, or else the one that comes closest to being shown to."""
        order = [name for name in self.order if name in methods]
        if holding := [name for name in order if name in self.candidates]:
            return holding[0]
        table = self.verdicts.table.loc[order]
        found = self.stressed["value"].reindex(order).astype(float)
        if self.verdicts.is_test:
            surest = np.fmax(table["worst_upper"], found)
        else:
            surest = -np.fmin(table["worst_lower"], found)
        is_out = (table["verdict"] == FALLS_SHORT) | np.array([*map(self.is_refuted, order)], bool)
        keys = zip(~table["everywhere"], is_out, surest, order, strict=True)
        return min(keys)[-1] if order else None

    @functools.cached_property
    def best(self) -> str:
        return self.best_of(self.order) or ""

    def compared(self, methods: list[str], reference: str, *, ratio: bool) -> pd.DataFrame:
        """Width or power against the reference's, by method. In format 1, without errors."""
        view, merits = self.verdicts.view, self.verdicts.merits.only([*methods, reference])
        if not (merits.rows["method"] == reference).any():
            return pd.DataFrame(np.nan, methods, ["value", "mcse", "df"])
        if view.stored.has("batches"):
            return paired(view, merits, reference, ratio=ratio).set_index("method").reindex(methods)
        wide = merits.rows.pivot(index="row", columns="method", values="value").dropna(
            subset=reference
        )
        ours, theirs = wide.mean(), wide.notna().mul(wide[reference], axis=0).sum() / wide.count()
        value = (ours / theirs if ratio else ours - theirs).rename(index=str).reindex(methods)
        return pd.DataFrame({"value": value, "mcse": np.nan, "df": np.nan})

    def leading(self, most: int) -> list[str]:
        """The user's own methods, as far as they fill half of the places, and the first others."""
        own = [name for name in self.order if name in self.verdicts.view.own][: most // 2]
        kept = list(dict.fromkeys([self.best, *own, *self.order]))[:most]
        return [name for name in self.order if name in kept]
