"""Gets more from a replicate of a normal model than whether its interval covers.

The weighted fit at the true variances has normal coefficients, which are independent of its
residuals and of the estimated variances. An equivariant method's limits are those coefficients plus
a function of the rest. So given the rest, the chance of covering is known. The fit's Q is
chi-squared, so functions of it have known means, and serve as controls.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from simstudy.core.catalogue import Method, StudyCode
from simstudy.core.data import Array
from simstudy.core.estimands import coefficient_index
from simstudy.core.outcome import Outcome
from simstudy.core.parameters import Configuration
from simstudy.core.streams import BLOCK
from simstudy.methods.fitting import fit_with_weights
from simstudy.models.inputs import Inputs
from simstudy.models.random_effects import is_normal
from simstudy.performance import betting
from simstudy.simulation.sample import Sample

TAU2 = "tau2"


def place_of(estimand: str, method: Method) -> int | None:
    """Among the sums of a block. None if nothing is gained for this estimand."""
    if (index := coefficient_index(estimand)) is not None:
        return index + 1 if method.equivariant else None
    return 0 if estimand == TAU2 else None


@dataclass(frozen=True)
class Oracle:
    """The fit at the true variances, with the controls for coefficients and for tau2, (n, L)."""

    sample: Sample
    levels: Array
    beta: Array
    se: Array
    t_chance: Array  # that the exact t interval covers, given Q
    q_hit: Array  # whether the exact Q-profile interval does

    @classmethod
    def of(
        cls,
        code: StudyCode,
        where: Configuration,
        sample: Sample,
        block: int,
        rows: slice,
        block_size: int = BLOCK,
    ) -> Oracle | None:
        model, data = code.models[where.model], sample.data
        if not is_normal(model, where.values) or data.residual_df < 1:
            return None
        inputs = Inputs(model, where.values, block_size, (where.stream, block))
        fit = fit_with_weights(data, 1 / (inputs.true_variances()[rows] + sample.truth[TAU2]))
        if not np.isfinite(fit.q).all():  # collinear moderators
            return None
        levels, df, q = np.array(code.levels), data.residual_df, fit.q[:, None]
        tail = (1 - levels) / 2
        t_chance = 1 - 2 * special.ndtr(special.stdtrit(df, tail) * np.sqrt(q / df))
        q_hit = (special.chdtri(df, 1 - tail) <= q) & (q <= special.chdtri(df, tail))
        return cls(sample, levels, fit.beta, fit.se, t_chance, 1.0 * q_hit)

    def chances(self, estimand: str, method: Method, outcome: Outcome) -> tuple[Array, ...] | None:
        """The chances, hits, failures and control, as `betting.summed` takes them."""
        data, ok = self.sample.data, outcome.ok(len(self.beta))
        # With the arms' means, a method might learn more of the errors than y tells.
        is_blind = estimand == TAU2 or data.arms is None or method.builtin
        if place_of(estimand, method) is None or not is_blind:
            return None
        control = self.q_hit if estimand == TAU2 else self.t_chance
        if not ok.any():
            return np.zeros(control.shape), np.zeros(control.shape), ~ok, control
        e: Any = outcome.estimates.get(estimand)
        if e is None or e.lower is None:
            return None
        counts, truth = (
            ok[:, None] & (True if e.empty is None else ~e.empty),
            self.sample.truth[estimand],
        )
        chance = hit = 1.0 * (counts & (e.lower <= truth) & (truth <= e.upper))
        if estimand != TAU2:
            at = data.coefficient_names.index(estimand)
            centre, se = self.beta[:, at, None], self.se[:, at, None]
            within = special.ndtr((centre - e.lower) / se) - special.ndtr((centre - e.upper) / se)
            chance = np.where(counts, within, 0.0)
        return chance, hit, ~ok, control

    def sums(self, method: Method, outcome: Outcome, earlier: bytes | None) -> bytes:
        """Floats (places, L, `betting.LENGTH`), with NaN where there are none, or else nothing.
        They are added to those of the block's `earlier` replicates."""
        if earlier == b"":
            return b""
        names = [TAU2, *self.sample.data.coefficient_names]
        shape = (coefficient_index(names[-1]) or 0) + 2, len(self.levels), betting.LENGTH
        before = np.frombuffer(earlier).reshape(shape) if earlier else np.zeros(shape)
        found = np.full(shape, np.nan)
        for name in names:
            if (chances := self.chances(name, method, outcome)) is not None:
                at = place_of(name, method)
                found[at] = betting.summed(*chances, self.levels, before[at])  # type: ignore[call-arg]
        return b"" if np.isnan(found).all() else found.tobytes()
