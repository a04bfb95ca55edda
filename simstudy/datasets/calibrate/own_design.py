"""The scenarios that simulate a data set's own design: counts as counts, and means as means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.data import Arms, Array, Data
from simstudy.core.effect_sizes import COUNT_MEASURES
from simstudy.core.errors import InputError, listing
from simstudy.core.ragged import as_ragged
from simstudy.datasets.fit.answers import as_batch
from simstudy.datasets.read.dataset import DataSet
from simstudy.io.messages import argument
from simstudy.methods.dependent import three_level
from simstudy.methods.fitting import tau2_at, weighted_fit
from simstudy.report.tables.cells import percent

POINTS = 9  # values of tau2
SPAN = 0.95  # the level of the intervals that tau2 and the effect cover
RISK_TAIL = 0.16  # one standard deviation
NOTABLE_CLIPPING = 0.02
CORRELATIONS = [0, 0.4, 0.8]


@dataclass(frozen=True)
class OwnDesign:
    """`scenarios` are as in a study file. The words complete "at ..." and "It assumes ..."."""

    scenarios: list[dict[str, Any]]
    ranges: str
    assumptions: str


def own_design(dataset: DataSet) -> OwnDesign:
    data = dataset.data
    if data.k == 1:
        raise InputError(f"{dataset.source}: one trial is too few to calibrate a meta-analysis")
    options = dataset.request.effect_options
    if dataset.request.drops:
        if options.get("zero_cells", "add") not in ("add", "drop"):
            raise InputError(
                f"a simulation that leaves out trials adds 0.5 to the others' zero cells. Give "
                f"{argument('drop_double_zeros', True)} or another rule for them, not both."
            )
        options |= {"zero_cells": "drop"}
    if data.group is not None:
        return _with_groups(data)
    grid, span = _tau2_grid(data)
    scenarios, ranges = _scenarios(data, grid, options)
    orders = [data]
    if data.measure in (*COUNT_MEASURES, "rom"):  # whose models vary the treated arm alone
        orders.append(_exchanged(data))
        mirrored = _scenarios(orders[1], grid, options)[0]
        scenarios += [own | {"name": f"{own['name']}-exchanged"} for own in mirrored]
        ranges += "; and all that again with the arms exchanged"
    moderators = "these moderators with linear effects, " * bool(data.moderator_count)
    words = f"{_model(data)[1]}, {moderators}normal random effects, and no selection of trials."
    if dataset.request.drops:
        words += " It has only the trials that were kept, and leaves out any that then say nothing."
    ranges = f"each of {POINTS} values of tau2, {span}{ranges}"
    return OwnDesign(scenarios, ranges, words + _caveat(orders, grid))


def _with_groups(data: Data) -> OwnDesign:
    """Each variance at zero, at its estimate and well above, under three correlations."""
    assert data.group is not None
    found: Any = three_level(as_ragged(as_batch(data, 0)), np.array([SPAN]))
    order, sizes = np.argsort(data.group, kind="stable"), np.bincount(data.group)
    own = {"name": "own-design", "model": "dependent", "k": len(sizes), "effects": sizes.tolist()}
    own |= {"delta": data.v[order].tolist(), "vcov": "unknown", "rho": {"grid": CORRELATIONS}}
    own["beta"] = _rounded(np.array([found[name].value[0] for name in data.coefficient_names]))
    words = []
    for name in ("tau2", "omega2"):
        estimate = float(found[name].value[0])
        values = sorted({*_rounded(np.array([0, estimate, 2 * estimate + np.median(data.v)]), 3)})
        own[name] = {"grid": values}
        words.append(f"{name} = {listing(f'{value:g}' for value in values)}")
    if data.moderator_count:
        own["moderators"] = data.x[order, int(data.intercept) :].tolist()
    own |= {} if data.intercept else {"intercept": False}
    ranges = (
        f"each combination of {'; '.join(words)}; and a correlation of {listing(CORRELATIONS)} "
        "between the sampling errors of a study"
    )
    assumptions = (
        f"{len(sizes):,} independent studies with these {data.k:,} variances (taken as known), "
        f"normal estimates, {'these moderators with linear effects, ' * bool(data.moderator_count)}"
        "normal random effects, and no selection. Small studies and rare events break that."
    )
    return OwnDesign([own], ranges, assumptions)


def _scenarios(
    data: Data, grid: list[float], options: Mapping[str, Any]
) -> tuple[list[dict[str, Any]], str]:
    """With words for those after the first."""
    beta, *other_betas = _effects(data, float(np.median(grid)))
    own = {"name": "own-design", **_model(data)[0], **options, "k": data.k}
    own |= {"tau2": {"grid": grid}, "beta": beta}
    own |= {"moderators": data.x[:, int(data.intercept) :].tolist()} if data.moderator_count else {}
    own |= {} if data.intercept else {"intercept": False}
    scenarios, words, coarse = [own], "", own | {"tau2": {"grid": grid[::2]}}
    if data.measure not in (None, "md"):  # there, the size of the effect changes nothing
        scenarios.append(coarse | {"name": "other-effects", "beta": {"grid": other_betas}})
        words += "; and at every other one with the effect at each of its confidence limits"
    if data.measure in COUNT_MEASURES:
        risks = [_control_risks(data, tail) for tail in (RISK_TAIL, 1 - RISK_TAIL)]
        scenarios.append(coarse | {"name": "other-risks", "control_risk": {"grid": risks}})
        words += ", and with all control risks about one standard error lower, and higher"
    return scenarios, words


def _exchanged(data: Data) -> Data:
    """As if the other arm were called treated."""
    assert data.arms is not None
    other = {"t": "c", "c": "t"}
    arms = {name[:-1] + other[name[-1]]: value for name, value in vars(data.arms).items()}
    return replace(data, y=-data.y, arms=Arms(**arms))


def _tau2_grid(data: Data) -> tuple[list[float], str]:
    """Even steps in tau over its interval, and words for that interval."""
    quantiles = special.chdtri(data.residual_df, [(1 - SPAN) / 2, (1 + SPAN) / 2])
    low, high = tau2_at(as_batch(data, 0), quantiles)[0]
    origin = f"its {percent(SPAN)} Q-profile interval"
    if high < np.median(data.v):  # a few trials that agree well do not rule heterogeneity out
        high = float(np.median(data.v))
        origin += ", extended to the median variance of a trial"
    grid = np.linspace(np.sqrt(low), np.sqrt(high), POINTS) ** 2
    return _rounded(grid, 8), f"from {low:.3g} to {high:.3g} ({origin})"


def _effects(data: Data, tau2: float) -> list[list[float]]:
    """The coefficients as estimated; then with the trials' mean effect at each of its limits."""
    fit = weighted_fit(data, tau2)
    centre = np.average(data.x, axis=0, weights=fit.weights)
    se = np.sqrt(centre @ fit.cov @ centre)
    step = special.ndtri((1 + SPAN) / 2) * fit.cov @ centre / se if se else 0
    return [_rounded(fit.beta + sign * step) for sign in (0, -1, 1)]


