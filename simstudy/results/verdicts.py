"""Whether each interval holds its level everywhere, and each test its size.

A hit is an interval that covers, or a true hypothesis that is kept.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from simstudy.performance.betting import disagree
from simstudy.performance.bounds import GUARD_TAIL, POOLED_TAIL, Rule, lower_bound, upper_bound
from simstudy.results.stored import Design, StoredResults
from simstudy.results.tables import INTEGRATED

CLAIM = ["method", "estimand", "level"]
COUNTS = ["hits", "n", "failed"]
HOLDS, FALLS_SHORT, UNDECIDED = "holds", "falls short", "undecided"
# Why a verdict is undecided.
TOO_FEW, TOO_CLOSE = "too few replicates", "too close to the limit"
FAILURES, NO_FIGURE = "fails too often", "no figure in some configuration"

COLUMNS = [*CLAIM, "verdict", "worst", "scenario", "config", "worst_lower", "worst_upper"]
COLUMNS += ["measure", "limit", "configurations", "reason", "more_replicates"]
EXTRAS = ["row", "worst_mcse"]  # of the worst configuration

# The rows of `bounded` for one claim. As NumPy's records they are many times quicker to work on.
Cells: TypeAlias = pd.DataFrame | np.ndarray
_TEXT = ["scenario", "method", "estimand", "measure"]


def rule_of(study: dict[str, Any]) -> Rule:
    """From a manifest. One of format 1 has the default tolerance."""
    keys = ("replicates", "tolerance", "settle_replicates")
    return Rule(**{key: study[key] for key in keys if key in study})


def bounded(counts: pd.DataFrame, design: Design, rule: Rule, among: int = 1) -> pd.DataFrame:
    """A row for each claim and job, with its last look's counts and `share`, the best `lower` and
    `upper` bounds of all its looks, and its `floor`. Failures count in `lower` alone, which allows
    for the method being picked from `among` so many."""
    cell = [*CLAIM, "job"]
    table = counts.assign(job=design.jobs[counts["row"]]).drop_duplicates([*cell, "look"])
    table = table.sort_values("look", kind="stable", ignore_index=True)
    table["claim"] = table.groupby(CLAIM, sort=False).ngroup()
    hits, n, failed, look, claim = (table[c].to_numpy() for c in (*COUNTS, "look", "claim"))
    jobs, all_hits, all_n = (np.bincount(claim, (look == 0) * x) for x in (1, hits, n))
    # The bounds are slow, and most configurations have the same counts as some other.
    alike = table.assign(jobs=jobs[claim]).groupby([*COUNTS, "look", "jobs"]).ngroup().to_numpy()
    one = np.unique(alike, return_index=True)[1]
    hits, n, failed, look = hits[one], n[one], failed[one], look[one]
    table["lower"] = lower_bound(hits, n + failed, rule.lower_tail(look) / among)[alike]
    table["upper"] = upper_bound(hits, n, rule.upper_tail(look, jobs[claim[one]]))[alike]
    _use_chances(table, among)
    # The lowest coverage is at most their mean, whose tails are lighter than a binomial's
    # (Hoeffding 1956).
    table["pooled_upper"] = upper_bound(all_hits, all_n, POOLED_TAIL)[claim]
    looks = table.groupby(["claim", "job"])
    table["lower"], table["upper"] = looks["lower"].cummax(), looks["upper"].cummin()
    table = table.drop_duplicates(["claim", "job"], keep="last").sort_values(["claim", "row"])
    table["lower"] = np.fmin(table["lower"], table["share"])
    table["floor"] = table["level"].map({v: rule.floor(v) for v in table["level"].unique()})
    return table


def _use_chances(table: pd.DataFrame, among: int) -> None:
    """Puts the bounds from integrated chances in place of those from hits, where they serve at
    every look, and adds the `share` with its `variance`, and the replicates `scored` for them.

    Hits that disagree with their chances show a false claim of equivariance. It is then `doubted`
    in all its configurations.
    """
    n = table["n"].where(table["n"] > 0)
    table["share"] = share = table["hits"] / n
    table["variance"] = variance = share * (1 - share) / n
    table["doubted"], table["scored"] = False, 0.0
    if "of_mean" not in table or table["of_mean"].isna().all():
        return
    given = table.reindex(columns=[f"of_{name}" for name in INTEGRATED]).astype(float)
    given.columns, cell = INTEGRATED, [table["claim"], table["job"]]
    last = given.groupby(cell)[["excess", "spread"]].last().groupby("claim").sum()
    suspects = table["claim"][disagree(given["excess"], given["spread"], GUARD_TAIL / 1000)]
    table["doubted"] = table["claim"].isin(
        [*last.index[disagree(last["excess"], last["spread"], GUARD_TAIL)], *suspects]
    )
    is_own = table["look"] == 0
    serves = (given["mean"].notna() | is_own).groupby(cell).transform("all")
    serves &= ~is_own & ~table["doubted"]
    table["scored"] = given["scored"].where(serves, 0.0)
    table["lower"] = table["lower"].mask(serves, given["sure" if among > 1 else "lower"].clip(0, 1))
    table["upper"] = table["upper"].mask(serves, given["upper"].clip(0, 1))
    # The study's own hits and the later scores, each weighted by its precision.
    mean = given["mean"].clip(0, 1)
    own_share, own_n = (x.where(is_own).groupby(cell).transform("first") for x in (share, n))
    own_variance = (mean * (1 - mean) + 1 / own_n) / own_n
    weight = own_variance / (own_variance + given["variance"])
    serves &= table["failed"] == 0  # or the scores would count failures, and the share not
    table["share"] = share.mask(serves, weight * mean + (1 - weight) * own_share)
    table["variance"] = variance.mask(serves, weight * given["variance"])


def _lowest(cells: Cells, column: str) -> float:
    return float(np.fmin.reduce(np.asarray(cells[column])))


def worst_bounds(cells: Cells) -> tuple[float, float]:
    upper = min(_lowest(cells, "upper"), _lowest(cells, "pooled_upper"))
    return _lowest(cells, "lower"), float(np.fmax(upper, _lowest(cells, "share")))


def verdict_on(cells: Cells) -> str:
    (lower, upper), floor = worst_bounds(cells), _lowest(cells, "floor")
    return HOLDS if lower >= floor else FALLS_SHORT if upper < floor else UNDECIDED


def fails_too_often(cells: Cells, rule: Rule) -> bool:
    """Whether some configuration is below the floor beyond doubt, once failures count as misses."""
    own = cells[cells["failed"] > 0]
    tail = rule.upper_tail(np.asarray(own["look"]), len(cells))
    return bool((upper_bound(own["hits"], own["n"] + own["failed"], tail) < own["floor"]).any())


def verdict_table(counts: pd.DataFrame, design: Design, rule: Rule) -> pd.DataFrame:
    """`COLUMNS` and `EXTRAS`. For a test, the figures are sizes."""
    rows = []
    if len(counts):
        cells, names = bounded(counts, design, rule), [*CLAIM, "measure"]
        records = np.asarray(cells.select_dtypes("number").to_records(index=False))
        firsts = np.flatnonzero(np.diff(records["claim"], prepend=-1))
        claims = cells[names].iloc[firsts].to_dict("records")
        for claim, own in zip(claims, np.split(records, firsts[1:]), strict=True):
            rows.append(claim | _figures(own, rule, is_test=claim["measure"] != "coverage"))
    table = pd.DataFrame(rows, columns=[*COLUMNS, *EXTRAS])
    places = design.table[["scenario", "config"]].reindex(table["row"]).set_axis(table.index)
    table["scenario"], table["config"] = places["scenario"], places["config"].astype("Int64")
    return table


def _figures(cells: np.ndarray, rule: Rule, *, is_test: bool) -> dict[str, Any]:
    verdict, limit = verdict_on(cells), cells["floor"][0]
    worst, (lower, upper) = _lowest(cells, "share"), worst_bounds(cells)
    row: dict[str, Any] = {"row": -1, "worst_mcse": np.nan}
    if not np.isnan(worst):
        at = cells[np.nanargmin(cells["share"])]
        row = {"row": at["row"], "worst_mcse": np.sqrt(at["variance"])}
    if is_test:
        worst, lower, upper, limit = 1 - worst, 1 - upper, 1 - lower, round(1 - limit, 12)
    reason, more = _what_would_settle(cells, rule) if verdict == UNDECIDED else ("", 0.0)
    row |= {"verdict": verdict, "worst": worst, "worst_lower": lower, "worst_upper": upper}
    return row | {
        "limit": limit,
        "configurations": len(cells),
        "reason": reason,
        "more_replicates": more,
    }


def _what_would_settle(cells: np.ndarray, rule: Rule) -> tuple[str, float]:
    """Why a verdict is open, and a guess at the further replicates, in all, that would close it."""
    if (cells["n"] + cells["failed"] == 0).any():
        return NO_FIGURE, np.nan
    if (cells["n"] == 0).any() or fails_too_often(cells, rule):
        return FAILURES, np.nan
    floor, tried = cells["floor"][0], cells["n"] + cells["failed"]
    share = _shrunk(cells["hits"], tried)
    later = np.array(1)
    # Integrated chances have a smaller variance than hits, and then need no shrinking.
    plain = cells["share"] * (1 - cells["share"]) / tried
    gain = np.where(plain > 0, cells["variance"] / np.maximum(plain, 1e-300), 1.0)
    share = np.where(gain < 0.5, cells["share"], share)
    # Enough that the bound closes about four times in five.
    spread = gain * share * (1 - share) / np.maximum((share - floor) ** 2, 1e-12)
    if share.min() < floor:
        z, chosen = -special.ndtri(rule.upper_tail(later, len(cells))), np.argsort(share)[:1]
    else:
        z, chosen = -special.ndtri(rule.lower_tail(later)), np.flatnonzero(cells["lower"] < floor)
    needed = np.maximum((z + 0.84) ** 2 * spread, 2 * tried)[chosen]
    reason = TOO_CLOSE if needed.max() > rule.settle_replicates else TOO_FEW
    return reason, float(f"{(needed - tried[chosen]).sum():.2g}")


def _shrunk(hits: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The shares, drawn towards their mean as far as chance explains their spread."""
    share, mean = hits / n, (hits.sum() + 0.5) / (n.sum() + 1)
    noise = mean * (1 - mean) / n
    between = max(0.0, float(np.mean((share - mean) ** 2 - noise)))
    return np.asarray(mean + between / (between + noise) * (share - mean))


def own_counts(stored: StoredResults, design: Design) -> pd.DataFrame:
    """From the study's own replicates: `CLAIM`, measure, row, look (0) and `COUNTS`.

    An interval is judged by its coverage, and a test without one by its size. So is a one-sided
    test, of which a two-sided interval says little, if its hypothesis is just true anywhere. A
    configuration in which a method is due but has no figure gets a row with n = 0.
    """
    only = pc.field("measure").isin(["coverage", "width", "rejection"])
    pieces = [
        own.filter(only).drop_columns("mcse") for own in stored.row_groups("performance", _TEXT)
    ]
    table = pa.concat_tables(pieces or [stored.arrow("performance")]).to_pandas(use_threads=False)
    del pieces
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
    later = later.join(settled.filter(INTEGRATED).add_prefix("of_"))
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
