"""The words that figures and pages show in place of names."""

from __future__ import annotations

from typing import Any

from simstudy.core.estimands import coefficient_index, traits_of

DAGGER = "†"
NAIVE = f"{DAGGER} takes the effects of one study for independent trials."
# Of parameters: words, and a symbol that can stand alone.
_GENERAL = {"k": ("number of trials", "k")}
_OF_BUILT_IN_MODELS = {
    "tau": ("between-study SD", "τ"),
    "i2": ("heterogeneity", "I²"),
    "delta": ("within-study variance", "δ"),
    "sigma2": ("variance of a response", "σ²"),
    "size": ("study size", ""),
    "size_t": ("treated arm's size", ""),
    "size_c": ("control arm's size", ""),
    "sd_t": ("treated arm's SD", ""),
    "sd_c": ("control arm's SD", ""),
    "effects": ("number of a study's effects", ""),
    "rho": ("correlation of sampling errors", "ρ"),
    "control_risk": ("control risk", ""),
}


class Labels:
    """The study's own labels come first. Ours are used only where the text is `typeset`, for
    a table in a terminal should show the names that one types."""

    def __init__(self, study: dict[str, Any], typeset: bool, has_slopes: bool) -> None:
        self._given: dict[str, str] = study.get("labels", {})
        # Estimates from elsewhere may be on any subject, so that their names are all that we know.
        self._typeset, self._has_slopes = typeset and "summarised" not in study, has_slopes
        has_own_model = bool(study.get("zero_truths"))
        self._naive = {m["name"] for m in study.get("methods", ()) if m.get("ignores_groups")}
        self._known = _GENERAL | ({} if has_own_model else _OF_BUILT_IN_MODELS)

    def method(self, name: str) -> str:
        return self._given.get(name, name)

    def marked(self, name: str) -> str:
        """With a dagger if the method takes dependent rows for independent trials."""
        return self.method(name) + f" {DAGGER}" * (name in self._naive)

    def _parts(self, name: str) -> tuple[str, str]:
        if name in self._given or not self._typeset:
            return self._given.get(name, name), ""
        if (traits := traits_of(name)).label:
            is_intercept = self._has_slopes and coefficient_index(name) == 0
            return "intercept" if is_intercept else traits.label, traits.symbol
        return self._known.get(name, (name, ""))

    def long(self, name: str) -> str:
        """For an axis or a title: "slope β₁"."""
        return " ".join(filter(None, self._parts(name)))

    def short(self, name: str) -> str:
        """For a heading: "β₁"."""
        words, symbol = self._parts(name)
        return symbol or words

    def subject(self, estimand: str) -> str:
        """For a sentence: "the slope β₁"."""
        is_ours = estimand not in self._given and self.long(estimand) != estimand
        return "the " * is_ours + self.long(estimand)
