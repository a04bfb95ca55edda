"""Checks the data that a model returned, and brings them into the shapes of a batch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.core.data import Array, Data, as_array, map_arrays
from simstudy.core.errors import ContractError
from simstudy.core.ragged import Ragged, as_ragged, covariances, for_each_row, with_codes
from simstudy.models.inputs import Inputs


def checked_data(data: Data, x: Array, inputs: Inputs, n: int | None) -> Data:
    """A batch of n replicates, or of one from a model that is not batched. `x` is what the model
    was given, and serves where the data have none."""
    shape, leading = np.shape(data.y), () if n is None else (n,)
    if isinstance(data, Ragged):
        if len(data.k) != n:
            wanted = "it is not batched" if n is None else f"{n} were asked for"
            raise ContractError(f"returned ragged data of {len(data.k)} replicates, but {wanted}")
    elif not shape or shape[:-1] != leading:
        raise ContractError(f"returned y of shape {shape}, not {(*leading, inputs.k)}")
    if inputs.model.builtin and not inputs.intercept:  # whose x, if any, is rows of the study's
        data = replace(data, intercept=data.x is None)
    if data.x is None and not data.intercept:
        raise ContractError("returned intercept=False without an x of its own")

    def convert(name: str, value: Any) -> Array:
        array = as_array(name, value)
        wanted = shape + {"x": array.shape[-1:], "vcov": shape[-1:]}.get(name, ())
        # A model may give one variance or size for all trials, but never one estimate.
        if array.shape != wanted and (name in ("x", "vcov") or array.ndim > 0):
            raise ContractError(f"returned {name} of shape {array.shape}, not {wanted}")
        if name == "x" and data.intercept and not (array[..., 0] == 1).all():
            raise ContractError(
                "returned an x whose first column is not the intercept, without intercept=False"
            )
        array = array if array.ndim else np.full(wanted, array)
        return np.array([array]) if n is None else array  # a copy: the model may fill it again

    batch = with_codes(map_arrays(data, convert))
    if batch.x is None:
        batch = replace(batch, x=_design_of(batch, x, inputs), intercept=inputs.intercept)
    return batch if batch.vcov is None else checked_vcov(batch)


def _design_of(batch: Data, x: Array, inputs: Inputs) -> Array:
    """The study's design matrix, with a row for each of the batch's."""
    shape, counts = (*batch.y.shape, inputs.p), x.shape[-2]
    if inputs.model.rows and inputs.model.batched:
        counts = np.diff(inputs.starts)
    if np.all(batch.k == counts):
        return x.reshape(shape)
    if inputs.p == inputs.intercept:
        return np.ones(shape)
    if batch.group is not None and not inputs.model.rows and np.all(batch.group_count == inputs.k):
        by_study = x.reshape(-1, inputs.k, inputs.p)
        return np.asarray(by_study[for_each_row(batch, np.arange(len(by_study))), batch.group])
    raise ContractError(
        "returned other rows than x has, so the moderators do not fit them. Return an x of its "
        "own, or a group for each of the k studies."
    )


def checked_vcov(batch: Data) -> Data:
    """It must be symmetric, with `v` on its diagonal."""
    from scipy import sparse

    if isinstance(batch, Ragged):
        vcov = sparse.csr_array(batch.vcov, dtype=float)
        if vcov.shape[0] != len(batch.y) or vcov.shape[1] < batch.k.max():
            wanted = len(batch.y), int(batch.k.max())
            raise ContractError(f"vcov has the shape {vcov.shape}, but ragged data need {wanted}")
        batch = replace(batch, vcov=vcov)
    rows = as_ragged(batch)
    values, one, other = covariances(rows)
    if (other >= rows.starts[rows.replicate[one] + 1]).any():
        raise ContractError("vcov has an entry beyond the k columns of its replicate")
    with np.errstate(all="ignore"):
        correlations = values / np.sqrt(rows.v[one] * rows.v[other])
        whole = sparse.csr_array((correlations, (one, other)), (len(rows.y), len(rows.y)))
        if (np.abs(whole.diagonal() - 1)[np.isfinite(rows.v) & (rows.v > 0)] > 1e-8).any():
            raise ContractError("the diagonal of vcov is not v")
        if (np.abs((whole - whole.T).data) > 1e-8).any():
            raise ContractError("vcov is not symmetric")
    return batch
