"""What `run` and `plan` print."""

from __future__ import annotations

import re
import shlex
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from simstudy.core.errors import IncompleteError, listing
from simstudy.core.limits import MAX_WORKERS, checked_count
from simstudy.io.messages import counted, duration, say
from simstudy.io.processes import available_cores
from simstudy.io.workspace import StudyPaths, study_files
from simstudy.plugins.identity.inputs import relative_name
from simstudy.report.advice.answers import main_answers
from simstudy.report.advice.overview import overview
from simstudy.report.advice.phrases import open_verdicts, tally
from simstudy.report.advice.wording import plain
from simstudy.report.averages import fallen_back
from simstudy.report.view import View
from simstudy.results.stored import StoredResults
from simstudy.runner.check import describe_problem, seconds_of_work, try_plugins
from simstudy.runner.plan import Plan
from simstudy.runner.run import Summary
from simstudy.runner.stored.blocks import StoredWork
from simstudy.runner.stored.changes import why_computed_again
from simstudy.runner.stored.measures import MeasuredWork
from simstudy.store.parts import Store

MOST_OPEN_VERDICTS = 12


def command_for(paths: StudyPaths, verb: str, *arguments: object) -> str:
    """A command line to paste."""
    by_name = (
        study_files(paths.workspace).get(paths.file.stem, Path()).resolve() == paths.file.resolve()
    )
    words = ["simstudy", verb, paths.file.stem if by_name else paths.file, *arguments]
    if paths.workspace.resolve() != Path.cwd():
        words += ["--workspace", paths.workspace]
    return shlex.join(map(str, words))


def conclude(summary: Summary, report: bool) -> None:
    """Print what a run did, write its report if that is wanted, and end with its answers."""
    plan, paths = summary.plan, summary.plan.study.paths
    size = f"{counted(len(plan.job_of), 'job')}, {counted(int(plan.runs.sum()), 'method')}"
    print(f"{paths.name}: {size}, {counted(plan.study.replicates, 'replicate')}.")
    if summary.computed or summary.problems:
        print(f"Computed {counted(summary.computed, 'job')} in {duration(summary.seconds)}.")
    elif summary.measured:
        print(f"Added {counted(summary.measured, 'measure')} in {duration(summary.seconds)}.")
    elif not summary.settled:
        print("Nothing to compute: all the work was stored.")
    view = View(StoredResults(paths.results), typeset=True)
    if summary.settled is not None:
        _show_settled(summary, view)
    for line in (*_failures(plan), *_fallbacks(view)):
        print(line)
    print(f"Results: {paths.results}", flush=True)
    if report:
        from simstudy.report.page.build import write_report

        print(f"Report: {write_report(view.stored)}", flush=True)
    elif summary.report_removed:
        again = command_for(paths, "report")
        say(f"The report was of the earlier results, and was removed. For a new one: {again}")
    elif not summary.problems:
        say(f"For tables and figures: {command_for(paths, 'report')}")
    if view.by_scenario:
        _show_overview(view, plan)
    else:
        show_answers(view)
    if summary.problems:
        raise IncompleteError("\n".join(summary.problems))


def show_answers(view: View) -> None:
    for at, answer in enumerate(main_answers(view)):
        cautions = plain(view, [] if at else answer.cautions, " ")
        lines = plain(view, answer.claims), cautions, plain(view, answer.own)
        print("", *filter(None, lines), sep="\n", flush=True)


def _show_overview(view: View, plan: Plan) -> None:
    study, blocks = plan.study, overview(view)
    for block in blocks:
        print(
            f"\n{block.heading}:",
            *(_paragraph(plain(view, line)) for line in block.lines),
            sep="\n",
        )
    files = [path for path in study.inputs if Path(path).name in study.extra_plugins]
    flags = [word for path in files for word in ("--plugin", relative_name(path))]
    if study.replicates != study.planned:
        flags += ["--replicates", str(study.replicates)]
    commands = []
    if any(block.is_open for block in blocks):
        settle = command_for(study.paths, "run", *flags, "--settle")
        commands.append(f"To decide what is open: {settle}")
    if names := [
        word for block in blocks for name in block.unstressed for word in ("--method", name)
    ]:
        # Each method is searched in every scenario, which at the full budget can take half an hour.
        stress = command_for(study.paths, "stress", *flags, *names, "--budget", "300000")
        commands.append(f"To search for worse cases: {stress}")
    if commands:
        print("", *commands, sep="\n")
    sys.stdout.flush()


def _show_settled(summary: Summary, view: View) -> None:
    if summary.settled:
        print(f"Settling took {counted(summary.settled, 'further fit')}.")
    lines = open_verdicts(view, verdicts := summary.focus.of(view.verdicts))
    print("\n  ".join([tally(verdicts), *lines[:MOST_OPEN_VERDICTS]]))
    if lines[MOST_OPEN_VERDICTS:]:
        print("  The others are in the report, and in results.verdicts.")


def _fallbacks(view: View) -> Iterator[str]:
    for method, (fallback, share) in fallen_back(view).items():
        if share:
            yield f"{method} fell back on {fallback} in {100 * share:.2g}% of its replicates."


