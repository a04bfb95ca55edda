"""Sentences from which a reader could program a study's scenarios again."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from simstudy.io.messages import counted, joined
from simstudy.report.parameters import forms_of, per_trial
from simstudy.report.text.bibliography import cite, cited_in, one_line
from simstudy.report.view import View

MOST_VALUES = 100  # of one list
_SELECTION = ("selection_cuts", "selection_chances")
_MECHANISMS = {
    "selection": "the chance to be seen",
    "selection_share": "the share of the trials that had to be significant",
}
_SUBJECTS = {
    "beta": "the vector of coefficients β",
    "distribution": "the distribution of the random effects",
    "measure": "the effect size",
    "zero_cells": "the rule for zero cells",
    "variance": "the estimator of an effect size's variance",
    "bias_correction": "the correction for the bias of a standardised difference",
    "balance": "the treated arm's excess over the control arm, as a share of the trial's size,",
    "control_mean": "the mean response in the control arm",
    "moderators": "the moderator",
    "i2": "I² (Higgins and Thompson 2002), which gave τ²,",
    "vcov": "the covariance of the sampling errors",
    "moderator_level": "the unit for which the moderators were given",
    "selection_cuts": "the one-sided p-value at which a trial's chance to be seen changed",
    "selection_chances": "the chance to be seen beyond each such value",
}
_WORDS = {
    "measure": {
        "normal": "a normal estimate",
        "or": "the log odds ratio",
        "rr": "the log risk ratio",
        "rd": "the risk difference",
        "peto": "the log odds ratio, which each trial estimated by Peto's method",
        "md": "the difference of means",
        "smd": "the difference of means over their pooled SD",
        "glass": "the difference of means over the controls' SD",
        "rom": "the log ratio of means",
    },
    "zero_cells": {
        "add": "to add 0.5 to all four cells of a trial that had one",
        "add-all": "to add 0.5 to all four cells of every trial",
        "add-events": "to add 0.5 to the events and the size of every arm",
        "one": "to move one subject into each",
        "none": "to leave them",
        "arm-ratio": "to add each arm's share of the patients to its two cells, in a trial that "
        "had one (Sweeting et al. 2004)",
        "drop": "to leave out trials with no event, or only events, in both arms, and to add 0.5 "
        "to all four cells of any other trial that had one",
    },
    "variance": {
        "large-sample": "the large-sample one",
        "unbiased": "the unbiased one",
        "pooled": "that from the pooled SD",
        "unequal": "that for unequal SDs",
        "hedges-olkin": "Hedges and Olkin's approximation (Knapp 2008, eq. 4.13)",
        "exact": "the exact one at the estimated effect",
    },
    "vcov": {"known": "known to the methods", "unknown": "unknown to the methods"},
    "moderator_level": {"row": "the effect", "study": "the study"},
    "bias_correction": {
        "none": "left out",
        "cohen": "left out, and the SD had the divisor n (Cohen's d)",
    },
    "distribution": {
        "t3": "Student's t on 3 degrees of freedom",
        "t5": "Student's t on 5 degrees of freedom",
        "gamma": "gamma with shape 4",
        "gamma-left": "a mirrored gamma with shape 4",
        "exponential-left": "a mirrored exponential",
        "laplace": "Laplace's",
    },
    "moderators": {"index": "the trial's number, from 1 to k", "none": "absent"},
}


def scenario_sentences(view: View) -> Iterator[str]:
    """A scenario that is like the one before is told by its differences."""
    scenarios, before = view.study["scenarios"], None
    for given in scenarios:
        scenario = _Scenario(view, given)
        count = counted(given["configurations"], "configuration")
        name = f"the scenario {one_line(given['name'])} ({count})"
        own = list(scenario.sentences())
        if before and before.given["model"] == given["model"] and before.keys == scenario.keys:
            changes = [sentence for sentence in own if sentence not in set(before.sentences())]
            yield f"{_capital(name)} was the same{', but for the following' * bool(changes)}."
            yield from changes
        else:
            yield scenario.model(f"In {name}, the data" if len(scenarios) > 1 else "The data")
            yield from own
        before = scenario


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


class _Scenario:
    def __init__(self, view: View, given: dict[str, Any]) -> None:
        self._view, self.given, self._forms = view, given, forms_of(given)
        self._points, self._table = self._forms.pop("points", 1), self._forms.pop("table", None)
        self._rows = view.design.table[view.design.table["scenario"] == given["name"]]
        self._is_built_in = f'model "{given["model"]}"' not in view.stored.manifest["plugins"]
        self._per_trial = per_trial(given)
        self._has_rows = self._is_built_in and "effects" in self._per_trial
        self._in_formulas = set(re.findall(r"\w+", " ".join(map(_formulas, self._forms.values()))))
        self.keys = {*self._forms, *["table"] * bool(self._table)}

    def model(self, start: str) -> str:
        sources = cite(*cited_in(summary := self.given["summary"]))
        summary = one_line(re.sub(r" \([^()]*\d{4}[^()]*\)" if sources else "$^", "", summary))
        summary = re.sub(r"^[A-Z](?![A-Z])", lambda first: first[0].lower(), summary).rstrip(".")
        model = f"{one_line(self.given['model'])} model" + f": {summary}" * bool(summary)
        return f"{start} came from the {model}{sources}."

    def sentences(self) -> Iterator[str]:
        forms = self._forms | self._defaults()
        if self._is_built_in and "distribution" in self._rows and "zeta2" not in forms:
            yield self._true_effects(forms)
        if self._has_rows:
            yield (
                "A true effect was the mean, or a linear function of any moderators, plus a normal "
                "part for its study with variance τ², and one of its own with variance ω²."
            )
        for name, form in forms.items():
            if not (self._is_built_in and name == "intercept" and isinstance(form, bool)):
                yield _capital(f"{self._subject(name, form)} {self._predicate(name, form)}.")
        if self._is_built_in and "size_t" in forms and "size_c" not in forms:
            yield "Each control arm had the size of its treated arm."
        if self._is_built_in and "sd_t" in forms and "sd_c" not in forms:
            yield "The SD was the same in both arms."
        if self._is_built_in and {"rr", "rd"} & set(self._rows.get("measure", ())):
            yield "A treated risk that fell outside 0 to 1 was set to the nearer end."
        yield from self._mechanisms()
        if _SELECTION[0] in forms and self._has_rows:
            yield (
                "A p-value was for a positive effect. Each effect was seen or not by itself, and "
                "always below the first such value. Studies were drawn until k had shown one."
            )
        elif _SELECTION[0] in forms:
            yield (
                "A trial's p-value was for a positive effect. Below the first such value it was "
                "always seen, and trials were drawn until k had been seen."
            )
        yield from self._listed()
        grids = [name for name, form in forms.items() if isinstance(form, dict) and "grid" in form]
        if len(grids) + bool(self._table) > 1:
            yield "Every combination of the alternatives was simulated."
        if any(isinstance(form, dict) and "range" in form for form in forms.values()):
            yield (
                f"The ranges were covered by a maximin Latin hypercube{cite('morris1995')} of "
                f"{counted(self._points, 'point')}{' in each combination' * bool(grids)}."
            )

    def _is_mechanism(self, name: str) -> bool:
        is_given = name in self.given["design"] and name not in self.given.get("meanings", {})
        return is_given and name in _MECHANISMS

    def _mechanisms(self) -> Iterator[str]:
        unit = "effect" if self._has_rows else "trial"
        if self._is_mechanism("selection"):
            yield (
                f"There y is the estimate of one {unit}, se its standard error, p its one-sided "
                "p-value for a positive effect, and pnorm the normal distribution function. "
                "Studies were drawn until k had been seen."
            )
        if self._is_mechanism("selection_share"):
            yield (
                "Those were chosen at random, and drawn until they were significantly positive at "
                f"a one-sided 2.5%{cite('stanley2017')}."
            )

    def _true_effects(self, forms: dict[str, Any]) -> str:
        mean = "β"
        if forms.get("moderators", "none") != "none":
            has = "without an intercept" if forms.get("intercept") is False else "intercept first"
            mean = f"a linear function of its moderators with the coefficients β, {has},"
        return f"A trial's true effect was {mean} plus a random effect with variance τ²."

    def _defaults(self) -> dict[str, Any]:
        """Those that the reader cannot know, as far as they have any effect here."""
        defaults = {k: v for k, v in self.given.get("defaults", {}).items() if v is not None}
        if self._is_built_in:
            measures = set(self._rows.get("measure", ()))
            idle = {"intercept", "moderators", *["balance"] * ("size" not in self._forms)}
            idle |= {"bias_correction"} if not measures & {"smd", "glass"} else set()
            idle |= {"split", "baseline_sd"}
            idle |= {"control_mean"} if "rom" not in measures else set()
            defaults = {name: value for name, value in defaults.items() if name not in idle}
            defaults |= {"beta": 0} if "beta" in self._rows else {}
        return {k: v for k, v in defaults.items() if k not in {*self._forms, *self._of_table()}}

    def _of_table(self) -> list[str]:
        if not self._table:
            return []
        known = {"scenario", "config", "model", *self._forms, *self.given.get("derived", ())}
        columns = self._rows.dropna(axis=1, how="all").columns
        return [name for name in columns if name not in known and not name.endswith("_draw")]

    def _listed(self) -> Iterator[str]:
        if names := self._of_table():
            rows = self._rows[names].itertuples(index=False)
            values = list(dict.fromkeys(_value([_plain(x) for x in row]) for row in rows))
            subjects = joined([self._subject(name, None).rstrip(",") for name in names])
            yield f"Together, {subjects} took the values {_list(values, 'or')}."

    def _subject(self, name: str, form: Any) -> str:
        labels, meanings = self._view.labels, self.given.get("meanings")
        if name in self._view.study.get("labels", {}):
            words = f"the {one_line(labels.long(name))}"
        elif name == "beta" and self._forms.get("moderators", "none") == "none":
            words = "the mean effect β" if self._is_built_in else "the parameter beta"
        elif self._is_mechanism(name):
            words = _MECHANISMS[name]
        elif name in _SUBJECTS and (self._is_built_in or name in _SELECTION):
            words = _SUBJECTS[name]
        elif labels.long(name) != name:
            words = f"the {labels.long(name)}"
        elif meaning := (meanings or {}).get(name):
            words = f"{one_line(meaning).rstrip('.')} ({name})"
        else:
            is_factor = name in self.given["design"].get("factors", {})
            words = f"the {'factor' if is_factor else 'parameter'} {name}"
        is_unnamed = name in self._in_formulas and not re.search(rf"\b{name}\b", words)
        return words + f" ({name})" * is_unnamed

    def _predicate(self, name: str, form: Any) -> str:
        is_own = name in self._per_trial
        match form:
            case {"range": [low, high]}:
                words = f"ranged from {_value(low)} to {_value(high)}"
                words += " on a log scale" * (form.get("scale") == "log")
                words += ", with an axis for each trial" * is_own
                words += ", with an axis for each coefficient" * (name == "beta")
                cube = f", in a further hypercube named {one_line(form.get('cube'))}, whose points"
                return words + f"{cube} were paired at random with the others" * ("cube" in form)
            case {"grid": values}:
                return "was " + _list([self._one(name, value, is_own) for value in values], "or")
        words = self._one(name, form, is_own)
        is_list = isinstance(form, list) and len(form) > 1 and not _formulas(form).strip()
        return f"was {words}{', trial by trial' * (is_own and is_list)}"

    def _one(self, name: str, form: Any, is_own: bool) -> str:
        match form:
            case {"formula": formula}:
                trial = ", with trial running from 1 to k" * bool(re.search(r"\btrial\b", formula))
                choice = "; where(c, a, b) is a if c holds and otherwise b" * ("where" in formula)
                return f"given by {one_line(formula).replace('( ', '(')}{trial}{choice}"
            case [{"formula": _} | str(), *_] if name == "moderators":
                columns = (c if isinstance(c, dict) else {"formula": c} for c in form)
                return "a matrix whose columns were " + joined(
                    [self._one(name, c, is_own) for c in columns]
                )
            case {"draw": _}:
                unit = "study" if self._has_rows else "trial"
                if self._has_rows and name == "moderators" and "moderator_level" not in self._forms:
                    unit = "effect"
                each = f"each {unit} of " * (is_own or bool(form.get("per_study")))
                return f"drawn anew for {each}each replicate, {_draw(form)}"
            case {"range": _}:
                return self._predicate(name, form).replace("ranged", "in the range")
            case str() if self._is_built_in:
                return _WORDS.get(name, {}).get(form, one_line(form))
        return _value(form)


def _formulas(form: Any) -> str:
    if isinstance(form, list):  # of the moderators' columns
        return " ".join(own if isinstance(own, str) else _formulas(own) for own in form)
    if not isinstance(form, dict):
        return ""
    return " ".join([str(form.get("formula", "")), *map(_formulas, form.get("grid", ()))])


def _draw(form: dict[str, Any]) -> str:
    keys = {k: _value(v) for k, v in form.items() if k not in ("draw", "per_study", "columns")}
    columns = f", in {form['columns']} independent columns" if "columns" in form else ""
    if form["draw"] in ("uniform", "integers") and keys.keys() == {"min", "max"}:
        what = "the whole numbers" if form["draw"] == "integers" else "the interval"
        return f"uniformly from {what} from {keys['min']} to {keys['max']}{columns}"
    if form["draw"] == "choice":
        return f"with replacement from {keys['values']}{columns}"
    ends = {"min": "at least", "max": "at most"}
    limits = [f"{words} {keys.pop(key)}" for key, words in ends.items() if key in keys]
    name = "a normal distribution" if form["draw"] == "normal" else f"SciPy's {form['draw']}"
    settings = joined([f"{key} = {value}" for key, value in keys.items()])
    truncated = f", conditional on being {joined(limits)}" if limits else ""
    return f"from {name}{f' with {settings}' * bool(keys)}{truncated}{columns}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(entry) for entry in value]
    is_number = isinstance(value, float | np.floating) and not pd.isna(value)
    return f"{value:.10g}" if is_number else value


def _value(value: Any) -> str:
    if isinstance(value, list):
        words = list(map(_value, value))
        return words[0] if len(words) == 1 else f"({_list(words, '')})"
    return one_line(str(value).lower() if isinstance(value, bool) else value)


def _list(words: list[str], last: str) -> str:
    if (further := len(words) - MOST_VALUES) > 0:
        return (
            f"{', '.join(words[:MOST_VALUES])} {last or 'and'} {further:,} more in the study file"
        )
    return joined(words, last) if last else ", ".join(words)
