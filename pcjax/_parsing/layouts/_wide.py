"""Reshaping a column per visit, or per event, into a row for each."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold
from pcjax._parsing.formats._options import Role, Wide
from pcjax._parsing.formats._sheet import check_size
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._roles import INVERTED, column_of
from pcjax._parsing.layouts._times import unit_in
from pcjax._parsing.values._cells import Cells, stacked

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_REMARK = re.compile(r"[^\w]*|\s*[(\[].*[)\]]\W*")
_TIMED = re.compile(r"time|date|day|week|month|year|hour|age|^dt?$|^t$|dy$")


class _Member(NamedTuple):
    number: float
    suffix: str


def _matching(table: Table, pattern: str) -> dict[str, _Member]:
    matches = {name: re.fullmatch(pattern, fold(name)) for name in table.columns}
    return {n: _Member(float(m[1].replace(",", ".")), m[2]) for n, m in matches.items() if m}


def _numbered(table: Table, stem: str) -> dict[str, _Member]:
    """The columns named by a stem and a number, in either order, or by a pattern with {}."""
    if "{}" in stem:
        head, tail = (re.escape(part) for part in fold(stem).split("{}", 1))
        return _matching(table, f"{head}{_NUMBER}{tail}()")
    stem = re.escape(fold(stem))
    found = _matching(table, rf"{stem}[ _.]?{_NUMBER}(\D.*|)")
    return found or _matching(table, rf"{_NUMBER}[ _.-]?{stem}(s?)")


def family(table: Table, stem: str) -> dict[str, float]:
    """Their numbers. A footnote's mark, or a suffix that they all have, is no part of the name."""
    found = _numbered(table, stem)
    if not found:
        raise DataError(
            f"No column is named wide={stem!r} followed by a number, as in 'month_3'. "
            f"The columns are {list(table.columns)[:20]}."
        )
    alike = len({member.suffix.lstrip("s") for member in found.values()}) == 1
    members = {n: m.number for n, m in found.items() if alike or _REMARK.fullmatch(m.suffix)}
    for name, member in found.items():
        if name in members:
            continue
        numbers, words = table.loose_numbers(name)
        if (
            not members
            or member.number not in members.values()
            and np.sum(numbers >= 0) > words.sum()
        ):
            pattern = re.sub(_NUMBER, "{}", name, count=1)
            raise DataError(
                f"Column {name!r} may or may not belong to wide={stem!r}. Give the pattern of the "
                f"names, as in wide={pattern!r}, or list each column in wide=."
            )
    if len(set(members.values())) < len(members):
        raise DataError(f"Two of the columns {list(members)} have one number. List them in wide=.")
    return {table.find(name): number for name, number in members.items()}


def stems(table: Table) -> dict[str, set[float]]:
    """Each stem that several numbered columns have, with their numbers."""
    found: dict[str, set[float]] = {}
    for name in table.columns:
        if match := re.fullmatch(rf"(\D*?)([ _.]?){_NUMBER}(\D*)", name):
            wordy = not _REMARK.fullmatch(match[4])
            stem = f"{match[1]}{match[2]}{{}}{match[4]}" if wordy or not match[1] else match[1]
            found.setdefault(stem, set()).add(float(match[3].replace(",", ".")))
    return {
        stem: numbers for stem, numbers in found.items() if len(numbers) > 1 and stem != "column"
    }


def paired_times(table: Table, stem: str, members: Mapping[str, float]) -> str | None:
    """A stem that may give the times of these counts, if theirs does not."""
    # Numbers that have a unit, or that skip, are times and not places in a sequence.
    own = unit_in(stem.split("{}")[0] + "_") or max(members.values()) > len(members)
    for other, numbers in stems(table).items():
        distinct = not members.keys() & _numbered(table, other).keys()
        if distinct and not own and numbers == set(members.values()) and _TIMED.search(fold(other)):
            return other
    return None


def holds_event_times(table: Table, members: Mapping[str, float]) -> bool:
    """Whether they are numbered from 1 and rise along each row, until it ends in empty cells."""
    names = sorted(members, key=members.__getitem__)
    if [members[name] for name in names] != list(range(1, len(names) + 1)):
        return False
    values = np.column_stack([table.loose_numbers(name)[0] for name in names])
    blank, rises = np.isnan(values), np.diff(values)
    ordered = not (
        (rises <= 0).any() or (values <= 0).any() or (blank[:, :-1] > blank[:, 1:]).any()
    )
    named = re.search("time|date", fold(names[0]))
    return bool(ordered and (rises > 0).any() and (named or blank.any() and np.sum(rises > 0) >= 5))


