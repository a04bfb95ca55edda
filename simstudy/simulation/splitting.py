"""Finds the replicates on which a batched function raises or warns."""

from __future__ import annotations

import math
from collections.abc import Callable


def isolate(n: int, is_troubled: Callable[[slice], bool]) -> None:
    """Try pieces of a troubled batch, until each row has been in a clean piece or was alone.

    A piece is as long as has an even chance to be clean, at the rate seen so far, and a troubled
    one is halved down to its first troubled row. So rare trouble costs few calls, and trouble
    everywhere little more than one call a row.
    """
    done, found = 0, 0
    suspects = n  # the rows from `done` up to here hold trouble
    while done < n:
        size = (suspects - done) / 2 if suspects > done else math.log(2) * done / max(1, found)
        stop = min(n, done + max(1, int(size)))
        troubled = is_troubled(slice(done, stop))
        if troubled and stop - done > 1:
            suspects = stop
        else:
            done, found, suspects = stop, found + troubled, stop if troubled else suspects
