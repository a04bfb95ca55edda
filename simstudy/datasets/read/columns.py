"""What a user says about a table: its kind of data, and which column plays which part."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.effect_sizes import (
    COUNT_MEASURES,
    MEAN_MEASURES,
    ONE_GROUP_MEASURES,
    effect_sizes,
    log_odds,
)
from simstudy.core.errors import InputError, about, listing
from simstudy.core.estimands import TWO_SIDED, checked_alternative
from simstudy.core.limits import checked_intercept, checked_levels
from simstudy.io.messages import argument, as_list
from simstudy.io.sheet import Sheet, plain_name

MEASURES = COUNT_MEASURES + MEAN_MEASURES + ONE_GROUP_MEASURES

# Each part, with the names under which it is found unasked: metafor's, then others.
ROLES = {
    "effect": ("yi",),
    "variance": ("vi",),
    "se": ("sei",),
    "lower": ("ci.lb",),
    "upper": ("ci.ub",),
    "correlation": ("ri",),
    "events": ("xi",),
    "size": ("ni",),
    "events_t": ("ai", "tpos", "events_t"),
    "nonevents_t": ("bi", "tneg", "nonevents_t"),
    "size_t": ("n1i", "size_t"),
    "events_c": ("ci", "cpos", "events_c"),
    "nonevents_c": ("di", "cneg", "nonevents_c"),
    "size_c": ("n2i", "size_c"),
    "mean_t": ("m1i", "mean_t"),
    "sd_t": ("sd1i", "sd_t"),
    "mean_c": ("m2i", "mean_c"),
    "sd_c": ("sd2i", "sd_c"),
    "label": (
        *("slab", "label", "study", "author", "trial"),
        *("studlab", "study_id", "study_name", "study_or_subgroup", "name", "_label"),
    ),
}
# What each kind of data needs: one of each group.
_EFFECTS = (("effect",), ("variance", "se"))
_LIMITS = (("effect",), ("lower",), ("upper",))
_COUNTS = (("events_t",), ("size_t", "nonevents_t"), ("events_c",), ("size_c", "nonevents_c"))
_MEANS = tuple((f"{name}_{arm}",) for arm in "tc" for name in ("mean", "sd", "size"))
_ONE_GROUP = {"zcor": (("correlation",), ("size",)), "logit": (("events",), ("size",))}
SIMILAR_SIZE = 1.25  # the factor within which a column looks like sizes, whatever its name
_SIZE_NAME = re.compile(r"(^|[\W_])n[\dtce]?i?($|[\W\d_])|size|total|patients|analy[sz]ed")


def is_count(role: str) -> bool:
    return role.startswith(("size", "events", "nonevents"))


@dataclass(frozen=True)
class Request:
    """Each field but `named` is a keyword of `fit`, and so is each of the `ROLES`."""

    named: Mapping[str, str] = field(default_factory=dict)  # columns, by their part
    measure: str | None = None
    moderators: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()  # moderators that are categories, whatever their cells look like
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # of methods and the effect size
    ratio: bool = False
    limits_level: float | None = None
    zero_cells: str | None = None
    drop_double_zeros: bool = False
    intercept: bool = True
    alternative: str = TWO_SIDED
    group: str | None = None  # the column of each row's study
    where: str | None = None  # a formula that picks rows

    @classmethod
    def keywords(cls) -> list[str]:
        return [*ROLES, *(f.name for f in fields(cls) if f.name != "named")]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Request:
        """From those of the arguments that are `keywords`. None stands for the default."""
        own = {key: given[key] for key in cls.keywords() if given.get(key) is not None}
        named = {role: own.pop(role) for role in ROLES if role in own}
        own |= {key: tuple(as_list(own.get(key))) for key in ("moderators", "factors")}
        names = (*named.values(), *own["moderators"], *own["factors"], own.get("group", ""))
        if not all(isinstance(name, str) for name in names):
            raise InputError("with a table, give the names of its columns, not their values")
        if "measure" in own:
            own["measure"] = str(own["measure"]).lower() or None
        return cls(named, **own)

    def __post_init__(self) -> None:
        checked_intercept(self.intercept)
        checked_alternative(self.alternative)
        if self.measure not in (None, *MEASURES):
            raise InputError(f'unknown measure "{self.measure}". There are: {listing(MEASURES)}.')
        if self.decimal not in (None, ".", ","):
            raise InputError(f'the decimal mark is "." or ",", not "{self.decimal}"')
        if self.limits_level is not None:
            with about(argument("limits_level")):
                checked_levels([self.limits_level])
        for one, other in (("variance", "se"), ("variance", "limits"), ("se", "limits")):
            if one in self.named and (other in self.named or (other == "limits" and self.limits)):
                second = "confidence limits" if other == "limits" else argument(other)
                raise InputError(f"give {argument(one)} or {second}, not both")
        if self.zero_cells and self.options.get("zero_cells", self.zero_cells) != self.zero_cells:
            raise InputError("two rules for zero cells are given. Keep one.")
        for name in self._unused():
            measure = f"with {argument('measure', self.measure)}"
            measure = measure if self.measure else f"without {argument('measure')}"
            raise InputError(f"{argument(name)} has no use {measure}")

    def _unused(self) -> list[str]:
        usable = {role for group in self.needs for role in group} | set(self.extras)
        has_use = {
            "ratio": self.measure is None,
            "limits_level": self.measure is None,
            "zero_cells": self.measure in (*COUNT_MEASURES, "logit"),
            "drop_double_zeros": self.measure in COUNT_MEASURES,
        }
        idle = [name for name, used in has_use.items() if getattr(self, name) and not used]
        return sorted(self.named.keys() - usable) + idle

    @property
    def limits(self) -> bool:
        """Whether confidence limits stand in place of a variance."""
        return bool(self.named.keys() & {"lower", "upper"}) or self.limits_level is not None

    @property
    def drops(self) -> bool:
        """Whether trials with no event, or only events, in both arms are left out."""
        return self.drop_double_zeros or self.effect_options.get("zero_cells") == "drop"

    @property
    def needs(self) -> tuple[tuple[str, ...], ...]:
        if self.measure is None:
            return _LIMITS if self.limits else _EFFECTS
        if self.measure in _ONE_GROUP:
            return _ONE_GROUP[self.measure]
        return _COUNTS if self.measure in COUNT_MEASURES else _MEANS

    @property
    def extras(self) -> tuple[str, ...]:
        return ("label",) if self.measure else ("label", "size")

    @property
    def conventions(self) -> tuple[str, ...]:
        """The names of the options that the effect size has."""
        if self.measure in (None, "zcor"):
            return ()
        function = log_odds if self.measure == "logit" else effect_sizes
        return tuple(function.__kwdefaults__ or ())

    @property
    def effect_options(self) -> dict[str, Any]:
        options = {key: value for key, value in self.options.items() if key in self.conventions}
        return options | ({"zero_cells": self.zero_cells} if self.zero_cells else {})

    def expected(self) -> Iterator[str]:
        """Names that the header may hold."""
        yield from (*self.named.values(), *self.moderators, *self.factors)
        yield from filter(None, [self.group])
        for role in (*(role for group in self.needs for role in group), *self.extras):
            yield from ROLES[role]


def with_limits_if_no_variance(sheet: Sheet, request: Request) -> Request:
    if request.measure or request.limits:
        return request
    if any(role in request.named or _usual(sheet, role) for role in ("variance", "se")):
        return request
    return replace(request, limits_level=0.95) if _usual(sheet, "lower") else request


def assign_columns(sheet: Sheet, request: Request) -> tuple[dict[str, str], list[str]]:
    """The column of each part, and notes. Where a group has a named one, no other is sought."""
    named = {role: sheet.require(name) for role, name in request.named.items()}
    found, notes = dict(named), []
    for group in (*request.needs, *((role,) for role in request.extras)):
        if not named.keys() & set(group):
            for role in group:
                found |= _by_default(sheet, role, found)
    for group in request.needs:
        if not found.keys() & set(group):
            raise InputError(_lacking(sheet, request, group))
    for role in [role for role in found if role not in named and role != "label"]:
        if rival := _rival(sheet, request, named, found, role):
            doubt = f'"{found[role]}" may belong to another outcome, and "{rival}" be meant'
            if role not in request.extras:
                raise InputError(f"{sheet.source}: {doubt}. Name one with {argument(role)}.")
            notes.append(f"No sizes are used: {doubt}. Name one with {argument(role)}.")
            del found[role]
    return {role: found[role] for role in ROLES if role in found}, notes


def _usual(sheet: Sheet, role: str) -> list[str]:
    return [column for name in ROLES[role] if (column := sheet.find(name))]


def _displaced(sheet: Sheet, role: str, found: dict[str, str]) -> bool:
    """Whether a column was named although the table has the usual one, for another outcome."""
    usual = _usual(sheet, role)
    return role in found and bool(usual) and found[role] not in usual


def _by_default(sheet: Sheet, role: str, found: dict[str, str]) -> dict[str, str]:
    if role == "label":  # lazily, for a name that is not needed may well be there twice
        columns = (sheet.find(name) for name in ROLES[role])
        return next(({role: c} for c in columns if c and c not in found.values()), {})
    if role.startswith("nonevents") and _displaced(sheet, role.removeprefix("non"), found):
        return {}
    matches = [column for column in _usual(sheet, role) if column not in found.values()]
    if len(matches) > 1:
        raise InputError(
            f'{sheet.source}: "{matches[0]}" and "{matches[1]}" could both be meant. '
            f"Name one with {argument(role)}."
        )
    return {role: matches[0]} if matches else {}


def _rival(
    sheet: Sheet, request: Request, named: dict[str, str], found: dict[str, str], role: str
) -> str | None:
    """A column that may go with the named ones as well as the one that was found by its name."""
    unusual = [r for r in named if r != "label" and named[r] not in _usual(sheet, r)]
    if not any(not r.startswith("size") for r in unusual):
        return None
    if role.startswith("size") and role != "size":
        other = role[:-1] + ("c" if role.endswith("t") else "t")
        arm = [r for r in unusual if r.endswith(role[-2:])]
        if any(named[r] in _usual(sheet, r[:-1] + other[-1]) for r in arm) and other in found:
            return found[other]  # the arms were named the other way round
    others = *request.moderators, *request.factors, *filter(None, [request.group])
    taken = {*found.values(), *map(sheet.find, others)}
    taken |= {column for r in ROLES if r != "label" for column in _usual(sheet, r)}
    free = {c: v for c in sheet.columns if c and c not in taken and (v := _numbers(sheet, c)).size}
    stem = re.compile(rf"(^|[\W_]){re.escape(plain_name(found[role]))}($|[\W\d_])")
    rivals = [column for column in free if stem.search(plain_name(column))]
    if role.startswith("size"):
        own = {r: _numbers(sheet, column) for r, column in found.items() if is_count(r)}
        rivals += [c for c, values in free.items() if _could_be_sizes(c, values, role, own)]
    elif any(_displaced(sheet, r, named) for r in unusual):
        rivals += [c for c, values in free.items() if (values % 1 > 0).any() != is_count(role)]
    return next(iter(rivals), None)


def _numbers(sheet: Sheet, column: str) -> Array:
    """Empty unless it is mostly numbers."""
    values = sheet.numbers(column, counts=True, lenient=range(len(sheet.rows)))
    filled = sum(text is not None for text in sheet.texts(column))
    return values if 2 * np.isfinite(values).sum() > filled else np.empty(0)


def _could_be_sizes(column: str, values: Array, role: str, counts: dict[str, Array]) -> bool:
    """By its name or its values. The non-events are no such thing, nor are both arms together."""
    if not all(own.size for own in counts.values()) or (values % 0.5 > 0).any():
        return False
    sizes, events = counts[role], counts.get(role.replace("size", "events"), 0)
    known = np.isfinite(values + sizes + events)
    arms = {name: own for name, own in counts.items() if name.startswith("size")}
    derived = [own - counts.get(name.replace("size", "events"), 0) for name, own in arms.items()]
    derived.append(np.sum(list(arms.values()), axis=0))
    if (values < events).any() or any((values == other)[known].all() for other in derived):
        return False
    near = (values < SIMILAR_SIZE * sizes) & (sizes < SIMILAR_SIZE * values)
    return bool(_SIZE_NAME.search(plain_name(column)) or near.sum() > 0.7 * known.sum())


def _lacking(sheet: Sheet, request: Request, group: tuple[str, ...]) -> str:
    usual = " or ".join(ROLES[role][0] for role in group)
    advice = f"Name it with {' or '.join(map(argument, group))}"
    if "effect" in group:
        advice += f", or give {argument('measure')} ({listing(MEASURES)}) to work the effects out"
    elif "variance" in group:
        advice += f", or name confidence limits with {argument('lower')} and {argument('upper')}"
    columns = listing(filter(None, sheet.columns))
    lead = f"there is no column {usual}"
    return f"{sheet.source}: {lead} for this outcome. {advice}. The columns are: {columns}."
