"""Given the subjects and their times: which column holds the events, and in what form."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from pcjax._core.account import rows_end_at_events
from pcjax._core.names import fold
from pcjax.reading.checking._candidates import Candidate, role, saturating
from pcjax.reading.checking._ids import Grouping
from pcjax.reading.checking._profile import NAME, Profile
from pcjax.reading.layouts._behaviour import DEATH_WORDS, LEAVING_WORDS, MOSTLY, Histories
from pcjax.reading.layouts._roles import INVERTED, NO_EVENT, YES_EVENT

_PLAUSIBLE, _CLOSED, _AGAINST = 3.0, 6.0, -4.0
_FEW_TIMES = 0.25  # distinct times for each row, in a schedule that subjects share


class Sorted(Histories):
    """A grouping's rows, in the order of one column's times."""

    def __init__(self, grouping: Grouping, clock: Profile) -> None:
        time = np.nan_to_num(clock.values[grouping.rows], posinf=0, neginf=0)
        order = np.lexsort((time, grouping.subject))
        super().__init__(grouping.subject[order], time[order])
        self.rows, self.clock = grouping.rows[order], clock
        self.origin: np.ndarray | float = 0

    def values(self, column: Profile) -> np.ndarray:
        return column.values[self.rows]

    def codes(self, column: Profile) -> np.ndarray:
        return column.codes[self.rows]

    def holding(self, column: Profile, words: Collection[str]) -> np.ndarray:
        return np.isin(self.codes(column), [c for c, word in column.words.items() if word in words])

    def marked(self, column: Profile) -> np.ndarray | None:
        """The rows that say yes, if the column holds only yes and no."""
        known = YES_EVENT | NO_EVENT | {"", "dead", "died"}
        is_flag = column.words and set(column.words.values()) <= known
        return self.holding(column, YES_EVENT | {"dead", "died"}) if is_flag else None

    def rises(self, column: Profile) -> bool:
        values = self.values(column)
        return bool(np.all(self.first | (values > np.roll(values, 1))))

    def is_counter(self, column: Profile) -> bool:
        place = np.arange(len(self.rows)) - np.flatnonzero(self.first)[self.number] + 1
        values = self.values(column)
        return not self.first.all() and bool(
            np.array_equal(values[np.lexsort((values, self.number))], place)
        )

    def varies(self, column: Profile) -> bool:
        return self.constant(np.where(self.codes(column) < 0, np.nan, self.codes(column))) is None

    @property
    def on_a_schedule(self) -> bool:
        return len(np.unique(self.time)) < _FEW_TIMES * len(self.time)

    def closing_strength(self, events: np.ndarray) -> float:
        """From 0 to 1: the evidence that rows end at events, but for each subject's last."""
        inner, closed = events[~self.last], self.total(self.last & ~events) > 0
        if not len(inner) or inner.mean() < MOSTLY or closed.mean() < 0.5:
            return 0.0
        # The information that being last gives about a row.
        return saturating(_surprise(events) - _surprise(inner) - _surprise(events[self.last]), 7)


def _surprise(flags: np.ndarray) -> float:
    """Minus the log-likelihood of these flags as coin tosses, at their own share."""
    counts = (int(flags.sum()), int((~flags).sum()))
    return -sum(count * math.log(count / len(flags)) for count in counts if count)


def _count_like(rows: Sorted, column: Profile) -> float:
    """Counts start near 0, and go up and down."""
    values = rows.values(column)
    values = values[np.isfinite(values)]
    low = len(values) and values.min() <= max(1, 0.25 * values.mean())
    changes = np.count_nonzero(~rows.first & (rows.codes(column) != np.roll(rows.codes(column), 1)))
    switch = column.distinct == 2 and changes >= 5 and not rows.falls(rows.values(column))[0].any()
    return _PLAUSIBLE if low and not switch else _AGAINST / 2


