"""Formulas in study files and filters. They are parsed and interpreted here, and never executed."""

from __future__ import annotations

import ast
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 100


def _normal_distribution(x: Array) -> Any:
    from scipy import special  # slow to import

    return special.ndtr(x)


_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_ELEMENTWISE: dict[str, Callable[[Array], Any]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "pnorm": _normal_distribution,
}
_SUMMARIES: dict[str, Any] = {"mean": np.mean, "sum": np.sum, "min": np.min, "max": np.max}
FUNCTIONS = ("where", *_SUMMARIES, *_ELEMENTWISE)
_HINTS: dict[type, str] = {
    ast.BitXor: "Write ** for a power.",
    ast.BitAnd: 'Write "and".',
    ast.BitOr: 'Write "or".',
    ast.IfExp: "Write where(condition, a, b).",
}


@dataclass(frozen=True)
class Formula:
    """Arithmetic on named arrays. True is 1, false is 0, and what is undefined is NaN.

    Attributes:
        text: The formula in a standard spelling.
        names: The names that it uses.
        words: The texts that it compares with.
    """

    text: str
    names: tuple[str, ...]
    words: tuple[str, ...]

    def __str__(self) -> str:
        return self.text

    @property
    def summarises(self) -> bool:
        """Whether it takes a sum, or the like, over the trials."""
        calls = (node for node in ast.walk(_tree(self.text)) if isinstance(node, ast.Call))
        return any(getattr(c.func, "id", "") in _SUMMARIES and len(c.args) == 1 for c in calls)

    def evaluate(self, value_of: Callable[[str], Any], width: int) -> Array:
        """Values are numbers or text. `mean`, `sum`, `min` and `max` of one argument summarise
        the last axis, which stands for `width` values even where it holds one."""
        with np.errstate(all="ignore"):
            return _Interpreter(value_of, width).number(_tree(self.text))


@dataclass(frozen=True)
class Columns(Formula):
    """A formula for each column of a matrix. Its text is their list."""

    columns: tuple[Formula, ...]

    @classmethod
    def of(cls, columns: Sequence[Formula]) -> Columns:
        names = tuple(dict.fromkeys(name for column in columns for name in column.names))
        words = tuple(word for column in columns for word in column.words)
        return cls(f"[{', '.join(map(str, columns))}]", names, words, tuple(columns))


def read_formula(text: object) -> Formula:
    """Refuses all but numbers, text, names, arithmetic, comparisons and the listed functions."""
    if not isinstance(text, str):
        raise InputError(f'a formula is text in quotation marks, such as "2 * k", not {text!r}')
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}")
    tree = _tree(text)
    leaves = _leaves(tree, 0)
    names = [leaf.id.strip("`") for leaf in leaves if isinstance(leaf, ast.Name)]
    words = [c.value for c in leaves if isinstance(c, ast.Constant) and isinstance(c.value, str)]
    return Formula(ast.unparse(tree), tuple(dict.fromkeys(names)), tuple(words))


