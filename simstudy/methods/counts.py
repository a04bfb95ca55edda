"""Methods that work on the event counts themselves, and so need no rule for zero cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.effect_sizes import ODDS_RATIOS
from simstudy.core.errors import ContractError
from simstudy.core.outcome import Estimate, Estimates, coefficients
from simstudy.kernels.counts.odds import fit_binomial_normal
from simstudy.kernels.counts.risks import fit_clipped_binomial

COMMON_EFFECT_NEEDS = ("counts", "intercept-only")
NO_MAXIMUM = "the likelihood has no single, finite maximum"


def cells_of(data: Data) -> tuple[Array, Array, Array, Array]:
    """Events and non-events among the treated, then among the controls."""
    arms = data.arms
    assert arms is not None and arms.events_t is not None and arms.events_c is not None
    a, c = np.asarray(arms.events_t, dtype=float), np.asarray(arms.events_c, dtype=float)
    return a, arms.size_t - a, c, arms.size_c - c


def _total(terms: Array) -> Array:
    return terms.sum(axis=-1)


def _positive_total(terms: Array) -> Array:
    """NaN in place of zero, where the estimate that divides by the sum does not exist."""
    total = _total(terms)
    return np.where(total > 0, total, np.nan)


def with_causes(estimates: Estimates, data: Data, otherwise: str = "") -> Estimates:
    """Where there is no estimate and the counts show why, it says so."""
    first: Any = next(iter(estimates.values()))
    if (failed := np.isnan(first.value)).any():
        a, b, c, d = cells_of(data)
        causes = {
            "no trial has an event": a + c,
            "every subject has the event": b + d,
            "no treated subject has an event": a,
            "no control has an event": c,
            "every treated subject has the event": b,
            "every control has the event": d,
            "no trial has both a treated subject with the event and a control without": a * d,
            "no trial has both a control with the event and a treated subject without": b * c,
        }
        lacking = [failed & (_total(counts) == 0) for counts in causes.values()]
        first.cause = np.select([*lacking, failed], [*causes, otherwise], "")
    return estimates


@method("mh", batched=True, needs=(*COMMON_EFFECT_NEEDS, "measure=or|rr|rd|peto"))
def mantel_haenszel(data: Data, levels: Array, *, rd_variance: str = "sato") -> Estimates:
    """Mantel and Haenszel's common effect, from sums over trials (Knapp 2008, eq. 5.15 to 5.26).

    It is in the data's measure. No trial needs an estimate of its own, so the counts are used as
    observed. A ratio that comes out zero or infinite is a failure.

    `rd_variance` is the variance of the risk difference: "sato", that of Sato, Greenland and Robins
    (1989) as in metafor, or "greenland-robins" (Knapp 2008, eq. 5.25).
    """
    if rd_variance not in ("sato", "greenland-robins"):
        raise ContractError(
            f'the option rd_variance must be "sato" or "greenland-robins", not {rd_variance!r}'
        )
    if data.measure == "rd":
        value, variance = _risk_difference(*cells_of(data), rd_variance)
    else:
        value, variance = (_risk_ratio if data.measure == "rr" else _odds_ratio)(*cells_of(data))
    return with_causes({"beta0": Estimate.symmetric(value, np.sqrt(variance), levels)}, data)


def _odds_ratio(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    n = a + b + c + d
    r, s, p, q = a * d / n, b * c / n, (a + d) / n, (b + c) / n
    top, bottom = _positive_total(r), _positive_total(s)
    twice = (
        _total(p * r) / top**2 + _total(p * s + q * r) / (top * bottom) + _total(q * s) / bottom**2
    )
    return np.log(top / bottom), twice / 2


def _risk_ratio(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    n_t, n_c, n = a + b, c + d, a + b + c + d
    top, bottom = _positive_total(a * n_c / n), _positive_total(c * n_t / n)
    # The numerator of eq. 5.21, rearranged so that nothing cancels.
    return np.log(top / bottom), _total((a * d * n_t + b * c * n_c) / n**2) / (top * bottom)


def _risk_difference(a: Array, b: Array, c: Array, d: Array, variance: str) -> tuple[Array, Array]:
    n_t, n_c, n = a + b, c + d, a + b + c + d
    weight = _total(n_t * n_c / n)
    value = _total((a * n_c - c * n_t) / n) / weight
    if variance == "sato":
        p = (n_t**2 * c - n_c**2 * a + n_t * n_c * (n_c - n_t) / 2) / n**2
        spread = np.maximum(0, value * _total(p) + _total((a * d + b * c) / (2 * n)))
    else:
        spread = _total((a * b * n_c**3 + c * d * n_t**3) / (n_t * n_c * n**2))
    return value, spread / weight**2


@method("peto", batched=True, needs=(*COMMON_EFFECT_NEEDS, "measure=or|peto"))
def peto(data: Data, levels: Array) -> Estimates:
    """Peto's one-step estimate of a common log odds ratio (Knapp 2008, eq. 5.27 to 5.31).

    It sums the observed less the expected events, and divides by the sum of their variances. That
    is accurate where the effect is small and the arms are of about one size.
    """
    a, b, c, d = cells_of(data)
    n = a + b + c + d
    information = _positive_total((a + b) * (c + d) * (a + c) * (b + d) / (n**2 * (n - 1)))
    excess = _total((a * d - b * c) / n)  # observed minus expected
    found = Estimate.symmetric(excess / information, information**-0.5, levels)
    return with_causes({"beta0": found}, data)


@method("glmm", batched=True, needs=("counts", "measure=or|rr|rd|peto"))
def binomial_normal(data: Data, levels: Array, *, coding: float = 0.5) -> Estimates:
    """The coefficients and tau2, from the binomial likelihood (Knapp 2008, eqs. 5.32 to 5.34).

    For odds ratios, trial i has log odds mu_i + x_i'beta + `coding` u_i among the treated and
    mu_i + (`coding` - 1) u_i among the controls, with mu_i fixed and u_i normal with variance tau2.
    The default, 0.5, is that of metafor's rma.glmm. Knapp's equation has `coding` = 1, under
    which the estimate of tau2 is far too low where events are few. With one mu_i for each trial,
    more trials do not remove the bias of either.

    For risk ratios and differences, the model is Knapp's whatever the `coding`, and has that bias.
    The controls' log risk, or risk, is mu_i. That of the treated is mu_i + x_i'beta + u_i, kept
    within the risks 0 and 1. Its 95% intervals can then cover far too seldom: 62% to 85% for
    differences with rare events, and 75% to 83% for ratios with heterogeneity. Prefer odds ratios.

    Each u_i is integrated out by adaptive quadrature. The intervals are normal, from the observed
    information on all parameters. Trials without events say nothing of a ratio and are left out,
    as are those with only events for an odds ratio. A difference keeps them, and as any negative
    one explains them in full, they pull its estimate down.

    Where the likelihood has no single, finite maximum, as when no treated subject has an event,
    the fit is a failure; a tau or a fitted effect beyond 25 counts as such.
    """
    if isinstance(coding, bool) or not isinstance(coding, int | float) or not 0 <= coding <= 1:
        raise ContractError(f"the option coding must be a number from 0 to 1, not {coding!r}")
    cells = np.stack(cells_of(data), axis=-1)
    if data.measure in ODDS_RATIOS:
        tau2, beta, se = fit_binomial_normal(cells, data.x, coding)
    else:
        tau2, beta, se = fit_clipped_binomial(cells, data.x, log=data.measure == "rr")
    found = {"tau2": Estimate(value=tau2)} | coefficients(data, beta, se, levels)
    return with_causes(found, data, NO_MAXIMUM)
