"""The readings of a table with several rows for a subject: visits, events or gaps."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pcjax.reading.checking._candidates import Candidate, role, saturating
from pcjax.reading.checking._ids import Grouping
from pcjax.reading.checking._outcomes import Sorted, outcomes
from pcjax.reading.checking._profile import Profile
from pcjax.reading.layouts._behaviour import LEAVING_WORDS

_UNIQUE, _IN_ORDER, _COUNTED, _A_COUNTER, _FOLLOWS = 2.0, 3.0, 1.0, -3.5, 5.0
_WORST_REPEATS, _EXPLAINED, _NO_END = -8.0, 1.0, -3.0
_CONVINCING = 9.0  # points
_WEAK = "Little speaks for this reading. Check the subject's history above, and then give id=."
_SURELY_TERMINAL, _PERHAPS_TERMINAL = 0.02, 0.25  # the chances of falling on last rows by accident


def _as_time(rows: Sorted, others: Sequence[Profile]) -> Candidate:
    """A subject's times do not repeat, and often come in order."""
    time, inner = rows.clock, ~rows.first
    sizes, shares = np.bincount(rows.number), np.bincount(rows.codes(time) + 1) / len(inner)
    by_chance = (sizes * (sizes - 1) / 2).sum() * (shares**2).sum()
    # A closing row is repeated where everyone has a row for each possible event.
    excused = rows.last & (rows.time > 0) & any(map(rows.is_counter, others))
    ties = np.bincount(np.cumsum(~(inner & (rows.time == rows.previous) & ~excused)))
    repeats = (ties * (ties - 1) / 2).sum()
    points = np.clip(by_chance - 3 * repeats, _WORST_REPEATS, _UNIQUE)
    orderings = sum(math.lgamma(size + 1) for size in sizes)
    in_order = saturating(orderings, 4) * (not (inner & (rows.rows < np.roll(rows.rows, 1))).any())
    rising = [c for c in others if c.timed and orderings > 4 and rows.rises(c)]
    counters = [c.name for c in rising if rows.is_counter(c)]
    points += _IN_ORDER * in_order + _COUNTED * bool(counters) + _UNIQUE * time.dated
    points += _A_COUNTER * (rows.is_counter(time) and len(rising) > len(counters))
    return role(
        "time",
        time.name,
        float(points) + time.named("time"),
        not repeats and "it does not repeat within a subject",
        in_order > 0.5 and "it rises down each subject's rows",
        bool(counters) and f"{counters[0]!r} counts 1, 2, 3 along it",
        time.named("time") > 0 and "so its name says",
    )


def _start(rows: Sorted, others: Sequence[Profile]) -> Candidate:
    """A start is the stop of the row before, or the day after."""
    for column in sorted(others, key=lambda c: -c.named("start")):
        if not column.timed or column.dated != rows.clock.dated or rows.is_counter(column):
            continue
        values, inner = rows.values(column), int(np.sum(~rows.first))
        same, next_day = rows.starts(values), rows.starts(values, 1)
        named = column.named("start") > 0 and not (values > rows.time).any()
        # Starts that leave holes still lie between the stops.
        between = np.all((values < rows.time) & ~(values < rows.previous)) and inner >= 10
        if rows.constant(values) is None and (max(same, next_day) >= 2 or between) or named:
            inclusive = next_day > same
            reason = f"it is {'the day after ' * inclusive}the stop of the row before"
            points = _FOLLOWS * saturating(max(same, next_day), 3) + max(column.named("start"), 0)
            found = role(
                "start",
                column.name,
                points,
                max(same, next_day) > 0 and reason,
                named and "so its name says",
            )
            return found.plus(Candidate(options={"inclusive": True} if inclusive else {}))
    return Candidate()


def _episode_end(rows: Sorted, others: Sequence[Profile]) -> Candidate:
    """An end comes after its onset, and mostly before the next."""
    for column in others:
        if column.timed and column.dated == rows.clock.dated:
            ends, inner = rows.values(column), ~rows.first
            interleaved = (
                np.mean(np.roll(ends, 1)[inner] < rows.time[inner]) > 0.7
                if inner.sum() >= 5
                else False
            )
            if (interleaved or column.named("end") > 0) and not (ends < rows.time).any():
                return role("end", column.name, _FOLLOWS, "it follows each onset, before the next")
    return Candidate()


def _followup(rows: Sorted, others: Sequence[Profile], needed: bool) -> Iterator[Candidate]:
    """An end of follow-up is fixed for a subject, and none of its times comes after it."""
    found = []
    for column in others:
        if column.timed and column.dated == rows.clock.dated:
            bounds, named = rows.bounds(rows.values(column)), column.named("followup")
            hugs = bounds is not None and rows.hugs(bounds, rows.origin)
            if named > 0 or bounds is not None and (hugs or needed):
                reasons = (
                    bounds is not None and "no time of a subject's comes after it",
                    hugs and "it follows the last ones closely",
                )
                found.append(
                    role(
                        "followup",
                        column.name,
                        _EXPLAINED + 3 * hugs + max(named, 0) * (1 if needed else 0.1),
                        *reasons,
                        named > 0 and "so its name says",
                    )
                )
    if not needed:  # so it cannot lift one layout above another
        found = [max(found, key=lambda c: c.points)._replace(points=0.0)] if found else []
    yield from found or [Candidate(_NO_END * needed)]


