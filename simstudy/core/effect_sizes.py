"""Effect sizes and their variances, from two arms or from one group, simulated or real."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from simstudy.core.data import Arms, Array, Data
from simstudy.core.errors import InputError, listing

COUNT_MEASURES = ("rr", "or", "rd", "peto")
ODDS_RATIOS = ("or", "peto")
MEAN_MEASURES = ("md", "smd", "rom", "glass")

# The options' values. The first of each is the default, and is what metafor's escalc does.
ZERO_CELL_RULES = ("add", "add-all", "add-events", "one", "none", "arm-ratio", "drop")
COUNT_VARIANCES = ("large-sample", "unbiased")
MEAN_VARIANCES = ("large-sample", "pooled")
SMD_VARIANCES = (*MEAN_VARIANCES, "hedges-olkin", "exact")
GLASS_VARIANCES = ("large-sample", "unequal")
BIAS_CORRECTIONS = ("exact", "approximate", "none", "cohen")

_COUNT_FIELDS = ("size_t", "size_c", "events_t", "events_c")
_MEAN_FIELDS = ("size_t", "size_c", "mean_t", "mean_c", "sd_t", "sd_c")
ONE_GROUP_MEASURES = ("zcor", "logit")
PROPORTION_ZERO_RULES = ("add", "add-all", "one", "none")


def effect_sizes(
    arms: Arms,
    measure: str,
    *,
    zero_cells: str = "add",
    variance: str = "large-sample",
    bias_correction: str = "exact",
) -> Data:
    """The trials' estimates and variances, treated against control. Ratios are on the log scale.

    The arms' arrays may have any shapes that broadcast. The result has `y`, `v`, `size` (both arms
    together), `arms` (as floats, with the counts as observed) and `measure`. It has `df` for "md"
    (Satterthwaite's estimate, or size - 2 if pooled) and "rom" (size - 2). Where an effect size
    does not exist, `y` and `v` are NaN. A difference without any spread has `v` = 0.

    Args:
        arms: Counts for "rr", "or", "rd" and "peto"; means and SDs for the others.
        measure: The risk ratio, odds ratio, risk difference or Peto's odds ratio; or the
        difference, standardised
            difference or ratio of means; or "glass", the difference over the control arm's SD
            (Knapp 2008, eq. 4.11).
        zero_cells: "add" adds 0.5 to the four cells of each trial that has a zero among them.
            "add-all" does so in every trial (Knapp 2008, eq. 5.6). "add-events" adds 0.5 to the
            events and size of every arm (eq. 5.4, "rr" only). "one" moves one subject into each
            empty cell (Möbius 2014). "none" leaves the counts alone. "arm-ratio" is as "add", with
            each arm's share of the trial in place of 0.5 (Sweeting et al. 2004). "drop" is "add"
            here: the caller leaves out the trials that `says_nothing` marks.
        variance: "large-sample"; "unbiased" for "rd" (Knapp 2008, eq. 5.2); or "pooled" for the
            measures of means, which takes one SD for both arms, on size - 2 degrees of freedom
            (Knapp 2008, §4.1 to §4.3). "glass" takes the arms' true SDs as equal unless "unequal".
            "smd" also has "hedges-olkin" and "exact" (Knapp 2008, eq. 4.13 and 4.15).
        bias_correction: For "smd" and "glass", the factor that removes the bias of dividing by an
            SD on df degrees of freedom: "exact", "approximate", which is 1 - 3 / (4 df - 1), or
            "none". "cohen" gives Cohen's d for "smd", whose SD has the divisor size.
    """
    _check_options(measure, zero_cells, variance, bias_correction)
    arms = _as_floats(arms, measure)
    df = None
    with np.errstate(all="ignore"):
        if measure in COUNT_MEASURES:
            y, v = _from_counts(*_cells(arms, zero_cells), measure, variance == "unbiased")
        else:
            y, v, df = _from_means(arms, measure, variance, bias_correction)
    exists = np.isfinite(y) & np.isfinite(v)
    y, v = np.where(exists, y, np.nan), np.where(exists, v, np.nan)
    return Data(y, v, size=arms.size_t + arms.size_c, df=df, arms=arms, measure=measure)


def _check_options(measure: str, zero_cells: str, variance: str, bias_correction: str) -> None:
    def check(name: str, given: str, allowed: Sequence[str], where: str = "") -> None:
        if given not in allowed:
            raise InputError(f'"{name}" cannot be "{given}"{where}. It can be: {listing(allowed)}.')

    check("measure", measure, COUNT_MEASURES + MEAN_MEASURES)
    where = f' for the measure "{measure}"'
    if measure in COUNT_MEASURES:
        rules = [rule for rule in ZERO_CELL_RULES if rule != "add-events" or measure == "rr"]
        check("zero_cells", zero_cells, rules, where)
        check("variance", variance, COUNT_VARIANCES[: None if measure == "rd" else 1], where)
    else:
        check("zero_cells", zero_cells, ZERO_CELL_RULES[:1], where)
        variances = {"glass": GLASS_VARIANCES, "smd": SMD_VARIANCES}.get(measure, MEAN_VARIANCES)
        check("variance", variance, variances, where)
    corrections = BIAS_CORRECTIONS[: {"smd": None, "glass": -1}.get(measure, 1)]
    check("bias_correction", bias_correction, corrections, where)


def _as_floats(arms: Arms, measure: str) -> Arms:
    """Products of four counts overflow 64-bit integers from arms of about 50,000."""
    names = _COUNT_FIELDS if measure in COUNT_MEASURES else _MEAN_FIELDS
    if missing := [name for name in names if getattr(arms, name) is None]:
        raise InputError(f'the measure "{measure}" needs {listing(missing)}')
    arrays = np.broadcast_arrays(*(np.asarray(getattr(arms, name), dtype=float) for name in names))
    return Arms(**{name: array.copy() for name, array in zip(names, arrays, strict=True)})


def says_nothing(arms: Arms) -> Array:
    """Whether a trial has no event, or only events, in both arms."""
    assert arms.events_t is not None and arms.events_c is not None
    events = arms.events_t + arms.events_c
    return np.asarray((events == 0) | (events == arms.size_t + arms.size_c))


def _cells(arms: Arms, rule: str) -> tuple[Array, Array, Array, Array]:
    """Events and non-events among the treated, then among the controls, after the rule."""
    assert arms.events_t is not None and arms.events_c is not None
    a, c = arms.events_t, arms.events_c
    b, d = arms.size_t - a, arms.size_c - c
    least = np.minimum(np.minimum(a, b), np.minimum(c, d))
    possible = (least >= 0) & (arms.size_t > 0) & (arms.size_c > 0)
    a = np.where(possible, a, np.nan)  # so that no rule can make an impossible table look sound
    if rule == "one":
        shift_t, shift_c = 1.0 * (a == 0) - (b == 0), 1.0 * (c == 0) - (d == 0)
        return a + shift_t, b - shift_t, c + shift_c, d - shift_c
    if rule == "add-events":
        # With events only, the variance would be zero unless the sizes grew by more.
        rest = 0.5 * ((b == 0) & (d == 0))
        return a + 0.5, b + rest, c + 0.5, d + rest
    if rule == "arm-ratio":
        to_t, to_c = (
            (least == 0) * n / (arms.size_t + arms.size_c) for n in (arms.size_t, arms.size_c)
        )
        return a + to_t, b + to_t, c + to_c, d + to_c
    added = 0.5 * (least == 0) if rule in ("add", "drop") else 0.5 * (rule == "add-all")
    return a + added, b + added, c + added, d + added


def _from_counts(
    a: Array, b: Array, c: Array, d: Array, measure: str, unbiased: bool
) -> tuple[Array, Array]:
    if measure == "or":
        return np.log((a * d) / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d
    n_t, n_c = a + b, c + d
    if measure == "peto":
        n = n_t + n_c
        information = n_t * n_c * (a + c) * (b + d) / (n**2 * (n - 1))
        return (a * d - b * c) / n / information, 1 / information
    if measure == "rr":
        return np.log((a * n_c) / (c * n_t)), b / (a * n_t) + d / (c * n_c)
    v = a * b / (n_t**2 * (n_t - unbiased)) + c * d / (n_c**2 * (n_c - unbiased))
    return a / n_t - c / n_c, v


def _from_means(
    arms: Arms, measure: str, variance: str, bias_correction: str
) -> tuple[Array, Array, Array | None]:
    n_t, n_c, mean_t, mean_c, sd_t, sd_c = (getattr(arms, name) for name in _MEAN_FIELDS)
    possible = (np.minimum(sd_t, sd_c) >= 0) & (np.minimum(n_t, n_c) >= 1)
    mean_t = np.where(possible, mean_t, np.nan)
    if measure == "glass":
        y = (mean_t - mean_c) / sd_c * _hedges_factor(n_c - 1, bias_correction)
        ratio = sd_t / sd_c if variance == "unequal" else 1.0
        return y, ratio**2 / n_t + (1 + y**2 / 2) / n_c, None
    df, pooled = n_t + n_c - 2, variance == "pooled"
    sd = pooled_sd(n_t, n_c, sd_t, sd_c)
    if measure == "smd":
        g = (mean_t - mean_c) / sd
        factor = _hedges_factor(df, bias_correction)
        y = g * factor
        if variance in ("hedges-olkin", "exact"):
            return (
                y,
                factor**2 * _variance_of_g(1 / n_t + 1 / n_c, df, y, variance == "exact"),
                None,
            )
        return y, 1 / n_t + 1 / n_c + (g**2 / (2 * df) if pooled else y**2 / (2 * (df + 2))), None
    if pooled:
        sd_t = sd_c = sd
    if measure == "rom":
        return np.log(mean_t / mean_c), (sd_t / mean_t) ** 2 / n_t + (sd_c / mean_c) ** 2 / n_c, df
    v_t, v_c = sd_t**2 / n_t, sd_c**2 / n_c
    v = v_t + v_c
    if not pooled:
        satterthwaite = 1 / ((v_t / v) ** 2 / (n_t - 1) + (v_c / v) ** 2 / (n_c - 1))
        df = np.where(np.isnan(satterthwaite), df, satterthwaite)
    return mean_t - mean_c, v, df


def _variance_of_g(of_difference: Array, df: Array, effect: Array, exact: bool) -> Array:
    """That of the uncorrected g, which is finite only on more than 2 degrees of freedom. The
    printed eq. 4.15 has 1 for `of_difference`."""
    df = np.where(df > 2, df, np.nan)
    if not exact:
        return np.asarray(of_difference + effect**2 / (2 * (df - 1.94)))
    mean = effect / _hedges_factor(df, "exact")
    return np.asarray(df / (df - 2) * (of_difference + effect**2) - mean**2)


def pooled_sd(size_t: Array, size_c: Array, sd_t: Array, sd_c: Array) -> Array:
    """The root of the arms' variances, averaged by degrees of freedom (Knapp 2008, eq. 4.3)."""
    return np.sqrt(((size_t - 1) * sd_t**2 + (size_c - 1) * sd_c**2) / (size_t + size_c - 2))


def _hedges_factor(df: Array, bias_correction: str) -> Array | float:
    """What makes g unbiased. On one degree of freedom g has no mean, and nothing does."""
    if bias_correction == "none":
        return 1.0
    if bias_correction == "cohen":
        return np.sqrt((df + 2) / df)
    if bias_correction == "approximate":
        return np.where(df > 1, 1 - 3 / (4 * df - 1), np.nan)
    return np.where(df > 1, special.poch((df - 1) / 2, 0.5) / np.sqrt(df / 2), np.nan)


def fisher_z(correlation: Array, size: Array) -> Data:
    """Fisher's z of a sample correlation, with the variance 1 / (size - 3)."""
    with np.errstate(all="ignore"):
        return _where_finite(np.arctanh(correlation), 1 / (size - 3.0), size, "zcor")


def log_odds(events: Array, size: Array, *, zero_cells: str = "add") -> Data:
    """The log odds of a proportion. The rules for zero cells are those of `effect_sizes`."""
    if zero_cells not in PROPORTION_ZERO_RULES:
        raise InputError(
            f'"zero_cells" cannot be "{zero_cells}" for the measure "logit". '
            f"It can be: {listing(PROPORTION_ZERO_RULES)}."
        )
    a, b = 1.0 * events, 1.0 * (size - events)
    if zero_cells == "one":
        shift = 1.0 * (a == 0) - (b == 0)
        a, b = a + shift, b - shift
    elif zero_cells != "none":
        added = 0.5 * ((a == 0) | (b == 0) | (zero_cells == "add-all"))
        a, b = a + added, b + added
    with np.errstate(all="ignore"):
        return _where_finite(np.log(a / b), 1 / a + 1 / b, size, "logit")


def _where_finite(y: Array, v: Array, size: Array, measure: str) -> Data:
    exists = np.isfinite(y) & np.isfinite(v) & (v > 0)
    y, v = np.where(exists, y, np.nan), np.where(exists, v, np.nan)
    return Data(y, v, size=size, measure=measure)
