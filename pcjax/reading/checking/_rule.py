"""When a reading is certain. It is so only if nothing is left to guess:

- each role was given by the user, or a column's name and its contents agree on it;
- no code's meaning is assumed, beyond 0 and 1 or yes and no, and no id is built from two columns;
- every column that changes within a subject has a role, or is plainly a measurement;
- and the subjects do not all have the same count.

The other modules only list what the contents allow. The readers add their own doubts.
"""

import numpy as np

from pcjax._parsing.layouts._behaviour import LEAVING_WORDS
from pcjax.reading.checking._draft import Answer, Draft, Question
from pcjax.reading.checking._names import hints_at_a_role, says
from pcjax.reading.checking._profile import Profile

_FAR_FROM_ZERO = 0.25  # a count's least value is below this share of its mean
_EACH_WAY = 0.1  # the least share of its steps that go up, and that go down
_FEWEST_LEVELS = 8  # of whole numbers that measure, and are no codes


def needs_no_asking(question: Question) -> Answer | None:
    """The one answer on which name and contents agree, unless it assumes more than that."""
    agreed = [answer for answer in question.answers if answer.named and answer.fits]
    if len(agreed) != 1:
        return None
    # A tuple gives codes a meaning, and a list joins columns.
    assumes = any(isinstance(value, tuple | list) for value in agreed[0].options.values())
    return None if assumes else agreed[0]


def _restates(draft: Draft, column: Profile) -> bool:
    """Whether it follows from the columns that have roles. Its role is then to repeat them."""
    rows, events, name = draft.rows, draft.events, column.name
    if says(name, "id") or says(name, "time"):
        return False
    place, began = rows.running(np.ones(len(events))), np.nan_to_num(rows.previous)
    known = [place, rows.time, began, rows.time - began, events, rows.running(events)]
    known += [rows.last] * bool(LEAVING_WORDS.search(name.lower()))
    values = rows.values(column)
    return column.numbers_rows or any(np.allclose(values, own, rtol=1e-9) for own in known)


def _is_measurement(draft: Draft, column: Profile) -> bool:
    """Numbers that go up and down, and that can be no counts, codes, times or costs."""
    if not column.numeric or column.dated or hints_at_a_role(column.name):
        return False
    steps = np.diff(draft.rows.values(column))[~draft.rows.first[1:]]
    falls, rises, least = np.sum(steps < 0), np.sum(steps > 0), column.known.min()
    large = least > max(1, _FAR_FROM_ZERO * column.known.mean()) or least < 0
    no_count = (column.known % 1).any() or large and column.distinct >= _FEWEST_LEVELS
    return bool(no_count and min(falls, rises) > _EACH_WAY * (falls + rises))


def unexplained(draft: Draft) -> list[Profile]:
    """The columns that change within a subject, and that may have a role which nobody gave them."""
    changing = [column for column in draft.unused() if draft.rows.changes(column)]
    return [c for c in changing if not (_is_measurement(draft, c) or _restates(draft, c))]


def doubts_of_totals(events: np.ndarray) -> list[str]:
    """From each subject's number of events."""
    if len(events) < 2 or np.ptp(events) > 0:
        return []
    return [
        f"Every subject has the same number of events, {events[0]:g}. Unless the study was made "
        "so, the wrong column gives the subjects or the events. Check the subject's history."
    ]
