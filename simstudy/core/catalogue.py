"""The catalogue of methods, models and measures."""

from __future__ import annotations

import fnmatch
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from simstudy.core.errors import ContractError, InputError, listing, suggest
from simstudy.core.estimands import TWO_SIDED
from simstudy.core.formula import Formula
from simstudy.core.needs import INTERCEPT_OPTIONAL, is_of_groups
from simstudy.core.parameters import Parameter

Kind = Literal["heterogeneity", "interval", "method", "model", "measure"]
Batched = bool | Literal["ragged"]
RAGGED = "ragged"
_OTHER_NAMES = {"pm": "mp", "hksj": "kh", "knha": "kh"}
_BUILT_IN = ("simstudy.methods.", "simstudy.models.", "simstudy.performance.")


@dataclass(frozen=True)
class Part:
    """One registered function."""

    kind: Kind
    name: str
    function: Callable[..., Any]
    batched: Batched
    file: str
    line: int
    arguments: tuple[str, ...]  # those that the framework supplies
    options: Mapping[str, Any]  # the others, with their values
    stream: str  # names the random stream, which a variant shares with its original
    needs: tuple[str, ...] = ()
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    version: int | str = 1  # a built-in's revision, or what the author of a plugin raises by hand
    depends_on: tuple[str, ...] | None = None  # files or globs beside a plugin, if it declares any
    null: Mapping[str, Formula] = field(default_factory=dict)  # where its tests' hypotheses hold
    per_level: bool = False  # of a measure
    defaults: Mapping[str, Any] = field(default_factory=dict)  # the options, before any variant
    # The traits that it declares. The decorators describe them.
    slow: bool = False
    bayesian: bool = False
    equivariant: bool = False
    grouped: bool = False
    independent: bool = False
    random_effects: bool = False
    rows: str | None = None

    @property
    def builtin(self) -> bool:
        return self.module.startswith(_BUILT_IN)

    @property
    def is_of_a_method(self) -> bool:
        return self.kind not in ("model", "measure")

    @property
    def module(self) -> str:
        return getattr(self.function, "__module__", None) or ""

    @property
    def location(self) -> str:
        return f"{self.file}:{self.line}"

    @property
    def identifier(self) -> str:
        """Unique in a catalogue, and fit for a message."""
        return f'{"method" if self.is_of_a_method else self.kind} "{self.label}"'

    @property
    def label(self) -> str:
        """The name as users write it: "+kh" for a rule."""
        return f"+{self.name}" if self.kind == "interval" else self.name

    @property
    def summary(self) -> str:
        """The first paragraph of the docstring."""
        return " ".join((inspect.getdoc(self.function) or "").split("\n\n")[0].split())


@dataclass(frozen=True)
class Method:
    """A whole method, a heterogeneity estimator, or an estimator followed by an interval rule."""

    name: str
    parts: tuple[Part, ...]
    fallback: Method | None = None  # whose answer stands in where this one fails

    @property
    def all_parts(self) -> tuple[Part, ...]:
        return self.parts + (self.fallback.all_parts if self.fallback else ())

    @functools.cached_property
    def builtin(self) -> bool:
        return all(part.builtin for part in self.all_parts)

    @functools.cached_property
    def needs(self) -> tuple[str, ...]:
        """A plugin may count on the intercept coming first, unless it says otherwise."""
        needs = [need for part in self.parts for need in part.needs]
        unaware = any(not p.builtin and INTERCEPT_OPTIONAL not in p.needs for p in self.parts)
        return tuple(dict.fromkeys(needs + ["intercept"] * unaware))

    @property
    def summary(self) -> str:
        return " ".join(part.summary for part in self.parts).strip()

    @property
    def bayesian(self) -> bool:
        return any(part.bayesian for part in self.parts)

    @property
    def equivariant(self) -> bool:
        return all(part.equivariant for part in self.all_parts)

    @property
    def grouped(self) -> bool:
        """Whether it allows for rows that belong together. Its last part decides."""
        return self.parts[-1].grouped or any(map(is_of_groups, self.parts[-1].needs))

    @functools.cached_property
    def resumable(self) -> bool:
        """Whether a block may be done in pieces: a user's batched function sees whole blocks."""
        is_single = all(part.builtin or not part.batched for part in self.parts)
        return not self.builtin and is_single and self.fallback is None


