"""The reference of the command, from its own help."""

import inspect
from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from simstudy.cli import app

OPENING = """\
# Commands

`simstudy COMMAND --help` prints the same. A `STUDY` is the path of a study file, or the name of a
study that is bundled or lies in the workspace's `designs/`. Data go to standard output, and
messages to standard error. The exit status is 0 when done, 1 when work is incomplete, and 2 for
bad input. The examples work, in this order, in a workspace that `simstudy init` has just made.
"""
# The tests run them.
EXAMPLES = {
    "init": "",
    "list": "methods --plugin designs/my_methods.py",
    "check": "designs/my_methods.py",
    "plan": "example --replicates 100",
    "run": "example --replicates 100",
    "status": "example",
    "stress": "example --method dl+kh --budget 20000",
    "table": "example --measure coverage --estimand beta0 --by k --versus reml+kh",
    "report": "example",
    "estimates": "example --config 0 --out estimates.csv",
    "plot": "example box --measure coverage --estimand beta0 --plain --width 3.3 --out box.pdf",
    "export": "example --out example.csv",
    "summarise": "estimates.csv --name again",
    "replay": "example --config 0 --replicate 41 --method my-range",
    "submit": "example --cluster cluster/slurm.toml --dry-run",
    "cancel": "example",
    "clean": "example --dry-run",
    "fit": "bcg.csv --measure rr --moderator ablat",
    "calibrate": "bcg.csv --measure rr --method reml+wald --replicates 500",
}


def option_rows(command: Any) -> Iterator[str]:
    context = command.context_class(command)
    for parameter in command.params:
        if parameter.param_type_name == "option":
            usage, meaning = (
                text.replace("|", r"\|") for text in parameter.get_help_record(context)
            )
            yield f"| `{usage}` | {' '.join(meaning.split())} |"


def sections() -> Iterator[str]:
    commands = get_command(app).commands
    if unexplained := commands.keys() - EXAMPLES.keys():
        raise SystemExit(f"{__file__} needs an example of: {', '.join(unexplained)}")
    for name, example in EXAMPLES.items():
        command = commands[name]
        arguments = [p.metavar for p in command.params if p.param_type_name == "argument"]
        yield f"## `{name}`\n\n`simstudy {' '.join([name, *arguments])}`\n"
        yield f"{inspect.cleandoc(command.help)}\n"
        yield f"```console\n$ {f'simstudy {name} {example}'.strip()}\n```\n"
        rows = list(option_rows(command))
        if name == "calibrate":
            yield "It takes the options of [`fit`](#fit), and these.\n"
            shared = set(option_rows(commands["fit"]))
            rows = [row for row in rows if row not in shared]
        if rows:
            yield "\n".join(["| Option | Meaning |", "|---|---|", *rows, ""])


def page() -> str:
    return "\n".join([OPENING, *sections()])