def _failures(plan: Plan) -> list[str]:
    lines, first = failure_lines(plan)
    if first:
        keys = "scenario", "config", "replicate", "method"
        flags = [word for key in keys for word in (f"--{key}", first[key])]
        lines.append(f"To see one: {command_for(plan.study.paths, 'replay', *flags)}")
        if first["kind"] == "error" and first["location"]:
            lines.append("If the cause has gone, such as a full disk, run with --retry-failed.")
    return lines


def _paragraph(text: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
    )


def _show_skips(plan: Plan) -> None:
    """Methods that are skipped in the same scenarios, and for one reason, stand together."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name, reasons in plan.skipped.items():
        for reason in dict.fromkeys(reasons.values()):
            places = ", ".join(f'"{where}"' for where, why in reasons.items() if why == reason)
            alike.setdefault((places, reason), []).append(name)
    for (places, reason), names in alike.items():
        heading = _paragraph(f"Skipped in {places} ({reason}):").lstrip()
        print(f"{heading}\n{_paragraph(', '.join(names))}")


def show_plan(plan: Plan, workers: int | None) -> None:
    study = plan.study
    workers = checked_count(
        "workers", available_cores() if workers is None else workers, 1, 10 * MAX_WORKERS
    )
    for note in study.notes:
        say(note)
    print(
        f"{study.paths.name}: {counted(len(plan.job_of), 'configuration')}, "
        f"{counted(study.replicates, 'replicate')}, levels {listing(study.levels)}"
    )
    for scenario in study.scenarios:
        count = counted(len(scenario.configurations), "configuration")
        print(f'  scenario "{scenario.name}": {count} of the model {scenario.model.name}')
    names = [method.name for method, runs in zip(study.methods, plan.runs, strict=True) if runs]
    print(f"{counted(len(names), 'method')}:\n{_paragraph(', '.join(names))}")
    _show_skips(plan)
    work = StoredWork(plan, Store(study.paths.jobs))
    missing = work.missing()
    if not missing.any():
        print(f"Work left: {listing(MeasuredWork(work).unfinished())}.")
        return
    left = len(plan.job_of) - work.jobs_done()
    methods = counted(int(missing.any(axis=0).sum()), "method")
    print(f"Work left: {left:,} of {counted(len(plan.job_of), 'job')}, for {methods}.")
    for reason in why_computed_again(work):
        print(_paragraph(reason))
    sys.stdout.flush()
    if culprits := try_plugins(plan, missing):
        raise IncompleteError("\n".join(describe_problem(plan, *c) for c in culprits.items()))
    seconds = seconds_of_work(plan, missing)
    print(
        f"Measured cost: about {duration(seconds)} on one core, or {duration(seconds / workers)} "
        f"with {counted(workers, 'worker')}, and a few seconds to start."
    )


MOST_FAILURES = 8
MOST_METHODS = 10
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.]*(e[-+]?\d+)?")


def failure_lines(plan: Plan) -> tuple[list[str], dict[str, Any] | None]:
    """The lines, the user's own methods first, and the row of the first failure that they show.
    Messages that differ only in the numbers that they quote are one failure."""
    table = pq.ParquetFile(plan.study.paths.results / "failures.parquet").read()
    places = {method.name: place for place, method in enumerate(plan.code.methods)}
    keys, firsts = ["kind", "location", "message", "method"], ["scenario", "config", "replicate"]
    table = table.group_by(keys, use_threads=False).aggregate(
        [("count", "sum"), *((name, "first") for name in firsts)]
    )
    rows = [{n.partition("_")[0]: value for n, value in row.items()} for row in table.to_pylist()]

    def precedence(row: dict[str, Any]) -> tuple[Any, ...]:
        method = plan.code.methods[places[row["method"]]]
        return method.builtin, row["kind"], len(method.parts), -row["count"]

    found: dict[tuple[str, ...], tuple[dict[str, Any], Counter[str]]] = {}
    for row in sorted(rows, key=precedence):
        key = row["kind"], row["location"], _NUMBER.sub("#", row["message"])
        found.setdefault(key, (row, Counter()))[1][row["method"]] += row["count"]
    lines = []
    for row, counts in list(found.values())[:MOST_FAILURES]:
        count = counts.pop(row["method"])
        fits = int(plan.applies[plan.job_of, places[row["method"]]].sum()) * plan.study.replicates
        what = f"failed on {count:,} of {fits:,} replicates"
        what = what if row["kind"] == "error" else f"gave {counted(count, 'warning')}"
        source = f" ({row['location']})" if row["location"] else ""
        lines.append(f"{row['method']} {what}, such as: {row['message']}{source}")
        if others := [name + f" ({own:,})" * (own != count) for name, own in counts.items()]:
            lines.append(f"  So did {listing(others, most=MOST_METHODS)}.")
    if rest := list(found.values())[MOST_FAILURES:]:
        names = listing(
            dict.fromkeys(name for _, counts in rest for name in counts), most=MOST_METHODS
        )
        lines.append(f"failures.parquet has {len(rest):,} more, of {names}.")
    return lines, next((row for row, _ in found.values()), None)
