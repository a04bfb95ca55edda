"""Scores a table of estimates as a run would, and writes the results folder."""

from __future__ import annotations

import datetime
import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.core.catalogue import REGISTERED
from simstudy.core.data import Array, freeze
from simstudy.core.errors import InputError, listing
from simstudy.core.estimands import TWO_SIDED, UNKNOWN, mark_of
from simstudy.core.outcome import Estimate, Issue, Outcome
from simstudy.core.streams import BLOCK
from simstudy.core.version import RESULTS_FORMAT
from simstudy.datasets.summarise.reading import Estimates, read_estimates
from simstudy.io.files import write_json, writing
from simstudy.io.lock import holding
from simstudy.io.messages import argument, counted
from simstudy.io.processes import package_versions
from simstudy.io.workspace import checked_name
from simstudy.performance import batches
from simstudy.performance.added import figure_of
from simstudy.performance.summarise import summarise
from simstudy.plugins.contract import defects
from simstudy.results import batch_table, folder, tables

SCENARIO = "estimates"
ADDED = ("median_bias", "median_width", "coverage_unbiased")
_NUMBERS = ["truth", "value", "se", "lower", "upper", "p_value", "width", "covered"]
_MISSING = {"value": "estimate", "se": "standard error", "lower": "limit", "upper": "limit"}