@functools.lru_cache(maxsize=256)
def _tree(text: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return _parsed(" \\\n".join(text.strip().splitlines()))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", "it is malformed").partition(". ")[0]
        hint = " Write == to compare." * ("=" in text and "==" not in text)
        raise InputError(f"the formula {text[:80]!r} cannot be read: {reason}.{hint}") from None


def _parsed(text: str) -> ast.expr:
    """A name may stand in backticks, as in R. It keeps them in the tree, and so in its spelling."""
    quoted: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        quoted[name := f"_quoted_{len(quoted)}"] = found[0]
        return f" {name} "

    tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`[^`]+`""", stand_in, text).strip(), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree.body


def _leaves(node: ast.expr, depth: int) -> list[ast.expr]:
    if depth > MAX_DEPTH:
        raise InputError(f"the formula is nested more than {MAX_DEPTH} deep")
    children = _children(node)
    return [leaf for child in children for leaf in _leaves(child, depth + 1)] or [node]


def _children(node: ast.expr) -> list[ast.expr]:
    """This is the list of what is allowed."""
    match node:
        case ast.Name() | ast.Constant(str()):
            return []
        case ast.Constant(int() | float() as number):
            if number > 1e300:
                raise InputError("a number in the formula is too large")
            return []
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return [left, right]
        case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not(), operand):
            return [operand]
        case ast.BoolOp(_, values):
            return values
        case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items)]):
            return [left, *items]
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            return [left, *others]
        case ast.Call(ast.Name(name), arguments, []):
            if name not in FUNCTIONS:
                raise InputError(f'unknown function "{name}". {suggest(name, FUNCTIONS)}')
            wanted = 3 if name == "where" else 1
            if len(arguments) != wanted and not (arguments and name in ("min", "max")):
                form = "condition, a, b" if name == "where" else "x"
                raise InputError(f"{name} is written {name}({form})")
            return arguments
    hint = _HINTS.get(type(getattr(node, "op", node)), "")
    try:
        shown = repr(ast.unparse(node)[:80])
    except (RecursionError, ValueError):
        shown = "that"
    raise InputError(f"a formula cannot hold {shown}. {hint}".strip())


class _Interpreter:
    def __init__(self, value_of: Callable[[str], Any], width: int) -> None:
        self._value_of, self._width = value_of, width

    def number(self, node: ast.expr) -> Array:
        value = self._value(node)
        if value.dtype == object:
            raise InputError(f"{ast.unparse(node)} is text, where a number is needed")
        return value

    def _value(self, node: ast.expr) -> Array:
        match node:
            case ast.Constant(value):
                return _as_array(value)
            case ast.Name(name):
                return _as_array(self._value_of(name.strip("`")))
            case ast.BinOp(left, op, right):
                return _as_array(_ARITHMETIC[type(op)](self.number(left), self.number(right)))
            case ast.UnaryOp(ast.Not(), operand):
                return _where(self.number(operand), 0.0, 1.0)
            case ast.UnaryOp(sign, operand):
                return _as_array(_ARITHMETIC[type(sign)](self.number(operand)))
            case ast.BoolOp(logic, values):
                return (_any if isinstance(logic, ast.Or) else _all)(list(map(self.number, values)))
            case ast.Compare(left, [test], [ast.List(items) | ast.Tuple(items)]):
                found = _any([self._compared(left, ast.Eq(), item) for item in items])
                return found if isinstance(test, ast.In) else _as_array(1 - found)
            case ast.Compare(left, ops, others):
                return _all(list(map(self._compared, [left, *others], ops, others)))
            case ast.Call(ast.Name(name), arguments):
                return _as_array(self._called(name, list(map(self.number, arguments))))
        raise AssertionError(node)

    def _compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Array:
        a, b = self._value(left), self._value(right)
        if a.dtype != b.dtype or (a.dtype == object and not isinstance(op, ast.Eq | ast.NotEq)):
            raise InputError(
                f"{ast.unparse(left)} cannot be compared with {ast.unparse(right)} in that way: "
                "text is compared only with text, by == or !="
            )
        return np.where((a != a) | (b != b), np.nan, _COMPARISONS[type(op)](a, b))

    def _called(self, name: str, arguments: list[Array]) -> Any:
        if name == "where":
            return _where(*arguments)
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](arguments[0])
        if len(arguments) > 1:
            return _SUMMARIES[name](np.broadcast_arrays(*arguments), axis=0)
        return _SUMMARIES[name](arguments[0] * np.ones(self._width), axis=-1, keepdims=True)


def _as_array(value: Any) -> Array:
    # Floats, so that a huge power overflows at once, where whole numbers would grow for hours.
    array = np.asarray(value)
    return array.astype(object if array.dtype.kind in "OU" else float, copy=False)


def _where(condition: Array, yes: Any, no: Any) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _any(conditions: list[Array]) -> Array:
    """True if one is true, whether or not the others are defined."""
    found = np.zeros(())
    for condition in conditions:
        truth = _where(condition, 1.0, 0.0)
        found = np.where((found == 1) | (truth == 1), 1.0, found + truth)
    return found


def _all(conditions: list[Array]) -> Array:
    return np.asarray(1 - _any([_where(condition, 0.0, 1.0) for condition in conditions]))
