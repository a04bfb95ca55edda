"""Maximum likelihood in the binomial-normal model of log risk ratios or risk differences.

With the baselines at their best, the log-likelihood at a given tau is concave in the coefficients.
At tau = 0 it has corners, where a fitted risk meets 0 or 1. So a tau far below every standard
error, which rounds the corners, stands in for zero.

On the scale of the link, the log or the identity, the controls' risk is mu and the treated's is
normal with mean mu + eta and SD tau. A treated risk outside [0, 1] is moved to the nearer end
(Knapp 2008, eqs. 5.33 and 5.34). The likelihood is maximised over mu, which may end at a risk of
0 or 1.

The integrand is log-concave, but has corners at the ends. So it is summed in Gauss-Legendre panels
that stop there, and the derivatives are those of the normal density, which needs tau > 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.least_squares import least_squares
from simstudy.kernels.tau_search import MAX_EFFECT, MAX_STEPS, Point, highest_peak, predict
from simstudy.kernels.vector.compiler import helper, kernel, plain

_ZERO_TAU = 1e-3  # of the least standard error
_LEAST_INFORMATION = 1e-6  # as a share of the usual: with less, the likelihood is flat
_TOLERANCE = 1e-11  # of what a last Newton step would add to the log-likelihood
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES = (1 + _POINTS) / 2
# A panel is within these multiples of the local width, and of the distance for a fall by 1 / e.
_WIDTHS, _FALLS = 6.0, 20.0
_MAX_LOG_STEP = 2.0  # of a panel or of Newton's method, in a log risk
_NEGLIGIBLE = 1e-16  # of the height at the mode
_MAX_STEPS = 200


@dataclass(frozen=True)
class _Tables:
    """A batch of meta-analyses. Trials that are not used have no weight, and zeros in `x`."""

    cells: Array
    x: Array
    weights: Array  # the usual large-sample ones
    log: bool

    def __getitem__(self, rows: Array) -> _Tables:
        return _Tables(self.cells[rows], self.x[rows], self.weights[rows], self.log)

    def likelihoods(self, point: Point) -> Array:
        used, eta = self.weights > 0, predict(self.x, point.beta)
        taus, parts = np.broadcast_to(point.tau[:, None], used.shape), np.zeros((7, *used.shape))
        parts[:, used] = profile_likelihoods(
            self.cells[used], point.mu[used], eta[used], taus[used], self.log
        )
        return parts

    def maximised(self, point: Point) -> Point:
        """Newton's method, with steps that are halved until the likelihood rises."""
        rows = np.arange(len(point.tau))
        point, step, gain = self._examined(point)
        for _ in range(3 * MAX_STEPS):
            rows = rows[gain[rows] > _TOLERANCE]
            if not len(rows):
                break
            tables, trial = self[rows], point[rows]
            length = np.abs(predict(tables.x, step[rows])).max(axis=-1, keepdims=True)
            step[rows] /= np.maximum(1, length)
            trial.beta += step[rows]
            trial, next_step, next_gain = tables._examined(trial)
            rounding = 1e-14 * np.abs(trial.value)
            rose = trial.value >= point.value[rows] - rounding
            step[rows[~rose]] /= 2
            risen = rows[rose]
            point[risen], step[risen], gain[risen] = trial[rose], next_step[rose], next_gain[rose]
        point.value[rows] = np.nan
        point.beta += step
        return point

    def _examined(self, point: Point) -> tuple[Point, Array, Array]:
        """The point with all its parts, Newton's step from it, and what that would gain."""
        mu, value, of_eta, of_tau, eta_eta, eta_tau, tau_tau = self.likelihoods(point)
        weights = np.maximum(eta_eta, 1e-3 * _LEAST_INFORMATION * self.weights)

        def solved(gradient: Array) -> tuple[Array, Array, Array]:
            response = np.where(weights > 0, gradient / weights, 0.0)
            in_beta, cov = least_squares(response, self.x, weights)[:2]
            return in_beta, predict(self.x, in_beta), cov

        (step, eta_step, cov), (drift, eta_drift, _) = solved(of_eta), solved(-eta_tau)
        gain = (of_eta * eta_step).sum(axis=-1) / 2
        gain[np.abs(predict(self.x, point.beta)).max(axis=-1) > MAX_EFFECT] = np.nan
        found = Point(
            tau=point.tau,
            mu=mu,
            beta=point.beta,
            value=value.sum(axis=-1) + 0 * gain,
            slope=(of_tau - eta_tau * eta_step).sum(axis=-1),
            curvature=(tau_tau + eta_tau * eta_drift).sum(axis=-1),
            variance=np.diagonal(cov, axis1=-2, axis2=-1).copy(),
            mu_drift=np.zeros_like(mu),
            beta_drift=drift,
        )
        return found, step, gain


