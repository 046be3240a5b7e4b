"""The readings of a table with one row for each subject."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pcjax._core.names import fold
from pcjax.reading.checking._candidates import Candidate, role, saturating
from pcjax.reading.checking._profile import NAME, Profile
from pcjax.reading.layouts._roles import INVERTED, NO_EVENT, YES_EVENT

_ONE_ROW_EACH, _HAS_ID, _PLAUSIBLE, _RISES_WITH, _AGAINST = 1.0, 3.0, 2.0, 5.0, -3.0
_CALENDAR_YEARS = 1900, 2100
_UNSURE = "With one row a subject, only the names can say what the columns are, and these do not."


def _identified(columns: Sequence[Profile], given: Mapping[str, Profile]) -> Candidate:
    unique = [c for c in columns if c.distinct == len(c.codes) and not c.dated]
    unique = [
        c
        for c in unique
        if c is given.get("id") or c.named("id") > 0 or c.numbers_rows or not c.numeric
    ]
    if unique:
        best = max(unique, key=lambda c: (c is given.get("id"), c.named("id")))
        return role(
            "id", best.name, _ONE_ROW_EACH + _HAS_ID + max(best.named("id"), 0), "it never repeats"
        )
    repeats = any(column.named("id") > 0 for column in columns)
    return role(
        "id", None, _ONE_ROW_EACH + 2 * _AGAINST * repeats, "no column tells subjects apart"
    )


def _as_time(column: Profile) -> float:
    years = _CALENDAR_YEARS[0] < column.known.min() and column.known.max() < _CALENDAR_YEARS[1]
    few = column.distinct <= 2 < len(column.codes) - 4 or np.mean(column.known == 0) > 0.1
    return _AGAINST * (2 * years + few)


def _rising_together(time: Profile, count: Profile) -> float:
    both = np.isfinite(time.values) & np.isfinite(count.values)
    x, y = time.values[both], count.values[both]
    varies = both.sum() > 5 and np.ptp(x) > 0 and np.ptp(y) > 0
    return saturating(np.corrcoef(x, y)[0, 1] * np.sqrt(both.sum()), 3) if varies else 0.0


def _as_flag(time: Profile, flag: Profile, given: Mapping[str, Profile]) -> Iterator[Candidate]:
    words, timed = set(flag.words.values()) - {""}, max(time.named("time"), 0)
    inverted = bool(INVERTED.search(fold(flag.name)) and words & NO_EVENT)
    meant = (flag.name, sorted(words & NO_EVENT)) if inverted else flag.name
    if "event" not in given and "gap" not in given:
        found = role("count", meant, _PLAUSIBLE + flag.named("count"), "it holds yes and no")
        yield found.plus(role("time", time.name, timed))._replace(
            kind="current status", reader="panel"
        )
    if "count" not in given:
        found = role("event", meant, _PLAUSIBLE + flag.named("event"), "it holds yes and no")
        if time.named("gap") > 0 or "gap" in given:
            yield found.plus(role("gap", time.name, NAME))._replace(
                kind="gaps between events", reader="gaps"
            )
        else:
            yield found.plus(role("time", time.name, timed))._replace(
                kind="event times", reader="events"
            )


def _as_total(time: Profile, count: Profile) -> Candidate:
    rises, named = _rising_together(time, count), max(time.named("exposure"), time.named("time"), 0)
    low = count.known.min() <= max(1, 0.25 * count.known.mean())
    found = role(
        "count", count.name, _PLAUSIBLE * low + count.named("count"), "it holds whole numbers"
    )
    # Where the time is that of a visit, the two readers agree, and the plainer one is proposed.
    if time.named("time") > time.named("exposure"):
        return found.plus(role("time", time.name, named + _RISES_WITH * rises))._replace(
            kind="counts at visits", reader="panel"
        )
    exposure = role(
        "exposure",
        time.name,
        named + _RISES_WITH * rises,
        rises > 0.5 and "the counts rise with it",
    )
    return found.plus(exposure)._replace(
        kind="a total and a time at risk for each subject", reader="totals"
    )


def single_readings(
    columns: Sequence[Profile], given: Mapping[str, Profile]
) -> Iterator[Candidate]:
    subjects = _identified(columns, given)
    free = [c for c in columns if c.name != subjects.options["id"] and c not in given.values()]
    stated_time = given.get("time") or given.get("gap") or given.get("exposure")
    stated = given.get("event") or given.get("count")
    times = (
        [stated_time] if stated_time else [c for c in free if c.timed and c.named("baseline") <= 0]
    )
    for time, outcome in itertools.product(times, [stated] if stated else free):
        if time is outcome or not time.timed:
            continue
        is_flag = outcome.words and set(outcome.words.values()) <= YES_EVENT | NO_EVENT | {""}
        found = (
            _as_flag(time, outcome, given)
            if is_flag
            else [_as_total(time, outcome)]
            if outcome.whole
            else []
        )
        time_named = time is stated_time or any(
            time.named(r) > 0 for r in ("time", "gap", "exposure")
        )
        named = time_named and (
            outcome is stated or any(outcome.named(r) > 0 for r in ("count", "event"))
        )
        for reading in found:
            yield subjects.plus(reading).plus(
                Candidate(_as_time(time), doubts=() if named else (_UNSURE,))
            )