class Catalogue:
    """Registered parts, and the methods that they make. A user's part hides a built-in of its name,
    so that a later release can add built-ins without breaking anyone's plugin."""

    def __init__(self, parts: Iterable[Part] = ()) -> None:
        self._built_in: dict[str, Part] = {}
        self._own: dict[str, Part] = {}  # plugins, and variants of one part
        self._variants: dict[str, Method] = {}
        self._fallbacks: dict[str, Method] = {}  # of the variants that have one
        for part in parts:
            self.add(part)

    @property
    def parts(self) -> list[Part]:
        return list((self._built_in | self._own).values())

    @property
    def built_ins(self) -> list[Part]:
        """With those that are hidden."""
        return list(self._built_in.values())

    def get(self, identifier: str, *, built_in: bool = False) -> Part | None:
        own = None if built_in else self._own.get(identifier)
        return own or self._built_in.get(identifier)

    def add(self, part: Part, *, redefine: bool = False) -> None:
        """Add a part. With `redefine`, a module may register a name again, as notebooks do."""
        known = self._built_in if part.builtin else self._own
        old = known.get(part.identifier)
        if old is not None and not (redefine and _is_redefinition(old, part)):
            raise ContractError(
                f'{part.location}: the name "{part.label}" is taken by {old.location}. '
                "Choose another."
            )
        known[part.identifier] = part

    def put_first(self, labels: Iterable[str]) -> None:
        """Move the built-in methods that have these labels to the front, in this order."""
        first = (f'method "{label}"' for label in labels)
        self._built_in = {name: self._built_in[name] for name in first} | self._built_in

    def _of_kind(self, kind: Kind) -> list[Part]:
        return [part for part in self.parts if part.kind == kind]

    def models(self) -> dict[str, Part]:
        return {part.name: part for part in self._of_kind("model")}

    def measures(self) -> dict[str, Part]:
        return {part.name: part for part in self._of_kind("measure")}

    def methods(self) -> dict[str, Method]:
        estimators = self._of_kind("heterogeneity")
        methods = [Method(part.name, (part,)) for part in estimators]
        methods += [
            Method(estimator.name + rule.label, (estimator, rule))
            for rule in self._of_kind("interval")
            for estimator in estimators
        ]
        methods += [Method(part.name, (part,)) for part in self._of_kind("method")]
        return {m.name: self._with_fallback(m) for m in (*methods, *self._variants.values())}

    def _with_fallback(self, method: Method) -> Method:
        """The rule that follows an estimator follows its fallback too."""
        if method.name in self._fallbacks:
            return replace(method, fallback=self._fallbacks[method.name])
        if method.name in self._variants or method.parts[0].name not in self._fallbacks:
            return method

        def followed(first: Method, rule: Part) -> Method:
            further = first.fallback and followed(first.fallback, rule)
            return Method(first.name + rule.label, (*first.parts, rule), further)

        first, rule = method.parts
        return replace(method, fallback=followed(self._fallbacks[first.name], rule))

    def select(self, patterns: Iterable[str]) -> list[Method]:
        """The methods that names or globs pick, in the order asked for."""
        methods = self.methods()
        chosen: dict[str, Method] = {}
        for pattern in patterns:
            names = [pattern] if pattern in methods else []
            names = names or [name for name in methods if fnmatch.fnmatchcase(name, pattern)]
            names = [name for name in names if self._is_asked_for(methods[name], pattern)] or names
            if not names and pattern.startswith("+") and any(n.endswith(pattern) for n in methods):
                raise InputError(f'"{pattern}" is a rule, not a method. Write "*{pattern}".')
            if not names:
                raise InputError(f'unknown method "{pattern}". {suggest_method(pattern, methods)}')
            chosen.update({name: methods[name] for name in names})
        return list(chosen.values())

    def methods_of(self, identifiers: Collection[str]) -> list[Method]:
        """The methods that have one of these parts, and no other that is slow."""
        return [
            method
            for method in self.methods().values()
            if any(part.identifier in identifiers for part in method.parts)
            and (
                method.name in self._variants
                or all(part.identifier in identifiers for part in method.parts if part.slow)
            )
        ]

    def _is_asked_for(self, method: Method, pattern: str) -> bool:
        """A glob passes over a slow part, unless it spells that part's name."""
        named = (part.name in pattern for part in method.parts if part.slow)
        return method.name in self._variants or all(named)

    def add_variant(
        self, name: str, base: str, options: Mapping[str, Any], fallback: str | None = None
    ) -> None:
        """Register a method again under other options. An estimator brings its intervals."""
        methods = self.methods()
        if name in self._variants or f'method "{name}"' in self._own:
            raise InputError(f'the name "{name}" is taken. Choose another.')
        for named in (base, base if fallback is None else fallback):
            if named not in methods:
                raise InputError(f'unknown method "{named}". {suggest_method(named, methods)}')
        if second := methods[fallback] if fallback else methods[base].fallback:
            if len({one.parts[-1].kind == "heterogeneity" for one in (methods[base], second)}) > 1:
                raise InputError(
                    f'"{second.name}" cannot stand in for "{base}": one is an estimator of tau2, '
                    "and the other is not"
                )
            self._fallbacks[name] = second
        known = [option for part in methods[base].parts for option in part.options]
        for option in options:
            if option not in known:
                raise InputError(f'"{base}" has no option "{option}". It has: {listing(known)}.')
        parts = tuple(
            replace(part, options={key: options.get(key, old) for key, old in part.options.items()})
            for part in methods[base].parts
        )
        if len(parts) == 1:
            variant = replace(parts[0], name=name, slow=False)  # it has been asked for
            self._own[variant.identifier] = variant
        else:
            self._variants[name] = Method(name, parts)