def fit_clipped_binomial(cells: Array, x: Array, log: bool) -> tuple[Array, Array, Array]:
    """tau2 (n,), the coefficients and their standard errors (n, p), from tables (n, k, 4).

    All are NaN for a replicate whose likelihood has no single, finite maximum.
    """
    a, b, c, d = np.moveaxis(cells + 0.5, -1, 0)
    p_t, p_c = a / (a + b), c / (c + d)
    no_events, only_events = (cells[..., j::2].sum(axis=-1) == 0 for j in range(2))
    if log:
        mu, y = np.log(p_c), np.log(p_t / p_c) * ~no_events
        weights = ~no_events / ((1 - p_t) / a + (1 - p_c) / c)
    else:
        mu, y = p_c, p_t - p_c
        weights = 1 / (p_t * (1 - p_t) / (a + b) + p_c * (1 - p_c) / (c + d))
    tables = _Tables(cells, x * (weights > 0)[..., None], weights, log)
    with np.errstate(all="ignore"):  # a fit that breaks down ends as NaN
        least_se = weights.max(axis=-1) ** -0.5
        start_tau, beta = _ZERO_TAU * least_se, least_squares(y, tables.x, weights)[0]
        best = highest_peak(tables, Point.start(start_tau, mu, beta), y, least_se)
        end = best.moved(best.tau)
        end.tau = np.maximum(best.tau, start_tau)
        _, _, slope, _, information, _, _ = tables.likelihoods(end)
        # The curvature of a rounded corner is no information.
        corner = (best.tau == 0)[:, None] & (no_events | only_events)
        best.variance = _variances(tables.x, information * ~corner)
        # Nor is that of a trial which every further step the same way would fit as well.
        level = (cells[..., :2].min(axis=-1) == 0) & (slope**2 < _LEAST_INFORMATION * weights)
        shares = _variances(tables.x, weights) / _variances(tables.x, information * ~level)
        best.value[~(shares > _LEAST_INFORMATION).all(axis=-1)] = np.nan
        return best.estimates()


def _variances(x: Array, weights: Array) -> Array:
    cov = least_squares(np.zeros(weights.shape), x, weights)[1]
    return np.diagonal(cov, axis1=-2, axis2=-1)


@helper
def _ends(log: bool) -> tuple[float, float]:
    """The risks 0 and 1."""
    return (-math.inf, 0.0) if log else (0.0, 1.0)


@helper
def _value(events: float, rest: float, s: float, log: bool) -> float:
    """An arm's log-likelihood."""
    of_events = events * (s if log else math.log(s)) if events else 0.0
    return of_events + (rest * math.log(-math.expm1(s) if log else 1 - s) if rest else 0.0)


@helper
def _change(events: float, rest: float, s: float, shift: float, log: bool) -> float:
    """The change in `_value`, to full precision in arms of millions."""
    of_events = events * (shift if log else math.log1p(shift / s)) if events else 0.0
    if not rest:
        return of_events
    lost = math.expm1(shift) / math.expm1(-s) if log else shift / (1 - s)
    return of_events + rest * math.log1p(-min(lost, 1.0))


@helper
def _slopes(events: float, rest: float, s: float, log: bool) -> tuple[float, float]:
    """The derivative of `_value`, and the negative of its second."""
    if log:
        odds = 1 / math.expm1(-s) if rest else 0.0
        return events - rest * odds, rest * odds * (1 + odds)
    up, down = 1 / s if events else 0.0, 1 / (1 - s) if rest else 0.0
    return events * up - rest * down, events * up**2 + rest * down**2


@helper
def _inside(s: float, step: float, low: float, high: float) -> float:
    """Newton's step, or the middle of the bracket if it would leave that."""
    s += max(-_MAX_LOG_STEP, min(step, _MAX_LOG_STEP))
    return s if low < s < high else (low + high) / 2


@helper
def _mode(a: float, b: float, mean: float, tau: float, log: bool) -> float:
    """Near where the integrand is highest."""
    low, high = _ends(log)
    if not a and not log and mean <= b * tau**2:
        return min(mean, low)
    if not b and mean >= high - a * tau**2:
        return max(mean, high)
    s = mean if low < mean < high else high - 0.5
    for _ in range(_MAX_STEPS):
        slope, curvature = _slopes(a, b, s, log)
        slope, curvature = slope - (s - mean) / tau**2, curvature + 1 / tau**2
        if slope**2 < 1e-3 * curvature:
            return s
        low, high = (s, high) if slope > 0 else (low, s)
        s = _inside(s, slope / curvature, low, high)
    return math.nan


