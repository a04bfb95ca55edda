"""Words a study's status."""

from __future__ import annotations

from collections import Counter
from typing import Any

from simstudy.io.messages import counted, duration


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