def _model(data: Data) -> tuple[dict[str, Any], str]:
    """The model with the trials' own parameters, and words for them."""
    arms, trials = data.arms, f"independent trials with these {data.k}"
    if arms is not None and arms.events_c is not None:
        model = {"model": "binomial", "measure": data.measure, **_arm_sizes(data, 1)}
        words = f"{trials} pairs of arms and control risks, binomial counts"
        return model | {"control_risk": _control_risks(data)}, words
    if arms is not None:
        assert arms.sd_t is not None and arms.sd_c is not None and arms.mean_c is not None
        model = {"model": "two-arm-normal", "measure": data.measure, **_arm_sizes(data, 2)}
        # An arm without any spread is taken to have that of the other.
        model["sd_t"] = np.where(arms.sd_t > 0, arms.sd_t, arms.sd_c).tolist()
        model["sd_c"] = np.where(arms.sd_c > 0, arms.sd_c, arms.sd_t).tolist()
        model |= {"control_mean": arms.mean_c.tolist()} if data.measure == "rom" else {}
        return model, f"{trials} pairs of arms and SDs, normal responses"
    if data.size is None:
        words = f"{trials} variances (taken as known), normal estimates"
        return {"model": "canonical", "delta": data.v.tolist()}, words
    size = {"size": _whole(data.size, 1)}
    if data.measure == "zcor":
        return {"model": "correlation", **size}, f"{trials} sizes, bivariate normal responses"
    if data.measure == "logit":
        return {"model": "proportion", **size}, f"{trials} sizes, binomial counts"
    words = f"{trials} variances (estimated on size - 1 degrees of freedom), normal estimates"
    return {"model": "mean-response", "delta": data.v.tolist(), **size}, words


def _arm_sizes(data: Data, least: int) -> dict[str, Any]:
    assert data.arms is not None
    return {"size_t": _whole(data.arms.size_t, least), "size_c": _whole(data.arms.size_c, least)}


def _control_risks(data: Data, quantile: float | None = None) -> list[float]:
    """The mean, or a quantile, of Jeffreys's posterior. An arm without events has a risk too."""
    assert data.arms is not None and data.arms.events_c is not None
    a, b = data.arms.events_c + 0.5, data.arms.size_c - data.arms.events_c + 0.5
    risks = a / (a + b) if quantile is None else special.betaincinv(a, b, quantile)
    return _rounded(np.clip(risks, 1e-12, 1 - 1e-6))


def _clipped(data: Data, grid: list[float]) -> float:
    """The share of treated risks that would leave [0, 1] at the largest tau2."""
    beta, tau = _effects(data, float(np.median(grid)))[0], np.sqrt(grid[-1])
    risks, mean = np.array(_control_risks(data)), data.x @ beta
    low, high = (-risks, 1 - risks) if data.measure == "rd" else (-np.inf, -np.log(risks))
    return float(np.mean(special.ndtr((low - mean) / tau) + special.ndtr((mean - high) / tau)))


def _caveat(orders: list[Data], grid: list[float]) -> str:
    """Where the model itself is doubtful for these data, with the arms in either order."""
    if orders[0].measure is None:
        return " Small trials and rare events break that: give counts or means, if you have them."
    if orders[0].measure not in ("rr", "rd"):
        return ""
    outside = max(_clipped(data, grid) for data in orders)
    words = (
        f" At the largest tau2, up to {outside:.0%} of an arm's risks would fall outside [0, 1]. "
        "They are set to the nearer end, which biases every method. Odds ratios have no such "
        "limit."
    )
    return words if outside > NOTABLE_CLIPPING else ""


def _whole(sizes: Array, least: int) -> list[int]:
    return [max(least, round(size)) for size in sizes]


def _rounded(values: Array, digits: int = 6) -> list[float]:
    return [float(f"{value:.{digits}g}") + 0.0 for value in values]
