"""Where the records of a text table begin and how many cells they have, which pandas hides."""

import functools
from typing import NamedTuple

import numpy as np

_NEWLINE, _QUOTE, _SPACE, _ZERO = b'\n" 0'


class Layout(NamedTuple):
    lines: np.ndarray  # by record: its first line, from 0; and then the number of lines
    offsets: np.ndarray  # likewise, its first byte
    widths: np.ndarray
    coded: np.ndarray  # the columns in which a cell may begin as 007 does
    quoted_separators: bool
    unclosed: int | None  # the line of a quotation mark that is never closed


def _acting_quotes(content: bytes, marks: np.ndarray, separators: bytes) -> np.ndarray:
    """A quotation mark opens a cell only at its start. Elsewhere, as in 5" disk, it is text."""
    before = np.frombuffer(content, np.uint8)[marks[::2] - 1]
    if np.isin(before, list(separators + b'"')).all():
        return marks
    acting: list[int] = []
    for place in marks.tolist():
        previous = place - 1
        while content[previous] == _SPACE and _SPACE not in separators:
            previous -= 1
        if len(acting) % 2 or content[previous] in separators or acting[-1:] == [place - 1]:
            acting.append(place)
    return np.array(acting, int)


def scan(content: bytes, delimiter: str) -> Layout:
    """The content must end in a newline."""
    data = np.frombuffer(content, np.uint8)
    separators = b"\n \t" if delimiter == " " else b"\n" + delimiter.encode()
    ends = np.flatnonzero(functools.reduce(np.logical_or, (data == mark for mark in separators)))
    newlines, every, unclosed = ends[data[ends] == _NEWLINE], len(ends), None
    if _QUOTE in content:
        quotes = _acting_quotes(content, np.flatnonzero(data == _QUOTE), separators)
        inside = np.bincount(np.searchsorted(ends, quotes), minlength=len(ends) + 1)[:-1] % 2
        ends = ends[~np.logical_xor.accumulate(inside.astype(bool))]
        unclosed = int(np.searchsorted(newlines, quotes[-1])) if len(quotes) % 2 else None
    closing = np.flatnonzero(data[ends] == _NEWLINE)
    widths, starts = np.diff(closing, prepend=-1), np.append(0, ends[:-1] + 1)
    if delimiter == " ":  # a run of spaces is one separator
        widths = np.diff(np.cumsum(starts < ends)[closing], prepend=0)

    first = data[starts]
    if (quoted := first == _QUOTE).any():
        starts = starts + quoted
        first = data[starts]
    doubtful = np.flatnonzero((first == _ZERO) | (first == _SPACE))
    at = starts[doubtful]
    digit = data.take(at + 1, mode="clip") - _ZERO < 10
    doubtful = doubtful[(data[at] == _SPACE) | (data[at] == _ZERO) & digit]
    coded = doubtful - np.append(0, closing + 1)[np.searchsorted(closing, doubtful)]
    lines = np.arange(len(closing))
    if len(newlines) > len(closing):
        lines = np.searchsorted(newlines, ends[closing])
    return Layout(
        lines=np.append(0, lines + 1),
        offsets=np.append(0, ends[closing] + 1),
        widths=widths,
        coded=np.flatnonzero(np.bincount(coded)),
        quoted_separators=len(ends) < every,
        unclosed=unclosed,
    )
