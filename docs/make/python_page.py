"""The reference of the Python interface, from its docstrings."""

import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import simstudy

OPENING = """\
# Python

These names are the whole public interface, with `simstudy.__version__`. The examples need
`import simstudy` and `import numpy as np`. Those that run a study write `jobs/` and `results/` into
the current folder.
"""
GROUPS = {
    "Studies": "run stress load estimates summarise Results",
    "Your own data": "fit calibrate fused_path",
    "Registering a plugin": "heterogeneity interval method model measure Parameter",
    "Inside a plugin": "Data Ragged Arms Estimate weighted_fit Fit apply pivots seeds shared",
    "Errors": "SimstudyError InputError IncompleteError",
}
_SECTION = re.compile(r"^(Args|Attributes|Raises|Returns|Examples):\n((?: {4}.*\n?|\n)+)", re.M)


def section(match: re.Match[str]) -> str:
    """A section of a docstring as Markdown."""
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title == "Examples":
        return f"```pycon\n{body}\n```\n\n"
    if title == "Returns":
        return f"**Returns:** {body}\n\n"
    heading = {"Args": "Argument | Meaning", "Attributes": "Attribute | Meaning"}
    items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?=\S)", body))
    rows = [f"| `{name}` | {meaning} |" for name, _, meaning in items]
    return "\n".join([f"| {heading.get(title, 'Raises | When')} |", "|---|---|", *rows]) + "\n\n"


def signature(name: str, function: Any) -> str:
    """Without the annotations, whose aliases would tell a reader little."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    call = textwrap.fill(f"{name}{inspect.Signature(parameters)}", 88, subsequent_indent="    ")
    return f"```python\n{call}\n```\n"


def entry(name: str, thing: Any, depth: int) -> Iterator[str]:
    yield f"{'#' * depth} `{name}`\n"
    is_class = inspect.isclass(thing)
    if callable(thing) and not (is_class and issubclass(thing, Exception)):
        yield signature(f"simstudy.{name}" if depth == 3 else name, thing)
    yield _SECTION.sub(section, inspect.getdoc(thing) or "").strip() + "\n"
    kinds = (property, functools.cached_property, classmethod)
    for member, value in vars(thing).items() if is_class else ():
        if not member.startswith("_") and (isinstance(value, kinds) or inspect.isfunction(value)):
            yield from entry(f"{name}.{member}", getattr(thing, member), depth + 1)


def page() -> str:
    if left := set(simstudy.__all__) - {"__version__", *" ".join(GROUPS.values()).split()}:
        raise SystemExit(f"{__file__} needs a group for: {', '.join(left)}")
    lines = [OPENING]
    for heading, names in GROUPS.items():
        lines.append(f"## {heading}\n")
        for name in names.split():
            lines += entry(name, getattr(simstudy, name), 3)
    return "\n".join(lines)
