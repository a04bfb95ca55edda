"""Methods that mend an asymmetric funnel plot, or withstand one."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import special

from simstudy.core.data import Array, Data
from simstudy.core.decorators import method
from simstudy.core.outcome import Estimate, Estimates
from simstudy.kernels.roots import bracketed_roots
from simstudy.methods.fitting import fixed_effect_fit
from simstudy.methods.fixed_effects.common import word_option
from simstudy.methods.publication_bias.asymmetry import thompson_sharp
from simstudy.methods.tau2.estimators import dersimonian_laird

MAX_ROUNDS = 100
# metafor names the side on which trials are missing.
_SIGNS = {"positive": 1.0, "left": 1.0, "negative": -1.0, "right": -1.0}


def _suggested_signs(data: Data) -> Array:
    """1 where small trials have the larger estimates, so that positive ones seem to be favoured."""
    return np.where(np.asarray(thompson_sharp(data)["symmetry"].value) < 0, -1.0, 1.0)


def favoured_side(side: str, batch: Data) -> str:
    """What a value of the option `side` comes to, for a batch of one."""
    sign = _suggested_signs(batch)[0] if side == "auto" else _SIGNS[side]
    return "positive" if sign > 0 else "negative"


def _pooled(y: Array, w: Array) -> tuple[Array, Array, Array]:
    """The mean, its variance and tau2 by `dl`, of the trials whose weight 1 / v is not zero."""
    total, count = w.sum(axis=-1), (w > 0).sum(axis=-1)
    q = (w * (y - ((w * y).sum(axis=-1) / total)[:, None]) ** 2).sum(axis=-1)
    pairs = 2 * (w[:, 1:] * w.cumsum(axis=-1)[:, :-1]).sum(axis=-1)  # total² - Σw² would cancel
    tau2 = np.maximum(0, q - count + 1) * total / np.where(count > 1, pairs, np.inf)
    w = w / (1 + w * tau2[:, None])
    return (w * y).sum(axis=-1) / w.sum(axis=-1), 1 / w.sum(axis=-1), tau2


def _missing(centred: Array, estimator: str) -> Array:
    """The number of trials that the other side lacks, from the signed ranks."""
    k = centred.shape[-1]
    signs = np.take_along_axis(np.sign(centred), np.abs(centred).argsort(kind="stable"), -1)
    ranks = np.arange(1, k + 1)
    total = (signs > 0) @ ranks
    if estimator == "L0":
        found = (4 * total - k * (k + 1)) / (2 * k - 1)
    elif estimator == "R0":
        found = k - ((signs < 0) * ranks).max(axis=-1) - 1.0
    else:
        root = 2 * k**2 - 4 * total + 0.25
        found = k - 0.5 - np.sqrt(np.where(root < 0, np.nan, root))
    return np.asarray(np.maximum(0, np.rint(found)))


@method(
    "trim-fill",
    batched=True,
    needs=("intercept-only", "k>=3", "unequal-variances"),
    equivariant=True,
)
def trim_and_fill(
    data: Data, levels: Array, side: str = "auto", estimator: str = "L0"
) -> Estimates:
    """`dl+wald` after filling in the trials that the funnel plot lacks (Duval and Tweedie 2000).

    The most extreme trials on the favoured `side` are trimmed until the rest look symmetric, by the
    `estimator` "L0", "R0" or "Q0". Then they come back, each with a mirror image. By default the
    side is that of the slope of `thompson-sharp`. metafor's "left" and "right", which say where
    trials are missing, mean "positive" and "negative".
    """
    estimator = word_option("estimator", estimator, ("L0", "R0", "Q0"))
    is_auto = word_option("side", side, ("auto", *_SIGNS)) == "auto"
    n, k = data.y.shape
    sign = _suggested_signs(data) if is_auto else np.full(n, _SIGNS[side])
    order = np.argsort(sign[:, None] * data.y, kind="stable")
    y, w = (np.take_along_axis(own, order, -1) for own in (sign[:, None] * data.y, 1 / data.v))
    missing, centre, rows = np.zeros(n), np.empty(n), np.arange(n)
    for _ in range(MAX_ROUNDS):
        centre[rows] = _pooled(y[rows], w[rows] * (np.arange(k) < k - missing[rows, None]))[0]
        before, missing[rows] = missing[rows], _missing(y[rows] - centre[rows, None], estimator)
        if not len(rows := rows[np.abs(missing[rows] - before) > 0]):
            break
    causes = np.where(np.isnan(missing), "the estimator Q0 does not exist for these data", "")
    causes = np.where(np.isin(np.arange(n), rows), "the number to trim does not settle", causes)
    images = 2 * centre[:, None] - y, w * (np.arange(k) >= k - missing[:, None])
    mean, variance, tau2 = _pooled(np.hstack([y, images[0]]), np.hstack([w, images[1]]))
    return {
        "beta0": Estimate.symmetric(sign * mean, np.sqrt(variance), levels),
        "tau2": Estimate(value=tau2, cause=causes),
    }


@functools.lru_cache(maxsize=64)
def _nodes(count: int) -> tuple[Array, Array]:
    """Gauss and Legendre's, on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@method("henmi-copas", batched=True, needs="intercept-only", equivariant=True)
