"""Turns errors into one message and an exit status."""

from __future__ import annotations

import functools
import io
import os
import sys
from collections.abc import Callable
from typing import Any

from simstudy.core.errors import SimstudyError
from simstudy.io.messages import on_command_line, say
from simstudy.io.processes import ONE_THREAD
from simstudy.io.system import IS_WINDOWS


def exiting(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(*arguments: Any, **keywords: Any) -> None:
        os.environ.update(ONE_THREAD)  # as on the workers, and before NumPy starts its threads
        if isinstance(sys.stdout, io.TextIOWrapper):
            # Windows would write a redirected table in its code page, and lose names.
            is_file = IS_WINDOWS and not sys.stdout.isatty()
            sys.stdout.reconfigure(encoding="utf-8" if is_file else None, errors="replace")
        try:
            with on_command_line():
                command(*arguments, **keywords)
            sys.stdout.flush()
        except SimstudyError as error:
            say(str(error))
            sys.exit(error.exit_status)
        except KeyboardInterrupt:
            say("Interrupted. Finished work is kept: run the command again to go on.")
            sys.exit(1)

    return guarded
