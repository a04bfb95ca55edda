"""A table of measures, by method and group."""

from __future__ import annotations

import fnmatch
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import pandas as pd

from simstudy.core.errors import InputError, listing, suggest
from simstudy.io.messages import as_list, chosen_names, joined
from simstudy.performance.measures import SHARES
from simstudy.report.averages import COUNTS, ENDS, STATISTICS, averaged, ranked
from simstudy.report.paired import paired, pairing_notes
from simstudy.report.parameters import rows_where
from simstudy.report.tables.cells import as_text
from simstudy.report.view import SHORTFALL, Selection, View

MEASURE = "performance measure"  # "measure" is also a parameter of models
_FRACTIONS = (*SHARES, SHORTFALL, "relative_bias", "se_error")


@dataclass(frozen=True)
class Table:
    """The figures of a table, before they are laid out.

    Attributes:
        figures: A row for each measure, method and group. Its columns are method, `MEASURE`, those
            of `by`, the statistic with its error, and the counts.
        by: The label of each column that makes groups.
        rows: Those of them that go down the page, if the methods go across.
        measures: The heading of each measure.
    """

    title: str
    figures: pd.DataFrame
    by: dict[str, str]
    notes: tuple[str, ...]
    rows: list[str]
    measures: dict[str, str]
    statistic: str
    method_label: Callable[[str], str]

    @property
    def frame(self) -> pd.DataFrame:
        """For programs. With `rows`, there is a column for each method's figure and its error."""
        frame, several = self.figures, len(self.measures) > 1
        if not self.rows:
            name = MEASURE if "measure" in frame else "measure"
            return frame.rename(columns={MEASURE: name}) if several else frame.drop(columns=MEASURE)
        across = [f"{n} = " + frame[n].map(as_text) for n in self.by if n not in self.rows]
        parts = [*[frame[MEASURE]] * several, *across, frame["method"]]
        names = pd.concat(parts, axis=1).agg(", ".join, axis=1)
        line = frame.groupby(self.rows, sort=False, dropna=False).ngroup()
        figures = _figure_columns(self.statistic) + ["failed"] * bool(frame["failed"].any())
        columns = {
            name if figure == "value" else f"{name} {figure}": own[figure].set_axis(line[own.index])
            for name, own in frame.groupby(names, sort=False)
            for figure in figures
        }
        labels = frame[self.rows].set_axis(line).loc[lambda table: ~table.index.duplicated()]
        order = line[fullest_first(frame).index].unique()
        return labels.join(pd.DataFrame(columns)).loc[order].reset_index(drop=True)


def _figure_columns(statistic: str) -> list[str]:
    return ENDS if statistic == "range" else ["value", "mcse"]


def fullest_first(frame: pd.DataFrame) -> pd.DataFrame:
    """The method with most groups has them in their order."""
    fullest = frame["method"] == frame["method"].value_counts(sort=False).idxmax()
    return pd.concat([frame[fullest], frame[~fullest]])