def suggest_method(name: str, known: Collection[str]) -> str:
    """As `suggest`, but it knows the field's other names for our methods."""
    ours = "+".join(_OTHER_NAMES.get(word, word) for word in name.lower().split("+"))
    ours = {"kh": "dl+kh", "+kh": "*+kh"}.get(ours, ours)
    return f'Did you mean "{ours}"?' if fnmatch.filter(known, ours) else suggest(name, known)


def _is_redefinition(old: Part, new: Part) -> bool:
    # Two lines of one script that use one name are a mistake; a notebook's cell run again is not.
    one_script = old.file == new.file and old.module == "__main__" and not old.file.startswith("<")
    return old.module == new.module and not (one_script and old.line != new.line)


# Built-ins, and whatever the calling script or notebook has registered.
REGISTERED = Catalogue()

_collector: ContextVar[list[Part] | None] = ContextVar("collector", default=None)


def register(part: Part) -> None:
    collector = _collector.get()
    if collector is None or part.builtin:
        REGISTERED.add(part, redefine=not part.builtin)
    else:
        collector.append(part)


def hiding_notes(parts: Iterable[Part], variants: Iterable[str] = ()) -> list[str]:
    """A note for each plugin and each variant that has a built-in's name."""
    own = {p.identifier: f"{p.location}: {p.identifier}" for p in parts if not p.builtin}
    own |= {f'method "{name}"': f'The variant "{name}"' for name in variants}
    return [
        f"{subject} takes the place of the built-in one of that name. To have both, rename it."
        for identifier, subject in own.items()
        if REGISTERED.get(identifier, built_in=True)
    ]


@contextmanager
def collecting() -> Iterator[list[Part]]:
    """Divert registrations into a list, so that one study's plugins stay out of the next."""
    parts: list[Part] = []
    token = _collector.set(parts)
    try:
        yield parts
    finally:
        _collector.reset(token)


@dataclass(frozen=True)
class StudyCode:
    """All that a worker needs beside the tasks themselves."""

    models: dict[str, Part]
    methods: tuple[Method, ...]
    keys: tuple[int, ...]
    levels: tuple[float, ...]
    draws: int
    alternative: str = TWO_SIDED
    measures: tuple[Part, ...] = field(default=(), kw_only=True)  # that the study adds
    measure_keys: tuple[int, ...] = field(default=(), kw_only=True)

    @property
    def plugins(self) -> list[Part]:
        """The parts that are the user's."""
        parts = [*self.models.values(), *(p for method in self.methods for p in method.all_parts)]
        parts += self.measures
        return list({id(part): part for part in parts if not part.builtin}.values())