@helper
def _treated(
    a: float, b: float, mean: float, tau: float, log: bool
) -> tuple[float, float, float, float, float, float]:
    """The arm's log-likelihood, its gradient in (mean, tau), and the negative of its Hessian."""
    low, high = _ends(log)
    mode = _mode(a, b, mean, tau, log)
    base, z = max(low, min(mode, high)), (mode - mean) / tau
    m0 = m1 = m2 = m3 = m4 = 0.0  # the moments of u = (s - mode) / tau
    for direction in (-1.0, 1.0):
        start, height = 0.0, 1.0  # measured from the mode
        behind, ahead = (low - mode, high - mode) if direction > 0 else (mode - high, mode - low)
        while height > _NEGLIGIBLE and not (start >= ahead and (b if direction > 0 else a)):
            slope, curvature, longest = 0.0, 0.0, math.inf
            stop = behind if start < behind else ahead if start < ahead else math.inf
            if behind <= start < ahead:
                slope, curvature = _slopes(a, b, mode + direction * start, log)
                longest = _MAX_LOG_STEP
            slope -= (z + direction * start / tau) / tau
            length = ((curvature + 1 / tau**2) / _WIDTHS**2 + (slope / _FALLS) ** 2) ** -0.5
            stop = min(stop, start + min(length, longest))
            if not stop > start:
                break
            for node in range(len(_NODES)):
                offset = direction * (start + (stop - start) * _NODES[node])
                u, shift = offset / tau, max(low, min(mode + offset, high)) - base
                height = math.exp(_change(a, b, base, shift, log) - u * (z + u / 2))
                weight = height * _WEIGHTS[node] * (stop - start) / 2
                m0, m1, m2 = m0 + weight, m1 + weight * u, m2 + weight * u**2
                m3, m4 = m3 + weight * u**3, m4 + weight * u**4
            start = stop
    m1, m2, m3, m4 = m1 / m0, m2 / m0, m3 / m0, m4 / m0
    # Those of the standardised effect z + u: its mean and mean square, and their covariances.
    first, second = z + m1, z**2 + 2 * z * m1 + m2
    variance, skew = m2 - m1**2, m3 - m1 * m2
    mixed, of_square = 2 * z * variance + skew, 4 * z * (z * variance + skew) + m4 - m2**2
    return (
        _value(a, b, base, log) - z**2 / 2 + math.log(m0 / tau / math.sqrt(2 * math.pi)),
        first / tau,
        (second - 1) / tau,
        max(0.0, 1 - variance) / tau**2,
        (2 * first - mixed) / tau**2,
        (3 * second - 1 - of_square) / tau**2,
    )


@kernel
def _profile(cells: Array, start: Array, eta: Array, tau: Array, log: bool, out: Array) -> None:
    bottom, top = _ends(log)
    for i in range(len(cells)):
        a, b, c, d = cells[i, 0], cells[i, 1], cells[i, 2], cells[i, 3]
        mu, low, high = start[i], bottom, top
        may_be_bottom, may_be_top = not c and not log, not d  # until they are tried
        for _ in range(_MAX_STEPS):
            value, of_eta, of_tau, eta_eta, eta_tau, tau_tau = _treated(
                a, b, mu + eta[i], tau[i], log
            )
            slope, own = _slopes(c, d, mu, log)
            slope, curvature = slope + of_eta, max(own + eta_eta, 1e-300)
            if (mu == bottom and slope <= 0) or (mu == top and slope >= 0):
                curvature = math.inf  # mu stays at the end
            step = slope / curvature
            if not slope * step > 1e-12 or high - low < 1e-15 * abs(mu):
                out[0, i] = mu
                out[1, i] = value + _value(c, d, mu, log) + slope * step / 2
                out[2, i] = of_eta - eta_eta * step
                out[3, i] = of_tau - eta_tau * step
                out[4, i] = eta_eta - eta_eta**2 / curvature
                out[5, i] = eta_tau - eta_tau * eta_eta / curvature
                out[6, i] = tau_tau - eta_tau**2 / curvature
                break
            low, high = (mu, high) if slope > 0 else (low, mu)
            if may_be_bottom and mu + step <= low == bottom:
                mu, may_be_bottom = bottom, False
            elif may_be_top and mu + step >= high == top:
                mu, may_be_top = top, False
            else:
                mu = _inside(mu, step, low, high)


def profile_likelihoods(cells: Array, mu: Array, eta: Array, tau: Array, log: bool) -> Array:
    """For m tables (m, 4) and a start for each mu, seven rows (7, m).

    They are the best mu, the log-likelihood there without the binomial coefficients, its gradient
    in (eta, tau), and the three entries of the negative of its Hessian.
    """
    out = np.full((7, len(cells)), np.nan)
    _profile(plain(cells), plain(mu), plain(eta), plain(tau), bool(log), out)
    return out