def lengthen(table: Table, parts: Mapping[str, Sequence[str]]) -> None:
    """Replace each of these lists of columns by one column, with a block of rows for each."""
    names, size = next(iter(parts.values())), len(table)
    check_size(size * len(names), len(table.columns) - len(names) + 1)
    for role, sources in parts.items():
        for name in sources:
            table.claim(name, role.strip("()"))
    new = {
        role: stacked([table.columns.pop(n) for n in sources]) for role, sources in parts.items()
    }
    # A subject that only the subject table lists keeps its one empty row.
    blocks, rows = np.repeat(np.arange(len(names)), size), np.tile(np.arange(size), len(names))
    table.take(rows)
    table.columns |= new
    listed_only = table.remark > 0
    table.remark = np.where(listed_only, table.remark, len(table.remarks) + blocks)
    table.remarks += [f", column {name!r}" for name in names]
    table.take(np.flatnonzero(~listed_only | (blocks == 0)))


def _check_counts(table: Table, stem: str, members: dict[str, float]) -> None:
    listing = "wide={" + ", ".join(f"{n!r}: {t:g}" for n, t in list(members.items())[:30]) + "}"
    if other := paired_times(table, stem, members):
        raise DataError(
            f"The columns of {stem!r} are paired with those of {other!r}. If those hold the times "
            f"of the visits, give time={other!r}; if not, give {listing}."
        )
    if not table.options.cumulative and holds_event_times(table, members):
        raise DataError(
            f"The columns of {stem!r} rise along each row, as the times of events do. If so use "
            f"read_events, with event=None; if they are counts, give {listing}."
        )
    for name in table.columns.keys() - members.keys():
        lone = re.fullmatch(r"[a-z]+[ _.]?\d+", fold(name)) and unit_in(name) and unit_in(stem)
        if lone and not table.loose_numbers(name)[1].any():
            table.ledger.warn(
                f"Column {name!r} was read as a covariate. If it is a visit too, list each column "
                "with its time in wide=, all in one unit."
            )


def _paired(table: Table, stem: str, members: Mapping[str, float]) -> list[str]:
    """The columns of this stem that have the members' numbers, in their order."""
    others = {number: name for name, number in family(table, stem).items()}
    if others.keys() != set(members.values()) or members.keys() & set(others.values()):
        raise DataError(
            f"The columns {list(others.values())} do not pair off with {list(members)}."
        )
    return [others[number] for number in members.values()]


def _after_baseline(table: Table, members: dict[str, float]) -> dict[str, float]:
    """Events are counted from time 0, so a count at time 0 is from before, and is a covariate."""
    name = next((name for name, at in members.items() if at == 0), None)
    if name is None or table.options.cumulative or not (table.loose_numbers(name)[0] > 0).any():
        return members
    if not table.is_covariate(name):
        table.ledger.doubt(
            f"Column {name!r} has counts at time 0, so it was read as a baseline covariate. If it "
            "is the first visit, list each column with its time in wide=.",
            covariates=[name],
        )
    return {other: at for other, at in members.items() if other != name}


def lengthen_visits(table: Table, wide: Wide, time: str | None) -> None:
    """Leaves the columns (time) and (count)."""
    if not isinstance(wide, str | Mapping):
        raise ValueError("For counts, wide= is the stem of the columns' names, or {column: time}.")
    if isinstance(wide, Mapping):
        members = {table.find(name): float(at) for name, at in wide.items()}
    else:
        members = family(table, wide)
    if time is not None and (
        time != "time" or wide != "time" and "time" in map(fold, stems(table))
    ):
        if isinstance(wide, str) and 0 not in family(table, time).values():
            members = _after_baseline(table, members)
        lengthen(table, {"(count)": list(members), "(time)": _paired(table, time, members)})
        return
    if isinstance(wide, str):
        members = _after_baseline(table, members)
        _check_counts(table, wide, members)
    first = len(table.remarks)
    lengthen(table, {"(count)": list(members)})
    table.uses |= {name: f"count at time {at:g}" for name, at in members.items()}
    table.columns["(time)"] = Cells(
        np.maximum(table.remark - first, -1), np.array([*members.values()])
    )


def lengthen_events(table: Table, wide: Wide, event: Role | None) -> Role | None:
    """Leaves the column (time), and (event) if that role names a stem. Returns the role."""
    if isinstance(wide, str):
        members = dict(sorted(family(table, wide).items(), key=lambda member: member[1]))
    else:
        members = {table.find(name): number for number, name in enumerate(wide, 1)}
    stem = event and column_of(event)
    if not (event and stem) or table.has(stem) or not _numbered(table, stem):
        lengthen(table, {"(time)": list(members)})
        return event
    if isinstance(event, str) and INVERTED.search(fold(stem)):
        raise DataError(
            f"In columns called {stem!r}, yes may mean that nothing happened. Say which values "
            f"mean an event, as in event=({stem!r}, VALUE)."
        )
    lengthen(table, {"(time)": list(members), "(event)": _paired(table, stem, members)})
    return "(event)" if isinstance(event, str) else ("(event)", event[1])
