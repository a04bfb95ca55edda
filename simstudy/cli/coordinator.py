"""The process of a submitted coordinator. Its one argument is its order, as JSON."""

from __future__ import annotations

import json
import sys

from simstudy.cli.exits import exiting
from simstudy.cli.run_text import conclude
from simstudy.runner.submission import Order, coordinate


@exiting
def main() -> None:
    order = Order(**json.loads(sys.argv[1]))
    if (summary := coordinate(order)) is not None:
        conclude(summary, order.report)
