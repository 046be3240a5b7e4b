"""Numbers as people type them: decimal commas, thousands marks, a typographic minus."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pcjax._parsing.values._cells import Cells

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f\u2009'\u2019"
_SIGN = r"(?:[A-Z]{0,2}[$\u00a3\u00a5\u20a0-\u20bf]|[A-Z]{3})"  # such as $, US$ or EUR
_MONEY = re.compile(rf"(-?)({_SIGN}?)\s*(-?\d[\d.,{_SPACES}]*?|-)\s*({_SIGN}?)")


def _pattern(decimal: str, thousands: str) -> re.Pattern:
    mark = re.escape(decimal)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    return re.compile(rf"[+\-\u2212]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+){_EXPONENT}")


_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # full-width signs and digits
_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {
    ".": str.maketrans({"\u2212": "-", **dict.fromkeys("," + _SPACES)}),
    ",": str.maketrans({"\u2212": "-", ",": ".", **dict.fromkeys("." + _SPACES)}),
}


def decimal_evidence(cells: Iterable[object]) -> dict[str, str]:
    """An example cell for each of '.' and ',' that it proves to be the decimal mark.

    The key '?' holds a cell, such as 1,234, that reads both ways.
    """
    evidence: dict[str, str] = {}
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(marks) == 1:
                evidence.setdefault(marks[0], cell)
            elif marks and ("?" not in evidence or "," in cell):
                evidence["?"] = cell
    return evidence


def parse_numbers(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The cells as floats, with NaN for whatever is not a number."""
    if cells.dtype != object:
        return cells.astype(float, copy=False)
    numbers = np.full(len(cells), np.nan)
    if decimal == ".":
        plain = pd.notna(pd.to_numeric(cells, errors="coerce"))
        numbers[plain] = cells[plain].astype(float)
    for index in np.flatnonzero(np.isnan(numbers)):
        cell = cells[index]
        cell = cell.translate(_NARROW) if isinstance(cell, str) else cell
        if isinstance(cell, int | float | np.number):
            numbers[index] = cell
        elif isinstance(cell, str) and _FORMS[decimal].fullmatch(cell):
            numbers[index] = float(cell.translate(_CLEAN[decimal]))
    return numbers


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return any(form.fullmatch(cell.strip()) for form in _FORMS.values())
    return isinstance(cell, int | float | np.number)


def without_currency(cells: Cells) -> tuple[Cells, dict[str, str]]:
    """The amounts alone, and for each currency's sign a cell that bears it."""
    if not cells.is_text:
        return cells, {}
    amounts, signs = cells.distinct.copy(), dict[str, str]()
    for index in np.unique(cells.codes[cells.codes >= 0]):
        match = _MONEY.fullmatch(str(amounts[index]))
        if match and bool(match[2]) != bool(match[4]):
            signs.setdefault(match[2] or match[4], match[0])
            # A spreadsheet's accounting format writes 0 as a dash.
            amounts[index] = "0" if match[3] == "-" else match[1] + match[3]
    return cells._replace(distinct=amounts), signs
