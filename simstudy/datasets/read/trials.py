"""The rows of a table that are trials, and each one's estimate and variance."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Arms, Array, Data, take
from simstudy.core.effect_sizes import (
    COUNT_MEASURES,
    effect_sizes,
    fisher_z,
    log_odds,
    says_nothing,
)
from simstudy.core.errors import InputError, about, listing
from simstudy.core.limits import MAX_MAGNITUDE
from simstudy.datasets.read.columns import Request, is_count
from simstudy.datasets.read.scales import scale_of
from simstudy.io.messages import argument, counted
from simstudy.io.sheet import Sheet

MOST_NAMED = 12  # rows, after which their numbers must do
MOST_SHARES = 6  # comparisons among which one arm is divided


class TrialRows:
    """`values` has the numeric columns by their part, and `kept` their rows' places in the sheet.

    Methods take and give places among the kept rows. Text counts as missing in the `lenient` rows,
    and in the columns of the `optional` parts.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: dict[str, str],
        lenient: Collection[int],
        optional: Collection[str],
    ) -> None:
        self.sheet, self.columns = sheet, columns
        self.kept: Array = np.arange(len(sheet.rows))
        self.values = {
            role: sheet.numbers(
                name,
                counts=is_count(role),
                lenient=range(len(sheet.rows)) if role in optional else lenient,
            )
            for role, name in columns.items()
            if role != "label"
        }
        self.notes: list[str] = []
        label = columns.get("label")
        self._labels = sheet.texts(label) if label else [None] * len(sheet.rows)

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def labels(self) -> list[str | None]:
        return [self._labels[row] for row in self.kept]

    def name(self, at: int) -> str:
        """As in "row 3 (Aronson)"."""
        row = self.kept[at]
        label = self._labels[row]
        return f"row {self.sheet.labels[row]}" + (f" ({label})" if label else "")

    def names(self, places: Iterable[int]) -> str:
        return listing(map(self.name, places), most=MOST_NAMED)

    def leave_out(self, reasons: dict[int, str]) -> None:
        for reason in dict.fromkeys(reasons[at] for at in sorted(reasons)):
            places = [at for at in sorted(reasons) if reasons[at] == reason]
            named = ", ".join(map(self.name, places[:MOST_NAMED]))
            if rest := [self.sheet.labels[self.kept[at]] for at in places[MOST_NAMED:]]:
                named = f"{len(places):,} rows, which are {named}, and {_runs(rest)}"
            self.notes.append(f"Left out {named}: {reason}.")
        if len(reasons) == len(self):
            raise InputError(" ".join([f"{self.sheet.source}: no row is left.", *self.notes[-3:]]))
        stay = np.setdiff1d(np.arange(len(self)), list(reasons))
        self.kept = self.kept[stay]
        self.values = {role: values[stay] for role, values in self.values.items()}

    def leave_out_where(self, gone: Array, reason: str) -> None:
        self.leave_out(dict.fromkeys(np.flatnonzero(gone).tolist(), reason))

    def leave_out_incomplete(self, others: dict[str, Array]) -> None:
        """`others` marks the missing values of further columns, for all rows of the sheet."""
        missing = {self.columns[role]: np.isnan(values) for role, values in self.values.items()}
        missing |= {name: mask[self.kept] for name, mask in others.items()}
        gone = np.flatnonzero(np.any(list(missing.values()), axis=0)).tolist()
        if len(gone) == len(self):
            empty = listing(f'"{name}"' for name, mask in missing.items() if mask.any())
            raise InputError(f"{self.sheet.source}: every row lacks a value in {empty}")
        lacking = {at: [name for name, mask in missing.items() if mask[at]] for at in gone}
        self.leave_out(
            {
                at: "no value for " + listing(f'"{name}"' for name in names)
                for at, names in lacking.items()
            }
        )

    def refuse(self, role: str | None, wrong: Array, reason: str) -> None:
        """Stop at the first row that is wrong, with its cell if a part is given."""
        for at in np.flatnonzero(wrong)[:1]:
            row, column = self.kept[at], self.columns.get(role or "")
            cell = f"{self.sheet.texts(column)[row]} " if column else ""
            raise InputError(f"{self.sheet.where(row, column)}: {cell}{reason}")


def _runs(labels: list[Any]) -> str:
    """As in "rows 4, 7 to 19"."""
    runs: list[list[Any]] = []
    for label in labels:
        if runs and isinstance(label, int) and label - 1 == runs[-1][-1]:
            runs[-1][1:] = [label]
        else:
            runs.append([label])
    return f"row{'s' * (len(labels) > 1)} " + ", ".join(" to ".join(map(str, run)) for run in runs)


