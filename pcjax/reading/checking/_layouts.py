"""Where the times are: in one column, or in numbered columns side by side."""

from collections.abc import Iterator

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import in_a_list
from pcjax._parsing.layouts._times import are_calendar_years, unit_in
from pcjax._parsing.layouts._wide import family, holds_event_times, paired_times, stems
from pcjax.reading.checking._draft import Answer, Draft, Question, only_covariates
from pcjax.reading.checking._names import hints, says
from pcjax.reading.checking._profile import Profile, Rows

_OFTEN = 0.1  # the share of rows that repeat the time before, from which it is no slip
_TIMED = ("time", "gap", "exposure", "log_exposure", "wide", "left", "length")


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


def _are_dates(members: list[Profile]) -> bool:
    return any(c.dated for c in members) and all(c.dated or not c.distinct for c in members)


def _wide_meanings(draft: Draft, families: dict[str, list[Profile]]) -> Iterator[Answer]:
    table = draft.sheets.table
    numbers = {stem: family(table, stem) for stem in families}
    dated = [stem for stem, members in families.items() if _are_dates(members)]
    timers = {s: None if s in dated else paired_times(table, s, numbers[s]) for s in families}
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
            if _are_dates(members):
                text = f"The columns of {stem!r} are the dates of events"
                yield Answer(text, {"wide": stem, "event": None}, named, hinted=True)
                continue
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
    if len(kinds := [stem for stem in dated if stem not in timers.values()]) > 1:
        names = [column.name for stem in kinds for column in families[stem]]
        text = f"The columns of {in_a_list(map(repr, kinds))} are all dates of events, added up"
        yield Answer(text, {"wide": names, "event": None}, hinted=True)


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


def _repeats(rows: Rows) -> bool:
    return bool(np.mean(rows.time == rows.previous) >= _OFTEN)


def _counts_rows(column: Profile, rows: Rows) -> bool:
    return column.numbers_rows or np.array_equal(rows.time, rows.running(np.ones(len(rows.time))))


def _has_counts(draft: Draft) -> bool:
    """Whether the rows seem to count events, and not to end at them."""
    unused = draft.unused()
    named = draft.has("count") or any(says(column.name, "count") for column in unused)
    return named or not draft.has("event") and not any(column.is_flag for column in unused)


def _time_meanings(
    draft: Draft, column: Profile, has_rival: bool
) -> Iterator[tuple[tuple, Answer]]:
    """Each with a key by which the likelier sorts first. A rival is another column that rises."""
    name, single = column.name, draft.one_row_each
    rows = draft.rows_along(column)
    signs = ["never repeats within a subject"] * (not _repeats(rows)) + [
        "is in order"
    ] * rows.in_order
    evidence = f"; it {in_a_list(signs)}" if signs and not single else ""
    is_fixed = not single and draft.rows.fixed(column)
    meanings = {"time": f"the times{evidence}"} if column.timed else {}
    falls = rows.together and not rows.in_order and not column.dated
    if says(name, "gap"):
        meanings = {"gap": "the gaps between events"}
    elif single and hints(name, "log_exposure"):
        meanings = {"log_exposure": "the logarithms of the times at risk"} | meanings
    elif single and says(name, "exposure"):
        meanings = {"exposure": "the times at risk"}
    elif single and column.timed and not column.dated and not says(name, "time"):
        meanings["exposure"] = "the times at risk"
    elif column.timed and not column.dated and (falls or is_fixed or _repeats(rows)):
        meanings |= {"gap": "the gaps between events"} if falls else {}
        meanings |= {"length": "the length of each row's period"} if column.known.min() > 0 else {}
    is_year = not draft.has("baseline") and not column.dated and are_calendar_years(column.known)
    for role, words in meanings.items():
        if role == "time":
            fits = not (is_year or falls and has_rival)
            likely = fits and (len(signs) == 2 or not rows.together and bool(signs) or column.dated)
        else:
            fits, likely = (
                True,
                not is_year and (single or (role == "length") == _has_counts(draft)),
            )
            likely &= role == "gap" or hints(name, role) or hints(name, "time")
        # The order of the periods is an assumption, whatever their column is called.
        named = says(name, role) and role != "length"
        hinted = fits and (hints(name, role) or hints(name, "time") or column.dated)
        # A row's number, its start or its cost is less likely than its time.
        other = _counts_rows(column, rows) or 0 in rows.time or hints(name, "cost")
        key = not (named and fits), not likely, not hinted, other, -len(signs), -column.distinct
        yield key, Answer(f"{name!r} holds {words}", {role: name}, named, fits, hinted=hinted)


def which_times(draft: Draft) -> Question | None:
    if draft.has(*_TIMED):
        return None
    roles = ("time", "gap", "exposure", "log_exposure")
    able = [c for c in draft.unused() if c.numeric]
    able = [c for c in able if not any(says(c.name, role) for role in ("start", "count", "event"))]
    named = [c for c in able if any(says(c.name, role) for role in roles)]
    rising = []
    if not draft.one_row_each:  # a time changes, unless the file is too small to show it
        changing = [c for c in able if not draft.rows.fixed(c) and not c.is_flag]
        named = [c for c in named if c in changing] or named
        able = [c for c in able if c in changing + named or says(c.name, "length")]
        along = ((c, draft.rows_along(c)) for c in changing if hints(c.name, "time"))
        rising = [c for c, rows in along if rows.in_order and not _counts_rows(c, rows)]
        # Any others that change are asked about later.
        plain = [c for c in named if c.name.lower() in ("time", "stop")]
        named = plain or [c for c in named if not says(c.name, "gap")] or named

    def answers_from(columns: list[Profile]) -> tuple[Answer, ...]:
        keyed = [pair for c in columns for pair in _time_meanings(draft, c, bool(rising))]
        return tuple(answer for _, answer in sorted(keyed, key=lambda pair: pair[0]))

    answers = answers_from(named) if len(named) == 1 else ()
    if not any(answer.named and answer.fits for answer in answers):
        # With the likeliest in doubt, a name alone no longer settles it for another.
        answers = tuple(a._replace(fits=a.fits and len(named) != 1) for a in answers_from(able))
    return Question("Which column holds the times?", answers) if answers else None


def times_or_spans(draft: Draft) -> Question | None:
    """Gaps, or the lengths of periods, under the name of times show by their order."""
    rows, clock = draft.rows, draft.clock
    if not draft.has("time") or "time" in draft.given or not clock or clock.dated:
        return None
    if draft.has("start", "opens", "tested", "diary", "wide"):
        return None
    falls = rows.together and not rows.in_order
    sign = "does not rise down a subject's rows"
    if draft.reader == "events" and not draft.has("count"):
        early = rows.closes_early(draft.events)
        other = Answer("The time since the event before", {"gap": clock.name})
        is_possible, is_likely = falls or early, early or draft.events.all()
        sign = "goes on past some closing rows" if early else sign
    else:
        repeats = _repeats(rows) and not draft.has("event_type")
        other = Answer("The length of each row's period", {"length": clock.name})
        is_possible = draft.reader == "panel" and (falls or repeats) and clock.known.min() > 0
        is_likely = clock.name.lower() not in ("time", "t", "stop")
    times = Answer("The time since the subject's start", {"time": clock.name})
    answers = (other, times) if is_likely else (times, other)
    return Question(f"{clock.name!r} {sign}. What is it?", answers) if is_possible else None
