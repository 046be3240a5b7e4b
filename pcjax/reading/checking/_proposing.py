"""What a table looks like. This proposes a reading to the user, and no analysis relies on it."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold
from pcjax._core.patterns import rows_end_at_events
from pcjax.reading.formats._options import Options
from pcjax.reading.formats._table import Table, before
from pcjax.reading.layouts._calendar import Calendar
from pcjax.reading.layouts._roles import COUNTED, INVERTED, column_of, says_yes_or_no, spelled
from pcjax.reading.layouts._times import DATED, unit_in
from pcjax.reading.layouts._wide import family, holds_event_times, paired_times, stems
from pcjax.reading.values._numbers import parse_numbers

KNOWN_NAMES = ("id", "usubjid", "time", "count", "event", "status", "stop", "gap", "left", "tested")
# For each role, patterns of names from the likeliest down.
_NAMES = {
    "id": (
        "id|usubjid",
        r"(subj|subject|patient|record|participant|unit|system|pat|pt)[\W_]?(id|no|number)?",
        r".*[_. ]id|serial.*|machine|engine|aircraft",
    ),
    "left": ("left|l|lower",),
    "right": ("right|r|u|upper",),
    "tested": ("(n.?)?(tested|examined|tot|total)",),
    "start": (r"t?[\W_]?start|time\W?[01]|t0|begin",),
    "gap": (r"gap.*|interarrival.*|tbf",),
    "time": (
        r"time|t?[\W_]?stop|time\W?2",
        "ady|astdy|adt|astdt",
        r"(visit|event|obs|exam).?(time|date|day)|t|days?|weeks?|months?|years?|hours?|date",
        "visit",
        r"(?!follow|fu|end|entry|base|rand|start|birth).*(time|date|day|week|month).*",
    ),
    "followup": (
        r"follow.?up.*|fu(time|.?days?)?|end(.?(date|time|day))?|last.?(seen|contact)",
        "trtdurd|eos(dy|dt)|trtedt",
    ),
    "baseline": (r"baseline.*|entry.*|enrol.*|rand.*|trtsdt|rfstdtc|start.?date|b",),
    "count": (r"counts?|n.?events|events|(n.?)?positive|pos", r".*count|count[_ .].*|cum.*|aval"),
    "event": (r"event|status|delta|fail(ure|ed)?", r"cnsr|cens(?!us).*"),
    "died": (r"died|dead|death|dthfl",),
    "weights": (r"n|freq(uency)?",),
}


class Proposal(NamedTuple):
    kind: str
    reader: str
    options: dict[str, object]
    doubts: list[str]


class _Guesses:
    """The user's options, filled out from the columns' names."""

    def __init__(self, table: Table, given: Mapping[str, object]) -> None:
        self.table, self.given, self.found = table, given, dict(given)
        self.doubts: list[str] = []
        self.calendar = Calendar(table, [])

    def free(self) -> list[str]:
        taken = {fold(column_of(v)) for v in self.found.values() if isinstance(v, str | tuple)}
        return [name for name in self.table.columns if fold(name) not in taken]

    def named(self, role: str, fits: Callable[[str], bool] = bool) -> str | None:
        if (given := self.found.get(role)) is not None:
            name = given[0] if isinstance(given, tuple | list) else given
            return self.table.find(str(name)) if self.table.has(name) else None
        names = (
            n for p in _NAMES[role] for n in self.free() if re.fullmatch(p, fold(n)) and fits(n)
        )
        return next(names, None)

    def take(self, role: str, fits: Callable[[str], bool] = bool) -> str | None:
        if (name := self.named(role, fits)) and role not in self.found:
            self.found[role] = name
        return name

    def numbers(self, name: str) -> np.ndarray:
        cells = self.table.columns[name].unlabelled()
        if cells.distinct.dtype.kind in "mM":
            return np.full(len(self.table), np.nan)
        point, comma = (parse_numbers(cells.distinct, mark) for mark in ".,")
        return cells.spread(np.where(np.isnan(point), comma, point))

    def is_timed(self, name: str) -> bool:
        numeric = 2 * np.sum(self.numbers(name) > -np.inf) > np.sum(
            self.table.columns[name].codes >= 0
        )
        return bool(
            numeric or self.is_dated(name) or self.table.columns[name].distinct.dtype.kind == "m"
        )

    def is_dated(self, name: str) -> bool:
        values = self.numbers(name)
        values = values[~np.isnan(values)]
        return self.calendar.holds_dates(name) or bool(len(values) and values.min() > 10_000)

    def is_counted(self, name: str) -> bool:
        values = self.numbers(name)
        return bool(
            2 * np.sum((values >= 0) & (values % 1 == 0))
            > np.sum(self.table.columns[name].codes >= 0)
            or says_yes_or_no(self.table, name)
        )

    def words(self, name: str) -> set[str]:
        return set(map(spelled, self.table.columns[name].compact().distinct[:20]))


def _status_roles(guess: _Guesses, name: str) -> None:
    """Say which values mean an event and a death, where the reader would have to ask."""
    words, found = guess.words(name), guess.found
    if not isinstance(found["event"], str):
        return
    if INVERTED.search(fold(name)) and words & {"0", "no", "n"}:
        found["event"] = name, sorted(words & {"0", "no", "n"})
    elif "event" in words and words & {"death", "dead", "died"}:
        found["event"], deaths = (name, ["event"]), sorted(words & {"death", "dead", "died"})
        found.setdefault("died", (name, deaths))
    elif "1" in words and words - {"0", "1"} and not COUNTED.search(fold(name)):
        found["event"] = name, ["1"]
        found.setdefault("died", (name, sorted(words - {"0", "1"})))
    else:
        return
    guess.doubts.append(
        f"Column {name!r} holds {sorted(words)}. Check what the command takes each to mean."
    )


def _wide(guess: _Guesses) -> tuple[str, str] | None:
    table, found = guess.table, guess.found
    for stem in sorted(
        stems(table), key=lambda s: bool(unit_in(s) or DATED.search(s) or "time" in fold(s))
    ):
        try:
            members = family(table, stem)
        except DataError:
            continue
        if all(map(guess.is_timed, members)):
            found["wide"] = stem
            if other := paired_times(table, stem, members):
                found["time"] = other
            elif holds_event_times(table, members):
                found["event"] = None
                return "event times, wide: a column per event", "events"
            return "wide: a column per visit", "panel"
    return None


def _long(guess: _Guesses, subject: np.ndarray) -> tuple[str, str]:
    table, found, single = guess.table, guess.found, len(np.unique(subject)) == len(subject)
    guess.take("start", lambda name: guess.is_timed(name) and not guess.is_dated(name))
    if "time" not in found and guess.take("gap", guess.is_timed):
        if status := guess.take("event"):
            _status_roles(guess, status)
        found.setdefault("event", None)
        return "gaps between events", "gaps"
    time = guess.take("time", guess.is_timed)
    by_status = "count" not in found and (
        "event" in found
        or not guess.named("count", guess.is_counted)
        or (guess.named("event") and not time)
    )
    if by_status and (status := guess.take("event")):
        _status_roles(guess, status)
        if not time and table.has("aval"):
            found["time"] = table.find("aval")
        return "event times", "events"
    count = None if "event" in found else guess.take("count", guess.is_counted)
    if (
        count is None
        and "event" not in found
        and not guess.named("followup")
        and "subjects" not in found
    ):
        varying = (
            n
            for n in guess.free()
            if guess.is_counted(n)
            and (
                single
                or len(np.unique([subject, table.columns[n].compact().codes], axis=1).T)
                > len(np.unique(subject))
            )
        )
        if count := next(varying, None):
            found["count"] = count
            guess.doubts.append(
                f"No column is named as counts are. Check that {count!r} holds them."
            )
    if count is None:
        found.setdefault("event", None)
        return "event times, with a row for each event", "events"
    if not time and (time := next(filter(guess.is_timed, guess.free()), None)):
        found["time"] = time
        guess.doubts.append(f"No column is named as times are. Check that {time!r} holds them.")
    counts = guess.numbers(count)
    if single and not (counts > 1).any():
        guess.take("weights", guess.is_counted)
        return "current status", "panel"
    times = guess.numbers(time) if time else counts
    order = np.lexsort((np.nan_to_num(times), subject))
    subject, counts = subject[order], counts[order]
    if (
        "count" not in guess.given
        and rows_end_at_events(subject, times[order], counts)
        and counts.max() == 1
    ):
        found["event"] = found.pop("count")
        return "event times", "events"
    earlier = before(counts, np.diff(subject, prepend=-1) != 0)
    if (
        found.get("cumulative")
        or np.sum(earlier > 0) >= 5 - 4 * fold(count).startswith("cum")
        and not (counts < earlier).any()
    ):
        found["cumulative"] = True
        return "running totals at visits", "panel"
    return "counts at visits", "panel"


def _shape(guess: _Guesses) -> tuple[str, str]:
    table, found = guess.table, guess.found
    name = guess.take("id")
    if guess.named("left", guess.is_timed) and guess.named("right"):
        guess.take("left"), guess.take("right")
        return "current status, as intervals", "panel"
    if (
        (not name or "tested" in found)
        and guess.take("tested", guess.is_counted)
        and guess.take("count")
    ):
        found.setdefault(
            "time", guess.named("time") or next(filter(guess.is_timed, guess.free()), "time")
        )
        return "current status, as numbers tested and positive", "panel"
    if "tested" not in guess.given:
        found.pop("tested", None)
    if name is None and "id" not in found:
        found["id"] = None
        guess.doubts.append("No column is named as ids are, so each row is taken as a subject.")
    if "wide" in found:
        return (
            ("event times, wide", "events")
            if "event" in found
            else ("wide: a column per visit", "panel")
        )
    subject = table.columns[name].compact().codes if name else np.arange(len(table))
    if (
        len(np.unique(subject)) == len(subject)
        and not guess.named("count")
        and (wide := _wide(guess))
    ):
        return wide
    return _long(guess, subject)


def propose(table: Table, subjects: Table | None, given: Mapping[str, object]) -> Proposal:
    guess = _Guesses(table, given)
    kind, reader = _shape(guess)
    found, timed = guess.found, [n for n in table.columns if n == guess.found.get("time")]
    for each in [guess, *([_Guesses(subjects, {})] if subjects else [])]:
        each.found = found
        followup = each.take("followup", each.is_timed)
        if any(map(guess.is_dated, timed)) or followup and each.is_dated(followup):
            each.take("baseline", each.is_dated)
        if reader != "gaps":
            each.take("died")
    if reader == "gaps":
        found.pop("died", None)
    defaults = {f.name: f.default for f in dataclasses.fields(Options)} | {"time": "time"}
    # On the command line it is this option that says that rows are events.
    stated = {
        n: v
        for n, v in found.items()
        if n == "event" and reader == "events" or n in ("source", "subjects") or v != defaults[n]
    }
    return Proposal(kind, reader, stated, guess.doubts)
