"""The commands that run a study and look after it."""

from __future__ import annotations

import json
import os
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option, confirm

from simstudy.cli import options as o
from simstudy.execution.launch import launched_early
from simstudy.io.messages import counted, duration, say
from simstudy.io.workspace import locate

_CLUSTER = Option(metavar="PROFILE", help="A cluster profile, or the name of one.")


def run(
    study: o.Study,
    workers: o.Workers = None,
    cluster: Annotated[str | None, _CLUSTER] = None,
    plugin: o.Plugins = None,
    replicates: o.Replicates = None,
    settle: o.Settle = False,
    level: o.SettleLevel = None,
    estimand: o.SettleEstimand = None,
    recompute: o.Recompute = None,
    retry_failed: o.RetryFailed = False,
    report: o.Report = False,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Compute what is missing of a study, and write its results."""
    paths = locate(study, workspace)
    with launched_early(cluster is None):
        from simstudy.cli.run_text import conclude
        from simstudy.runner.dispatch.backends import opener
        from simstudy.runner.run import run_study
        from simstudy.runner.stored.redo import Redo

        open_backend = opener(paths, workers, cluster)
        summary = run_study(
            paths,
            open_backend,
            plugins=plugin or (),
            replicates=replicates,
            settle=settle,
            level=level,
            estimand=estimand,
            redo=Redo(recompute or (), retry_failed),
        )
    conclude(summary, report)


def stress(
    study: o.Study,
    method: o.Methods = None,
    estimand: Annotated[str | None, Option(metavar="E", help="By default, all.")] = None,
    level: Annotated[
        float | None, Option(metavar="L", help="By default, the study's nearest to 0.95.")
    ] = None,
    scenario: Annotated[str | None, Option(metavar="S", help="By default, all.")] = None,
    budget: Annotated[
        int | None,
        Option(metavar="N", help="Replicates for one search [6,000,000; 300,000 if slow]."),
    ] = None,
    workers: o.Workers = None,
    cluster: Annotated[str | None, _CLUSTER] = None,
    plugin: o.Plugins = None,
    report: o.Report = False,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Search the ranges for where each method does worst, and print it as a scenario."""
    paths = locate(study, workspace)
    with launched_early(cluster is None):
        from simstudy.cli.stress_text import conclude
        from simstudy.runner.dispatch.backends import opener
        from simstudy.runner.stress import StressRequest, stress_study

        request = StressRequest(method or (), estimand, level, scenario, budget)
        stressed = stress_study(paths, opener(paths, workers, cluster), request, plugin or ())
    conclude(stressed, report)


def plan(
    study: o.Study,
    workers: o.Workers = None,
    plugin: o.Plugins = None,
    replicates: o.Replicates = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Show what a run would do, and measure what it would cost."""
    paths = locate(study, workspace)
    from simstudy.cli.run_text import show_plan
    from simstudy.design.study import load_study
    from simstudy.runner.plan import make_plan

    show_plan(make_plan(load_study(paths, plugin or (), replicates)), workers)


def submit(
    study: o.Study,
    cluster: Annotated[str, _CLUSTER],
    dry_run: Annotated[bool, Option("--dry-run", help="Only print the job scripts.")] = False,
    workers: Annotated[
        int | None, Option(metavar="N", help="Worker processes, in place of the profile's jobs.")
    ] = None,
    plugin: o.Plugins = None,
    replicates: o.Replicates = None,
    settle: o.Settle = False,
    level: o.SettleLevel = None,
    estimand: o.SettleEstimand = None,
    recompute: o.Recompute = None,
    retry_failed: o.RetryFailed = False,
    report: o.Report = False,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Hand a whole run to a batch queue, and return."""
    paths = locate(study, workspace)
    from simstudy.cli.run_text import command_for
    from simstudy.cluster.profile import find_profile
    from simstudy.runner import submission
    from simstudy.runner.stored.redo import Redo

    files = (paths.file, paths.workspace, find_profile(cluster, paths.workspace), *(plugin or ()))
    file, folder, profile, *plugins = (os.path.abspath(path.expanduser()) for path in files)
    order = submission.Submission(
        file, folder, profile, plugins, replicates, workers, report, settle, level, estimand
    )
    if dry_run:
        for name, text in submission.scripts(order).items():
            print(f"# ---- {name}\n{text}")
        return
    log = submission.submit(order, Redo(recompute or (), retry_failed))
    print(f"{paths.name} is in the queue. Its log will be {log}")
    print(f"Follow it with: {command_for(paths, 'status')}")


def status(study: o.Study, as_json: o.Json = False, workspace: o.Workspace = o.HERE) -> None:
    """Show a study's state and progress."""
    from simstudy.runner.status import status

    found = status(locate(study, workspace))
    print(json.dumps(found, indent=1) if as_json else describe_status(found))


def cancel(study: o.Study, workspace: o.Workspace = o.HERE) -> None:
    """Stop a study's run and end its batch jobs. Finished work is kept."""
    from simstudy.runner.status import cancel

    paths = locate(study, workspace)
    jobs, was_running = cancel(paths)
    if jobs or was_running:
        print(
            f"Stopped {paths.name}" + f" and ended {counted(jobs, 'batch job')}" * bool(jobs) + "."
        )
    else:
        print(f"{paths.name} is neither running nor queued.")


def clean(
    study: o.Study,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask, even on a terminal.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would go.")] = False,
    plugin: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Keep this plugin's work. By default, the last run's."),
    ] = None,
    workspace: o.Workspace = o.HERE,
) -> None:
    """Remove stored work that a study no longer uses."""
    paths = locate(study, workspace)
    from simstudy.runner.clean import clean

    def agreed(unused: list[str]) -> bool:
        if not unused:
            print(f"{paths.name} has nothing to remove.")
            return False
        print("\n  ".join([f"{paths.name} no longer uses:", *unused]), flush=True)
        if not dry_run and (yes or not sys.stdin.isatty() or confirm("Remove it?", err=True)):
            return True
        say("Nothing was removed.")
        return False

    if (freed := clean(paths, plugin or (), agreed)) is not None:
        print(f"Removed it, and freed {freed / 1e6:,.1f} MB.")


COMMANDS: dict[str, Callable[..., None]] = {
    "run": run,
    "stress": stress,
    "plan": plan,
    "submit": submit,
    "status": status,
    "cancel": cancel,
    "clean": clean,
}


def describe_status(found: dict[str, Any]) -> str:
    line = f"{found['study']}: {found['state']}"
    if found["jobs"] is not None:
        line += f", {found['done'] or 0:,} of {counted(found['jobs'], 'job')} done"
    if found["state"] == "running":
        line += f", {counted(found['workers'], 'worker')}"
        if found["seconds_left"] is not None:
            line += f", about {duration(found['seconds_left'])} left"
    options = [f"--plugin {file}" for file in found["plugins"]]
    options += [f"--replicates {found['replicates']}"] * (found["replicates"] is not None)
    jobs = Counter(
        (job["name"].split("-")[2], job["state"], "" if job["reason"] == "None" else job["reason"])
        for job in found["queue"]
    )
    queue = [
        f"{counted(count, f'{role} job')} {state}" + f" ({reason})" * bool(reason)
        for (role, state, reason), count in sorted(jobs.items())
    ]
    details = {
        "options": " ".join(options),
        "queue": ", ".join(queue),
        "logs": found["logs"],
        "results": found["results"],
        "error": found["error"],
    }
    return "\n".join([line, *(f"  {key}: {text}" for key, text in details.items() if text)])
