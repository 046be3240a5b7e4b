"""Which column tells the subjects apart."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcjax.reading.checking._candidates import Candidate, role, saturating
from pcjax.reading.checking._profile import Profile

_ROWS = 3000  # a reading is judged on the first subjects that have so many rows
_KEPT = 4
_BY_LUCK, _CONVINCING = 3.0, 10.0  # log odds against chance, given that many ids are tried
_FEW_REPEATS = 1.25  # rows for each value, as a measurement has by accident
_CONSTANT, _TOGETHER, _LIKE_AN_ID, _MANY = 8.0, 2.0, 1.0, 1.5
_NO_ID, _COMPOUND = -4.0, -4.0


class Grouping(NamedTuple):
    """Some subjects' `rows` of the table, in its order, and the `subject` of each."""

    candidate: Candidate
    columns: tuple[Profile, ...]
    rows: np.ndarray
    subject: np.ndarray


def _sample(columns: Sequence[Profile]) -> tuple[np.ndarray, np.ndarray]:
    codes = columns[-1].codes
    last = np.searchsorted(np.cumsum(np.bincount(codes + 1)[1:]), _ROWS)
    rows = np.flatnonzero((codes >= 0) & (codes <= last))[: 2 * _ROWS]
    key = (
        codes[rows]
        if len(columns) == 1
        else codes[rows] * (columns[0].distinct + 2) + columns[0].codes[rows] + 1
    )
    return rows, np.unique(key, return_inverse=True)[1]


def _constant_columns(
    own: Sequence[Profile], others: Sequence[Profile], rows: np.ndarray, subject: np.ndarray
) -> tuple[float, list[str]]:
    """The log odds against so many columns being constant within these groups by chance."""
    strength, names = 0.0, []
    for other in others:
        codes = other.codes[rows]
        given = codes >= 0
        groups, values = len(np.unique(subject[given])), len(np.unique(codes[given]))
        pairs = len(np.unique(subject[given] * (codes.max(initial=0) + 1) + codes[given]))
        slips = 0.02 * groups * (2 * values < groups)
        # Another name for the same groups says nothing about what they are.
        if other not in own and 1 < values < groups and pairs - groups <= slips:
            strength += (given.sum() - pairs) * min(other.entropy, math.log(values))
            names.append(other.name)
    return strength, names


def _together(rows: np.ndarray, subject: np.ndarray) -> float:
    groups = subject.max() + 1
    runs = 1 + np.count_nonzero((np.diff(subject) != 0) | (np.diff(rows) != 1))
    return (len(rows) - groups) * math.log(groups) if runs == groups else 0.0


def groupings(columns: Sequence[Profile], given: Sequence[Profile]) -> list[Grouping]:
    """The likeliest ids that repeat, or the `given` one."""
    size = len(columns[0].codes)
    repeating = [c for c in columns if 0 < c.distinct < np.sum(c.codes >= 0) and not c.dated]
    repeating = [c for c in repeating if np.mean(c.codes >= 0) > 0.7]
    sets: list[tuple[Profile, ...]] = [(c,) for c in repeating]
    finest = sorted(repeating, key=lambda c: (-c.named("id"), -c.distinct))[:3]
    sites = [c for c in repeating if 1 < c.distinct <= 50 and size > 20]
    sets += [pair for pair in itertools.product(sites[:12], finest) if pair[0] is not pair[1]]
    sets = [tuple(given)] if given else sets
    samples = [_sample(own) for own in sets]
    constants = [_constant_columns(own, columns, *sample) for own, sample in zip(sets, samples)]
    # By row, as the samples differ in size.
    most = max((c[0] / len(s[0]) for c, s in zip(constants, samples)), default=0)
    alone = {own[0]: c[0] for own, c in zip(sets, constants) if len(own) == 1}
    found = []
    for own, (rows, subject), (strength, names) in zip(sets, samples, constants):
        last, groups = own[-1], subject.max() + 1
        if len(own) > 1 and not given and strength <= _CONVINCING + max(alone[c] for c in own):
            continue
        together = saturating(_together(rows, subject), 8) * (groups > 2 or size < 8)
        points = (
            _CONSTANT
            * saturating(strength - _BY_LUCK, _CONVINCING)
            * (strength / len(rows) / most if most else 0)
        )
        points += _TOGETHER * together + last.named("id") + _COMPOUND * (len(own) > 1)
        points += _LIKE_AN_ID * (last.consecutive or not last.numeric)
        points += _MANY * (last.distinct**2 >= size or len(own) > 1)
        points += _NO_ID * (last.numeric and not last.whole or last.distinct <= 2 and size > 12)
        points += _NO_ID * (len(rows) < _FEW_REPEATS * groups and last.named("id") <= 0)
        value = last.name if len(own) == 1 else [column.name for column in own]
        candidate = role(
            "id",
            value,
            points,
            bool(names) and f"{', '.join(map(repr, names[:4]))} never change within it",
            together > 0.5 and "its rows come together",
            last.named("id") > 0 and "so its name says",
        )
        found.append(Grouping(candidate, own, rows, subject))
    return sorted(found, key=lambda grouping: -grouping.candidate.points)[:_KEPT]
