"""Compares a long run of signed bytes with one, in vectors."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

WORD = 64  # bytes, each of which gives one bit
BLOCK = 16 * WORD

_BYTES = ir.VectorType(ir.IntType(8), WORD)


def _compared(context: Any, builder: Any, given: Any, arguments: Any, how: str, word: int) -> Any:
    array, start, byte = arguments
    first = builder.gep(context.make_array(given[0])(context, builder, array).data, [start])
    address = builder.gep(builder.bitcast(first, _BYTES.as_pointer()), [cgutils.intp_t(word)])
    one = builder.insert_element(_BYTES(None), builder.trunc(byte, _BYTES.element), start.type(0))
    everywhere = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WORD)(None))
    return builder.icmp_signed(how, builder.load(address, align=1), everywhere)


@intrinsic
def count_below(typing: Any, array: Any, start: Any, byte: Any) -> Any:
    """How many of the `BLOCK` bytes from `start` on are less than the byte."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _BYTES(None)
        for word in range(BLOCK // WORD):
            below = _compared(context, builder, signature.args, arguments, "<", word)
            counts = builder.add(counts, builder.zext(below, _BYTES))
        wide = builder.zext(counts, ir.VectorType(ir.IntType(32), WORD))
        kind = ir.FunctionType(ir.IntType(32), [wide.type])
        add = cgutils.get_or_insert_function(builder.module, kind, "llvm.vector.reduce.add.v64i32")
        return builder.call(add, [wide])

    return types.uint32(array, types.intp, types.intp), emit


@intrinsic
def equal_bits(typing: Any, array: Any, start: Any, byte: Any) -> Any:
    """A bit for each of the `WORD` bytes from `start` on, set where it is the byte."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        equal = _compared(context, builder, signature.args, arguments, "==", 0)
        return builder.bitcast(equal, ir.IntType(WORD))

    return types.uint64(array, types.intp, types.intp), emit
