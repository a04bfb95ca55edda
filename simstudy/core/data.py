"""What a method sees."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from simstudy.core import streams
from simstudy.core.errors import ContractError, InputError

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")
_SAVED = "seconds saved"
EXTRA = "extra "  # before the name of such an array


@dataclass(frozen=True, kw_only=True)
class Arms:
    """The treated (`_t`) and control (`_c`) arm of each trial: counts, or means with SDs.

    Examples:
        >>> arms = simstudy.Arms(events_t=[4, 6], size_t=[20, 30], events_c=[8, 6], size_c=[20, 30])
        >>> simstudy.Data(arms=arms, measure="rr").y.round(4)
        array([-0.6931,  0.    ])
    """

    size_t: Array
    size_c: Array
    events_t: Array | None = None
    events_c: Array | None = None
    mean_t: Array | None = None
    mean_c: Array | None = None
    sd_t: Array | None = None
    sd_c: Array | None = None


@dataclass(frozen=True)
class Data:
    """One meta-analysis of k trials, or a batch of them along a leading axis.

    Given `arms` and a `measure` in place of `y` and `v`, it works them out as metafor does.

    Attributes:
        y: The trials' estimates, (k,).
        v: Their within-study variances, (k,).
        x: The design matrix, with the intercept first, (k, p). Left out, it is the study's in a
            model's data, and else the intercept alone.
        size: The trials' sizes, (k,), if known.
        df: The degrees of freedom of `v`, (k,), if it is a scaled chi-squared estimate.
        arms: The arms behind `y`, if known.
        measure: What `y` measures ("rr", "or", "rd", "md", "smd", "rom", ...), if known.
        intercept: False if `x` holds the moderators alone. Only a method that says
            `needs="intercept-optional"` ever sees that.
        group: The study of each row, (k,), if a study may have several. Give any labels. Methods
            see codes from 0, in the labels' order.
        vcov: The covariance of the sampling errors, (k, k), if known. `v` is its diagonal, and
            may be left out.
        extra: Further arrays by name, each (k,), of numbers or text.

    Examples:
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> data.k, data.p, data.coefficient_names
        (3, 1, ('beta0',))
    """

    # These three are always set by the time a method sees them.
    y: Array = None  # type: ignore[assignment]
    v: Array = None  # type: ignore[assignment]
    x: Array = None  # type: ignore[assignment]
    size: Array | None = None
    df: Array | None = None
    arms: Arms | None = None
    measure: str | None = None
    intercept: bool = field(default=True, kw_only=True)
    group: Array | None = field(default=None, kw_only=True)
    vcov: Array | None = field(default=None, kw_only=True)
    extra: dict[str, Array] | None = field(default=None, kw_only=True)
    _keys: Array | None = field(default=None, repr=False, compare=False)
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.v is None and np.ndim(self.vcov) > 1 and not hasattr(self.vcov, "tocsr"):  # type: ignore[arg-type]
            vars(self)["v"] = np.diagonal(np.asarray(self.vcov), axis1=-2, axis2=-1)
        if self.y is not None and self.v is not None:
            return
        if self.y is not None or self.v is not None or self.arms is None or self.measure is None:
            raise ContractError("the data need y and v, or else arms and a measure")
        from simstudy.core.effect_sizes import effect_sizes  # which imports this module

        found = vars(effect_sizes(self.arms, self.measure))
        unset = [name for name in _PUBLIC_ARRAYS if getattr(self, name) is None]
        vars(self).update({name: found[name] for name in (*unset, "arms")})

    @property
    def k(self) -> int:
        """The number of rows: of trials, if each has one."""
        return int(np.shape(self.y)[-1])

    @property
    def p(self) -> int:
        """The number of coefficients, with the intercept if there is one."""
        return 1 if self.x is None else int(np.shape(self.x)[-1])

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The estimand for each column of `x`: "beta0" for an intercept, then "beta1", ..."""
        return coefficient_names(self.p, self.intercept)

    @property
    def moderator_count(self) -> int:
        """The number of columns of `x` beside the intercept."""
        return self.p - self.intercept

    @property
    def residual_df(self) -> int:
        """k - p."""
        return self.k - self.p

    @property
    def group_count(self) -> int:
        """The number of studies, which without `group` is k."""
        if self.group is None:
            return self.k
        return len(np.unique(np.ravel(self.group)[: self.k]))

    def _take(self, rows: int | slice | Array) -> Data:
        arms = self.arms and Arms(
            **{name: value[rows] for name, value in vars(self.arms).items() if value is not None}
        )
        extra = self.extra and {name: value[rows] for name, value in self.extra.items()}
        part = object.__new__(Data)  # a frozen class's own __init__ costs more than all the slices
        own = vars(part)
        own.update(vars(self), arms=arms, extra=extra, _memo={})
        for name in _ARRAYS:
            if own[name] is not None:
                own[name] = own[name][rows]
        return part


