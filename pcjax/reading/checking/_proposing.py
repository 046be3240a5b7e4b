"""The ways in which a table could be read, the likeliest first. No analysis relies on this."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold
from pcjax.reading.checking._candidates import Candidate, role
from pcjax.reading.checking._ids import groupings
from pcjax.reading.checking._long import long_readings
from pcjax.reading.checking._profile import Profile
from pcjax.reading.checking._single import single_readings
from pcjax.reading.formats._options import Options, listed
from pcjax.reading.formats._table import Table
from pcjax.reading.layouts._roles import column_of
from pcjax.reading.layouts._times import DATED, unit_in
from pcjax.reading.layouts._wide import family, holds_event_times, paired_times, stems

_MOST_COLUMNS = 40
_ROLES = (
    "id",
    "time",
    "gap",
    "exposure",
    "start",
    "end",
    "count",
    "event",
    "died",
    "followup",
    "baseline",
    "weights",
)
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)} | {"time": "time"}
_BY_NAME = "so its name says"


def _named(columns: Sequence[Profile], option: str) -> Profile | None:
    return max(
        (c for c in columns if c.named(option) > 0), key=lambda c: c.named(option), default=None
    )


def _wide(table: Table, columns: Sequence[Profile]) -> Candidate | None:
    """Numbered columns with one stem. If all are so named, the stem says nothing."""
    timed = {column.name for column in columns if column.timed or not column.distinct}
    for stem in sorted(
        stems(table), key=lambda s: bool(unit_in(s) or DATED.search(s) or "time" in fold(s))
    ):
        try:
            members = family(table, stem)
        except DataError:
            continue
        if members.keys() <= timed and (len(members) < len(table.columns) or unit_in(stem + "_")):
            found = role("wide", stem, 0, f"{len(members)} columns are named so, with a number")
            if other := paired_times(table, stem, members):
                found = found.plus(role("time", other, 0, "its columns pair off with those"))
            elif holds_event_times(table, members):
                found = found.plus(role("event", None, 0, "they rise along each row"))
                return found._replace(kind="event times, wide: a column per event", reader="events")
            elif len(stem) < 2 and not unit_in(stem):
                found = found._replace(doubts=(f"The columns of {stem!r} may be covariates.",))
            return found._replace(kind="wide: a column per visit", reader="panel")
    return None


def _by_names(
    table: Table, columns: Sequence[Profile], given: Mapping[str, object]
) -> Candidate | None:
    """The layouts that only names can show."""

    def roles(*options: str) -> Candidate | None:
        found = Candidate()
        for option in options:
            if option not in given and not (column := _named(columns, option)):
                return None
            found = (
                found
                if option in given
                else found.plus(role(option, column and column.name, 0, _BY_NAME))
            )
        return found

    subject = _named(columns, "id")
    subjects = role(
        "id", subject and subject.name, 0, _BY_NAME if subject else "each row is a subject"
    )
    one_row_each = subject is None or subject.distinct == len(table)
    if found := one_row_each and roles("left", "right"):
        return subjects.plus(found)._replace(kind="current status, as intervals", reader="panel")
    if found := (subject is None or "tested" in given) and roles("tested", "count"):
        others = [c for c in columns if c.timed and c.name not in found.options.values()]
        time = _named(others, "time") or next(iter(others), None)
        found = found.plus(role("time", time.name if time else "time", 0))
        return found._replace(kind="current status, as numbers tested and positive", reader="panel")
    if "wide" in given:
        kind = (
            ("event times, wide", "events")
            if "event" in given
            else ("wide: a column per visit", "panel")
        )
        return subjects._replace(kind=kind[0], reader=kind[1])
    if one_row_each and not (given.keys() & {"time", "count", "gap"} or _named(columns, "count")):
        wide = _wide(table, columns)
        return wide and subjects.plus(wide)
    return None


def _of_subjects(reading: Candidate, columns: Sequence[Profile], dated: bool) -> Candidate:
    """What the names say of columns that describe a whole subject."""
    for option in ("followup", "baseline", "died", "death_time", "weights"):
        taken = reading.options.values()
        column = _named([c for c in columns if c.name not in taken], option)
        dead = option in ("died", "death_time")
        if (
            column is None
            or option in reading.options
            or dead
            and reading.options.keys() & {"died", "death_time", "gap"}
        ):
            continue
        if {
            "followup": column.timed,
            "baseline": column.dated and (dated or "followup" in reading.options),
            "weights": column.whole and reading.kind == "current status",
        }.get(option, True):
            reading = reading.plus(role(option, column.name, 0, _BY_NAME))
    return reading


def _shared_ids(columns: Sequence[Profile], subjects: Table, given: Mapping[str, object]) -> dict:
    """The options that join the two tables: the columns that hold the same ids."""
    if not isinstance(given.get("id", ""), str) or "subject_id" in given:
        return {}
    keys = {name: set(cells.values()) for name, cells in subjects.columns.items()}
    keys = {name: ids for name, ids in keys.items() if len(ids) >= 0.9 * len(subjects)}
    pairs = []
    for column in columns:
        if fold(given.get("id", column.name)) == fold(column.name):
            own = set(column.cells.take(np.arange(min(100, len(column.codes)))).values())
            pairs += [
                (
                    len(own & ids) / len(own),
                    column.named("id"),
                    fold(key) == fold(column.name),
                    column.name,
                    key,
                )
                for key, ids in keys.items()
            ]
    share, _, same, name, key = max(pairs, default=(0, 0, False, "", ""))
    return (
        {"id": name} | ({} if same or subjects.has(name) else {"subject_id": key})
        if share > 0.5
        else {}
    )


def _readings(
    table: Table, columns: Sequence[Profile], given: Mapping[str, object], has_subjects: bool
) -> Iterator[Candidate]:
    by_name = {column.name: column for column in columns}

    def profiles(value: object) -> list[Profile]:
        names = (
            [column_of(value)]
            if isinstance(value, tuple)
            else listed(value)
            if isinstance(value, str | list)
            else []
        )
        return [by_name[table.find(n)] for n in names if table.has(n) and table.find(n) in by_name]

    stated = {option: own[-1] for option in _ROLES if (own := profiles(given.get(option)))}
    ids, ends_elsewhere = profiles(given.get("id")), has_subjects or "followup" in given
    if given.get("id", "") is not None:
        for grouping in groupings(columns, ids):
            if not ids or has_subjects or len(grouping.rows) > grouping.subject.max() + 1:
                yield from long_readings(grouping, columns, stated, ends_elsewhere)
    if len(ids) < 2 and not (ids and ids[0].distinct < len(table)):
        dated = any(column.dated for column in columns)
        yield from (_of_subjects(r, columns, dated) for r in single_readings(columns, stated))


def propose(table: Table, subjects: Table | None, given: Mapping[str, object]) -> list[Candidate]:
    """Each has the `given` options, and of its own only those that are not the default."""
    columns = [Profile(table, name) for name in table.columns]
    columns.sort(key=lambda column: -max(column.named(option) for option in _ROLES))
    columns, dated = columns[:_MOST_COLUMNS], any(column.dated for column in columns)
    given = {**(_shared_ids(columns, subjects, given) if subjects else {}), **given}
    if special := _by_names(table, columns, given):
        readings = [_of_subjects(special, columns, dated)]
    else:
        readings = list(_readings(table, columns, given, subjects is not None))
    if "event" in given or "gap" in given:
        readings = [r for r in readings if r.reader == ("gaps" if "gap" in given else "events")]
    fallback = Candidate(
        kind="no layout that pcjax knows", reader="events" if "event" in given else "panel"
    )
    readings = sorted(readings, key=lambda reading: -reading.points)[:30] or [fallback]
    if subjects is not None:
        theirs = [Profile(subjects, name) for name in subjects.columns]
        readings = [_of_subjects(reading, theirs, dated) for reading in readings]

    def stated(reading: Candidate) -> Candidate:
        # On the command line, these are what choose the reader.
        telling = {"events": ("event", "count"), "totals": ("exposure",)}.get(reading.reader, ())
        options = reading.options | dict(given)
        kept = {
            n: v for n, v in options.items() if n in ("subjects", *telling) or v != _DEFAULTS[n]
        }
        return reading._replace(options=kept)

    return list(map(stated, readings))
