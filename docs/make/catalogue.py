"""The catalogue of methods, from their docstrings, and the bibliography."""

import inspect
import re
from collections.abc import Iterator

from simstudy.api import listings
from simstudy.core.catalogue import Part
from simstudy.plugins.loading import load_catalogue
from simstudy.report.text.bibliography import Reference, bibliography, cited_in, origins

# The headings by module, in the page's order. Any other module follows under its name.
FAMILIES = {
    "tau2.estimators": "Estimators of tau2",
    "tau2.intervals": "Intervals for tau2",
    "homogeneity": "Tests of homogeneity",
    "rules.intervals": "Interval rules",
    "rules.permutation": "Interval rules",
    "few_trials.intervals": "Few trials",
    "few_trials.bayesian": "Few trials",
    "generalised": "Generalised inference",
    "weights": "Fixed weights",
    "stabilised": "Standardised differences",
    "counts": "Counts",
    "rare_events": "Counts",
    "prediction": "Prediction",
    "moderators": "Moderators",
    "rules.regions": "Regions",
    "dependent": "Dependent effects",
    "publication_bias.selection": "Publication bias",
    "publication_bias.regression": "Publication bias",
    "publication_bias.funnel": "Publication bias",
    "publication_bias.asymmetry": "Tests of asymmetry",
    "common_mean.estimators": "A common mean",
    "common_mean.intervals": "A common mean",
    "common_mean.p_values": "A common mean",
    "fixed_effects.intervals": "Fixed effects",
    "fixed_effects.bayesian": "Fixed effects",
    "fixed_effects.shrinkage": "Shrinkage",
}
OPENING = """\
# Methods

`simstudy list methods` shows the same names. An estimator of `tau2` also gives each coefficient by
weighted least squares, and any rule may follow it: `reml+kh`.
[Needs](reference/plugin-rules.md#needs) say where a method applies, and a
[variant](study-files.md#variants) sets its options. An entry's text says whose formulas it follows.
Its references add the works that proposed it or studied it early.

There are k trials with estimates y and variances v, and p coefficients. q is the residual sum of
squares under the weights w = 1 / (v + tau2), and q(0) is Cochran's Q. Methods called exact are so
where v is a scaled chi-squared variable that is independent of y, and otherwise approximate.
Empirical quantiles interpolate linearly, so that on average an interval from m draws holds
(m - 1) / (m + 1) of its level: 94.8% for 95% with 1,000 draws. Options show their defaults.

## From metafor's calls

| metafor | simstudy |
|---|---|
| `rma(method = "REML")`, `"DL"`, `"HE"` | `reml+wald`, `dl+wald`, `he+wald` |
| `rma(method = "HS")`, `"SJ"`, `"ML"` | `hs+wald`, `sj+wald`, `ml+wald` |
| `rma(method = "PM")`, `"EE"`, `"GENQ"` | `mp+wald`, `fe+wald`, `gmm` |
| `test = "knha"`, `"adhoc"`, `"t"` | `+kh`, `+kh-adhoc`, `+t` |
| `confint()`; the test `QE` | `q-profile`; `cochran` |
| `rma.mh()`, `rma.peto()` | `mh`, `peto` |
| `rma.glmm()`, whose model is `"UM.FS"` | `glmm` |
| `rma.glmm(model = "CM.EL")`, `"CM.AL"` | `hypergeometric`, `binomial-conditional` |
| `rma.glmm(model = "UM.RS")` | `glmm-random`, with quadrature for Laplace's approximation |
| `rma.mv(random = ~ 1 \\| study / row, test = "t")` | `three-level` |
| `trimfill()` and `hc()` of a fit by `"DL"` | `trim-fill`, `henmi-copas` |
| `selmodel(type = "stepfun")` | `step-selection` |
| `regtest(model = "lm")`, `ranktest()` | `egger`, `begg` |
"""
INTRODUCTIONS = {
    "Tests of homogeneity": "Each tests whether all the trials have the same true effect.\n",
    "Interval rules": """\
A rule follows an estimator of tau2, and gives an interval or a test for each coefficient.
""",
    "Generalised inference": """\
These intervals are quantiles of simulated pivots, which carry the uncertainty about tau2 over to
the coefficients. A draw of **T** is the tau2 at which q equals a chi-squared variate on k - p
degrees of freedom, or zero if there is none. A draw of **L** is one coefficient's weighted estimate
at that tau2, plus a normal error with its variance there. **R** is the same for all the
coefficients at once, with their covariances. The methods that end in `-adj` draw the variances too.
""",
    "Counts": "These work from the events in two arms, and not from y and v.\n",
    "Publication bias": "These estimate the mean effect as it was before trials were selected.\n",
    "A common mean": """\
These estimate the one mean that several normal samples share, where their variances differ.
""",
    "Fixed effects": """\
These take the trials' true effects as [fixed and unequal](fixed-effects.md). They estimate
`beta_f`, the effects' precision-weighted average, or `zeta2`, their weighted spread around it.
""",
    "Shrinkage": "These estimate `theta`, each trial's own true effect.\n",
}


def module_of(part: Part) -> str:
    return part.module.removeprefix("simstudy.methods.")


def entries() -> Iterator[str]:
    listed = {entry["name"]: entry for entry in listings.methods([])}
    parts = [part for part in load_catalogue()[0].parts if part.builtin and part.is_of_a_method]
    modules, last = list(dict.fromkeys([*FAMILIES, *map(module_of, parts)])), ""
    for part in sorted(parts, key=lambda part: modules.index(module_of(part))):
        module = module_of(part)
        heading = FAMILIES.get(module, module.replace("_", " ").capitalize())
        if heading != last:
            yield from filter(None, [f"## {heading}\n", INTRODUCTIONS.get(heading)])
        last = heading
        text = re.sub(r"^(?=[+-] )", r"\\", inspect.getdoc(part.function) or "", flags=re.M)
        yield f"### `{part.label}`\n\n{text}\n"
        details = [
            f"{key.capitalize()}: {', '.join(f'`{item}`' for item in items)}."
            for key in ("needs", "options")
            if (items := listed[part.label][key])
        ]
        if works := [*origins(part.label), *cited_in(text)]:
            details.append(f"References: {', '.join(dict.fromkeys(map(link, works)))}.")
        if details:
            yield " ".join(details) + "\n"


def link(work: Reference) -> str:
    anchor = re.sub(r"[^\w -]", "", work.label.lower()).replace(" ", "-")
    return f"[{work.label}](reference/bibliography.md#{anchor})"


def methods_page() -> str:
    return "\n".join([OPENING, *entries()])


def bibliography_page() -> str:
    lines = [
        "# Bibliography\n",
        "These are the works that the [catalogue](../methods.md), the manual and the reports "
        "cite. A report\n[writes those that its study used](../citing.md) as BibTeX.\n",
    ]
    for work in bibliography().values():
        doi = f" [doi:{work.doi}](<https://doi.org/{work.doi}>)" * bool(work.doi)
        lines.append(f"## {work.label}\n\n{work.in_full}{doi}\n")
    return "\n".join(lines)
