"""Configurations as rows of a table."""

from __future__ import annotations

from collections.abc import Iterable

import pyarrow as pa

from simstudy.core.configuration import Configuration
from simstudy.design.scenario import Scenario, full_values
from simstudy.design.study import Study
from simstudy.results import tables


def configurations_table(
    study: Study, places: Iterable[tuple[Scenario, Configuration]]
) -> pa.Table:
    rows = [
        {"scenario": c.scenario, "config": c.index, "model": c.model} | full_values(c, s.model)
        for s, c in places
    ]
    described = [item for s in study.scenarios for item in s.parameters.items()]
    lists = ["beta", *(name for name, parameter in described if parameter.per_study)]
    reals = {name for name, parameter in described if not parameter.integer}
    integers = ["config", *(name for name, _ in described if name not in reals)]
    return tables.configurations_table(rows, lists, integers)
