"""What a user says about a table: its kind of data, and which column plays which part."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from simstudy.core.alternatives import TWO_SIDED, checked_alternative
from simstudy.core.design_matrix import checked_intercept
from simstudy.core.effect_sizes import COUNT_MEASURES, MEAN_MEASURES, effect_sizes
from simstudy.core.errors import InputError, about, listing
from simstudy.core.limits import checked_levels
from simstudy.core.one_group import ONE_GROUP_MEASURES, log_odds
from simstudy.io.messages import argument, as_list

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
        for role in (*(role for group in self.needs for role in group), *self.extras):
            yield from ROLES[role]
