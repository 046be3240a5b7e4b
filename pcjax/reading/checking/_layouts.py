"""Where the times are: in one column, or in numbered columns side by side."""

from collections.abc import Iterator

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import in_a_list
from pcjax._parsing.layouts._times import unit_in
from pcjax._parsing.layouts._wide import family, holds_event_times, paired_times, stems
from pcjax.reading.checking._draft import Answer, Draft, Question, only_covariates
from pcjax.reading.checking._names import hints, says
from pcjax.reading.checking._profile import Profile

_TIMED = ("time", "gap", "exposure", "log_exposure", "wide", "left")


def _families(draft: Draft) -> dict[str, list[Profile]]:
    """By stem, numbered columns of numbers, in the order of those."""
    found, unused = {}, {column.name: column for column in draft.unused()}
    for stem in stems(draft.sheets.table):
        try:
            numbers = family(draft.sheets.table, stem)
        except DataError:
            continue
        members = [unused.get(name) for name in sorted(numbers, key=numbers.__getitem__)]
        if all(c and (c.timed or c.is_flag or not c.distinct) for c in members):
            found[stem] = [column for column in members if column]
    return found


def _wide_meanings(draft: Draft, families: dict[str, list[Profile]]) -> Iterator[Answer]:
    table = draft.sheets.table
    numbers = {stem: family(table, stem) for stem in families}
    timers = {stem: paired_times(table, stem, numbers[stem]) for stem in families}
    for stem, members in families.items():
        timer, word, named = timers[stem], stem.replace("{}", ""), len(families) == 1
        if timer in families:
            times = np.column_stack([column.values for column in families[timer]])
            rise, flags = not (np.diff(times) <= 0).any(), all(c.is_flag for c in members)
            if flags:
                text = f"{timer!r} has the gaps between events, and {stem!r} which ended in one"
                gaps = Answer(text, {"wide": timer, "gap": timer, "event": stem})
                text = f"{timer!r} has times since the start, and {stem!r} which are events"
                exact = Answer(text, {"wide": timer, "event": stem})
                yield from (exact, gaps) if rise else (gaps, exact)
            text = f"{timer!r} has the times of visits, and {stem!r} their counts"
            named = says(word, "count") and says(timer, "time") and len(families) == 2
            yield Answer(text, {"wide": stem, "time": timer}, named, rise)
        elif stem not in timers.values():
            at, rise = sorted(numbers[stem].values()), holds_event_times(table, numbers[stem])
            if rise:
                text = f"The columns of {stem!r} rise along each row, and are the times of events"
                yield Answer(text, {"wide": stem, "event": None}, named and hints(word, "time"))
            elif all(column.whole or not column.distinct for column in members):
                early = [members[0].name] * bool(at[0] == 0 and (members[0].known > 0).any())
                text = (
                    f"The columns of {stem!r} are counts at times {at[len(early)]:g} to {at[-1]:g}"
                )
                text += "".join(f", and {name!r} is a count at baseline" for name in early)
                # Numbers with no unit may be only the order of the visits.
                named &= bool(unit_in(word + "_"))
                yield Answer(
                    text, {"wide": stem, **({"covariates": early} if early else {})}, named
                )
            if hints(word, "time") or says(word, "gap"):
                text = f"The columns of {stem!r} are the gaps between events"
                yield Answer(text, {"wide": stem, "gap": stem, "event": None})


def which_layout(draft: Draft) -> Question | None:
    """For one row a subject: intervals, numbers tested, or columns side by side."""
    if not draft.one_row_each:
        return None
    roles = ("left", "right", "tested", "count", "event")
    named = {role: c.name for c in draft.unused() for role in roles if says(c.name, role)}
    for status in ({"left", "right"}, {"tested"}):
        if status <= named.keys() and not draft.has(*status, "wide") and draft.reader == "panel":
            options: dict[str, object] = {role: named[role] for role in sorted(status)}
            text = f"{in_a_list(map(repr, options.values()))} show current status"
            return Question("Is this current status?", (Answer(text, options, True),))
    if draft.has("count", *_TIMED) or named.keys() & {"count", "event"}:
        return None
    families = _families(draft)
    if not (answers := list(_wide_meanings(draft, families))):
        return None
    names = [column.name for members in families.values() for column in members]
    text = f"Each subject has one row, with the numbered columns {in_a_list(map(repr, names[:8]))}."
    return Question(f"{text} What do they hold?", (*answers, only_covariates(names)))


def _time_meanings(draft: Draft, column: Profile) -> Iterator[tuple[tuple, Answer]]:
    """Each with a key by which the likelier sorts first."""
    name, single = column.name, draft.one_row_each
    rows = draft.rows_along(column)
    distinct = bool(np.mean(rows.time == rows.previous) < 0.1)
    signs = ["never repeats within a subject"] * distinct + ["is in order"] * rows.in_order
    evidence = f"; it {in_a_list(signs)}" if signs and not single else ""
    meanings = {"time": f"the times{evidence}"} if column.timed else {}
    if says(name, "gap"):
        meanings = {"gap": "the gaps between events"}
    elif single and hints(name, "log_exposure"):
        meanings = {"log_exposure": "the logarithms of the times at risk"} | meanings
    elif single and says(name, "exposure"):
        meanings = {"exposure": "the times at risk"}
    # A row's number, or its start, is less likely than its time.
    other = np.array_equal(rows.time, rows.running(np.ones(len(rows.time)))) or 0 in rows.time
    for role, words in meanings.items():
        named = says(name, role)
        key = not named, not hints(name, role), -len(signs), other, -column.distinct
        yield key, Answer(f"{name!r} holds {words}", {role: name}, named)


def which_times(draft: Draft) -> Question | None:
    if draft.has(*_TIMED):
        return None
    roles = ("time", "gap", "exposure", "log_exposure")
    able = [c for c in draft.unused() if c.numeric]
    able = [c for c in able if not any(says(c.name, role) for role in ("start", "count", "event"))]
    named = [c for c in able if any(says(c.name, role) for role in roles)]
    if not draft.one_row_each:  # a time changes, unless the file is too small to show it
        able = [c for c in able if not draft.rows.fixed(c) and not c.is_flag]
        named = [c for c in named if c in able] or named
        # Any others that change are asked about later.
        plain = [c for c in named if c.name.lower() in ("time", "stop")]
        named = plain or [c for c in named if not says(c.name, "gap")] or named
    candidates = named if len(named) == 1 else able
    keyed = [pair for column in candidates for pair in _time_meanings(draft, column)]
    answers = [answer for _, answer in sorted(keyed, key=lambda pair: pair[0])]
    return Question("Which column holds the times?", tuple(answers)) if answers else None


def times_or_gaps(draft: Draft) -> Question | None:
    """Gaps under the name of times show by their order."""
    rows, clock = draft.rows, draft.clock
    if draft.reader != "events" or "time" in draft.given or not clock or clock.dated:
        return None
    shuffled, early = rows.together and not rows.in_order, rows.closes_early(draft.events)
    if draft.has("start", "count", "opens") or not (shuffled or early):
        return None
    gaps = Answer("The time since the event before", {"gap": clock.name})
    times = Answer("The time since the subject's start", {"time": clock.name})
    sign = "goes on past some closing rows" if early else "does not rise down a subject's rows"
    answers = (gaps, times) if early or draft.events.all() else (times, gaps)
    return Question(f"{clock.name!r} {sign}. What is it?", answers)