class _Scoring:
    """The figures of each method in each configuration, which together are a cell."""

    def __init__(self, found: Estimates) -> None:
        self.design, place = _configurations(found.factors)
        self.rows = rows = found.rows.reindex(columns=found.rows.columns.union(_NUMBERS))
        self.is_paired = "replicate" in rows
        method, self.methods = pd.factorize(rows["method"])
        rows["cell"], rows["error"] = (
            place * len(self.methods) + method,
            found.rows.get("error", ""),
        )
        self.levels = np.array(sorted(rows["level"].dropna().unique()) or [0.95])
        rows["at"] = np.searchsorted(self.levels, rows["level"].fillna(0))
        if self.is_paired:
            _refuse_repeats(found, rows)
            codes = pd.Series(pd.factorize(rows["replicate"], sort=True)[0])
            rows["row"] = codes.groupby(place).rank("dense").to_numpy(int) - 1
        else:
            rows["row"] = rows.groupby(["cell", "estimand", "at"]).cumcount()
        self.sizes = (
            rows["row"]
            .groupby(place if self.is_paired else rows["cell"].to_numpy())
            .transform("max")
            + 1
        )
        self.replicates = int(self.sizes.max())
        self.places = list(
            zip(self.design["scenario"], self.design["config"].tolist(), strict=True)
        )
        # What a method gives on any replicate, it owes on all.
        answers = rows[rows["estimand"] != ""]
        self.has = (
            answers[_NUMBERS]
            .notna()
            .groupby([answers["method"], answers["estimand"]], sort=False)
            .any()
        )
        self.failures: list[list[Any]] = []
        self.added: list[list[Any]] = []
        self.marks: dict[str, list[str]] = defaultdict(lambda: [UNKNOWN] * len(self.design))
        self._blocks: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self._columns = {name: column.to_numpy() for name, column in rows.items()}
        owed: dict[str, dict[str, set[str]]] = defaultdict(dict)
        for (name, estimand), has in self.has.iterrows():
            if has.drop("truth").any():
                owed[name][estimand] = set(has.index[has])
        for cell, own in sorted(rows.groupby("cell").indices.items()):
            self._score(*divmod(int(cell), len(self.methods)), own, owed)

    def _score(self, place: int, method: int, own: Array, owed: Mapping[str, Any]) -> None:
        given = {name: column[own] for name, column in self._columns.items()}
        n, name = int(self.sizes.iloc[own[0]]), self.methods[method]
        causes = np.full(n, "has no row for this replicate", object)
        causes[given["row"]] = given["error"]
        estimates, truths, spread = {}, {}, {}
        for estimand, has in owed[name].items():
            spread[estimand] = parts = self._spread(given, estimand, n)
            estimates[estimand] = _estimate(parts, has, causes)
            if "truth" in has:
                causes[(causes == "") & ~np.isfinite(parts["truth"][:, 0])] = "has no true value"
                truths[estimand] = parts["truth"][:, :1]
                if len(known := truths[estimand][np.isfinite(truths[estimand])]):
                    self.marks[estimand][place] = mark_of(known, estimand, TWO_SIDED)
        for mask, words in defects(estimates):
            causes[(causes == "") & mask] = words.replace("returned", "has")
        causes[(causes == "") & (not estimates)] = "has no estimate"
        for cause, count in Counter(causes[causes != ""]).items():
            first = int(np.argmax(causes == cause))
            self.failures.append([*self.places[place], name, "error", cause, "", count, first])
        for start in range(0, n, BLOCK):
            rows = slice(start, start + BLOCK)
            errors = {int(at): Issue("error", "") for at in np.flatnonzero(causes[rows] != "")}
            outcome = Outcome({e: _part(one, rows) for e, one in estimates.items()}, errors)
            truth = {e: freeze(one[rows].copy()) for e, one in truths.items()}
            layout, sums, _, packed = summarise(outcome, truth, self.levels, range(n)[rows])
            self._blocks[layout].append(
                (np.frombuffer(sums), packed, start // BLOCK, place, method, n)
            )
        for estimand, parts in spread.items():
            key = *self.places[place], name, estimand
            self.added += ([*key, *row] for row in self._added(estimand, parts, causes == ""))

    def _spread(self, given: Mapping[str, Array], estimand: str, n: int) -> dict[str, Array]:
        """Each part as (replicates, levels)."""
        own, parts = given["estimand"] == estimand, {}
        for name in _NUMBERS:
            parts[name] = np.full((n, len(self.levels)), np.nan)
            parts[name][given["row"][own], given["at"][own]] = given[name][own]
        with np.errstate(invalid="ignore"):
            parts["width"] = np.where(
                np.isnan(parts["width"]), parts["upper"] - parts["lower"], parts["width"]
            )
        return parts

    def _added(self, estimand: str, parts: Mapping[str, Array], ok: Array) -> Iterator[list[Any]]:
        """The rest of a row of performance.parquet, and then the batches' contributions."""
        batch, count = _batches(len(ok))[ok], int(batches.block_starts(self.replicates)[-1])
        for measure in (REGISTERED.get(f'measure "{name}"', built_in=True) for name in ADDED):
            assert measure is not None
            for at, level in (
                enumerate(self.levels if measure.per_level else [None]) if ok.any() else ()
            ):
                columns = {name: part[ok, at] for name, part in parts.items()}
                if found := figure_of(measure, [columns], batch, count):
                    figures = found.value, found.mcse, found.n, len(ok) - found.n
                    yield [level, measure.name, *figures, found.contributions]

    def groups(self) -> Iterator[tables.Blocks]:
        for layout, records in self._blocks.items():
            if layout != "[]":
                sums, packed, *rest = zip(*records, strict=True)
                block, *by_cell = map(np.array, rest)
                starts = np.flatnonzero(block == 0)
                place, method, tried = (own[starts] for own in by_cell)
                stacked = np.array(sums), np.array(packed, object)
                yield tables.Blocks(layout, *stacked, block, starts, place, method, tried)


def _batches(n: int) -> Array:
    blocks = (range(n)[start : start + BLOCK] for start in range(0, n, BLOCK))
    return np.concatenate(
        [batches.first_of(np.array(r.start // BLOCK)) + batches.batch_of(r) for r in blocks]
    )


def _estimate(parts: Mapping[str, Array], has: set[str], causes: Array) -> Estimate:
    """It also gives a cause to the replicates that lack a part."""
    fields: dict[str, Any] = {name: parts[name][:, 0] for name in has & {"value", "se", "p_value"}}
    fields |= {name: parts[name] for name in ("lower", "upper") if "lower" in has}
    empty = np.isnan(parts["lower"]) & (parts["width"] == 0) & (parts["covered"] != 1)
    for name, words in _MISSING.items():
        if name in fields:
            lacks = np.isnan(fields[name]) & ~empty if words == "limit" else np.isnan(fields[name])
            causes[(causes == "") & lacks.reshape(len(causes), -1).any(axis=1)] = f"has no {words}"
    if "lower" not in has and "width" in has:
        fields |= {"volume": parts["width"], "contains": lambda _: parts["covered"] == 1}
    return Estimate(**fields, empty=empty if has & {"lower", "width"} else None)


def _part(estimate: Any, rows: slice) -> Estimate:
    names = ("value", "se", "lower", "upper", "p_value", "empty", "volume")
    parts = {name: own[rows] for name in names if (own := getattr(estimate, name)) is not None}
    return Estimate(**parts, contains=estimate.contains and (lambda _: estimate.contains(_)[rows]))


def _configurations(factors: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Their table, and each row's place in it. A factor called "scenario" names the scenarios."""
    factors = factors.rename(columns={"config": "config_", "model": "model_"}).reset_index(
        drop=True
    )
    scenario = (
        factors.pop("scenario") if "scenario" in factors else pd.Series(SCENARIO, factors.index)
    )
    factors.insert(0, "scenario", scenario)
    codes = [pd.factorize(own, sort=own.dtype == float)[0] for _, own in factors.items()]
    place = pd.Series(0, factors.index).groupby(codes).ngroup().to_numpy()
    design = factors.iloc[np.unique(place, return_index=True)[1]].reset_index(drop=True)
    for name in design.select_dtypes(float):
        if (design[name].abs() < 1e15).all() and (design[name] % 1 == 0).all():
            design[name] = design[name].astype(int)
    design["scenario"] = design["scenario"].astype(str)
    design.insert(1, "config", design.groupby("scenario").cumcount())
    design.insert(2, "model", "")
    return design, place


def _refuse_repeats(found: Estimates, rows: pd.DataFrame) -> None:
    keys = rows[["cell", "estimand", "at", "replicate"]]
    if (repeats := keys.duplicated()).any():
        same = np.flatnonzero((keys == keys.iloc[at := int(repeats.argmax())]).all(axis=1))
        words = [f"{name} = {_text(value)}" for name, value in found.factors.iloc[at].items()]
        place = f" at {', '.join(words)}" if words else ""
        raise InputError(
            f"{found.source}: the replicate {_text(rows['replicate'].iloc[at])} of the method "
            f'"{rows["method"].iloc[at]}"{place} is in the rows '
            f"{listing(rows.index[same], most=4)}. Remove the repeats, or name the factor that "
            f"tells them apart with {argument('by')}."
        )


def _text(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _study(name: str, found: Estimates, scored: _Scoring) -> dict[str, Any]:
    """As in the manifest of a run."""
    answering = {method for (method, _), has in scored.has.iterrows() if has.drop("truth").any()}
    measures: Any = (REGISTERED.get(f'measure "{name}"', built_in=True) for name in ADDED)
    scenarios = [
        {"name": scenario, "model": "", "summary": "", "configurations": len(own), "per_trial": []}
        | {"design": {key: {"grid": own[key].unique().tolist()} for key in own.columns[3:]}}
        for scenario, own in scored.design.groupby("scenario", sort=False)
    ]
    source = {"file": Path(found.source).name, "columns": found.columns, "paired": scored.is_paired}
    estimands = scored.has.index.unique("estimand")
    return {
        "name": name,
        "summarised": source | {"fewest": int(scored.sizes.min())},
        "description": "",
        "replicates": scored.replicates,
        "levels": scored.levels.tolist(),
        "measures": {m.name: {"meaning": m.summary, "per_level": m.per_level} for m in measures},
        "zero_truths": {estimand: "".join(scored.marks[estimand]) for estimand in estimands},
        "job_of": [],
        "scenarios": scenarios,
        "methods": [
            {
                "name": m,
                "summary": "",
                "own": False,
                "options": {},
                "runs": m in answering,
                "skipped": {},
            }
            for m in scored.methods
        ],
    }


def _tables(scored: _Scoring) -> dict[str, pa.Table]:
    groups, names = list(scored.groups()), list(scored.methods)
    figures = tables.PerformanceRows(scored.places, names, scored.levels.tolist()).table(groups)
    added = tables.from_rows((row[:-1] for row in scored.added), tables.PERFORMANCE)
    kept = scored.rows[["method", "estimand", "level", "truth", "lower", "upper", "width"]]
    found = {
        "performance": pa.concat_tables([figures, added]),
        "configurations": pa.Table.from_pandas(scored.design).replace_schema_metadata(),
        "failures": tables.from_rows(scored.failures, tables.FAILURES),
        "published": tables.PUBLISHED.empty_table(),
        "intervals": pa.Table.from_pandas(
            kept.assign(row=scored.rows["cell"].to_numpy() // len(names)), preserve_index=False
        ),
    }
    if scored.is_paired:
        sizes = scored.places, names, len(scored.levels), scored.replicates
        found["batches"] = pa.concat_tables(
            t for g in groups for t in batch_table.tables(g, *sizes)
        )
        parts = ([*row[:6], row[-1]] for row in scored.added)
        found["measure-batches"] = tables.from_rows(parts, tables.MEASURE_BATCHES)
    return found


def _remarks(found: Estimates, scored: _Scoring) -> tuple[list[str], list[str]]:
    """What was read, and what may be amiss."""
    columns = ", ".join(
        f'{part.removesuffix("_column")} "{c}"' for part, c in found.columns.items()
    )
    sizes = " to ".join(dict.fromkeys(f"{n:,}" for n in (scored.sizes.min(), scored.replicates)))
    counts = counted(len(scored.design), "configuration"), counted(len(scored.methods), "method")
    lines, notes = (
        [f"{found.source}: {', '.join(counts)}, {sizes} replicates.", f"Columns: {columns}."],
        [],
    )
    failed: Counter[tuple[str, str]] = Counter()
    for _, _, method, _, cause, _, count, _ in scored.failures:
        failed[method, cause] += count
    if failed:
        words = (f"{method} {cause} ({count:,})" for (method, cause), count in failed.most_common())
        notes.append(f"These count as failures: {listing(words, most=8)}.")
    if not scored.is_paired and len(scored.methods) > 1:
        notes.append(f"Without {argument('replicate')}, the methods are not compared in pairs.")
    if scored.rows["truth"].isna().all():
        notes.append(f"Without {argument('truth')}, there is no bias or coverage.")
    elif (
        scored.rows.groupby(["cell", "estimand"])["truth"].nunique() > 1
    ).any() and not scored.is_paired:
        notes.append(
            f"The truth varies within a configuration. If it is a factor, add {argument('by')}."
        )
    return lines, found.notes + notes


def summarised(
    source: pd.DataFrame | str | os.PathLike[str],
    name: str,
    named: Mapping[str, Any],
    by: Sequence[str],
    estimand: str | None,
    level: float | None,
    workspace: Path,
) -> tuple[Path, list[str], list[str]]:
    """The folder, lines on what was read, and notes."""
    target = workspace.expanduser() / "results" / checked_name(name, argument("name"))
    if (old := folder.read_manifest(target)) and "summarised" not in old["study"]:
        raise InputError(f"{target} holds the results of a run. Choose another {argument('name')}.")
    found = read_estimates(source, named, by, estimand, level)
    with np.errstate(invalid="ignore"):  # from infinite limits
        scored = _Scoring(found)
    if not any(scored.groups()):
        raise InputError(f"{found.source}: no row has an estimate")
    files = {f"{key}.parquet": tables.as_bytes(table) for key, table in _tables(scored).items()}
    manifest = {"format": RESULTS_FORMAT, "study": _study(name, found, scored), "plugins": {}}
    manifest |= {"jobs": len(scored.design), "done": len(scored.design), "complete": True}
    manifest |= {"problems": [], "inputs": {}, "versions": package_versions(), "run_time": None}
    manifest["content"] = hashlib.sha256(b"".join(files.values())).hexdigest()
    manifest["written"] = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    manifest["files"] = {file: len(content) for file, content in files.items()}
    with writing(target):
        target.mkdir(parents=True, exist_ok=True)
        with holding(target / ".lock"), folder.replacing(target) as draft:
            for file, content in files.items():
                (draft / file).write_bytes(content)
            write_json(draft / folder.MANIFEST, manifest)
    return target, *_remarks(found, scored)
