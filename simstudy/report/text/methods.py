"""A paragraph for a paper's methods section, written from a results folder."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import pandas as pd

from simstudy.core.streams import BLOCK
from simstudy.io.messages import counted, joined
from simstudy.performance.bounds import ERROR_RATE, POOLED_TAIL
from simstudy.report.averages import fallen_back
from simstudy.report.tables.cells import percent
from simstudy.report.tables.formats import latex_text
from simstudy.report.text.bibliography import (
    MARK,
    SOFTWARE,
    Reference,
    bibliography,
    bibtex,
    cite,
    cited_in,
    one_line,
    origins,
)
from simstudy.report.text.scenarios import scenario_sentences
from simstudy.report.view import View

MOST_NAMED = 8
_PACKAGES = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}


class MethodsText:
    """The paragraph as plain text and as LaTeX for natbib, with the works that it cites."""

    def __init__(self, view: View) -> None:
        first = [_from_elsewhere] if view.source else [_design, _methods]
        parts = (*first, _precision, _failures, _verdicts, _software)
        self._pieces = " ".join(text for part in parts for text in part(view)).split(MARK)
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


def _design(view: View) -> Iterator[str]:
    count, scenarios = len(view.design.table), len(view.study["scenarios"])
    yield (
        f"We simulated {view.study['replicates']:,} meta-analyses in {'each of ' * (count > 1)}"
        f"{counted(count, 'configuration')}{f', in {scenarios} scenarios' * (scenarios > 1)}."
    )
    yield from scenario_sentences(view)


def _from_elsewhere(view: View) -> Iterator[str]:
    assert view.source
    count, ends = len(view.design.table), (view.source["fewest"], view.study["replicates"])
    yield (
        f"We summarised {' to '.join(dict.fromkeys(f'{n:,}' for n in ends))} replicates in "
        f"{'each of ' * (count > 1)}{counted(count, 'configuration')}, for "
        f"{joined([_label(view, name) for name in view.methods])}."
    )
    if any("width" in own for own in view.measures.values()):
        yield f"The confidence level was {joined([percent(v) for v in view.study['levels']])}."


def _is_users(view: View, label: str) -> bool:
    """A plugin or a variant may have the name of a built-in, whose origins are not its own."""
    return label in view.own or f'method "{label}"' in view.stored.manifest["plugins"]


def _methods(view: View) -> Iterator[str]:
    def named(names: list[str], last: str) -> str:
        labels = (one_line(view.labels.method(name)).removeprefix("+") for name in names)
        parts = ([one for one in re.split(r"(?=\+)", name) if one] for name in names)
        works = ([w for p in own if not _is_users(view, p) for w in origins(p)] for own in parts)
        return joined([a + cite(*own) for a, own in zip(labels, works, strict=True)], last)

    labelled = view.study.get("labels", {})
    pairs = [name.partition("+") for name in view.methods if "+" in name and name not in labelled]
    estimators = list(dict.fromkeys(first for first, _, _ in pairs))
    rules = list(dict.fromkeys(f"+{rule}" for _, _, rule in pairs))
    count = len(view.methods)
    applied = f"We applied {counted(count, 'method')}{' to the same data' * (count > 1)}"
    if len(pairs) > 2 and len(pairs) == len(estimators) * len(rules):
        rest = [name for name in view.methods if name.partition("+") not in pairs]
        yield (
            f"{applied}. {f'Of these, {len(pairs):,}' if rest else 'They'} were the combinations "
            f"of an estimator of the between-study variance, {named(estimators, 'or')}, with an "
            f"interval or a test, {named(rules, 'or')}."
        )
        if alone := [name for name in rest if name in estimators]:
            which = joined([one_line(view.labels.method(name)) for name in alone])
            yield f"We also judged {which} by {'themselves' if len(alone) > 1 else 'itself'}."
        if others := [name for name in rest if name not in estimators]:
            yield f"The other{'s were' if len(others) > 1 else ' was'} {named(others, 'and')}."
    else:
        yield f"{applied}{': ' * bool(count)}{named(view.methods, 'and')}."
        if pairs:
            yield "A name a+b is the estimator a of the between-study variance with the interval b."
    running = [method for method in view.study["methods"] if method["runs"]]
    yield from _variants(view, running)
    if sources := cited_in(" ".join(method["summary"] for method in running)):
        yield f"The built-in methods followed published formulas{cite(*sources)}."
    if view.naive:
        which = joined([one_line(view.labels.method(name)) for name in view.naive[:MOST_NAMED]])
        more = ", among others" * (len(view.naive) > MOST_NAMED)
        yield f"The effects of one study were taken for independent trials by {which}{more}."
    if any(method["skipped"] for method in running):
        yield "A method was left out of the configurations whose data did not meet its needs."
    if drawing := [method for method in running if method.get("draws")]:
        subject = (
            "Methods that draw or resample"
            if drawing[1:]
            else f"The method {_label(view, drawing[0]['name'])}"
        )
        yield f"{subject} took {counted(view.study['draws'], 'draw')} in each replicate."
    if any({"width", "rejection"} & set(own) for own in view.measures.values()):
        levels = [percent(level) for level in view.study["levels"]]
        yield f"The confidence level{'s were' if levels[1:] else ' was'} {joined(levels)}."
    if view.design.alternative != "two-sided":
        yield f"Tests of coefficients were one-sided, for a value {view.design.alternative} than 0."


def _label(view: View, method: str) -> str:
    return one_line(view.labels.method(method))


def _variants(view: View, methods: list[dict[str, Any]]) -> Iterator[str]:
    shares = fallen_back(view)
    for method in methods:
        name, original = method["name"], "+".join(method.get("parts", [method["name"]]))
        if name.partition("+")[0] in view.methods and "+" in name and original != name:
            continue  # it follows a variant of an estimator, which is described
        if original != name:
            options = [f"{key} = {one_line(method['options'][key])}" for key in method["changed"]]
            words = f" with {joined(options)}" if options else ""
            yield f"The method {_label(view, name)} was {one_line(original)}{words}."
        if name in shares:
            fallback, share = shares[name]
            yield (
                f"Where {_label(view, name)} failed, the answer of {_label(view, fallback)} stood "
                f"in, which it did in {100 * share:.2g}% of the replicates."
            )


def _precision(view: View) -> Iterator[str]:
    manifest, level = view.stored.manifest, view.main_level
    if not manifest["complete"]:
        yield (
            f"[The run is not finished: {manifest['done']:,} of {manifest['jobs']:,} jobs are "
            "done, so some figures rest on fewer replicates.]"
        )
    yield f"Performance is given with Monte Carlo standard errors{cite('morris2019')}."
    if len(view.hit_counts):
        error = 100 * math.sqrt(
            level * (1 - level) / (view.source or {}).get("fewest", view.study["replicates"])
        )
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
        yield "No method failed on any of these replicates."
        return
    yield (
        "A replicate on which a method failed was left out of that method's figures, and was not "
        f"redrawn. Over all configurations, {_failed(view, counts)}."
    )


def _failed(view: View, counts: pd.Series) -> str:
    words = [
        f"{_label(view, str(name))} failed on {counted(count, 'replicate')}"
        for name, count in counts.nlargest(MOST_NAMED).items()
    ]
    if further := max(0, len(counts) - MOST_NAMED):
        words.append(f"{counted(further, 'further method')} on at most as many")
    return joined(words)


def _verdicts(view: View) -> Iterator[str]:
    measures, level = set(view.hit_counts["measure"]), view.main_level
    if not measures:
        return
    floor, stored = view.rule.floor(level), view.stored
    limits = {
        "coverage": f"a {percent(level)} interval had to cover at least {percent(floor)} of the "
        "time in every configuration",
        "rejection": f"a {percent(1 - level)} test had to reject at most {percent(1 - floor)} of "
        "the time in every configuration of its null hypothesis",
    }
    source = cite("cochran1952") * (view.rule.tolerance == 0.2)
    yield (
        f"An error rate was allowed to exceed its nominal value by {percent(view.rule.tolerance)} "
        f"of it{source}, so {joined([text for m, text in limits.items() if m in measures])}."
    )
    if "rejection" in measures and view.design.alternative != "two-sided":
        yield "For a one-sided test, those were the configurations with the coefficient at zero."
    yield (
        "A method was said to hold its level if, in every configuration, an exact one-sided "
        f"{percent(1 - ERROR_RATE / 2)} confidence bound{cite('clopper1934', 'berger1982')} met "
        "that limit, with failures counted as errors. It was confirmed if it still did with the "
        f"{percent(ERROR_RATE / 2)} divided by the number of methods. It was said to fall short if "
        "an opposite bound, without the failures, missed the limit: either that of one "
        f"configuration, with {percent(POOLED_TAIL)} divided by their number, or that of all "
        f"together, with {percent(POOLED_TAIL)}. Otherwise it was undecided."
    )
    if view.by_scenario:
        yield "Each scenario was judged by itself."
    if stored.has("settle"):
        yield from _settling(view)
    yield f"Each verdict is wrong with a chance of at most {percent(ERROR_RATE)}."
    if stored.has("stress") and len(found := stored.read("stress")):
        names = [_label(view, name) for name in found["method"].unique()]
        which = joined(names) if len(names) <= MOST_NAMED else counted(len(names), "method")
        yield (
            f"For {which}, we also searched the parameters' ranges for the worst case, by "
            "differential evolution, and measured the performance there on fresh replicates, with "
            "failures counted as errors."
        )


def _settling(view: View) -> Iterator[str]:
    totals = [f"{view.rule.replicates + BLOCK * blocks:,}" for blocks in view.rule.looks[1:]]
    yield (
        "Where a verdict was open, or the best method was not confirmed, a configuration's "
        f"replicates were raised as far as needed, to {joined(totals, 'and')}. Each of these looks "
        f"had bounds of its own, with an equal share of a further {percent(ERROR_RATE / 2)}, and "
        "the best bound stood. The further replicates counted for the verdicts alone."
    )
    if view.hit_counts.get("of_mean", pd.Series()).notna().any():
        yield (
            "In normal models, a further replicate gave an equivariant interval's probability of "
            "covering, given the residuals and the estimated variances. That, or the hit of an "
            "interval for τ², was corrected by a control variate from the Q statistic at the true "
            "variances. The bounds on those means were by betting"
            f"{cite('waudbysmith2024')}, and hold at all looks together."
        )
    looks = view.hit_counts.groupby(["method", "row", "estimand", "level"])["failed"]
    counts = (looks.max() - looks.min()).groupby(["method", "row"]).max().groupby("method").sum()
    failed = _failed(view, counts[counts > 0]) if counts.any() else "no method failed"
    yield f"Among the further replicates, {failed}."


def _software(view: View) -> Iterator[str]:
    versions = view.stored.manifest["versions"]
    others = [f"{name} {versions[key]}" for key, name in _PACKAGES.items() if key in versions]
    seed = "" if view.source else f", and the seed {view.study['seed']}"
    yield f"We used simstudy {versions['simstudy']}{cite(SOFTWARE)} with {joined(others)}{seed}."
