"""A function of an R file, as the Python function that a decorator takes."""

from __future__ import annotations

import functools
import inspect
import os
import re
import threading
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.core.catalogue import Kind
from simstudy.core.data import Arms, Data, Fit
from simstudy.core.errors import (
    ContractError,
    ForeignError,
    IncompleteError,
    SimstudyError,
    suggest,
)
from simstudy.core.outcome import Estimate
from simstudy.plugins.identity.inputs import ForeignFunction, Input, as_it_is
from simstudy.plugins.r import process
from simstudy.plugins.r.process import INSTALL, RProcess, call_stack, is_installed

# The start of .Random.seed for R's default generators, with all 624 words still to be used.
_MERSENNE_TWISTER = np.array([10403, 624], dtype=np.int32)
_SLIPS = re.compile(
    r"object '.*' not found|could not find function|there is no package called|unused argument"
    r"|is not an exported object|is missing, with no default|cannot open|attempt to apply non-func"
    r"|subscript out of bounds|\$ operator is invalid|non-numeric argument|[Pp]lease install"
)
_DATA, _ARMS, _ESTIMATE = (
    tuple(field.name for field in fields(kind) if not field.name.startswith("_"))
    for kind in (Data, Arms, Estimate)
)
_ESTIMATE_SET = frozenset(_ESTIMATE)
_EXAMPLE = "list(beta0 = list(value = ..., se = ...))"


class RError(ForeignError):
    """R raised an error."""


class RCodeError(RError, LookupError):
    """R raised an error that comes from a slip in the code, and not from hard data."""


class RContractError(RError, ContractError):
    """A breach of the contract that was noticed in R."""


class RWarning(UserWarning):
    """R gave a warning."""


class RFile:
    """A plugin file with an R process of its own, so that no file sees another's variables.

    The process is not pickled. A worker starts one when it first needs it.

    Attributes:
        path: Where the user has it. As bytes, it stays that in a pickle.
        folder: Its folder, which for a worker that shares no disk becomes that of the copies.
    """

    def __init__(self, path: bytes, folder: Path, text: str) -> None:
        self.path, self.folder, self.text = os.fsdecode(path), folder, text
        self._process: RProcess | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return RFile, (os.fsencode(self.path), self.folder, self.text)

    def load(self) -> list[dict[str, Any]]:
        """Run the file in a new process, and give what it registers."""
        self._process = RProcess()
        try:
            process.report("package", process.R)
            request = "load_plugin", self.text, self.path, str(self.folder)
            return self.ask(*request)  # type: ignore[no-any-return]
        except BaseException:
            self._process.close()
            raise

    def ask(self, *request: Any) -> Any:
        with self._lock:
            if self._process is None or not self._process.alive:
                self._load_again()
            assert self._process is not None
            value, remarks = self._process.ask(*request)
        if remarks is not None:
            self._heed(remarks)
        return value

    def _load_again(self) -> None:
        """Whatever goes wrong here is the machine's fault, and no failure of a replicate."""
        if not is_installed():
            raise IncompleteError(f"{self.path} needs R on every worker. {INSTALL}")
        try:
            with warnings.catch_warnings(action="ignore"):
                self.load()
        except (ForeignError, SimstudyError, OSError) as error:
            raise IncompleteError(f"a worker cannot load {self.path}: {error}") from None

    def _heed(self, remarks: dict[str, Any]) -> None:
        for message, place in remarks["warnings"]:
            file, _, line = self._as_the_user_sees_it(place).rpartition(":")
            warnings.warn_explicit(message.strip(), RWarning, file, int(line or 0))
        if failure := remarks["failure"]:
            texts = failure["message"].strip(), failure["place"], call_stack(failure)
            kind: type[RError] = RCodeError if _SLIPS.search(texts[0]) else RError
            kind = RContractError if failure["breach"] else kind
            raise kind(*map(self._as_the_user_sees_it, texts))

    def _as_the_user_sees_it(self, text: str) -> str:
        return text.replace(str(self.folder), os.path.dirname(self.path))


def _same(value: Any, default: Any) -> bool:
    """R is left to work out an option that no variant sets, with its names and its type."""
    return type(value) is type(default) and (value == default or value != value)


class RFunction(ForeignFunction):
    """Calls the function that a file registered as its `number`th, on one replicate."""

    home: RFile

    def __init__(
        self, home: RFile, number: int, kind: Kind, defaults: dict[str, Any], digest: str
    ) -> None:
        self.home, self.number, self.kind = home, number, kind
        self.defaults, self.digest = defaults, digest
        self.__module__ = ""

    def identity(self) -> tuple[str, Iterable[Input]]:
        return self.digest, [as_it_is(process.R, process.R)]

    @property
    def foreign_arguments(self) -> dict[str, Any]:
        return self.defaults | {"rng": inspect.Parameter.empty}

    def __call__(self, data: Any = None, /, *, rng: np.random.Generator, **given: Any) -> Any:
        arguments = {} if data is None else {next(iter(self.defaults)): data_list(data)}
        for name, value in given.items():
            if name == "fit" and self.kind == "interval":
                arguments[name] = fit_list(value)
            elif self.kind == "model" or not _same(value, self.defaults[name]):
                arguments[name] = value
        words = rng.bit_generator.random_raw(312).view(np.int32)
        state = np.concatenate([_MERSENNE_TWISTER, words])
        value = self.home.ask("call_part", self.number, arguments, state)
        if self.kind == "model":
            return as_sample(value)
        if self.kind == "heterogeneity":
            return as_tau2(value)
        return as_estimates(value, self._region)

    def _region(self, packed: bytes) -> Any:
        return functools.partial(self.home.ask, "ask_region", packed)


def data_list(data: Data) -> dict[str, Any]:
    entries = _present(data, _DATA)
    if data.arms is not None:
        entries["arms"] = _present(data.arms, _ARMS)
    entries["coefficient_names"] = list(data.coefficient_names)
    counts = {"k": data.k, "p": data.p, "residual_df": data.residual_df}
    return entries | counts | {"group_count": data.group_count}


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
    if isinstance(value, dict) and value.keys() == {"cause"}:
        return Estimate(**value)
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
    truth, x, arms, vcov = (given.pop(name, None) for name in ("truth", "x", "arms", "vcov"))
    if isinstance(given.get("extra"), dict):
        given["extra"] = {name: _vector(column) for name, column in given["extra"].items()}
    if not isinstance(truth, dict) and not (truth is None or truth == []):
        raise ContractError("the truth must be a list with names, such as list(theta = theta)")
    if arms is not None:
        arms = {name: _vector(a) for name, a in check_names("arms", arms, _ARMS).items()}
        if not {"size_t", "size_c"} <= arms.keys():
            raise ContractError("arms must have size_t and size_c")
        arms = Arms(**arms)
    data = Data(
        **{name: _vector(entry) for name, entry in given.items()}, x=x, arms=arms, vcov=vcov
    )
    return data, {name: _vector(entry) for name, entry in (truth or {}).items()}
