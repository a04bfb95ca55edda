"""What `stress` prints: a file of TOML, in which the findings are comments."""

from __future__ import annotations

from simstudy.core.errors import IncompleteError
from simstudy.design.search_space import as_scenario
from simstudy.io.messages import say
from simstudy.io.toml_text import study_text
from simstudy.report.advice.stress import refutes
from simstudy.report.tables.layout import with_error
from simstudy.report.view import percent
from simstudy.results.stored import StoredResults
from simstudy.runner.stored.worst_cases import figure_of
from simstudy.runner.stress import Stressed


def conclude(stressed: Stressed, report: bool) -> None:
    folder = stressed.plan.study.paths.results
    print(_findings(stressed), end="", flush=True)
    say(f"Results: {folder}")
    if report:
        from simstudy.report.page.build import write_report

        say(f"Report: {write_report(StoredResults(folder))}")
    if stressed.problems:
        raise IncompleteError("\n".join(stressed.problems))


def _findings(stressed: Stressed) -> str:
    paragraphs, rule = [], stressed.plan.study.rule
    for number, (cell, method, entry) in enumerate(stressed.findings, 1):
        claim = f"{method} for {entry['estimand']} at {percent(entry['level'])}"
        value, mcse = figure_of(entry)
        if value is None or mcse is None:
            paragraphs.append(
                f'# {claim} applies nowhere that was tried in "{cell.scenario.name}".\n'
            )
            continue
        peers = [
            f
            for f in stressed.findings
            if (f.method, f.entry["estimand"]) == (method, entry["estimand"])
        ]
        floor, is_test = rule.floor(entry["level"]), entry["measure"] != "coverage"
        words = f"{'size' if is_test else 'coverage'} {with_error(value, mcse).text}"
        words += f" in {(tried := entry['n'] + entry['failed']):,} fresh replicates"
        words += f", with {entry['failed']:,} failures counted against it" * bool(entry["failed"])
        if refutes(entry["hits"], tried, floor, len(peers)):
            words += f". That is beyond the limit of {1 - floor if is_test else floor:.6g}"
        scenario = as_scenario(cell.scenario, cell.space, entry["point"], f"worst-{number}")
        heading = f'# {claim}, in "{cell.scenario.name}":\n# {words}.\n'
        paragraphs.append(heading + study_text({"scenario": [scenario]}).lstrip("\n"))
    return "\n".join(paragraphs)