def reported(values: Mapping[str, Array], request: Request) -> tuple[Array, Array]:
    """Effects that come ready and their standard errors, on the analysed scale and unchecked."""
    analysed = np.log if request.ratio else np.asarray
    with np.errstate(all="ignore"):
        if "lower" in values:
            quantile = special.ndtri((1 + (request.limits_level or 0.95)) / 2)
            se = (analysed(values["upper"]) - analysed(values["lower"])) / (2 * quantile)
        else:
            se = np.sqrt(values["variance"]) if "variance" in values else values["se"]
        return analysed(values["effect"]), se


def rounding_unit(values: Array) -> float:
    """The value of the last decimal place that a column uses."""
    known = values[np.isfinite(values)]
    with np.errstate(all="ignore"):
        exact = (d for d in range(16) if np.allclose(known.round(d), known, rtol=1e-12, atol=0))
        return 10.0 ** -next(exact, 16)


def merge_spreads(rows: TrialRows) -> None:
    """Where both vi and sei were found, they must tell one story."""
    if {"variance", "se"} <= rows.values.keys():
        v, se = rows.values["variance"], rows.values.pop("se")
        rounding = 0.1 * np.maximum(v, se**2) + 0.05 * np.nanmedian([*se**2, 0])
        advice = f"Say which to use: {argument('variance')} or {argument('se')}."
        rows.refuse("se", np.abs(v - se**2) > rounding, f"does not match the variance. {advice}")
        rows.values["variance"] = np.where(np.isnan(v), se * np.abs(se), v)


def trial_data(rows: TrialRows, request: Request) -> Data:
    """It may leave out more rows. The design matrix is still to be added."""
    if request.measure is None:
        data = _from_effects(rows, request)
    else:
        data = (
            _from_one_group(rows, request) if "size" in rows.values else _from_arms(rows, request)
        )
        words = scale_of(request.measure, "", False).analysed
        if (lacks := np.isnan(data.y) | (data.v <= 0)).any():
            causes = _causes(data)[lacks]
            reason = f"there is no {words} with a variance, for " + listing(
                dict.fromkeys(causes)
            ).replace(", ", ", or ")
            rows.leave_out_where(lacks, reason)
            data = take(data, ~lacks)
    fractions = [values % 1 != 0 for role, values in rows.values.items() if is_count(role)]
    if np.any(fractions):
        shared = rows.names(np.flatnonzero(np.any(fractions, axis=0)))
        rows.notes.append(f"Fractions of patients are taken for a part of a shared arm: {shared}.")
    extreme = (np.maximum(np.abs(data.y), data.v) > MAX_MAGNITUDE) | (data.v < 1 / MAX_MAGNITUDE)
    rows.refuse(None, extreme, f"the numbers must lie within {MAX_MAGNITUDE:g} and its inverse")
    return data


def _causes(data: Data) -> Array:
    """Why each trial would have no effect size."""
    arms: Any = data.arms
    if arms is None or arms.sd_t is None:
        return np.full(data.k, "a cell is zero")
    is_ratio = data.measure == "rom"
    causes = {
        "a mean is zero": is_ratio & (arms.mean_t * arms.mean_c == 0),
        "the means differ in sign": is_ratio & (arms.mean_t * arms.mean_c < 0),
        "both SDs are zero": arms.sd_t + arms.sd_c == 0,
        "the controls' SD is zero": (data.measure == "glass") & (arms.sd_c == 0),
    }
    return np.select(list(causes.values()), list(causes), "there are too few patients")


def _count(rows: TrialRows, role: str, least: int) -> Array:
    """Whole, or a half, a third and so on of a whole number, as written with two decimals."""
    values, shares = rows.values[role], np.arange(1, MOST_SHARES + 1)[:, None]
    part = np.abs(values - np.rint(values * shares) / shares).min(axis=0) < 0.0051
    rows.refuse(role, ~part, "is no count: it must be whole, or an equal part of a shared arm")
    if role.startswith("events"):
        percentages = len(values) > 1 and (values < 1).all() and (values > 0).sum() > 1
        rows.refuse(role, (values > 0) & percentages, "is a share, but events must be counted")
    rows.refuse(role, values < least, f"is too small: it must be at least {least}")
    return values


