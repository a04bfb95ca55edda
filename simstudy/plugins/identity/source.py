"""Python code by its source: without comments, docstrings and layout, and alike in every Python."""

from __future__ import annotations
import __future__

import ast
import dis
import functools
import linecache
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any, NamedTuple

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef
_INHERITED = ("sys.path", "site.addsitedir", "os.environ", "os.putenv", "os.chdir")


_SETTER = re.compile(r"(.*\.)?(set(err\w*|context|recursionlimit|locale|_\w+)|config\.update)")
_FOR_SHOW = re.compile(r"print|display|start_method")
# What these are told changes no number, or is inherited.
_UNSET = {"simstudy", "logging", "matplotlib", "seaborn", "plotly", "os"}


class Setting(NamedTuple):
    """Statements that set a library's state, and the user's values that they need."""

    source: str
    values: dict[str, Any]


class References(NamedTuple):
    loaded: list[str]  # globals
    stored: list[str]
    imported: list[str]
    mentioned: set[str]  # all of those, and attributes


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=1024)
def references(code: CodeType) -> References:
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    return References(
        sorted({s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}),
        sorted({s.argval for s in steps if s.opname == "STORE_GLOBAL"}),
        sorted({s.argval for s in steps if s.opname == "IMPORT_NAME"}),
        {name for inner in _nested(code) for name in inner.co_names},
    )


def source_text(filename: str) -> str:
    """Of a file or a notebook's cell. Empty if there is none."""
    linecache.checkcache(filename)
    return "".join(linecache.getlines(filename))


@functools.lru_cache(maxsize=64)
def parsed(source: str | bytes) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError):
        return None


def imported_packages(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def changes_to_the_process(filename: str) -> Iterator[ast.stmt]:
    """A file's top-level statements that change what its workers inherit, such as `sys.path`."""
    tree = parsed(source_text(filename))
    for statement in tree.body if tree else ():
        if not isinstance(statement, _DOCUMENTED):
            nodes = ast.walk(statement)
            effects = (n for n in nodes if isinstance(n, ast.Expr | ast.Assign | ast.AugAssign))
            if any(ast.unparse(effect).startswith(_INHERITED) for effect in effects):
                yield statement


def library_settings(
    filename: str, names: Mapping[str, Any], is_library: Callable[[Any], bool]
) -> Iterator[Setting]:
    """A file's top-level statements such as `mpmath.mp.dps = 50` or `np.seterr(all="raise")`,
    which no function carries with it. `names` are the file's globals."""
    tree = parsed(source_text(filename))
    earlier: dict[str, list[ast.stmt]] = {}  # the statements that give a name a library's object
    for statement in tree.body if tree else ():
        match statement:
            case ast.Import(aliases) | ast.ImportFrom(_, aliases):
                for alias in aliases:
                    name = alias.asname or alias.name.partition(".")[0]
                    package = (getattr(statement, "module", None) or alias.name).partition(".")[0]
                    if package not in _UNSET and is_library(sys.modules.get(package)):
                        earlier[name] = [statement]
                continue
            case ast.Assign([ast.Name(name)], value):  # as in context = decimal.getcontext()
                is_own = re.fullmatch(r"[\w.]+|([\w.]+\.)?get\w+\(\)", ast.unparse(value))
                steps = earlier.get(_root(value)) if is_own else None
                earlier.pop(name, None)
                earlier |= {name: [*steps, statement]} if steps else {}
                continue
            case ast.Assign([ast.Attribute() as changed]) if _root(changed) != "sys":
                pass
            case ast.AugAssign(ast.Attribute() as changed) if _root(changed) != "sys":
                pass
            case ast.Expr(ast.Call(changed)) if _SETTER.fullmatch(ast.unparse(changed)):
                pass
            case _:
                continue
        if _root(changed) in earlier and not _FOR_SHOW.search(ast.unparse(statement)):
            used = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
            steps = [step for name in sorted(used & earlier.keys()) for step in earlier[name]]
            values = {n: names[n] for n in sorted(used - earlier.keys()) if n in names}
            yield Setting("\n".join(map(ast.unparse, [*steps, statement])), values)


def _root(node: ast.expr) -> str:
    """The name with which `a.b().c` begins."""
    while isinstance(node, ast.Attribute | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else ""


def outline(node: Any) -> Any:
    """A syntax tree as plain values. Empty fields are left out, for each Python adds some."""
    if isinstance(node, list):
        return [outline(item) for item in node]
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return node
    fields = dict(ast.iter_fields(node))
    if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
        fields["body"] = node.body[1:]
    elif isinstance(node, ast.JoinedStr):
        fields["values"] = [part for part in node.values if getattr(part, "value", None) != ""]
    kept = [(name, outline(value)) for name, value in fields.items() if value not in (None, [])]
    return type(node).__name__, kept


def function_outline(code: CodeType) -> Any:
    """A function's arguments and body, or None if its source is gone or is not what it runs."""
    if (node := function_node(code)) is None:
        return None
    kinds = [node.args.posonlyargs, node.args.args, node.args.kwonlyargs]
    kinds += [[rest] if rest else [] for rest in (node.args.vararg, node.args.kwarg)]
    body = outline(node.body)
    if not isinstance(node, ast.Lambda) and ast.get_docstring(node) is not None:
        body = body[1:]
    return type(node).__name__, [[argument.arg for argument in kind] for kind in kinds], body


def function_node(code: CodeType) -> _Function | None:
    if (tree := parsed(source_text(code.co_filename))) is None:
        return None
    for statement in tree.body:
        if _first_line(statement) <= code.co_firstlineno <= (statement.end_lineno or 0):
            nodes = [n for n in ast.walk(statement) if isinstance(n, _Function) and _fits(n, code)]
            # A notebook compiles each statement by itself, which gives other bytecode.
            flags = code.co_flags & __future__.annotations.compiler_flag
            if nodes and any(code in _compiled(unit, flags) for unit in (tree, statement)):
                return nodes[-1]  # the innermost
    return None


def _first_line(node: ast.stmt | ast.expr) -> int:
    return min(inner.lineno for inner in (node, *getattr(node, "decorator_list", ())))


def _fits(node: _Function, code: CodeType) -> bool:
    name = getattr(node, "name", "<lambda>")
    if name != code.co_name or _first_line(node) != code.co_firstlineno:
        return False
    if not isinstance(node, ast.Lambda):
        return True
    # One line may hold several lambdas.
    body = node.body
    first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    spans: list[Any] = [p for p in code.co_positions() if None not in p and p[2:] != (0, 0)]
    if not spans:  # Python 3.12 gives no place to a lambda that is a constant
        alone = _compiled(ast.copy_location(ast.Expr(node), node), 0)[1:2]
        made = [(one.co_code, one.co_varnames, repr(one.co_consts)) for one in alone]
        return (code.co_code, code.co_varnames, repr(code.co_consts)) in made
    return all(first <= (p[0], p[2]) and (p[1], p[3]) <= last for p in spans)


@functools.lru_cache(maxsize=256)
def _compiled(unit: ast.Module | ast.stmt, flags: int) -> list[CodeType]:
    module = unit if isinstance(unit, ast.Module) else ast.Module([unit], [])
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(_nested(compile(module, "", "exec", flags, dont_inherit=True)))
    except SyntaxError:
        return []
