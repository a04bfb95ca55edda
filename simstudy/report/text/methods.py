"""A paragraph for a paper's methods section, written from a results folder."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.io.messages import counted
from simstudy.report.parameters import forms_of
from simstudy.report.tables.cells import percent
from simstudy.report.tables.formats import latex_text
from simstudy.report.text.bibliography import (
    SOFTWARE,
    Reference,
    bibliography,
    bibtex,
    cited_in,
    joined,
    origins,
)
from simstudy.report.view import View

MOST_SCENARIOS, MOST_NAMED, MOST_VALUES = 6, 8, 20
_PACKAGES = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}
# A citation is held as its keys between two marks, which are taken out of users' text.
_MARK = "\0"


class MethodsText:
    """The paragraph as plain text and as LaTeX for natbib, with the works that it cites."""

    def __init__(self, view: View) -> None:
        parts = (_design, _methods, _precision, _failures, _verdicts, _software)
        self._pieces = " ".join(text for part in parts for text in part(view)).split(_MARK)
        self._manifest = view.stored.manifest

    @property
    def references(self) -> list[Reference]:
        keys = set(",".join(self._pieces[1::2]).split(","))
        return [work for key, work in bibliography().items() if key in keys]

    @property
    def plain(self) -> str:
        def cited(keys: str) -> str:
            labels = [bibliography()[key].label for key in keys.split(",") if key != SOFTWARE]
            return f" ({'; '.join(labels)})" * bool(labels)

        return "".join(cited(piece) if at % 2 else piece for at, piece in enumerate(self._pieces))

    @property
    def latex(self) -> str:
        text = "".join(
            rf" \citep{{{piece}}}" if at % 2 else latex_text(piece)
            for at, piece in enumerate(self._pieces)
        )
        lines = textwrap.wrap(text, 100, break_long_words=False, break_on_hyphens=False)
        return "\n".join([r"% Needs \usepackage{natbib} and references.bib.", *lines, ""])

    @property
    def bibtex(self) -> str:
        version, year = self._manifest["versions"]["simstudy"], self._manifest["written"][:4]
        return bibtex(self.references, version, year)


def _cite(*works: str | Reference) -> str:
    keys = dict.fromkeys(work if isinstance(work, str) else work.key for work in works)
    return f"{_MARK}{','.join(keys)}{_MARK}" * bool(keys)


def _text(users: Any) -> str:
    return " ".join(str(users).replace(_MARK, "").split())


def _design(view: View) -> Iterator[str]:
    scenarios = view.study["scenarios"]
    yield (
        f"We simulated {view.study['replicates']:,} meta-analyses in "
        f"{'each of ' * (len(view.design.table) > 1)}"
        f"{counted(len(view.design.table), 'configuration')}."
    )
    for scenario in scenarios[:MOST_SCENARIOS]:
        yield from _scenario(view, scenario, is_alone=len(scenarios) == 1)
    if further := scenarios[MOST_SCENARIOS:]:
        yield f"The study had {counted(len(further), 'further scenario')}."


def _scenario(view: View, scenario: dict[str, Any], is_alone: bool) -> Iterator[str]:
    count = counted(scenario["configurations"], "configuration")
    start = "The data" if is_alone else f"In the scenario {_text(scenario['name'])} ({count}), they"
    sources = _cite(*cited_in(scenario["summary"]))
    summary = _text(re.sub(r" \([^()]*\d{4}[^()]*\)" if sources else "$^", "", scenario["summary"]))
    summary = re.sub(r"^[A-Z](?![A-Z])", lambda first: first[0].lower(), summary).rstrip(".")
    model = f"{_text(scenario['model'])} model" + f": {summary}" * bool(summary)
    yield f"{start} came from the {model}{sources}."
    forms = forms_of(scenario)
    points, table = forms.pop("points", None), forms.pop("table", None)
    if forms.get("moderators") == "index":
        forms["moderators"] = "one, which numbers the trials from 1 to k"
    own = view.design.table[view.design.table["scenario"] == scenario["name"]].iloc[0]
    clauses = [
        f"{_text(view.labels.long(name))}, {_form(form, isinstance(own.get(name), np.ndarray))}"
        for name, form in forms.items()
    ]
    if clauses:
        yield f"Its parameters were: {'; '.join(clauses)}."
    if any(isinstance(form, dict) and "range" in form for form in forms.values()):
        yield (
            f"The ranges were covered by maximin Latin hypercube sampling{_cite('morris1995')}, "
            f"with {counted(points or 0, 'point')}."
        )
    if table:
        yield f"Further parameters were taken from the table {_text(table)}."


def _form(form: Any, is_per_trial: bool) -> str:
    match form:
        case {"range": [low, high]}:
            scale = " on a log scale" * (form.get("scale") == "log")
            each = ", for each trial separately" * is_per_trial
            return f"from {_value(low)} to {_value(high)}{scale}{each}"
        case {"grid": values}:
            return _listed(values, "or")
        case {"formula": formula}:
            return f"given by {_text(formula)}"
        case {"draw": name}:
            details = [f"{key} {_value(value)}" for key, value in form.items() if key != "draw"]
            return f"drawn for each replicate ({', '.join([_text(name), *details])})"
    return _value(form)


def _value(value: Any) -> str:
    if isinstance(value, list):
        return _value(value[0]) if len(value) == 1 else f"({_listed(value, '')})"
    if isinstance(value, dict):
        return _form(value, False)
    return _text(str(value).lower() if isinstance(value, bool) else value)


def _listed(values: list[Any], last: str) -> str:
    words = [_value(value) for value in values[:MOST_VALUES]]
    if len(values) > MOST_VALUES:
        return f"{', '.join(words)} {last or 'and'} {len(values) - MOST_VALUES:,} more"
    return joined(words, last) if last else ", ".join(words)


def _is_users(view: View, label: str) -> bool:
    """A plugin or a variant may have the name of a built-in, whose origins are not its own."""
    return label in view.own or f'method "{label}"' in view.stored.manifest["plugins"]


def _methods(view: View) -> Iterator[str]:
    def named(names: list[str], last: str) -> str:
        labels = (_text(view.labels.method(name)).removeprefix("+") for name in names)
        works = ([] if _is_users(view, name) else origins(name) for name in names)
        return joined([a + _cite(*own) for a, own in zip(labels, works, strict=True)], last)

    pairs = [name.partition("+") for name in view.methods if "+" in name]
    estimators = list(dict.fromkeys(first for first, _, _ in pairs))
    rules = list(dict.fromkeys(f"+{rule}" for _, _, rule in pairs))
    whole = [name for name in view.methods if "+" not in name]
    count = len(view.methods)
    applied = f"We applied {counted(count, 'method')}{' to the same data' * (count > 1)}"
    if pairs:
        yield (
            f"{applied}. {'Each' if not whole else f'Of these, {len(pairs):,}'} combined an "
            f"estimator of the between-study variance, {named(estimators, 'or')}, with an "
            f"interval or a test, {named(rules, 'or')}."
        )
        alone = [name for name in whole if name in estimators]
        if alone:
            which = joined([_text(view.labels.method(name)) for name in alone])
            yield f"We also judged {which} by {'themselves' if len(alone) > 1 else 'itself'}."
        if others := [name for name in whole if name not in estimators]:
            yield f"The other{'s were' if len(others) > 1 else ' was'} {named(others, 'and')}."
    else:
        yield f"{applied}{': ' * bool(whole)}{named(whole, 'and')}."
    running = [method for method in view.study["methods"] if method["runs"]]
    if sources := cited_in(" ".join(method["summary"] for method in running)):
        yield f"The built-in methods followed published formulas{_cite(*sources)}."
    if any(method["skipped"] for method in running):
        yield "A method was left out of the configurations whose data did not meet its needs."
    if view.design.alternative != "two-sided":
        yield f"Tests of coefficients were one-sided, for a value {view.design.alternative} than 0."


def _precision(view: View) -> Iterator[str]:
    manifest, level = view.stored.manifest, view.main_level
    if not manifest["complete"]:
        yield (
            f"[The run is not finished: {manifest['done']:,} of {manifest['jobs']:,} jobs are "
            "done, so some figures rest on fewer replicates.]"
        )
    yield f"Performance is given with Monte Carlo standard errors{_cite('morris2019')}."
    if len(view.hit_counts):
        error = 100 * math.sqrt(level * (1 - level) / view.study["replicates"])
        yield (
            f"In one configuration, that of a coverage of {percent(level)} or a rejection rate of "
            f"{percent(1 - level)} is {error:.2g} percentage points."
        )
    if len(view.methods) > 1 and view.stored.has("batches"):
        yield "Those of differences between methods allow for the shared data."


def _failures(view: View) -> Iterator[str]:
    table = view.stored.read("failures")
    counts = table[table["kind"] == "error"].groupby("method", observed=True)["count"].sum()
    if counts.empty:
        yield "No method failed on any replicate."
        return
    words = [
        f"{_text(view.labels.method(str(name)))} failed on {counted(count, 'replicate')}"
        for name, count in counts.nlargest(MOST_NAMED).items()
    ]
    if further := max(0, len(counts) - MOST_NAMED):
        words.append(f"{counted(further, 'further method')} on at most as many")
    yield (
        "A replicate on which a method failed was left out of that method's figures, and was not "
        f"redrawn. Over all configurations, {joined(words)}."
    )


def _verdicts(view: View) -> Iterator[str]:
    measures, level = set(view.hit_counts["measure"]), view.main_level
    if not measures:
        return
    floor, stored = view.rule.floor(level), view.stored
    limits = {
        "coverage": f"a {percent(level)} interval had to cover at least {percent(floor)}",
        "rejection": f"a {percent(1 - level)} test had to reject a true hypothesis at most "
        f"{percent(1 - floor)} of the time",
    }
    source = _cite("cochran1952") * (view.rule.tolerance == 0.2)
    yield (
        f"An error rate was allowed to exceed its nominal value by {percent(view.rule.tolerance)} "
        f"of it{source}, so {joined([text for m, text in limits.items() if m in measures])} in "
        "every configuration. A method was said to hold its level if an exact one-sided 95% "
        f"confidence bound on its worst configuration{_cite('clopper1934', 'berger1982')} met "
        "that limit, with failures counted against it. It was said to fall short if the opposite "
        "bound, adjusted for the number of configurations, missed the limit, and was otherwise "
        "undecided."
    )
    if (view.hit_counts["look"] > 0).any():
        yield (
            "Where a verdict was undecided, replicates were added in stages, up to "
            f"{view.rule.settle_replicates:,} in a configuration. They counted for the verdicts "
            "alone, and the bounds allow for the repeated looks."
        )
    if stored.has("stress") and len(found := stored.read("stress")):
        names = [_text(view.labels.method(name)) for name in found["method"].unique()]
        which = joined(names) if len(names) <= MOST_NAMED else counted(len(names), "method")
        yield (
            f"For {which}, we also searched the parameters' ranges for the worst case, by "
            "differential evolution, and measured the performance there on fresh replicates."
        )


def _software(view: View) -> Iterator[str]:
    versions = view.stored.manifest["versions"]
    others = [f"{name} {versions[key]}" for key, name in _PACKAGES.items() if key in versions]
    yield (
        f"We used simstudy {versions['simstudy']}{_cite(SOFTWARE)} with {joined(others)}, and the "
        f"seed {view.study['seed']}."
    )