# The fields that have an entry for each replicate of a batch, beside those of `Arms`.
_ARRAYS = tuple(f.name for f in fields(Data) if str(f.type).startswith("Array"))
_PUBLIC_ARRAYS = tuple(name for name in _ARRAYS if not name.startswith("_"))


@functools.cache
def coefficient_names(p: int, intercept: bool) -> tuple[str, ...]:
    return tuple(f"beta{j + (not intercept)}" for j in range(p))


def as_floats(name: str, given: Any) -> Array:
    """A user's argument as an array, with NaN where it is masked."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        return np.asarray(np.ma.filled(np.ma.array(given, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def _keeps_its_type(name: str) -> bool:
    return name == "group" or name.startswith(EXTRA)


def as_array(name: str, given: Any) -> Array:
    """One of the data's arrays: of floats, unless it may hold whole numbers or text."""
    if not _keeps_its_type(name):
        return as_floats(name, given)
    array = np.asarray(given)
    if array.dtype.kind == "O" and all(isinstance(entry, str) for entry in array.flat):
        return array.astype(str)
    return array if array.dtype.kind in "iubU" else as_floats(name, given)


def arrays_of(data: Data) -> Iterator[tuple[str, Array]]:
    """Each array of the data under its public name, but for a sparse `vcov`."""
    for name in _PUBLIC_ARRAYS:
        if (array := getattr(data, name)) is not None and not hasattr(array, "tocsr"):
            yield name, array
    if not isinstance(data.extra, Mapping | None):
        raise ContractError('extra must be a dict of arrays, such as {"outcome": outcome}')
    yield from ((EXTRA + str(name), array) for name, array in (data.extra or {}).items())
    if data.arms is not None:
        yield from ((name, value) for name, value in vars(data.arms).items() if value is not None)


def map_arrays(data: Data, change: Callable[[str, Array], Array]) -> Data:
    """New data with `change(name, array)` in place of each array."""
    changed: dict[str, Any] = {name: change(name, array) for name, array in arrays_of(data)}
    per_arm = {f.name: changed.pop(f.name) for f in fields(Arms) if f.name in changed}
    extra = {str(name): changed.pop(EXTRA + str(name)) for name in data.extra or ()}
    return replace(data, **changed, arms=Arms(**per_arm) if per_arm else None, extra=extra or None)


def take(data: Data, rows: int | slice | Array) -> Data:
    """One replicate of a batch, or several."""
    return data._take(rows)


def with_keys(data: Data, keys: Array) -> Data:
    """The batch with one key for each replicate, from which its random streams derive."""
    return replace(data, _keys=keys)


def seeds(data: Data, purpose: str) -> Array:
    """Two 64-bit words for each replicate, (2,) or (n, 2), from which to seed a generator.

    They are the same however a batch is cut up, and for all methods that name the same purpose.

    Examples:
        >>> @simstudy.method("random-trial", batched=True)
        ... def random_trial(data):
        ...     generators = map(np.random.default_rng, simstudy.seeds(data, "choice"))
        ...     chosen = [generator.choice(y) for generator, y in zip(generators, data.y)]
        ...     return {"beta0": simstudy.Estimate(value=np.array(chosen))}
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> simstudy.apply("random-trial", data)["beta0"].value in data.y
        True
    """
    if data._keys is None:
        raise InputError("only the data that simstudy gives to a method have seeds")
    return streams.derive(data._keys, purpose)


