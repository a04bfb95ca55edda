"""`Data` and `Fit` as lists for R, and the lists that R returns as `Estimate`s and `Data`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import fields
from typing import Any

import numpy as np

from simstudy.core.data import Arms, Data, Fit
from simstudy.core.errors import ContractError, suggest
from simstudy.core.estimate import Estimate

_DATA, _ARMS, _ESTIMATE = (
    tuple(field.name for field in fields(kind) if not field.name.startswith("_"))
    for kind in (Data, Arms, Estimate)
)
_ESTIMATE_SET = frozenset(_ESTIMATE)
_EXAMPLE = "list(beta0 = list(value = ..., se = ...))"


def data_list(data: Data) -> dict[str, Any]:
    entries = _present(data, _DATA)
    if data.arms is not None:
        entries["arms"] = _present(data.arms, _ARMS)
    entries["coefficient_names"] = list(data.coefficient_names)
    return entries | {"k": data.k, "p": data.p, "residual_df": data.residual_df}


def fit_list(fit: Fit) -> dict[str, Any]:
    return vars(fit) | {"se": fit.se}


def _present(record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(record, name)) is not None}


def check_names(what: str, given: Any, known: Collection[str]) -> dict[str, Any]:
    """A list from R, if it has only the known names."""
    if not isinstance(given, dict):
        raise ContractError(f"{what} must be a list with names from: {', '.join(known)}")
    for name in given:
        if name not in known:
            raise ContractError(f'{what} has "{name}". {suggest(name, known, list_all=True)}')
    return given


def _vector(value: Any) -> Any:
    """R's algebra leaves numbers and vectors as matrices, with one row or one column."""
    if type(value) is np.ndarray and value.ndim == 2 and 1 in value.shape:
        return value.item() if value.size == 1 else value.ravel()
    return value


def _is_no_answer(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def as_tau2(value: Any) -> Any:
    if isinstance(value, list | dict):
        raise ContractError("returned a list, but an estimator of tau2 returns one number")
    return _vector(value)


def as_estimates(value: Any, region: Callable[[bytes], Any]) -> Any:
    if _is_no_answer(value):
        return value
    if not isinstance(value, dict):
        raise ContractError(f"must return a list that names each estimand once: {_EXAMPLE}")
    estimates = {}
    for estimand, parts in value.items():
        if not isinstance(parts, dict):
            raise ContractError(f'returned no named list for "{estimand}". Write {_EXAMPLE}.')
        if not _ESTIMATE_SET.issuperset(parts):
            check_names(f'the estimate of "{estimand}"', parts, _ESTIMATE)
        estimate = estimates[estimand] = Estimate(**{n: _vector(v) for n, v in parts.items()})
        if estimate.contains is not None:
            if not isinstance(parts["contains"], bytes):
                raise ContractError(f'the contains of "{estimand}" must be a function')
            estimate.contains = region(parts["contains"])
    return estimates


def as_sample(value: Any) -> tuple[Data, dict[str, Any]]:
    given = dict(check_names("what a model returns", value, (*_DATA, "truth")))
    truth, x, arms = (given.pop(name, None) for name in ("truth", "x", "arms"))
    if not isinstance(truth, dict) and not (truth is None or truth == []):
        raise ContractError("the truth must be a list with names, such as list(theta = theta)")
    if arms is not None:
        arms = {name: _vector(a) for name, a in check_names("arms", arms, _ARMS).items()}
        if not {"size_t", "size_c"} <= arms.keys():
            raise ContractError("arms must have size_t and size_c")
        arms = Arms(**arms)
    data = Data(**{name: _vector(entry) for name, entry in given.items()}, x=x, arms=arms)
    return data, {name: _vector(entry) for name, entry in (truth or {}).items()}