def henmi_copas(data: Data, levels: Array) -> Estimates:
    """The fixed-effect estimate, with an interval for random effects (Henmi and Copas 2010).

    Small trials get little weight, so their selection does less harm. The quantile allows for the
    estimate of `tau2`, by a gamma distribution for Q given the error of the mean.
    """
    fit, tau2, df = fixed_effect_fit(data), dersimonian_laird(data), data.k - 1
    total = fit.weights.sum(axis=-1)
    shares = fit.weights / total[:, None]
    s2, spread = (shares**2).sum(axis=-1), tau2 * total
    rest = 2 * (shares[:, 1:] * shares.cumsum(axis=-1)[:, :-1]).sum(axis=-1)  # 1 - s2
    second, third = ((shares**2 * (shares - s2[:, None]) ** j).sum(axis=-1) for j in (1, 2))
    variance = 1 + spread * s2  # of the mean's error, in units of its fixed-effect SE
    of_square = np.maximum(s2 * rest - 2 * second, 0)
    nodes, weights = _nodes(32 + 4 * math.isqrt(data.k))

    def excess(log_x: Array, row: Array, tail: Array) -> Array:
        """The chance that the error exceeds x of its SDs times as many estimated ones, less the
        tail."""
        at, span = (row.astype(np.intp), None), np.log(8.5) - log_x[:, None]
        t, var, ratio = spread[at], variance[at], np.exp(span * nodes)
        z = np.exp(log_x)[:, None] * ratio
        change = (z**2 - 1) / var
        mean_q = df + t * rest[at] + t**2 * change * second[at]
        variance_q = 2 * df + 4 * t * rest[at] + 2 * t**2 * of_square[at]
        variance_q = variance_q + 4 * t**2 * change * (second[at] + t * third[at])
        variance_q += 2 * t**4 * (1 - 2 * z**2) * (second[at] / var) ** 2
        q = df + rest[at] / s2[at] * (ratio**2 - 1)
        below = special.gammainc(mean_q**2 / variance_q, q * mean_q / variance_q)
        density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        return np.asarray((below * density * z * span * weights).sum(axis=-1) - tail)

    row, tail = np.repeat(np.arange(len(total)), len(levels)), np.tile((1 - levels) / 2, len(total))
    high = np.log(-special.ndtri(tail))  # which would do if tau2 were always estimated as zero
    x = bracketed_roots(excess, high - 12, high + 1e-3, 1.0 * row, tail, width=len(nodes))
    half = np.exp(x).reshape(-1, len(levels)) * (variance / np.sqrt(total))[:, None]
    mean, se = fit.beta[:, :1], np.sqrt(variance / total)
    return {"beta0": Estimate(value=mean[:, 0], se=se, lower=mean - half, upper=mean + half)}
