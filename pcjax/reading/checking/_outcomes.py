"""Given the subjects and their times: which column holds the events, and what its codes mean."""

from collections.abc import Iterator

import numpy as np

from pcjax._core.names import fold, in_a_list
from pcjax._parsing.layouts._behaviour import DEATH_WORDS, LEAVING_WORDS, MOSTLY
from pcjax._parsing.layouts._roles import COUNTED, INVERTED, NO_EVENT, spelled, values_of
from pcjax.reading.checking._draft import Answer, Draft, Question, only_covariates
from pcjax.reading.checking._names import hints, says
from pcjax.reading.checking._profile import YES, Profile, Rows

# How much the contents speak for an answer, which only orders the answers.
_SHOWN, _LIKELY, _POSSIBLE, _UNLIKELY = range(4)
_MOST_CODES = 5
_SHARING = 4  # rows for each distinct time


def _end_at(rows: Rows, marked: np.ndarray) -> bool:
    """Whether rows end at these events, but for subjects' closing ones."""
    return not rows.last.all() and bool(marked[~rows.last].mean() >= MOSTLY)


def _as_counts(draft: Draft, column: Profile) -> Iterator[tuple[int, Answer]]:
    rows, name, named = draft.rows, column.name, says(column.name, "count")
    counts = np.nan_to_num(rows.values(column))
    if numbered := rows.run_on(counts):
        text = f"{name!r} numbers the events 1, 2, 3, at their exact times"
        options = {"event": None, "count": name, "cumulative": True}
        if named or (counts != rows.running(np.ones(len(counts)))).any():
            yield _SHOWN, Answer(text, {**options}, named, False)
        if not named:
            return
    if fold(name).startswith("cum") or numbered or not named and rows.look_like_totals(counts):
        text = f"{name!r} holds running totals of events, at visits"
        yield _LIKELY, Answer(text, {"count": name, "cumulative": True}, named, not numbered)
    elif not (column.is_flag and INVERTED.search(fold(name))):
        text = f"{name!r} counts the events" + " since the row before" * (not draft.one_row_each)
        if column.is_flag and draft.one_row_each and draft.reader == "panel":
            text = f"{name!r} says whether the onset had come by then, as in current status data"
        least = max(1, 0.25 * column.known.mean()) if hints(name, "count") else 0
        low = column.is_flag or column.known.min() <= least
        marks = rows.is_terminal(counts > 0) or column.is_flag and _end_at(rows, counts > 0)
        yield _LIKELY if low and not marks else _POSSIBLE, Answer(text, {"count": name}, named)


def _as_marks(draft: Draft, column: Profile) -> Iterator[tuple[int, Answer]]:
    rows, name = draft.rows, column.name
    marked = ~rows.holding(column, NO_EVENT) & (column.codes[rows.order] >= 0)
    codes = not column.whole or len(np.unique(rows.values(column)[marked & ~rows.last])) <= 1
    # The closing row of gaps need not have the largest time.
    closes_once = not draft.one_row_each and rows.total(~marked).max() <= 1
    shown = bool(codes and (_end_at(rows, marked) or closes_once) or draft.reader == "gaps")
    inner = np.unique(column.codes[rows.order][~rows.last])
    if marked.all() and len(inner) == column.distinct and not hints(name, "event"):
        shown = False  # no label closes a subject's rows, so they may as well be kinds of event
    is_coded = column.distinct <= _MOST_CODES and (shown or not column.numeric)
    if column.is_flag or is_coded or hints(name, "event"):
        text = f"{name!r} says which rows end in an event, at its exact time"
        # Codes are asked about next, so their column fits whatever they are.
        answer = Answer(text, {"event": name}, says(name, "event"), shown or not column.is_flag)
        yield _SHOWN if shown and column.distinct > 1 else _POSSIBLE, answer


def _has_shared_times(draft: Draft) -> bool:
    """Whether subjects have the same few times, as at visits and never at exact events."""
    clock, size = draft.clock, len(draft.rows.time)
    return bool(
        clock
        and draft.reader == "panel"
        and not draft.one_row_each
        and _SHARING * clock.distinct <= size
    )