def _baseline(rows: Sorted, others: Sequence[Profile], start: object) -> Candidate:
    """Dates need an origin: one that is fixed for a subject, and before all of its dates."""
    far = rows.clock.dated or rows.clock.known.min() > 10_000
    for column in sorted(others, key=lambda c: -c.named("baseline")):
        values = rows.values(column)
        alike = column.dated if rows.clock.dated else far and column.named("baseline") > 0
        origin = rows.constant(values) if alike else None
        if (
            origin is not None
            and np.mean(~(origin[rows.number] <= rows.time) & (rows.time > 0)) < 0.2
        ):
            rows.origin = origin
            return role("baseline", column.name, 0, "it is fixed for a subject, and comes first")
    if rows.clock.dated and start:
        return role("baseline", start, 0, "each subject's time runs from its first start")
    return Candidate()


def _deaths(rows: Sorted, others: Sequence[Profile]) -> Iterator[Candidate]:
    """A death is marked on last rows only, or is a date after all of a subject's others."""
    for column in sorted(others, key=lambda c: -max(c.named("died"), c.named("death_time"))):
        values, marked = rows.values(column), rows.marked(column)
        if (
            column.named("death_time") > 0
            or column.dated
            and 0 < np.isnan(values).mean() < 1
            and rows.constant(values) is not None
            and not (values < rows.time).any()
        ):
            yield role(
                "death_time", column.name, 0, "it is given for some subjects, after their rows"
            )
            return
        if marked is None or LEAVING_WORDS.search(column.name.lower()):
            continue
        if column.named("died") > 0 or rows.is_terminal(marked, _PERHAPS_TERMINAL):
            yield role(
                "died",
                column.name,
                0,
                rows.chance_of_only_last(marked) < 1 and "it is set on last rows only",
                column.named("died") > 0 and "so its name says",
            )
            if column.named("died") <= 0 and not rows.is_terminal(marked, _SURELY_TERMINAL):
                yield Candidate()
            return
    yield Candidate()


def _unused(columns: Sequence[Profile], candidate: Candidate) -> list[Profile]:
    values = candidate.options.values()
    taken = {
        name
        for v in values
        for name in (v[:1] if isinstance(v, tuple) else v if isinstance(v, list) else [v])
    }
    return [column for column in columns if column.name not in taken]


def _completed(
    rows: Sorted, columns: Sequence[Profile], reading: Candidate, ends_elsewhere: bool
) -> Iterator[Candidate]:
    every_row = reading.options.get("event", "") is None and "count" not in reading.options
    if every_row and "start" not in reading.options:
        reading = reading.plus(_episode_end(rows, _unused(columns, reading)))
    if reading.reader == "gaps":
        yield reading
        return
    reading = reading.plus(_baseline(rows, _unused(columns, reading), reading.options.get("start")))
    for followup in _followup(rows, _unused(columns, reading), every_row and not ends_elsewhere):
        ended = reading.plus(followup)
        deaths = (
            [Candidate()] if "died" in ended.options else _deaths(rows, _unused(columns, ended))
        )
        yield from map(ended.plus, deaths)


def long_readings(
    grouping: Grouping,
    columns: Sequence[Profile],
    given: Mapping[str, Profile],
    ends_elsewhere: bool,
) -> Iterator[Candidate]:
    """With these subjects, for each column that could hold their times."""
    columns = [c for c in columns if c not in grouping.columns]
    stated = given.get("time") or given.get("gap")
    free = [
        c
        for c in columns
        if c not in given.values() and (not c.numbers_rows or c.named("time") > 0)
    ]
    for time in [stated] if stated else [c for c in free if c.timed]:
        rows, others = Sorted(grouping, time), [c for c in columns if c is not time]
        if (
            not (stated or rows.first.all())
            and time.named("time") <= 0
            and rows.constant(rows.time) is not None
        ):
            continue
        timed = grouping.candidate.plus(_as_time(rows, others))
        timed = timed.plus(
            _start(rows, [c for c in others if c in free or c is given.get("start")])
        )
        for outcome in outcomes(rows, _unused(others, timed), given, "start" in timed.options):
            reading = (grouping.candidate if outcome.reader == "gaps" else timed).plus(outcome)
            if reading.points < _CONVINCING and not given and grouping.columns[-1].named("id") <= 0:
                reading = reading.plus(Candidate(-_UNIQUE, doubts=(_WEAK,)))
            yield from _completed(rows, others, reading, ends_elsewhere)
