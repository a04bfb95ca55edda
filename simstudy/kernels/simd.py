"""Vectors of 16 numbers for kernels, with the operators of a single number.

The compiler's own vectoriser gives up on masked iterations and leaves short loops scalar. With
this type every operation is an LLVM vector instruction, which is split into whatever registers
the processor has. A vector fills several registers, which hides the latency of each operation.
The width is the same on every processor, for the random streams depend on it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from simstudy.core.data import Array

WIDTH = 16


def aligned(*shape: int, dtype: type = np.float64) -> Array:
    """An uninitialised array that starts on a cache line, so that no load straddles two."""
    size = 8 * math.prod(shape)
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def padded(count: int) -> int:
    """The count rounded up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


class Lanes(types.Type):
    """numba's type for a vector of float64, uint64 or booleans."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Lanes({element})")


REALS, WORDS, MASK = Lanes(types.float64), Lanes(types.uint64), Lanes(types.boolean)
_VECTOR = {
    REALS: ir.VectorType(ir.DoubleType(), WIDTH),
    WORDS: ir.VectorType(ir.IntType(64), WIDTH),
    MASK: ir.VectorType(ir.IntType(1), WIDTH),
}


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _VECTOR[lanes])


def _widen(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """The value as a vector: a single number goes into every lane."""
    if isinstance(given, Lanes):
        return value
    undefined = ir.Constant(_VECTOR[lanes], ir.Undefined)
    number = context.cast(builder, value, given, lanes.element)
    first = builder.insert_element(undefined, number, ir.Constant(ir.IntType(32), 0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return builder.shuffle_vector(first, undefined, zeros)


def _common(*given: Any) -> Lanes | None:
    found = {kind for kind in given if isinstance(kind, Lanes)}
    numeric = all(isinstance(kind, Lanes | types.Number) for kind in given)
    return found.pop() if numeric and len(found) == 1 else None


def _define(op: Any, emitters: dict[Lanes, Callable[..., Any]], result: Any = None) -> None:
    """Give a binary operator, and its in-place form, a meaning for vectors."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        pairs = zip(arguments, signature.args, strict=True)
        return emitters[lanes](builder, *(_widen(context, builder, *p, lanes) for p in pairs))

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        lanes = _common(*arguments)
        if lanes not in emitters or len(arguments) != 2:
            return None
        return (result or lanes)(*map(types.unliteral, arguments))

    for form in filter(None, (op, getattr(operator, "i" + op.__name__.rstrip("_"), None))):
        infer_global(form)(type("Template", (AbstractTemplate,), {"generic": generic}))
        for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(form, *pair)(lower)


def _emit(instruction: str, *leading: Any, **keywords: Any) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(*leading, a, b, **keywords)


_FUSE = ("contract",)  # allows fused multiply-add, and no other change to the arithmetic
_define(operator.add, {REALS: _emit("fadd", flags=_FUSE), WORDS: _emit("add")})
_define(operator.sub, {REALS: _emit("fsub", flags=_FUSE), WORDS: _emit("sub")})
_define(operator.mul, {REALS: _emit("fmul", flags=_FUSE), WORDS: _emit("mul")})
_define(operator.truediv, {REALS: _emit("fdiv")})
_define(operator.and_, {WORDS: _emit("and_"), MASK: _emit("and_")})
_define(operator.or_, {WORDS: _emit("or_"), MASK: _emit("or_")})
_define(operator.xor, {WORDS: _emit("xor"), MASK: _emit("xor")})
_define(operator.lshift, {WORDS: _emit("shl")})
_define(operator.rshift, {WORDS: _emit("lshr")})
_define(operator.lt, {REALS: _emit("fcmp_ordered", "<")}, MASK)
_define(operator.gt, {REALS: _emit("fcmp_ordered", ">")}, MASK)


def _address(context: Any, builder: Any, arguments: Any, given: Any) -> Any:
    array, index = arguments[:2]
    indices, kinds = [index], [given[1]]
    if isinstance(given[1], types.BaseTuple):
        indices, kinds = cgutils.unpack_tuple(builder, index), list(given[1])
    indices = [context.cast(builder, i, t, types.intp) for i, t in zip(indices, kinds, strict=True)]
    indices += [context.get_constant(types.intp, 0)] * (given[0].ndim - len(indices))
    view = context.make_array(given[0])(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, given[0], view, indices)
    return builder.bitcast(pointer, _VECTOR[Lanes(given[0].dtype)].as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 numbers of a C-ordered array from an index on. Indices left out are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, arguments, signature.args), align=8)

    return (Lanes(array.dtype)(array, index), emit) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector where `load` would read it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, arguments, signature.args)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    fits = array.layout == "C" and vector == Lanes(array.dtype)
    return (types.none(array, index, vector), emit) if fits else None


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A vector with the number in every lane."""
    return REALS(number), lambda c, b, s, a: _widen(c, b, a[0], s.args[0], REALS)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """As `numpy.where`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        yes, no = (_widen(context, builder, arguments[i], signature.args[i], REALS) for i in (1, 2))
        return builder.select(arguments[0], yes, no)

    return REALS(MASK, yes, no), emit


def _unary(given: Any, result: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def definition(typing: Any, vector: Any) -> Any:
        return (result(given), lambda c, b, s, a: emit(b, a[0])) if vector == given else None

    return intrinsic(definition)


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(vector.type, [vector.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [vector])

    return emit


def _any(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))


sqrt = _unary(REALS, REALS, _llvm("sqrt"))
absolute = _unary(REALS, REALS, _llvm("fabs"))
any_lane = _unary(MASK, types.boolean, _any)
negate = _unary(MASK, MASK, lambda builder, mask: builder.not_(mask))
as_words = _unary(REALS, WORDS, lambda builder, vector: builder.bitcast(vector, _VECTOR[WORDS]))
as_reals = _unary(WORDS, REALS, lambda builder, vector: builder.bitcast(vector, _VECTOR[REALS]))