def which_events(draft: Draft) -> Question | None:
    if draft.has("event", "wide", "left"):
        return None
    rows, keyed = draft.rows, []
    if draft.has("count"):  # a flag beside it says that these are exact times, with several events
        flags = [c for c in draft.unused() if c.is_flag and says(c.name, "event")]
        flags = [c for c in flags if np.array_equal(rows.holding(c, YES), draft.events > 0)]
        if not flags:
            return None
        exact = next(_as_marks(draft, flags[0]))[1]
        return Question("Are these exact times?", (exact, only_covariates([flags[0].name])))
    for column in draft.unused():
        hinted = hints(column.name, "count") or hints(column.name, "event")
        if says(column.name, "gap") or not (hinted or draft.one_row_each or rows.changes(column)):
            continue
        other = any(hints(column.name, role) for role in ("id", "cost")) or says(
            column.name, "died"
        )
        counted = (column.whole or column.is_flag) and draft.reader != "gaps"
        meanings = (
            [*_as_counts(draft, column)]
            if counted and not column.numbers_rows or hinted and counted
            else []
        )
        if column.labels and draft.reader != "totals" and not draft.has("tested", "length"):
            meanings += _as_marks(draft, column)
        for rank, answer in meanings:
            is_exact = bool(answer.options.get("event"))
            hinted = hints(column.name, "event" if is_exact else "count")
            if is_exact and rank != _SHOWN and _has_shared_times(draft):
                key = True, _POSSIBLE, True
            else:
                key = (
                    not answer.named,
                    _UNLIKELY if other and not answer.named else rank - hinted,
                    column.is_flag,
                )
            keyed.append((key, answer._replace(hinted=hinted)))
    listing = draft.reader == "gaps" or not draft.one_row_each or bool(draft.sheets.subjects)
    has_rival = any(key[1] != _UNLIKELY for key, _ in keyed)
    if (listing or not has_rival and draft.reader == "panel") and not draft.has("length"):
        every_row = Answer("Every row is an event", {"event": None}, listing and not has_rival)
        keyed.append(((True, _LIKELY, True), every_row))
    answers = tuple(answer for _, answer in sorted(keyed, key=lambda pair: pair[0]))
    return Question("Which column gives the events?", answers) if answers else None


def _meanings(draft: Draft, column: Profile, events: list, opens: list) -> Iterator[Answer]:
    """With these events: each choice of deaths among the labels that only end a subject's rows."""
    rows = draft.rows
    quiet = [label for label in column.labels.values() if label not in events + opens]
    endings = [x for x in quiet if not (rows.holding(column, [x]) & ~rows.last).any()]
    endings = [x for x in endings if spelled(x) not in NO_EVENT]
    worded = [x for x in endings if DEATH_WORDS.search(fold(x))]
    if draft.has("died", "death_time") or draft.reader == "gaps" or not (worded or quiet[1:]):
        endings = worded = []
    unclear = [x for x in endings if not LEAVING_WORDS.search(fold(x))]
    # Beside a 0, which is the living, a bare number is more often a death than not.
    numbered = unclear if all(label.isdigit() for label in quiet) and endings != quiet else []
    choices = [worded or numbered, [], *([label] for label in unclear)]
    for deaths in dict.fromkeys(map(tuple, choices)):
        words = [f"{in_a_list(events, 'or')} is an event"]
        options: dict[str, object] = {"event": (column.name, events)}
        if opens:
            words.append(f"{in_a_list(opens, 'or')} opens a window of observation")
            options["opens"] = opens
        if endings:
            words.append(f"{in_a_list(deaths or ['none'], 'or')} is a death")
            options["died"] = (column.name, list(deaths)) if deaths else None
        yield Answer(in_a_list(words), options)


def which_codes(draft: Draft) -> Question | None:
    """Contents cannot tell whether status 1 is a death."""
    column, role, rows = draft.column("event"), draft.options.get("event"), draft.rows
    if column is None or not column.labels:
        return None
    name, labels = column.name, list(column.labels.values())
    held = {label: rows.holding(column, [label]) for label in labels}
    inner = [label for label in labels if (held[label] & ~rows.last).any()]
    no, yes = column.labels_among(NO_EVENT), column.labels_among(YES)
    if isinstance(role, tuple):
        choices = [column.labels_among(set(map(spelled, values_of(role[1]))))]
    elif column.is_flag:
        inverted = INVERTED.search(fold(name)) or "event" not in draft.given and inner == no
        choices = [no, yes] if inverted and no else []
    elif column.whole and COUNTED.search(fold(name)):
        return None
    else:
        recurring = [x for x in inner if x not in no] or [x for x in labels if x not in no][:1]
        choices = [recurring, *([x] for x in recurring), [x for x in labels if x not in no]]
    opens = []
    if not draft.has("opens", "start") and draft.reader == "events" and labels[2:]:
        quiet = [x for x in labels if not isinstance(role, tuple) or x not in choices[0]]
        opens = [x for x in quiet if rows.opens_windows(held[x], x)][:1]
    if opens and not isinstance(role, tuple):  # a label that closes a window is no event either
        closes = rows.last | np.roll(held[opens[0]], -1)
        others = [x for x in labels if x not in opens]
        choices = [[x for x in others if (held[x] & ~closes).any()], *([x] for x in others)]
    already = values_of(draft.options.get("opens") or [])
    answers = [
        answer
        for events in dict.fromkeys(map(tuple, filter(None, choices)))
        for answer in _meanings(draft, column, list(events), opens or already)
    ]
    if not answers or isinstance(role, tuple) and not opens and len(answers) == 1:
        return None
    if opens and isinstance(role, tuple):
        answers.append(Answer(f"{opens[0]} opens no window", {"opens": None}))
    elif column.whole and not column.is_flag and not isinstance(role, tuple):
        answers.append(Answer("They are numbers of events", {"event": None, "count": name}))
    text = f"{name!r} holds {in_a_list(labels)}."
    text += "".join(f" {label} comes before a subject's other rows." for label in opens)
    for label in () if draft.one_row_each else [x for x in labels if x not in inner + no]:
        text += f" {label} is only ever on a subject's last row."
    return Question(f"{text} Which are events, and which deaths?", tuple(answers))
