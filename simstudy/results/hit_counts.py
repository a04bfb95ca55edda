"""The counts behind verdicts. A hit is an interval that covers, or a true hypothesis kept."""

from __future__ import annotations

import numpy as np
import pandas as pd

from simstudy.results.design import Design
from simstudy.results.stored import StoredResults

CLAIM = ["method", "estimand", "level"]
COUNTS = ["hits", "n", "failed"]
_TEXT = ["scenario", "method", "estimand", "measure"]


def own_counts(stored: StoredResults, design: Design) -> pd.DataFrame:
    """From the study's own replicates: `CLAIM`, measure, row, look (0) and `COUNTS`.

    An interval is judged by its coverage, and a test without one by its size. So is a one-sided
    test, of which a two-sided interval says little, if its hypothesis is true anywhere. A
    configuration in which a method is due but has no figure gets a row with n = 0.
    """
    only = [("measure", "in", ["coverage", "width", "rejection"])]
    table = stored.read("performance", filters=only, read_dictionary=_TEXT)
    table["row"] = design.rows_of(table)
    is_set = (table["measure"] == "width").groupby(
        [table["method"], table["estimand"]], observed=True
    )
    one_sided = [
        estimand
        for estimand in table["estimand"].unique()
        if design.is_one_sided(estimand) and len(design.null_rows(estimand))
    ]
    is_tested = table["estimand"].isin(one_sided)
    tests = table[(table["measure"] == "rejection") & (is_tested | ~is_set.transform("any"))]
    intervals = table[(table["measure"] == "coverage") & ~is_tested]
    table = _judged(pd.concat([intervals, tests]), design)
    table = table.astype(dict.fromkeys(_TEXT, str))
    table = _with_hits(table.assign(count=np.round(table["value"].fillna(0) * table["n"]), look=0))
    absent = table[[*CLAIM, "measure"]].drop_duplicates().merge(_absent(stored, design))
    absent = _judged(absent, design).assign(look=0, hits=0, n=0, failed=0)
    return pd.concat([table, absent], ignore_index=True) if len(absent) else table


def with_settled(own: pd.DataFrame, settled: pd.DataFrame, design: Design) -> pd.DataFrame:
    """With a row for each later look, which counts all the replicates up to it.

    `settled` is as settle.parquet.
    """
    if settled.empty:
        return own
    keys = [*CLAIM, "measure", "row"]
    later = _with_hits(settled.assign(row=design.rows_of(settled)))
    later = later.merge(own[[*keys, *COUNTS]], on=keys, suffixes=("", "_own"))
    for name in COUNTS:
        later[name] += later.pop(f"{name}_own")
    return pd.concat([own, later], ignore_index=True)


def hit_counts(stored: StoredResults, design: Design) -> pd.DataFrame:
    own = own_counts(stored, design)
    return with_settled(own, stored.read("settle"), design) if stored.has("settle") else own


def _judged(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Without the configurations in which a test's hypothesis is false."""
    is_test = table["measure"] == "rejection"
    tests = table[is_test].groupby("estimand", observed=True)
    null = (rows[rows["row"].isin(design.null_rows(e))] for e, rows in tests)
    return pd.concat([table[~is_test], *null])


def _with_hits(table: pd.DataFrame) -> pd.DataFrame:
    hits = table["count"].where(table["measure"] == "coverage", table["n"] - table["count"])
    return table.assign(hits=hits.astype(int))[[*CLAIM, "measure", "row", "look", *COUNTS]]


def _absent(stored: StoredResults, design: Design) -> pd.DataFrame:
    """The methods and rows with no figure at all, because they failed there or are unfinished."""
    keys = ["scenario", "config", "method"]
    due = stored.read("failures", columns=[*keys, "kind"]).query("kind == 'error'")[keys]
    if not stored.manifest["complete"]:
        places = design.table[keys[:2]]
        due = pd.concat(
            [due]
            + [
                places[~places["scenario"].isin(method["skipped"])].assign(method=method["name"])
                for method in stored.manifest["study"]["methods"]
            ]
        )
    if len(due):
        present = pd.DataFrame(stored.distinct("performance", keys), columns=keys)
        due = pd.concat([due.drop_duplicates(), present, present]).drop_duplicates(keep=False)
    return pd.DataFrame({"method": due["method"].astype(str), "row": design.rows_of(due)})