def _from_effects(rows: TrialRows, request: Request) -> Data:
    values = rows.values
    for role in ("effect", "lower", "upper") if request.ratio else ():
        if role in values:
            rows.refuse(role, values[role] <= 0, "cannot be a ratio, which must be above zero")
    if "lower" in values:
        effect, lower, upper = (values[role] for role in ("effect", "lower", "upper"))
        rows.refuse("upper", upper <= lower, f'is not above the limit in "{rows.columns["lower"]}"')
        slack = max(map(rounding_unit, (effect, lower, upper))) / 2
        outside = (effect < lower - slack) | (effect > upper + slack)
        rows.refuse("effect", outside, "lies outside its confidence limits")
    for role, words in (("variance", "variance"), ("se", "standard error")):
        if role in values:
            rows.refuse(role, values[role] <= 0, f"cannot be a {words}, which must be above zero")
    y, se = reported(values, request)
    with np.errstate(over="ignore"):
        data = Data(y, values.get("variance", se**2))
    if "size" not in values:
        return data
    size = _count(rows, "size", 2)
    return replace(data, size=size, df=size - 1)


def _from_one_group(rows: TrialRows, request: Request) -> Data:
    if request.measure == "zcor":
        r = rows.values["correlation"]
        rows.refuse("correlation", np.abs(r) >= 1, "must lie strictly between -1 and 1")
        return fisher_z(r, _count(rows, "size", 4))
    events, size = _counts(rows, "").values()
    _note_zero_cells(rows, request, np.minimum(events, size - events) == 0)
    with about(rows.sheet.source):
        return log_odds(events, size, **request.effect_options)


def _from_arms(rows: TrialRows, request: Request) -> Data:
    measure = str(request.measure)
    if measure not in COUNT_MEASURES:
        arms = Arms(**_summaries(rows, "_t"), **_summaries(rows, "_c"))
        return effect_sizes(arms, measure, **request.effect_options)
    found = _counts(rows, "_t") | _counts(rows, "_c")
    a, n_t, c, n_c = found.values()
    uninformative = says_nothing(Arms(**found))
    zero = np.min([a, n_t - a, c, n_c - c], axis=0) == 0
    if request.drops:
        rows.leave_out_where(uninformative, "no event, or only events, in both arms")
        found = {role: values[~uninformative] for role, values in found.items()}
        zero = zero[~uninformative]
    data = effect_sizes(Arms(**found), measure, **request.effect_options)
    _note_zero_cells(rows, request, zero)
    if uninformative.any() and not request.drops and measure != "rd":
        rows.notes.append(
            f"Kept the {counted(uninformative.sum(), 'trial')} with no event, or only events, in "
            f"both arms. {argument('drop_double_zeros', True)} leaves such trials out."
        )
    return data


def _note_zero_cells(rows: TrialRows, request: Request, zero: Array) -> None:
    rule = request.effect_options.get("zero_cells", "add")
    trials = f"the {counted(zero.sum(), 'trial')} with a zero cell"
    if rule == "arm-ratio" and zero.any():
        rows.notes.append(f"Added each arm's share of the patients to its cells, in {trials}.")
    elif rule in ("add", "drop") and zero.any():
        rows.notes.append(f"Added 0.5 to each cell of {trials}.")
    elif rule == "one" and zero.any():
        rows.notes.append(f"Moved one subject into each empty cell of {trials}.")
    elif rule in ("add-all", "add-events"):
        cells = "each cell" if rule == "add-all" else "the events and the size of each arm"
        rows.notes.append(f"Added 0.5 to {cells} of every trial.")


def _counts(rows: TrialRows, arm: str) -> dict[str, Array]:
    """The events, then the size."""
    events, size, rest = (f"{name}{arm}" for name in ("events", "size", "nonevents"))
    found = {events: _count(rows, events, 0)}
    if size in rows.values:
        found[size] = _count(rows, size, 1)
        reason = f'events are more than the patients in "{rows.columns[size]}"'
        rows.refuse(events, found[events] > found[size], reason)
    if rest in rows.values:
        total = found[events] + _count(rows, rest, 0)
        rows.refuse(rest, total == 0, "leaves the arm without patients")
        differs = np.abs(found.setdefault(size, total) - total) > 0.02
        rows.refuse(size, differs, "is not the sum of events and non-events")
    return found


def _summaries(rows: TrialRows, arm: str) -> dict[str, Array]:
    mean, sd, size = (f"{name}{arm}" for name in ("mean", "sd", "size"))
    rows.refuse(sd, rows.values[sd] < 0, "cannot be a standard deviation")
    return {mean: rows.values[mean], sd: rows.values[sd], size: _count(rows, size, 1)}
