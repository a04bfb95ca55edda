"""The unit of stored work."""

from __future__ import annotations

import math
from typing import NamedTuple


class Record(NamedTuple):
    """The sums of one method over the first `replicates` of one block of one configuration."""

    configuration: int  # a key
    method: int  # a key
    block: int
    replicates: int
    name: str  # the method's, for people
    layout: str  # JSON: [[estimand, flags], ...]
    sums: bytes  # float64, as `sums` lays them out
    issues: str  # JSON: [[kind, message, location, count, first replicate], ...], or ""
    batches: bytes = b""  # as `batches.pack` gives them; none if the block is not cut
    seconds: float = math.nan  # that the method would have taken by itself
