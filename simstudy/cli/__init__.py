"""The command: parse arguments, call, print. Each command imports what it needs when it runs."""

from __future__ import annotations

import typer

from simstudy.cli import catalogue, datasets, results, studies
from simstudy.cli.exits import exiting
from simstudy.core.version import __version__
from simstudy.io.processes import collect_garbage_seldom

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"simstudy {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Simulation studies of methods for meta-analysis and meta-regression.

    Exit status: 0 done, 1 work incomplete, 2 bad input.
    """


for _module in (studies, results, catalogue, datasets):
    for _name, _command in _module.COMMANDS.items():
        app.command(_name)(exiting(_command))


def main() -> None:
    collect_garbage_seldom()
    app(prog_name="simstudy")
