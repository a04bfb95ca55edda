"""The decorators that register methods, models and measures."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from simstudy.core.catalogue import RAGGED, Batched, Kind, Part, register
from simstudy.core.errors import ContractError, InputError, listing
from simstudy.core.estimands import traits_of
from simstudy.core.formula import Formula, read_formula
from simstudy.core.needs import checked_needs
from simstudy.core.parameters import STANDARD, Parameter

F = TypeVar("F", bound=Callable[..., Any])
Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None

_SUPPLIED: dict[Kind, tuple[str, ...]] = {
    "heterogeneity": ("rng", "draws"),
    "interval": ("fit", "tau2", "levels", "rng", "draws", "estimate_tau2"),
    "method": ("levels", "rng", "draws"),
    "model": ("rng", "k", "x", "replicates"),
    "measure": (),
}


def heterogeneity(
    name: str,
    *,
    batched: Batched = False,
    needs: str | Iterable[str] = (),
    version: int | str = 1,
    depends_on: Files = None,
    slow: bool = False,
    bayesian: bool = False,
    equivariant: bool = False,
    grouped: bool = False,
) -> Callable[[F], F]:
    """Register an estimator of `tau2`. It brings `name+wald`, `name+kh`, ... with it.

    The function takes `data`, and `rng` and `draws` if it names them, and returns a number that
    is at least zero. Any further argument needs a default, and is an option for `[[variant]]`.

    Args:
        name: The method's name in study files and results.
        batched: Whether the function takes many replicates at once, along a leading axis. With
            "ragged" it takes replicates of all shapes at once, as `Ragged` data.
        needs: What the data must offer, such as "size", "intercept-only" or "k>=3".
        version: Change it to have the stored work computed again.
        depends_on: Files or globs beside the plugin that another process reads for it. They count
            for its identity and travel with it, as do the files that it opens itself.
        slow: It runs only where it is named, or given as a plugin, and "*" passes over it.
        bayesian: It has a prior, so `fit` says when its answer depends on the units of the data.
        equivariant: Adding `x @ b` to `y` moves its coefficients' estimates and limits by `b`, and
            changes nothing else. Settling and `stress` then need fewer replicates.
        grouped: It allows for rows that belong together. A need of groups or `vcov` implies that.

    Examples:
        >>> @simstudy.heterogeneity("excess")
        ... def excess(data):
        ...     return max(0.0, data.y.var(ddof=1) - data.v.mean())
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> print(simstudy.apply("excess", data)["tau2"].value)
        0.5
    """
    traits = _checked_traits(slow=slow, bayesian=bayesian, equivariant=equivariant, grouped=grouped)
    return _decorator("heterogeneity", name, batched, needs, version, depends_on, **traits)


def interval(
    name: str,
    *,
    batched: Batched = False,
    needs: str | Iterable[str] = (),
    version: int | str = 1,
    depends_on: Files = None,
    null: Mapping[str, str] | None = None,
    slow: bool = False,
    bayesian: bool = False,
    equivariant: bool = False,
    grouped: bool = False,
) -> Callable[[F], F]:
    """Register a rule that follows every heterogeneity estimator, as `dl+name`, `reml+name`, ...

    The function takes `data`, and whichever it names of `fit` (the weighted fit at the estimate),
    `tau2`, `levels`, `rng` and `draws`. It returns a dict from estimands to `Estimate`s.
    A rule that resamples may also name `estimate_tau2`: the estimator that it follows, as a
    function from a batch of data to an array, with NaN where it fails.

    Examples:
        >>> @simstudy.interval("doubled", needs="intercept-only")
        ... def doubled(data, fit, levels):
        ...     return {"beta0": simstudy.Estimate.symmetric(fit.beta[0], 2 * fit.se[0], levels)}
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> print(simstudy.apply("dl+doubled", data)["beta0"].se.round(4))
        1.1547
    """
    bare = name.removeprefix("+") if isinstance(name, str) else name
    traits = _checked_traits(slow=slow, bayesian=bayesian, equivariant=equivariant, grouped=grouped)
    traits["null"] = _checked_null(null)
    return _decorator("interval", bare, batched, needs, version, depends_on, **traits)


def method(
    name: str,
    *,
    batched: Batched = False,
    needs: str | Iterable[str] = (),
    version: int | str = 1,
    depends_on: Files = None,
    null: Mapping[str, str] | None = None,
    slow: bool = False,
    bayesian: bool = False,
    equivariant: bool = False,
    grouped: bool = False,
) -> Callable[[F], F]:
    """Register a whole method.

    The function takes `data`, and whichever it names of `levels`, `rng` and `draws`. It returns
    a dict from estimands ("tau2", "beta0", ...) to `Estimate`s.

    Args:
        null: For each test of a hypothesis of your own, a formula of the parameters that says
            where it is true, as in {"mild-heterogeneity": "tau2 <= 0.1"}. There the test is judged
            on its size, and elsewhere on its power.

    Examples:
        >>> @simstudy.method("median", needs="intercept-only")
        ... def median(data):
        ...     return {"beta0": simstudy.Estimate(value=np.median(data.y))}
        >>> data = simstudy.Data(y=[0.0, 1.0, 2.0], v=[0.5, 0.5, 0.5])
        >>> print(simstudy.apply("median", data)["beta0"].value)
        1.0
    """
    traits = _checked_traits(slow=slow, bayesian=bayesian, equivariant=equivariant, grouped=grouped)
    traits["null"] = _checked_null(null)
    return _decorator("method", name, batched, needs, version, depends_on, **traits)


def model(
    name: str,
    *,
    batched: bool = False,
    parameters: Mapping[str, Parameter] | None = None,
    version: int | str = 1,
    depends_on: Files = None,
    independent: bool = False,
    random_effects: bool = False,
    rows: str | None = None,
) -> Callable[[F], F]:
    """Register a data-generating model.

    The function takes whichever it names of `rng`, `k`, `x` (the design matrix) and, if batched,
    `replicates`. Every other argument is a parameter for study files. It returns `Data`, or
    `Data` and a dict of true values; `tau2` and `beta` are true values without being named.

    Args:
        name: The model's name in study files.
        batched: Whether it simulates many replicates at once. Numeric parameters and `x` then
            have a leading replicate axis.
        parameters: Descriptions of the parameters that are not plain numbers of any size.
        independent: Given the parameters, its trials are independent. A scenario can then ask for
            selection, which replaces each unseen trial by one from a further call.
        random_effects: Its true effects are `x @ beta` plus a normal effect of variance `tau2`.
            That gives it a true `theta_new`, unless it returns one.
        rows: The per-study parameter that counts each study's rows. `x` then has a row for each of
            those, and in a batch the replicates' rows stand end to end.

    Examples:
        >>> @simstudy.model("equal-trials")
        ... def equal_trials(rng, k, x, beta, tau2, variance=0.1):
        ...     y = rng.normal(x @ beta, np.sqrt(tau2 + variance))
        ...     return simstudy.Data(y, np.full(k, variance))
    """
    traits = _checked_traits(independent=independent, random_effects=random_effects)
    traits["rows"] = rows
    return _decorator("model", name, batched, (), version, depends_on, parameters, **traits)


def measure(
    name: str, *, per_level: bool = False, version: int | str = 1, depends_on: Files = None
) -> Callable[[F], F]:
    """Register a performance measure.

    The function takes the rows of `simstudy.estimates` for one configuration, method and estimand:
    one for each replicate on which the method answered. It returns a number for each row, and
    those are averaged; or one number in all. NaN or None means that it does not apply.

    Args:
        name: The measure's name in study files and results.
        per_level: Whether it measures intervals or tests, and so is called for each level.

    Examples:
        >>> @simstudy.measure("abs_error")
        ... def abs_error(estimates):
        ...     return (estimates.value - estimates.truth).abs()
    """
    return _decorator("measure", name, False, (), version, depends_on, per_level=per_level)


def _checked_traits(**traits: object) -> dict[str, Any]:
    for name, value in traits.items():
        if not isinstance(value, bool):
            raise ContractError(f"{name} must be true or false, not {value!r}")
    return traits


def _checked_null(null: Mapping[str, str] | None) -> dict[str, Formula]:
    if not isinstance(null, Mapping | None):
        raise ContractError('null maps estimands to formulas, as in {"my-test": "tau2 <= 0.1"}')
    for estimand in map(str, null or ()):
        if traits_of(estimand).null is not None:
            raise ContractError(
                f'a test of "{estimand}" has its usual hypothesis. Give yours a name of its own.'
            )
    try:
        return {estimand: read_formula(text) for estimand, text in (null or {}).items()}
    except InputError as error:
        raise ContractError(f"null: {error}") from None


def check_name(name: object) -> str:
    """A name must not look like a glob or a composition."""
    if not isinstance(name, str):
        raise ContractError('the decorator needs a name, as in @simstudy.method("my-method")')
    if not 0 < len(name) <= 80 or name != name.strip() or not name.isprintable():
        raise ContractError(f"a name is 1 to 80 printable characters without padding, not {name!r}")
    if set(name) & set("+*?["):
        raise ContractError(f'the name "{name}" must not contain +, *, ? or [')
    return name


def checked_files(depends_on: Files) -> tuple[str, ...] | None:
    if depends_on is None:
        return None
    several = isinstance(depends_on, Iterable) and not isinstance(depends_on, str)
    files: list[Any] = list(depends_on) if several else [depends_on]  # type: ignore[arg-type]
    if not all(isinstance(file, str | os.PathLike) and os.fspath(file) for file in files):
        raise ContractError(f'depends_on takes files or globs such as ["*.R"], not {depends_on!r}')
    return tuple(sorted(map(os.fspath, files)))


def _decorator(
    kind: Kind,
    name: str,
    batched: Batched,
    needs: str | Iterable[str],
    version: int | str,
    depends_on: Files,
    described: Mapping[str, Parameter] | None = None,
    **further: Any,
) -> Callable[[F], F]:
    check_name(name)
    if isinstance(batched, str) and (batched != RAGGED or kind == "model"):
        others = "" if kind == "model" else f', or "{RAGGED}"'
        raise ContractError(f"batched must be true or false{others}, not {batched!r}")
    checked = checked_needs(needs)
    caller = sys._getframe(2)
    file, line = caller.f_code.co_filename, caller.f_lineno

    def decorate(function: F) -> F:
        supplied, options = _split_arguments(kind, function)
        parameters = _parameters(supplied, options, described or {}) if kind == "model" else {}
        if further.get("random_effects") and not {"x", "beta", "tau2"} <= {*supplied, *options}:
            raise ContractError("a model with random_effects needs the arguments x, beta and tau2")
        if (rows := further.get("rows")) is not None:
            counts = parameters.get(rows, Parameter())
            if not (counts.per_study and counts.integer and (counts.at_least or 0) >= 1):
                raise ContractError(
                    f'rows names "{rows}", which must be an argument that is described as '
                    "Parameter(per_study=True, integer=True, at_least=1)"
                )
        part = Part(
            kind,
            name,
            function,
            batched,
            file,
            line,
            supplied,
            options,
            name,
            checked,
            parameters,
            version,
            checked_files(depends_on),
            defaults=options,
            **further,
        )
        register(part)
        return function

    return decorate


def _arguments_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Each with its default. A function in another language lists its own, for they may have names
    that no signature allows, such as `max.iter`."""
    if (listed := getattr(function, "foreign_arguments", None)) is not None:
        return dict(listed)
    return {
        name: argument.default
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def _split_arguments(
    kind: Kind, function: Callable[..., Any]
) -> tuple[tuple[str, ...], dict[str, Any]]:
    arguments = _arguments_of(function)
    if kind != "model":
        first = next(iter(arguments), None)
        if first is None or first in _SUPPLIED[kind]:
            wanted = "estimates" if kind == "measure" else "data"
            raise ContractError(f"the function's first argument must be the {wanted}")
        del arguments[first]
    options = {name: value for name, value in arguments.items() if name not in _SUPPLIED[kind]}
    for name, default in options.items():
        if kind == "measure" and default is inspect.Parameter.empty:
            raise ContractError(f'a measure is given the estimates alone, and no "{name}"')
        if kind != "model" and default is inspect.Parameter.empty:
            raise ContractError(
                f'the argument "{name}" needs a default, to be an option. '
                f"simstudy supplies: data, {listing(_SUPPLIED[kind])}."
            )
    return tuple(name for name in arguments if name in _SUPPLIED[kind]), options


def _parameters(
    supplied: tuple[str, ...], options: Mapping[str, Any], described: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    names = ["k", *(["moderators"] if "x" in supplied else []), *options]
    for name in described:
        if name not in names:
            raise ContractError(f'"{name}" is described, but the model has no such argument')
    for name in options:
        if name in ("name", "model", "points", "table", "scenario", "config", "moderators"):
            raise ContractError(f'"{name}" has a meaning in study files. Rename the argument.')
    return {name: described.get(name) or STANDARD.get(name, Parameter()) for name in names}
