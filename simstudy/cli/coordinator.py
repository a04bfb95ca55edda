"""The process of a submitted coordinator. Its one argument is its submission, as JSON."""

from __future__ import annotations

import json
import sys

from simstudy.cli.exits import exiting
from simstudy.cli.run_text import conclude
from simstudy.runner.submission import Submission, coordinate


@exiting
def main() -> None:
    submission = Submission(**json.loads(sys.argv[1]))
    if (summary := coordinate(submission)) is not None:
        conclude(summary, submission.report)
