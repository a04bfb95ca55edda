"""The likelihood of a 2 x 2 table whose log risk ratio or risk difference is normal.

On the scale of the link, the log or the identity, the controls' risk is mu and the treated's is
normal with mean mu + eta and SD tau. A treated risk outside [0, 1] is moved to the nearer end
(Knapp 2008, eqs. 5.33 and 5.34). The likelihood is maximised over mu, which may end at a risk of
0 or 1.

The integrand is log-concave, but has corners at the ends. So it is summed in Gauss-Legendre panels
that stop there, and the derivatives are those of the normal density, which needs tau > 0.
"""

from __future__ import annotations

import math

import numpy as np

from simstudy.core.data import Array
from simstudy.kernels.compiler import helper, kernel, plain

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES = (1 + _POINTS) / 2
# A panel is within these multiples of the local width, and of the distance for a fall by 1 / e.
_WIDTHS, _FALLS = 6.0, 20.0
_MAX_LOG_STEP = 2.0  # of a panel or of Newton's method, in a log risk
_NEGLIGIBLE = 1e-16  # of the height at the mode
_MAX_STEPS = 200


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
