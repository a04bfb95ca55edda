"""Draws a report's figures, on several cores if there are many."""

from __future__ import annotations

import pickle
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from simstudy.core.errors import InputError
from simstudy.io.processes import python_command, single_threaded_environment
from simstudy.io.resources import available_cores
from simstudy.report.contents import Picture
from simstudy.report.figures import draw
from simstudy.report.page import Rendered, rendered
from simstudy.report.view import View
from simstudy.results.stored import StoredResults

MOST_PROCESSES = 4
FEWEST_EACH = 4  # figures that repay a process's imports


class Drawn(NamedTuple):
    title: str
    image: Rendered


def _drawn(view: View, picture: Picture) -> Drawn | None:
    try:
        figure = draw(view, picture.kind, **picture.options)
    except InputError:  # there is nothing finite to draw, which the tables show
        return None
    return Drawn(figure.get_suptitle().replace(r"\$", "$"), rendered(figure))


def draw_all(view: View, pictures: Sequence[Picture]) -> list[Drawn | None]:
    # Not multiprocessing, which would run a user's script again or fork a notebook's threads.
    count = max(1, min(available_cores(), MOST_PROCESSES, len(pictures) // FEWEST_EACH))
    found: list[Drawn | None] = [None] * len(pictures)
    with ThreadPoolExecutor(count) as pool:
        others = {i: pool.submit(_elsewhere, view, pictures[i::count]) for i in range(1, count)}
        for i in range(count):
            done = others[i].result() if i else None
            found[i::count] = done or [_drawn(view, picture) for picture in pictures[i::count]]
    return found


def _elsewhere(view: View, pictures: Sequence[Picture]) -> list[Drawn | None] | None:
    """None if the other process failed. The caller then does the work, and sees any error."""
    done = subprocess.run(
        python_command(__name__),
        input=pickle.dumps((view.stored.folder, pictures)),
        capture_output=True,
        env=single_threaded_environment(),
    )
    return None if done.returncode else pickle.loads(done.stdout)


def main() -> None:
    folder, pictures = pickle.load(sys.stdin.buffer)
    view = View(StoredResults(folder))
    pickle.dump([_drawn(view, picture) for picture in pictures], sys.stdout.buffer)
