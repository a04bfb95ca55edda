"""What `replay` prints."""

from __future__ import annotations

import faulthandler
import sys
import traceback

import numpy as np
import pandas as pd

from simstudy.core.data import arrays_of, take
from simstudy.core.errors import ForeignError, IncompleteError
from simstudy.core.parameters import Configuration
from simstudy.io.messages import say
from simstudy.runner.plan import Plan
from simstudy.runner.replicates import as_frame, one_fit
from simstudy.simulation.block import outcomes, summary_of
from simstudy.simulation.calling import Monitor


def show_replay(plan: Plan, configuration: Configuration, replicate: int, name: str) -> None:
    """The data come first, for the method may hang or crash."""
    method, sample, row = one_fit(plan, configuration, replicate, name)
    columns = dict(arrays_of(take(sample.data, row)))
    vcov = columns.pop("vcov", None)
    columns |= {f"x{j}": column for j, column in enumerate(columns.pop("x").T) if j}
    truth = (
        f"{n} = {t[row, 0]:.6g}" for n, t in sample.truth.items() if t.shape[1] == 1 and n != "beta"
    )
    print(f'"{method.name}" on {configuration.label}, replicate {replicate}')
    print(f"True values: {', '.join(truth) or 'none'}\n")
    print(pd.DataFrame(columns).to_string(index=False, float_format=lambda x: repr(float(x))))
    if vcov is not None:
        print("\nThe covariances between rows, which count from 1:")
        for i, j in zip(*np.nonzero(np.triu(vcov, 1)), strict=True):
            print(f"  {i + 1}, {j + 1}: {float(vcov[i, j])!r}")
    print(flush=True)
    faulthandler.enable(sys.__stderr__ or sys.stderr)
    try:
        (outcome,) = outcomes(plan.code, sample, [method], Monitor())
    except KeyboardInterrupt:
        traceback.print_exc()  # shows where it hangs
        raise
    summary_of(plan.code, method, outcome, sample, range(len(sample.unusable)))
    for warning in outcome.warnings.get(row, ()):
        say(f"{warning.location or method.name}: {warning.message}")
    if issue := outcome.errors.get(row):
        if isinstance(issue.exception, ForeignError):
            print(issue.exception.stack, file=sys.stderr)
        elif issue.exception is not None:
            traceback.print_exception(issue.exception)
        raise IncompleteError(f'"{method.name}" failed on this replicate: {issue.message}')
    frame = as_frame(method, outcome, sample, plan.study.levels, 0)
    frame = frame[frame["replicate"] == row].drop(columns=["replicate", "method"])
    print(frame.dropna(axis=1, how="all").to_string(index=False, na_rep=""))
