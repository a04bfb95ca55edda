"""SHA-256 (FIPS 180-4) that carries on from a saved state, which hashlib cannot.

The release hashed a variant's options after the method's bytecode. The state spares us the latter.
"""

from __future__ import annotations

import struct

_WORD = 2**32 - 1
_PRIMES = [n for n in range(2, 312) if all(n % d for d in range(2, n))]
_ROUND_CONSTANTS = [int(p ** (1 / 3) % 1 * 2**32) for p in _PRIMES]
_START = struct.pack(">8I", *(int(p**0.5 % 1 * 2**32) for p in _PRIMES[:8])).hex()


class Sha256:
    def __init__(self, words: str = _START, length: int = 0, pending: str = "") -> None:
        self._words = struct.unpack(">8I", bytes.fromhex(words))
        self._length, self._pending = length, bytes.fromhex(pending)

    def state(self) -> tuple[str, int, str]:
        return struct.pack(">8I", *self._words).hex(), self._length, self._pending.hex()

    def update(self, data: bytes) -> None:
        self._length += len(data)
        self._pending += data
        while len(self._pending) >= 64:
            self._words = _compress(self._words, self._pending[:64])
            self._pending = self._pending[64:]

    def hexdigest(self) -> str:
        padded = Sha256(*self.state())
        zeros = bytes((55 - self._length) % 64)
        padded.update(b"\x80" + zeros + struct.pack(">Q", 8 * self._length))
        return padded.state()[0]


def _rotated(word: int, *counts: int) -> int:
    mixed = 0
    for count in counts:
        mixed ^= word >> count | word << 32 - count
    return mixed & _WORD


def _compress(words: tuple[int, ...], block: bytes) -> tuple[int, ...]:
    w = list(struct.unpack(">16I", block))
    while len(w) < 64:
        low, high = _rotated(w[-15], 7, 18) ^ w[-15] >> 3, _rotated(w[-2], 17, 19) ^ w[-2] >> 10
        w.append(w[-16] + low + w[-7] + high & _WORD)
    a, b, c, d, e, f, g, h = words
    for constant, word in zip(_ROUND_CONSTANTS, w, strict=True):
        t1 = h + _rotated(e, 6, 11, 25) + (e & f ^ ~e & g) + constant + word
        t2 = _rotated(a, 2, 13, 22) + (a & b ^ a & c ^ b & c)
        a, b, c, d, e, f, g, h = t1 + t2 & _WORD, a, b, c, d + t1 & _WORD, e, f, g
    return tuple(
        old + new & _WORD for old, new in zip(words, (a, b, c, d, e, f, g, h), strict=True)
    )
