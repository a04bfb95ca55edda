"""Decides which column of a table plays which part."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from simstudy.core.data import Array
from simstudy.core.errors import InputError, listing
from simstudy.datasets.request import MEASURES, ROLES, Request, is_count
from simstudy.io.messages import argument
from simstudy.io.sheet import Sheet, plain_name

SIMILAR_SIZE = 1.25  # the factor within which a column looks like sizes, whatever its name
_SIZE_NAME = re.compile(r"(^|[\W_])n[\dtce]?i?($|[\W\d_])|size|total|patients|analy[sz]ed")


def with_limits_if_no_variance(sheet: Sheet, request: Request) -> Request:
    if request.measure or request.limits:
        return request
    if any(role in request.named or _usual(sheet, role) for role in ("variance", "se")):
        return request
    return replace(request, limits_level=0.95) if _usual(sheet, "lower") else request


def assign_columns(sheet: Sheet, request: Request) -> tuple[dict[str, str], list[str]]:
    """The column of each part, and notes. Where a group has a named one, no other is sought."""
    named = {role: sheet.require(name) for role, name in request.named.items()}
    found, notes = dict(named), []
    for group in (*request.needs, *((role,) for role in request.extras)):
        if not named.keys() & set(group):
            for role in group:
                found |= _by_default(sheet, role, found)
    for group in request.needs:
        if not found.keys() & set(group):
            raise InputError(_lacking(sheet, request, group))
    for role in [role for role in found if role not in named and role != "label"]:
        if rival := _rival(sheet, request, named, found, role):
            doubt = f'"{found[role]}" may belong to another outcome, and "{rival}" be meant'
            if role not in request.extras:
                raise InputError(f"{sheet.source}: {doubt}. Name one with {argument(role)}.")
            notes.append(f"No sizes are used: {doubt}. Name one with {argument(role)}.")
            del found[role]
    return {role: found[role] for role in ROLES if role in found}, notes


def _usual(sheet: Sheet, role: str) -> list[str]:
    return [column for name in ROLES[role] if (column := sheet.find(name))]


def _displaced(sheet: Sheet, role: str, found: dict[str, str]) -> bool:
    """Whether a column was named although the table has the usual one, for another outcome."""
    usual = _usual(sheet, role)
    return role in found and bool(usual) and found[role] not in usual


def _by_default(sheet: Sheet, role: str, found: dict[str, str]) -> dict[str, str]:
    if role == "label":  # lazily, for a name that is not needed may well be there twice
        columns = (sheet.find(name) for name in ROLES[role])
        return next(({role: c} for c in columns if c and c not in found.values()), {})
    if role.startswith("nonevents") and _displaced(sheet, role.removeprefix("non"), found):
        return {}
    matches = [column for column in _usual(sheet, role) if column not in found.values()]
    if len(matches) > 1:
        raise InputError(
            f'{sheet.source}: "{matches[0]}" and "{matches[1]}" could both be meant. '
            f"Name one with {argument(role)}."
        )
    return {role: matches[0]} if matches else {}


def _rival(
    sheet: Sheet, request: Request, named: dict[str, str], found: dict[str, str], role: str
) -> str | None:
    """A column that may go with the named ones as well as the one that was found by its name."""
    unusual = [r for r in named if r != "label" and named[r] not in _usual(sheet, r)]
    if not any(not r.startswith("size") for r in unusual):
        return None
    if role.startswith("size") and role != "size":
        other = role[:-1] + ("c" if role.endswith("t") else "t")
        arm = [r for r in unusual if r.endswith(role[-2:])]
        if any(named[r] in _usual(sheet, r[:-1] + other[-1]) for r in arm) and other in found:
            return found[other]  # the arms were named the other way round
    taken = {*found.values(), *map(sheet.find, (*request.moderators, *request.factors))}
    taken |= {column for r in ROLES if r != "label" for column in _usual(sheet, r)}
    free = {c: v for c in sheet.columns if c and c not in taken and (v := _numbers(sheet, c)).size}
    stem = re.compile(rf"(^|[\W_]){re.escape(plain_name(found[role]))}($|[\W\d_])")
    rivals = [column for column in free if stem.search(plain_name(column))]
    if role.startswith("size"):
        own = {r: _numbers(sheet, column) for r, column in found.items() if is_count(r)}
        rivals += [c for c, values in free.items() if _could_be_sizes(c, values, role, own)]
    elif any(_displaced(sheet, r, named) for r in unusual):
        rivals += [c for c, values in free.items() if (values % 1 > 0).any() != is_count(role)]
    return next(iter(rivals), None)


def _numbers(sheet: Sheet, column: str) -> Array:
    """Empty unless it is mostly numbers."""
    values = sheet.numbers(column, counts=True, lenient=range(len(sheet.rows)))
    filled = sum(text is not None for text in sheet.texts(column))
    return values if 2 * np.isfinite(values).sum() > filled else np.empty(0)


def _could_be_sizes(column: str, values: Array, role: str, counts: dict[str, Array]) -> bool:
    """By its name or its values. The non-events are no such thing, nor are both arms together."""
    if not all(own.size for own in counts.values()) or (values % 0.5 > 0).any():
        return False
    sizes, events = counts[role], counts.get(role.replace("size", "events"), 0)
    known = np.isfinite(values + sizes + events)
    arms = {name: own for name, own in counts.items() if name.startswith("size")}
    derived = [own - counts.get(name.replace("size", "events"), 0) for name, own in arms.items()]
    derived.append(np.sum(list(arms.values()), axis=0))
    if (values < events).any() or any((values == other)[known].all() for other in derived):
        return False
    near = (values < SIMILAR_SIZE * sizes) & (sizes < SIMILAR_SIZE * values)
    return bool(_SIZE_NAME.search(plain_name(column)) or near.sum() > 0.7 * known.sum())


def _lacking(sheet: Sheet, request: Request, group: tuple[str, ...]) -> str:
    usual = " or ".join(ROLES[role][0] for role in group)
    advice = f"Name it with {' or '.join(map(argument, group))}"
    if "effect" in group:
        advice += f", or give {argument('measure')} ({listing(MEASURES)}) to work the effects out"
    elif "variance" in group:
        advice += f", or name confidence limits with {argument('lower')} and {argument('upper')}"
    columns = listing(filter(None, sheet.columns))
    lead = f"there is no column {usual}"
    return f"{sheet.source}: {lead} for this outcome. {advice}. The columns are: {columns}."
