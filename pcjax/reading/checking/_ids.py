"""Which column tells the subjects apart."""

from collections.abc import Iterator

import numpy as np

from pcjax._core.names import fold
from pcjax.reading.checking._draft import Answer, Draft, Question
from pcjax.reading.checking._names import hints, says
from pcjax.reading.checking._profile import Profile

_TEXT = "Which column tells the subjects, or units, apart?"
_ROWS, _COLUMNS = 3000, 40  # at most so many are looked at for signs of an id
_REPEATS = 5  # rows that must repeat an id before what goes with it is a sign
_NO_IDS = ("time", "start", "gap", "count", "event", "cost")
_ONE_ROW_ROLES = ("exposure", "log_exposure", "left", "tested")


def _signs(column: Profile, columns: list[Profile]) -> list[str]:
    """Why its values seem to be subjects with several rows each."""
    codes = column.codes[:_ROWS]
    groups, signs = len(np.unique(codes)), []
    for other in columns[:_COLUMNS]:
        theirs = other.codes[:_ROWS]
        # Rows that differ from the commonest value; a column that is nearly all 0 shows nothing.
        varied = len(codes) - np.bincount(theirs + 1).max()
        pairs = len(np.unique(codes * (theirs.max() + 2) + theirs + 1))
        by_luck = (len(codes) - groups) * varied < _REPEATS * len(codes) / 2
        if len(np.unique(theirs)) < groups == pairs and not by_luck:
            signs.append(f"{other.name!r} never changes within one")
    if np.count_nonzero(np.diff(codes)) + 1 == groups <= len(codes) / 2:
        signs.append("each one's rows come together")
    return signs


def _as_id(column: Profile, signs: list[str], named: bool = False, fits: bool = True) -> Answer:
    each = ", with one row each" * (column.distinct == len(column.codes))
    text = "; ".join([f"{column.name!r} names {column.distinct:,} subjects{each}", *signs[-2:]])
    return Answer(text, {"id": column.name}, named, fits)


def _joins(draft: Draft) -> Iterator[Answer]:
    """The columns whose values are the ids of the subject table."""
    size, given = len(draft.sheets.subjects or ()), draft.column("id")
    keys = {c.name: set(c.cells.values()) for c in draft.sheets.of_subjects if c.distinct == size}
    for column in [given] if given else draft.sheets.columns:
        own = set(column.cells.take(np.arange(min(100, len(column.codes)))).values())
        shared = [key for key, ids in keys.items() if 2 * len(own & ids) > len(own)]
        same = [key for key in shared if fold(key) == fold(column.name)]
        for key in same or shared:
            options = {"id": column.name} | ({} if same else {"subject_id": key})
            text = f"{column.name!r} holds the ids in the subject table's {key!r}"
            yield Answer(text, {**options}, bool(given) or says(column.name, "id"))


def _restarts(column: Profile, columns: list[Profile]) -> list[Answer]:
    """With each column in whose blocks of rows these ids come round again, as at each site."""

    def runs(*keys: Profile) -> int:
        return 1 + int(np.any([np.diff(key.codes) != 0 for key in keys], axis=0).sum())

    answers, is_scattered = [], runs(column) > column.distinct
    for other in columns[:_COLUMNS] if is_scattered else ():
        if other.dated or hints(other.name, "time") or not 1 < other.distinct == runs(other):
            continue
        pairs = len(np.unique(other.codes * (column.codes.max() + 2) + column.codes))
        if column.distinct < pairs == runs(column, other) < len(column.codes):
            text = f"{column.name!r} starts again in each {other.name!r}, for {pairs:,} subjects"
            answers.append(Answer(text, {"id": [other.name, column.name]}))
    return answers


def _is_mostly_single(column: Profile) -> bool:
    """Whether most of its values occur once, as those of a description do."""
    return 2 * np.sum(np.bincount(column.codes + 1)[1:] == 1) > column.distinct


def which_subjects(draft: Draft) -> Question | None:
    joined = draft.has("subject_id") or isinstance(draft.options.get("id"), list | tuple)
    if not joined and (joins := sorted(_joins(draft), key=lambda answer: not answer.named)):
        # Any that is named will do, as the subject table says who is who.
        return Question(_TEXT, tuple(joins[:1] if joins[0].named else joins))
    if draft.has("id") or draft.options.get("one_system"):
        return None
    columns, size = draft.sheets.columns, len(draft.sheets.table)
    able = [c for c in draft.unused() if not c.dated and (c.whole or not c.numeric)]
    named = [c for c in able if says(c.name, "id")]
    named = [c for c in named if c.distinct > 1] or named
    # Two names for the same subjects are one answer.
    named = list({c.codes.tobytes(): c for c in reversed(named)}.values())[::-1]
    if len(named) == 1 and named[0].distinct < size:
        again = _restarts(named[0], columns)
        return Question(_TEXT, (*again, _as_id(named[0], [], True, not again)))

    others = [c for c in able[:_COLUMNS] if 1 < c.distinct < size and c not in named]
    signs = {column: _signs(column, columns) for column in others}
    elsewhere = [c for c in others if any(says(c.name, role) for role in _NO_IDS)]
    others.sort(key=lambda c: (not hints(c.name, "id"), c in elsewhere, not signs[c], -c.distinct))
    likely = [c for c in others if signs[c] or hints(c.name, "id")]
    # Groups of treatment or sex show the same signs, but are few.
    rivals = [c for c in likely if signs[c] and c.distinct**2 >= max(size / 2, 9)]
    rising = [c.name for c in columns if c.rises and c not in named]
    numbered = bool(rising) and any(c.numbers_rows for c in named) and size > _REPEATS

    answers = [_as_id(c, [], True, not (named[1:] or rivals or numbered)) for c in named]
    # Rows in the order of time are more likely one system's, unless a column is much like an id.
    doubted = [c for c in likely if rising and _is_mostly_single(c) and not hints(c.name, "id")]
    for column in (c for c in likely if c not in doubted):
        answers += [*_restarts(column, columns), _as_id(column, signs[column])]
    for column in (c for c in others if c not in likely and c.distinct > 2):
        answers += _restarts(column, columns)
    if rising or len(columns) <= 2 or draft.has("gap"):
        sign = f"; {rising[-1]!r} rises down them" if rising else ""
        answers.append(Answer(f"All rows are one system's{sign}", {"one_system": True}))
    if not named:
        totals = any(draft.has(r) or says(c.name, r) for r in _ONE_ROW_ROLES for c in columns)
        unique = next((c.name for c in able if c.distinct == size and not c.numeric), None)
        each = Answer("Each row is a subject", {"id": unique}, totals, not rivals)
        answers.insert(0 if totals or unique and not rivals else len(answers), each)
    unsigned = [_as_id(c, signs[c]) for c in others if c in doubted or c not in likely]
    if not (named or likely or rising or any(c.distinct == size for c in able)):
        restarts = [answer for answer in answers if isinstance(answer.options.get("id"), list)]
        answers = restarts + unsigned + [answer for answer in answers if answer not in restarts]
        unsigned = []
    return Question(_TEXT, (*answers, *unsigned))