def _mostly_ones(rows: Sorted, counts: np.ndarray) -> bool:
    return not rows.last.all() and bool(np.mean(counts[~rows.last] == 1) > 0.7)


def _as_counts(rows: Sorted, column: Profile) -> Candidate:
    counts, named = rows.values(column), column.named("count")
    points, marked = _count_like(rows, column) + named, counts > 0
    points += _AGAINST * (
        rows.closing_strength(marked) * _mostly_ones(rows, counts) + rows.is_terminal(marked)
    )
    points += _AGAINST * (rows.is_counter(column) + (not rows.varies(column) and len(counts) > 9))
    fell, held = rows.falls(counts)
    totals = (
        rows.look_like_totals(counts)
        or fold(column.name).startswith("cum")
        and held
        and not fell.any()
    )
    found = role(
        "count",
        column.name,
        points,
        bool(totals) and "it almost never falls within a subject",
        not totals and rows.varies(column) and "it holds whole numbers that go up and down",
        named > 0 and "so its name says",
    )._replace(kind="counts at visits", reader="panel")
    return (
        found.plus(Candidate(0, {"cumulative": True}, kind="running totals at visits"))
        if totals
        else found
    )


def _meanings(rows: Sorted, column: Profile) -> Iterator[tuple[list[str], list[str], float]]:
    """The values that may mean an event, those that then mean a death, and the points for that."""
    words = set(column.words.values()) - {""}
    inner = {column.words[code] for code in np.unique(rows.codes(column)[~rows.last])} - {""}
    if INVERTED.search(fold(column.name)) and words & NO_EVENT:
        yield sorted(words & NO_EVENT), [], 0
        return
    events = words & YES_EVENT or inner - NO_EVENT
    if (
        len(inner & NO_EVENT) == len(inner) == 1
        and rows.total(~rows.holding(column, inner)).mean() > MOSTLY
    ):
        events = inner  # yes then marks the censored row
    elif inner - NO_EVENT - events:  # more kinds of event, or the numbers of events
        yield sorted(events | inner - NO_EVENT), [], -1
    endings = sorted(words - events - inner - NO_EVENT)
    deaths = [word for word in endings if DEATH_WORDS.search(word)]
    others = [word for word in endings if word not in deaths and not LEAVING_WORDS.search(word)]
    if not events:
        return
    if (
        deaths
        or not others
        or len(words - inner) == 1
        and events <= NO_EVENT | {w for w in words if not w.isdigit()}
    ):
        yield sorted(events), deaths, 1.0 * bool(deaths)
    elif words & NO_EVENT:
        yield sorted(events), others, 0
    else:  # nothing says which of the endings is a death
        yield from ((sorted(events), chosen, 0) for chosen in ([], *([word] for word in others)))


def _event_role(column: Profile, events: list[str], deaths: list[str]) -> Candidate:
    plain = set(column.words.values()) <= YES_EVENT | NO_EVENT | {""} and set(events) <= YES_EVENT
    plain = plain and not INVERTED.search(fold(column.name))
    found = Candidate(options={"event": column.name if plain else (column.name, events)})
    return (
        found.plus(role("died", (column.name, deaths), 0, "these come on last rows only"))
        if deaths
        else found
    )


