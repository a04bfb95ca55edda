"""Works out each trial's estimate and variance from its row, and refuses what cannot be right."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from simstudy.core.data import Arms, Array, Data
from simstudy.core.effect_sizes import COUNT_MEASURES, effect_sizes
from simstudy.core.errors import about
from simstudy.core.limits import MAX_MAGNITUDE
from simstudy.core.one_group import fisher_z, log_odds
from simstudy.datasets.request import Request, is_count
from simstudy.datasets.scales import scale_of
from simstudy.datasets.trial_rows import TrialRows
from simstudy.io.messages import argument, counted

MOST_SHARES = 6  # comparisons among which one arm is divided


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
        exists = f"the {words} does not exist for this trial. Leave the row out."
        rows.refuse(None, np.isnan(data.y) | (data.v <= 0), exists)
    fractions = [values % 1 != 0 for role, values in rows.values.items() if is_count(role)]
    if np.any(fractions):
        shared = rows.names(np.flatnonzero(np.any(fractions, axis=0)))
        rows.notes.append(f"Fractions of patients are taken for a part of a shared arm: {shared}.")
    extreme = (np.maximum(np.abs(data.y), data.v) > MAX_MAGNITUDE) | (data.v < 1 / MAX_MAGNITUDE)
    rows.refuse(None, extreme, f"the numbers must lie within {MAX_MAGNITUDE:g} and its inverse")
    return data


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
    uninformative = (a + c == 0) | (a + c == n_t + n_c)
    zero = np.min([a, n_t - a, c, n_c - c], axis=0) == 0
    if request.drop_double_zeros:
        rows.leave_out_where(uninformative, "no event, or only events, in both arms")
        found = {role: values[~uninformative] for role, values in found.items()}
        zero = zero[~uninformative]
    data = effect_sizes(Arms(**found), measure, **request.effect_options)
    _note_zero_cells(rows, request, zero)
    if uninformative.any() and not request.drop_double_zeros and measure != "rd":
        rows.notes.append(
            f"Kept the {counted(uninformative.sum(), 'trial')} with no event, or only events, in "
            f"both arms. {argument('drop_double_zeros', True)} leaves such trials out."
        )
    return data


def _note_zero_cells(rows: TrialRows, request: Request, zero: Array) -> None:
    rule = request.effect_options.get("zero_cells", "add")
    trials = f"the {counted(zero.sum(), 'trial')} with a zero cell"
    if rule == "add" and zero.any():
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
