"""Studies that each report several effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.data import Arms, Array, Data
from simstudy.core.decorators import model
from simstudy.core.effect_sizes import effect_sizes
from simstudy.core.errors import InputError
from simstudy.core.limits import MAX_K
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import Ragged, places_within, starts_of

_PARAMETERS = {
    "effects": Parameter(
        "the number of a study's effects", per_study=True, integer=True, at_least=1, at_most=MAX_K
    ),
    "omega2": Parameter("the variance between a study's true effects", at_least=0),
    "rho": Parameter("the correlation of a study's sampling errors", at_least=0, below=1),
    "measure": Parameter("the effect size", choices=("normal", "smd")),
    "size": Parameter("the size of both arms together", per_study=True, integer=True, at_least=4),
    "vcov": Parameter("the covariance of the sampling errors", choices=("known", "unknown")),
}
MOST_COVARIANCES = 30_000_000  # in a block


@model(
    "dependent",
    batched=True,
    parameters=_PARAMETERS,
    independent=True,
    random_effects=True,
    rows="effects",
)
def dependent(
    rng: np.random.Generator,
    x: Array,
    beta: Array,
    tau2: Array,
    effects: Array,
    omega2: Array = 0.0,  # type: ignore[assignment]  # a number arrives as an array
    rho: Array = 0.0,  # type: ignore[assignment]
    delta: Array | None = None,
    measure: str = "normal",
    size: Array | None = None,
    vcov: str = "known",
) -> tuple[Data, dict[str, Array]]:
    """Several correlated estimates from each study (Pustejovsky and Tipton 2022).

    A true effect is `x @ beta` plus a normal part for its study and one for its row. The estimates
    are normal with the variance `delta`, or standardised differences between two equal arms.
    """
    if (delta is None, size is None) != (measure == "smd", measure != "smd"):
        raise InputError('give "delta", or else measure = "smd" and "size"')
    n, k = effects.shape
    counts = effects.astype(np.intp).ravel()
    study = np.repeat(np.arange(n * k), counts)
    replicate, correlation = study // k, rho[study // k]

    def correlated(shared: Array) -> Array:
        own = np.sqrt(1 - correlation) * rng.standard_normal(len(study))
        return np.asarray(np.sqrt(correlation) * shared[study] + own)

    true = (x * beta[replicate]).sum(axis=-1)
    true += np.sqrt(tau2[replicate]) * rng.standard_normal(n * k)[study]
    true += np.sqrt(omega2[replicate]) * rng.standard_normal(len(study))
    errors, layout = correlated(rng.standard_normal(n * k)), {"group": study % k}
    if size is None:
        assert delta is not None
        v = delta.ravel()[study] if delta.shape[1] == k else delta.ravel()
        y, of_errors, of_sd = true + np.sqrt(v) * errors, np.sqrt(v), np.zeros(len(v))
    else:
        total = size.ravel()[study]
        arms, df = (total // 2, total - total // 2), total - 2
        # The diagonal of a Wishart matrix, given the squared length of what the outcomes share.
        along = correlated(np.sqrt(rng.chisquare(size.ravel() - 2)))
        sd = np.sqrt((along**2 + (1 - correlation) * rng.chisquare(df - 1)) / df)
        of_errors = np.sqrt(1 / arms[0] + 1 / arms[1])
        means: dict[str, Any] = {"mean_t": true + of_errors * errors, "mean_c": 0.0}
        found = effect_sizes(Arms(size_t=arms[0], size_c=arms[1], sd_t=sd, sd_c=sd, **means), "smd")
        y, v, of_sd = found.y, found.v, found.y / np.sqrt(2 * total)
        layout |= {"size": total, "measure": "smd"}  # type: ignore[dict-item]
    data = Ragged(y, v, starts=starts_of(effects.sum(axis=1)), **layout)  # type: ignore[arg-type]
    if vcov == "known":
        data = replace(data, vcov=_covariance(data, counts, correlation, of_errors, of_sd))
    truth = {"omega2": omega2}
    if (x == 1).all() and x.shape[1] == 1:
        truth["theta_new"] = rng.normal(beta[:, 0], np.sqrt(tau2 + omega2))
    return data, truth


def _covariance(data: Ragged, counts: Array, rho: Array, of_errors: Array, of_sd: Array) -> Any:
    """That of the errors, and for standardised differences that of the SDs, whose correlation is
    about the square (Gleser and Olkin 2009)."""
    from scipy import sparse

    if (counts.astype(float) ** 2).sum() > MOST_COVARIANCES:
        raise InputError('these studies have too many covariances to hold. Say vcov = "unknown".')
    widths = np.repeat(counts, counts)
    one = np.repeat(np.arange(len(widths)), widths)
    other = np.repeat(np.repeat(starts_of(counts)[:-1], counts), widths) + places_within(widths)
    r = np.where(one == other, 1.0, rho[one])
    values = r * (of_errors[one] * of_errors[other] + r * of_sd[one] * of_sd[other])
    columns = other - data.starts[data.replicate[one]]
    return sparse.csr_array((values, columns, starts_of(widths)), (len(widths), data.k.max()))