def shared(data: Data, key: Hashable, compute: Callable[[], T]) -> T:
    """Call `compute` once for all the methods that see these data. The result is read-only.

    The key must hold whatever the result depends on beside the data. Methods share a result only
    if they give the same key and the same function, so unrelated ones cannot meet by accident.

    Examples:
        >>> def sorted_effects(data):
        ...     return simstudy.shared(data, "sorted", lambda: np.sort(data.y))
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> sorted_effects(data) is sorted_effects(data)
        True
    """
    key = getattr(compute, "__code__", compute), key
    if key in data._memo:
        data._memo[_SAVED] = data._memo.get(_SAVED, 0.0) + data._memo[key][1]
    else:
        began = unshared_clock(data)
        data._memo[key] = freeze(compute()), unshared_clock(data) - began
    result: T = data._memo[key][0]
    return result


def unshared_clock(data: Data) -> float:
    """Seconds on a clock that runs as if `shared` saved no time, to tell a method's own cost."""
    return float(time.perf_counter() + data._memo.get(_SAVED, 0.0))


def freeze(value: T) -> T:
    """Make the arrays in a value read-only, so that no method can spoil them for the next."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple):
        for item in value:
            freeze(item)
    elif is_dataclass(value):
        extra = value.extra if isinstance(value, Data) else None
        for item in (*vars(value).values(), *(extra or {}).values()):
            freeze(item)
    return value


@dataclass(frozen=True)
class Fit:
    """Weighted least squares. In a batch, each array has a leading replicate axis.

    Attributes:
        tau2: The between-study variance behind the weights.
        beta: The coefficients, (p,).
        cov: The inverse of X'WX, (p, p).
        q: The weighted residual sum of squares.
        weights: 1 / (v + tau2), (k,).
        residuals: y - X beta, (k,).
        leverage: The diagonal of the hat matrix, (k,).
    """

    tau2: Array
    beta: Array
    cov: Array
    q: Array
    weights: Array
    residuals: Array
    leverage: Array

    @property
    def se(self) -> Array:
        """The square roots of the diagonal of `cov`, (p,)."""
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))


def take_fit(fit: Fit, rows: int | slice | Array) -> Fit:
    """One replicate of a batched fit, or a run of them."""
    return Fit(*(array[rows] for array in vars(fit).values()))


def completed(data: Data) -> Data:
    """Arrays of floats, with an intercept if there is no `x`. What a batch's replicates or the
    trials have in common may be given once."""
    if not isinstance(data, Data):
        raise InputError(f"data must be simstudy.Data(y, v), not {type(data).__name__}")
    if _is_complete(data):
        return data
    shape = as_floats("y", data.y).shape
    if len(shape) not in (1, 2):
        raise InputError(f"y must have the shape (k,), or (replicates, k), not {shape}")
    if data.x is None:
        if not data.intercept:
            raise InputError("data with intercept=False need an x")
        data = replace(data, x=np.ones((shape[-1], 1)))

    def convert(name: str, given: Any) -> Array:
        array = as_array(name, given)
        if name == "x" and (array.ndim < 2 or array.shape[-2] != shape[-1]):
            raise InputError(
                f"x must have a row for each of {shape[-1]} trials: (k, p), not {array.shape}"
            )
        wanted = shape + {"x": array.shape[-1:], "vcov": shape[-1:]}.get(name, ())
        if name == "vcov" and array.shape[-2:] != wanted[-2:]:
            raise InputError(f"vcov has the shape {array.shape}, but y has {shape}")
        try:
            return np.array(np.broadcast_to(array, wanted), order="C")
        except ValueError:
            raise InputError(f"{name} has the shape {array.shape}, but y has {shape}") from None

    return map_arrays(data, convert)


def _is_complete(data: Data) -> bool:
    return data.x is not None and all(
        type(array) is np.ndarray
        and (array.dtype == float or _keeps_its_type(name))
        and (array.shape[:-1] if name in ("x", "vcov") else array.shape) == np.shape(data.y)
        for name, array in arrays_of(data)
    )
