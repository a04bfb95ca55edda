"""Values to and from R's own binary format (R Internals, §1.8), in which doubles cross exactly.

A vector of length 1 stands for a scalar, a list with distinct names for a dict, and NA for NaN.
"""

from __future__ import annotations

import functools
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

_SYMBOL, _PAIR, _TEXT, _LOGICAL, _INTEGER, _DOUBLE, _STRING, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_RAW, _NULL, _REFERENCE = 24, 254, 255
_ATTRIBUTES, _TAG, _UTF8 = 1 << 9, 1 << 10, 8 << 12
_NA_INTEGER = -(2**31)

_ONE, _TWO, _NUMBER = struct.Struct("=i"), struct.Struct("=ii"), struct.Struct("=iid")
_HEADER = b"B\n" + struct.pack("=iii", 2, 0x040000, 0x020300)  # version 2, in native byte order


def dumps(value: Any) -> bytes:
    return _HEADER + _encode(value)


def _encode(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "Ub":
            return _sequence(value.tolist())
        if value.dtype == np.int32:
            return _TWO.pack(_INTEGER, value.size) + value.tobytes()
        numbers = value.astype(float, copy=False).tobytes("F")
        if value.ndim < 2:
            return _TWO.pack(_DOUBLE, value.size) + numbers
        return _TWO.pack(_DOUBLE | _ATTRIBUTES, value.size) + numbers + _dim(value.shape)
    if isinstance(value, dict):
        entries = b"".join(map(_encode, value.values()))
        return _TWO.pack(_LIST | _ATTRIBUTES, len(value)) + entries + _names(tuple(value))
    if isinstance(value, str):
        return _strings((value,))
    if isinstance(value, bool | np.bool_):
        return _TWO.pack(_LOGICAL, 1) + _ONE.pack(bool(value))
    if isinstance(value, int | float | np.number):
        return _NUMBER.pack(_DOUBLE, 1, value)
    if value is None:
        return _ONE.pack(_NULL)
    if isinstance(value, bytes):
        return _TWO.pack(_RAW, len(value)) + value
    if isinstance(value, list | tuple):
        return _sequence(value)
    return _encode(dict(value) if isinstance(value, Mapping) else str(value))


def _sequence(items: list[Any] | tuple[Any, ...]) -> bytes:
    """A vector where the items are of one kind, and else a list."""
    kinds = {type(item) for item in items}
    if kinds <= {int, float}:
        return _encode(np.array(items, dtype=float))
    if kinds == {str}:
        return _strings(tuple(items))
    if kinds == {bool}:
        return _TWO.pack(_LOGICAL, len(items)) + b"".join(map(_ONE.pack, items))
    return _TWO.pack(_LIST, len(items)) + b"".join(map(_encode, items))


def _text(text: str) -> bytes:
    raw = text.encode(errors="surrogateescape")
    return _TWO.pack(_TEXT | _UTF8, len(raw)) + raw


@functools.lru_cache(maxsize=256)
def _strings(texts: tuple[str, ...]) -> bytes:
    return _TWO.pack(_STRING, len(texts)) + b"".join(map(_text, texts))


def _attribute(name: str, value: bytes) -> bytes:
    return _TWO.pack(_PAIR | _TAG, _SYMBOL) + _text(name) + value + _ONE.pack(_NULL)


@functools.lru_cache(maxsize=256)
def _names(names: tuple[str, ...]) -> bytes:
    return _attribute("names", _strings(names))


@functools.lru_cache(maxsize=256)
def _dim(shape: tuple[int, ...]) -> bytes:
    return _attribute("dim", _encode(np.array(shape, dtype=np.int32)))


def loads(raw: bytes) -> Any:
    """Reads what `plain` in server.R leaves: lists with names, and vectors with dimensions."""
    return _decode(raw, len(_HEADER), [])[0]


def _decode(raw: bytes, at: int, symbols: list[str]) -> tuple[Any, int]:
    """The value that starts at a byte, and the byte after it."""
    (flags,) = _ONE.unpack_from(raw, at)
    kind = flags & 255
    if kind == _NULL:
        return None, at + 4
    if kind == _REFERENCE:
        return symbols[(flags >> 8) - 1], at + 4
    if kind == _SYMBOL:
        (name,), at = _decode_texts(raw, at + 4, 1)
        symbols.append(name)
        return name, at
    (length,) = _ONE.unpack_from(raw, at + 4)
    value: Any
    if kind == _DOUBLE and length == 1:
        value, at = _NUMBER.unpack_from(raw, at)[2], at + 16
    elif kind == _DOUBLE:
        value, at = np.frombuffer(raw, float, length, at + 8), at + 8 + 8 * length
    elif kind == _LIST:
        value, at = [None] * length, at + 8
        for i in range(length):
            value[i], at = _decode(raw, at, symbols)
    elif kind == _STRING:
        value, at = _decode_texts(raw, at + 8, length)
        value = value[0] if length == 1 else value
    elif kind == _RAW:
        value, at = raw[at + 8 : at + 8 + length], at + 8 + length
    else:
        whole, at = np.frombuffer(raw, np.int32, length, at + 8), at + 8 + 4 * length
        missing = whole == _NA_INTEGER
        truth_values = kind == _LOGICAL and not missing.any()
        value = whole.astype(bool) if truth_values else np.where(missing, np.nan, whole)
        value = value.item() if length == 1 else value
    if flags & _ATTRIBUTES:
        return _with_attribute(value, raw, at, symbols)
    return value, at


def _decode_texts(raw: bytes, at: int, count: int) -> tuple[list[str], int]:
    texts = []
    for _ in range(count):
        length = max(0, _ONE.unpack_from(raw, at + 4)[0])  # NA has the length -1
        at += 8 + length
        texts.append(raw[at - length : at].decode(errors="replace"))
    return texts, at


def _with_attribute(value: Any, raw: bytes, at: int, symbols: list[str]) -> tuple[Any, int]:
    name, at = _decode(raw, at + 4, symbols)
    given, at = _decode(raw, at, symbols)
    if name == "dim":
        return np.reshape(value, np.atleast_1d(given).astype(int), order="F"), at + 4
    names = [given] if isinstance(given, str) else given
    entries = dict(zip(names, value, strict=True))
    whole = len(entries) == len(names) and "" not in entries
    return entries if whole else value, at + 4
