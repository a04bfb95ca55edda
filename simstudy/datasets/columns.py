"""Decides which column of a table plays which part."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from simstudy.core.effect_sizes import COUNT_MEASURES, MEAN_MEASURES, effect_sizes
from simstudy.core.errors import InputError, listing
from simstudy.io.messages import argument, as_list
from simstudy.io.sheet import Sheet

# Each part, with the names under which it is found unasked: metafor's, then others.
ROLES = {
    "effect": ("yi",),
    "variance": ("vi",),
    "se": ("sei",),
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
    "label": ("slab", "label", "study", "author", "trial"),
}
# What each kind of data needs: one of each group.
_EFFECTS = (("effect",), ("variance", "se"))
_COUNTS = (("events_t",), ("size_t", "nonevents_t"), ("events_c",), ("size_c", "nonevents_c"))
_MEANS = tuple((f"{name}_{arm}",) for arm in "tc" for name in ("mean", "sd", "size"))


@dataclass(frozen=True)
class Request:
    """What a user has said about a table."""

    named: Mapping[str, str] = field(default_factory=dict)  # columns, by their part
    measure: str | None = None
    moderators: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()  # moderators that are categories, whatever their cells look like
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # of methods and the effect size

    @classmethod
    def keywords(cls) -> list[str]:
        return [*ROLES, *(f.name for f in fields(cls) if f.name != "named")]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Request:
        """From those of the arguments that are `keywords`. None stands for the default."""
        own = {key: given[key] for key in cls.keywords() if given.get(key) is not None}
        named = {role: own.pop(role) for role in ROLES if role in own}
        own |= {key: tuple(as_list(own.get(key))) for key in ("moderators", "factors")}
        names = (*named.values(), *own["moderators"], *own["factors"])
        if not all(isinstance(name, str) for name in names):
            raise InputError("with a table, give the names of its columns, not their values")
        if "measure" in own:
            own["measure"] = str(own["measure"]).lower() or None
        return cls(named, **own)

    def __post_init__(self) -> None:
        if self.measure not in (None, *COUNT_MEASURES, *MEAN_MEASURES):
            known = listing(COUNT_MEASURES + MEAN_MEASURES)
            raise InputError(f'unknown measure "{self.measure}". There are: {known}.')
        if self.decimal not in (None, ".", ","):
            raise InputError(f'the decimal mark is "." or ",", not "{self.decimal}"')
        if {"variance", "se"} <= self.named.keys():
            raise InputError(f"give {argument('variance')} or {argument('se')}, not both")
        usable = {role for group in self.needs for role in group} | set(self.extras)
        for role in sorted(self.named.keys() - usable):
            measure = f"{'with' if self.measure else 'without'} {argument('measure', self.measure)}"
            raise InputError(f"{argument(role)} has no use {measure}")

    @property
    def needs(self) -> tuple[tuple[str, ...], ...]:
        if self.measure is None:
            return _EFFECTS
        return _COUNTS if self.measure in COUNT_MEASURES else _MEANS

    @property
    def conventions(self) -> tuple[str, ...]:
        """The names of the options that the effect size has."""
        return tuple(effect_sizes.__kwdefaults__ or ()) if self.measure else ()

    @property
    def effect_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key in self.conventions}

    @property
    def extras(self) -> tuple[str, ...]:
        return ("label",) if self.measure else ("label", "size")

    def expected(self) -> Iterator[str]:
        """Names that the header may hold."""
        yield from (*self.named.values(), *self.moderators, *self.factors)
        for role in (*(role for group in self.needs for role in group), *self.extras):
            yield from ROLES[role]


def assign_columns(sheet: Sheet, request: Request) -> dict[str, str]:
    """The column of each part. Where a group has a named column, none other is looked for."""
    found = {role: sheet.require(name) for role, name in request.named.items()}
    for group in (*request.needs, *((role,) for role in request.extras)):
        if not found.keys() & set(group):
            for role in group:
                matches = [column for name in ROLES[role] if (column := sheet.find(name))]
                matches = [column for column in matches if column not in found.values()]
                if len(matches) > 1 and role != "label":
                    raise InputError(
                        f'{sheet.source}: "{matches[0]}" and "{matches[1]}" could both be meant. '
                        f"Name one with {argument(role)}."
                    )
                found |= {role: matches[0]} if matches else {}
    for group in request.needs:
        if not found.keys() & set(group):
            raise InputError(_lacking(sheet, request, group))
    return {role: found[role] for role in ROLES if role in found}


def _lacking(sheet: Sheet, request: Request, group: tuple[str, ...]) -> str:
    usual = " or ".join(ROLES[role][0] for role in group)
    advice = f"Name it with {' or '.join(map(argument, group))}"
    if request.measure is None and "effect" in group:
        measures = listing(COUNT_MEASURES + MEAN_MEASURES)
        advice += f", or give {argument('measure')} ({measures}) for arms' data"
    columns = listing(filter(None, sheet.columns))
    return f"{sheet.source}: there is no column {usual}. {advice}. The columns are: {columns}."