def make_table(
    view: View,
    measure: str | Iterable[str],
    estimand: str | None = None,
    level: float | None = None,
    by: str | Iterable[str] | None = None,
    methods: str | Iterable[str] | None = None,
    *,
    rows: str | Iterable[str] | None = None,
    where: str | None = None,
    statistic: str = "mean",
    percent: bool = False,
    versus: str | None = None,
    relative_to: str | None = None,
) -> Table:
    measures, specs = list(dict.fromkeys(as_list(measure))), [*as_list(rows), *as_list(by)]
    if statistic not in STATISTICS:
        raise InputError(f'unknown statistic "{statistic}". {suggest(statistic, STATISTICS)}')
    if versus is not None and relative_to is not None:
        raise InputError("compare by the difference or by the ratio, not by both at once")
    reference, ratio = relative_to if versus is None else versus, relative_to is not None
    scaled = [name for name in measures if percent and (ratio or name in _FRACTIONS)]
    if percent and not scaled:
        raise InputError(f"percent is for ratios, and for the measures {listing(_FRACTIONS)}")
    selections = _selections(view, measures, estimand, level, methods, "level" in specs, where)
    frames = {s.measure: _summary(view, s, specs, statistic, reference, ratio) for s in selections}
    frame = pd.concat(frames, names=[MEASURE, None]).reset_index(0).reset_index(drop=True)
    notes = () if reference is None else tuple(pairing_notes(frame.pop("df"), reference))
    figures = _figure_columns(statistic)
    frame.loc[frame[MEASURE].isin(scaled), figures] *= 100

    def columns(given: list[str]) -> list[str]:
        names = [spec.partition(":")[0] for spec in given if spec != "method"]
        keys = (name if name == "level" else view.parameters.key(name) for name in names)
        return [key for key in dict.fromkeys(keys) if key in frame]

    title = _title(selections, scaled)
    if reference is not None:
        title += f", {'relative to' if ratio else 'minus that of'} {reference}"
    return Table(
        title + f", where {where}" * (where is not None),
        frame[["method", MEASURE, *columns(specs), *figures, *COUNTS]],
        {name: view.parameters.label(name) for name in columns(specs)},
        notes,
        columns(as_list(rows)),
        {s.measure: s.words + " (%)" * (s.measure in scaled) for s in selections},
        statistic,
        view.labels.method,
    )


def _selections(
    view: View,
    measures: list[str],
    estimand: str | None,
    level: float | None,
    methods: str | Iterable[str] | None,
    all_levels: bool,
    where: str | None,
) -> list[Selection]:
    """All are of one estimand. The methods need only have one of the measures."""
    if not measures:
        raise InputError('give a measure, such as "coverage"')
    methods = as_list(methods)
    estimand = _implied_estimand(view, measures, methods) if estimand is None else estimand
    found = [view.select(name, estimand, level, all_levels=all_levels) for name in measures]
    present = [m for m in view.methods if any(m in selection.methods for selection in found)]
    chosen = chosen_names(present, methods, "has this measure")
    kept = None if where is None else rows_where(view.parameters, where)
    for at, selection in enumerate(found):
        rows = selection.rows[selection.rows["method"].isin(chosen)]
        rows = rows if kept is None else rows[rows["row"].isin(kept)]
        if rows.empty:
            place = f" where {where}" * (where is not None)
            raise InputError(f'none of the methods has the measure "{selection.measure}"{place}')
        rows = rows.assign(method=rows["method"].cat.set_categories(chosen))
        found[at] = replace(selection, rows=rows.reset_index(drop=True))
    return found


def _implied_estimand(view: View, measures: list[str], patterns: list[str]) -> str:
    """The one that has all the measures, for some of the methods."""
    having = [name for name, own in view.measures.items() if set(measures) <= set(own)]
    if len(having) > 1 and patterns:
        theirs = {name: view.select(measures[0], name).methods for name in having}
        having = [n for n in having if any(fnmatch.filter(theirs[n], p) for p in patterns)]
    return having[0] if len(having) == 1 else view.select(measures[0]).estimand


def _summary(
    view: View,
    selection: Selection,
    specs: list[str],
    statistic: str,
    reference: str | None,
    ratio: bool,
) -> pd.DataFrame:
    if reference is None and statistic == "mean":
        return averaged(view, selection, specs)
    if reference is None:
        return ranked(view, selection, specs, statistic)
    if statistic == "mean":
        return paired(view, selection, reference, specs, ratio=ratio)
    each = paired(view, selection, reference, ["scenario", "config", "level"], ratio=ratio)
    each = each.assign(
        method=pd.Categorical(each["method"], selection.methods),
        level=each.get("level", float("nan")),
        row=view.design.rows_of(each),
    )
    return ranked(view, replace(selection, rows=each), specs, statistic).assign(df=each["df"].min())


def _title(selections: list[Selection], scaled: list[str]) -> str:
    if len(selections) == 1:
        return selections[0].title + ", in percent" * bool(scaled)
    words = [selection.words for selection in selections]
    # A level is named as such, unless significance is the only one that is meant.
    named = max(selections, key=lambda s: (s.level is not None, s.measure != "rejection"))
    together = joined(words)
    return together[0].upper() + together[1:] + named.title[len(named.words) :]
