"""Vectors of 16 numbers for kernels, with the operators of a single number.

The compiler's own vectoriser gives up on masked iterations and leaves short loops scalar. With
this type every operation is an LLVM vector instruction, which is split into whatever registers
the processor has. A vector fills several registers, which hides the latency of each operation.
The width is the same on every processor, for the random streams depend on it.

Wide vectors, of 32 numbers, are for long chains of arithmetic, in which each step waits for the
one before. They give the processor twice as much to do meanwhile, and change no result.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from simstudy.core.data import Array

WIDTH = 16
WIDE = 2 * WIDTH
WIDE_VECTOR = np.dtype([("lanes", np.float64, WIDE)])  # an array of these holds wide vectors
RUN = 256  # draws whose random numbers are made together
CHUNK_NUMBERS = 60_000  # held at once


def aligned(*shape: int, dtype: Any = np.float64) -> Array:
    """An uninitialised array that starts on a cache line, so that no load straddles two."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def padded(count: int, width: int = WIDTH) -> int:
    """The count rounded up to whole vectors."""
    return -(-count // width) * width


REALS, WORDS, MASK = types.float64, types.uint64, types.boolean
_ELEMENT = {REALS: ir.DoubleType(), WORDS: ir.IntType(64), MASK: ir.IntType(1)}


class Lanes(types.Type):
    """numba's type for a vector of float64, uint64 or booleans."""

    def __init__(self, element: Any, width: int = WIDTH) -> None:
        self.element, self.width = element, width
        super().__init__(name=f"Lanes({element}, {width})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(_ELEMENT[self.element], self.width)

    def unify(self, typing: Any, other: Any) -> Lanes | None:
        """A variable may start as a single number, and so serve vectors of either width."""
        return self if other == self.element else None


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, order)


@lower_cast(types.Float, Lanes)
def _widen(context: Any, builder: Any, given: Any, lanes: Lanes, value: Any) -> Any:
    """The value as a vector: a single number goes into every lane."""
    if isinstance(given, Lanes):
        return value
    undefined = ir.Constant(lanes.vector, ir.Undefined)
    number = context.cast(builder, value, given, lanes.element)
    first = builder.insert_element(undefined, number, ir.Constant(ir.IntType(32), 0))
    return _shuffle(builder, first, undefined, [0] * lanes.width)


def _common(*given: Any) -> Lanes | None:
    found = {kind for kind in given if isinstance(kind, Lanes)}
    numeric = all(isinstance(kind, Lanes | types.Number) for kind in given)
    return found.pop() if numeric and len(found) == 1 else None


def _define(op: Any, emitters: dict[Any, Callable[..., Any]], result: Any = None) -> None:
    """Give a binary operator, and its in-place form, a meaning for vectors."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        pairs = zip(signature.args, arguments, strict=True)
        operands = (_widen(context, builder, given, lanes, value) for given, value in pairs)
        return emitters[lanes.element](builder, *operands)

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        lanes = _common(*arguments)
        if lanes is None or lanes.element not in emitters or len(arguments) != 2:
            return None
        return Lanes(result or lanes.element, lanes.width)(*map(types.unliteral, arguments))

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


def _address(context: Any, builder: Any, arguments: Any, given: Any, lanes: Lanes) -> Any:
    array, index = arguments[:2]
    indices, kinds = [index], [given[1]]
    if isinstance(given[1], types.BaseTuple):
        indices, kinds = cgutils.unpack_tuple(builder, index), list(given[1])
    indices = [context.cast(builder, i, t, types.intp) for i, t in zip(indices, kinds, strict=True)]
    indices += [context.get_constant(types.intp, 0)] * (given[0].ndim - len(indices))
    view = context.make_array(given[0])(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, given[0], view, indices)
    return builder.bitcast(pointer, lanes.vector.as_pointer())


def _held_by(array: Any) -> Lanes:
    return Lanes(REALS, WIDE) if isinstance(array.dtype, types.Record) else Lanes(array.dtype)


def _loading(array: Any, index: Any, lanes: Lanes) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, arguments, signature.args, lanes), align=8)

    return (lanes(array, index), emit) if array.layout == "C" else None


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 numbers of a C-ordered array from an index on, or the wide vector that is there.
    Indices left out are zero."""
    return _loading(array, index, _held_by(array))


@intrinsic
def load_wide(typing: Any, array: Any, index: Any) -> Any:
    """The 32 numbers from an index on."""
    return _loading(array, index, Lanes(array.dtype, WIDE))


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector where it would be loaded from. A single number fills the vector."""
    lanes = vector if isinstance(vector, Lanes) else _held_by(array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, arguments, signature.args, lanes)
        builder.store(_widen(context, builder, vector, lanes, arguments[2]), address, align=8)
        return context.get_dummy_value()

    fits = array.layout == "C" and (lanes == _held_by(array) or lanes.element == array.dtype)
    return (types.none(array, index, vector), emit) if fits else None


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A vector with the number in every lane."""
    return Lanes(REALS)(number), lambda c, b, s, a: _widen(c, b, s.args[0], s.return_type, a[0])


@intrinsic
def join(typing: Any, first: Any, second: Any) -> Any:
    """Two vectors as a wide one."""
    wide = Lanes(first.element, 2 * first.width)
    return wide(first, first), lambda c, b, s, a: _shuffle(b, a[0], a[1], range(wide.width))


@intrinsic
def halves(typing: Any, wide: Any) -> Any:
    """The two vectors of a wide one."""
    width = wide.width // 2

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        both = [_shuffle(builder, vector, vector, range(at, at + width)) for at in (0, width)]
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(Lanes(wide.element, width), 2)(wide), emit


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """As `numpy.where`."""
    if not isinstance(mask, Lanes):
        return None
    lanes = Lanes(REALS, mask.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        yes, no = (_widen(context, builder, signature.args[i], lanes, arguments[i]) for i in (1, 2))
        return builder.select(arguments[0], yes, no)

    return lanes(mask, yes, no), emit


def _unary(given: Any, result: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def definition(typing: Any, vector: Any) -> Any:
        if not isinstance(vector, Lanes) or vector.element != given:
            return None
        return Lanes(result, vector.width)(vector), lambda c, b, s, a: emit(b, a[0])

    return intrinsic(definition)


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind, full = ir.FunctionType(vector.type, [vector.type]), f"{name}.v{vector.type.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [vector])

    return emit


def _bits_as(element: Any) -> Callable[[Any, Any], Any]:
    return lambda builder, vector: builder.bitcast(vector, Lanes(element, vector.type.count).vector)


sqrt = _unary(REALS, REALS, _llvm("llvm.sqrt"))
absolute = _unary(REALS, REALS, _llvm("llvm.fabs"))
negate = _unary(MASK, MASK, lambda builder, mask: builder.not_(mask))
as_words = _unary(REALS, WORDS, _bits_as(WORDS))
as_reals = _unary(WORDS, REALS, _bits_as(REALS))


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))

    return (types.boolean(mask), emit) if isinstance(mask, Lanes) else None


def chunks(
    replicates: int, statistics: int, draws: int, width: int = WIDTH
) -> Iterator[tuple[slice, Array]]:
    """Some replicates' rows, and room for them: (rows, statistics, draws in whole vectors).

    Each chunk has the memory of the one before.
    """
    step = min(replicates, max(1, CHUNK_NUMBERS // (statistics * padded(draws, width))))
    buffer = aligned(step, statistics, padded(draws, width))
    for first in range(0, replicates, step):
        yield slice(first, min(first + step, replicates)), buffer[: replicates - first]