def _as_flags(rows: Sorted, column: Profile, has_starts: bool) -> Iterator[Candidate]:
    named = column.named("event") * (column.distinct > 2 or column.named("event") > 0)
    for events, deaths, points in _meanings(rows, column):
        marked, meant = rows.holding(column, events), _event_role(column, events, deaths)
        closed = rows.closing_strength(marked)
        if (
            column.distinct == 2
            and not has_starts
            and rows_end_at_events(rows.subject, rows.time, 1 * marked)
        ):
            closed = max(closed, 0.5)
        is_flag = rows.marked(column) is not None or named > 0
        plausible = _PLAUSIBLE * (closed > 0.5 or is_flag and not rows.on_a_schedule)
        points += _AGAINST * (
            rows.is_terminal(marked) + (not rows.varies(column) and len(marked) > 9)
        )
        reasons = (
            closed > 0 and "every row is an event, but for subjects' last",
            named > 0 and "so its name says",
        )
        flag = role("event", meant.options["event"], points + named, *reasons).plus(meant)
        early = rows.closes_early(1 * marked) * (not has_starts)
        yield flag.plus(
            Candidate(
                plausible + _CLOSED * closed * (closed > 0.5) + _AGAINST * (early > 1),
                kind="event times",
                reader="events",
            )
        )
        if (early > 1 or rows.clock.named("gap") > 0) and not rows.clock.dated:
            reason = (
                early > 1
                and "each subject has one row of no event, but it is often not the longest"
            )
            points = (
                _PLAUSIBLE
                + (_CLOSED + NAME) * saturating(early, 3)
                + 2 * max(rows.clock.named("gap"), rows.clock.named("time") / 2, 0)
            )
            gaps = role("gap", rows.clock.name, points, reason)._replace(
                kind="gaps between events", reader="gaps"
            )
            yield gaps.plus(flag._replace(options={"event": meant.options["event"]}))


def _with_numbers(
    rows: Sorted, flags: Candidate, marked: np.ndarray, others: Sequence[Profile]
) -> Iterator[Candidate]:
    """A column that is 0 exactly where there is no event may count them, or may grade them."""
    yield flags
    for column in others:
        values = rows.values(column)
        if (
            column.whole
            and np.nanmax(values, initial=0) > 1
            and np.array_equal(values > 0, marked)
            and not marked.all()
            and not np.isnan(values).any()
        ):
            points = max(column.named("count"), 0)
            yield flags.plus(
                role("count", column.name, points, "it is 0 exactly where there is no event")
            )


def outcomes(
    rows: Sorted, columns: Sequence[Profile], given: Mapping[str, Profile], has_starts: bool
) -> Iterator[Candidate]:
    """Each way to find the events among these columns. Those `given` a role keep it."""
    stated = given.get("event") or given.get("count")
    free = [c for c in columns if c not in given.values() and not c.numbers_rows]
    for column in [stated] if stated else free:
        is_flag = rows.marked(column) is not None
        if "event" not in given and "gap" not in given and (column.whole or is_flag or stated):
            yield _as_counts(rows, column)
        if column.words and ("count" not in given or "event" in given):
            for flags in _as_flags(rows, column, has_starts):
                meant = flags.options["event"]
                marked = rows.holding(column, meant[1] if isinstance(meant, tuple) else YES_EVENT)
                others = [c for c in free if c is not column and flags.reader == "events"]
                yield from _with_numbers(rows, flags, marked, others)
        if column.whole and np.nanmax(column.known) > 1 and not stated:
            closed = rows.closing_strength(rows.values(column) > 0)
            reason = "it is 0 on subjects' last rows alone, and may count the events in the others"
            ones = _mostly_ones(rows, rows.values(column))
            points = _PLAUSIBLE + ones * (_CLOSED * closed + max(column.named("count"), 0) - 1)
            if closed > 0.5:
                counted = role("count", column.name, points, reason)
                yield counted.plus(
                    Candidate(0, {"event": None}, kind="event times", reader="events")
                )
    if not stated:
        unexplained = any(
            c.whole
            and rows.varies(c)
            and _count_like(rows, c) > 0
            and not rows.is_counter(c)
            and (rows.values(c) == 0).any()
            for c in free
        )
        points = _AGAINST * (unexplained + rows.on_a_schedule)
        listed = role("event", None, points, "no column tells events from other rows")
        if rows.clock.named("gap") > 0:
            yield listed.plus(role("gap", rows.clock.name, 2 * NAME))._replace(
                kind="gaps between events", reader="gaps"
            )
        else:
            yield listed._replace(kind="event times, with a row for each event", reader="events")
