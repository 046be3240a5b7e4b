"""Columns that say yes or no, and which of their values mean yes."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pcjax._core.errors import DataError, DataWarning, suggestion, warn
from pcjax._core.names import as_label, fold
from pcjax._core.types import Label
from pcjax.reading._table import Table

Role: TypeAlias = str | tuple[str, Label | Sequence[Label]]

_YES = frozenset({"1", "yes", "y", "true", "t"})
_NO = frozenset({"0", "no", "n", "false", "f"})
_WORDS = {
    "event": ({"event"}, {"censored"}),
    "died": ({"dead", "died", "death"}, {"alive", "censored"}),
}
# A 1 in a column of such a name usually means that the thing did not happen.
_INVERTED = re.compile(r"cnsr|cens|alive|surviv")
_COUNTED = re.compile(r"count|^n$|^n[_ .]|^num|events")


def column_of(role: Role) -> str:
    return role if isinstance(role, str) else role[0]


def _spelled(cell: object) -> str:
    text = fold(as_label(cell))
    return {"true": "1", "false": "0"}.get(text, text)


def read_role(table: Table, option: str, role: Role) -> np.ndarray:
    """1, 0 or NaN by row. An event column whose name says that it counts may hold any number."""
    name = table.find(column_of(role))
    cells = table.columns[name]
    spelled = [_spelled(cell) for cell in cells.distinct]
    present = sorted({spelled[code] for code in np.unique(cells.codes[cells.codes >= 0])})
    if not isinstance(role, str):
        values = role[1] if isinstance(role[1], list | tuple | set | np.ndarray) else [role[1]]
        wanted = set(map(_spelled, values))
        for value in sorted(wanted - set(present)):
            message = f"Column {name!r} never holds {value!r}, which {option}= names. "
            message += suggestion(value, present)
            if option == "event" and not wanted & set(present):
                raise DataError(message)
            warn(message, DataWarning)
        return cells.spread([cell in wanted for cell in spelled])

    remedy = f"Say which values mean yes, as in {option}=({name!r}, VALUE); it holds {present[:8]}."
    yes, no = _YES | _WORDS[option][0], _NO | _WORDS[option][1]
    if _INVERTED.search(fold(name)) and not set(present) <= _WORDS[option][0] | _WORDS[option][1]:
        raise DataError(
            f"In a column called {name!r}, yes may mean that nothing happened. {remedy}"
        )
    if option == "event" and _COUNTED.search(fold(name)):
        counts = table.numbers(name)
        whole = np.isnan(counts) | (counts >= 0) & (counts == np.round(counts)) & (counts < 2.0**53)
        table.refuse(name, ~whole, "Counts must be whole numbers, not negative. Correct the cell.")
        return counts
    flags = cells.spread([1 if cell in yes else 0 if cell in no else np.nan for cell in spelled])
    if option == "event":
        remedy += " If these are numbers of events, call the column 'count'."
    table.refuse(name, np.isnan(flags) & (cells.codes >= 0), f"That is not yes or no. {remedy}")
    return flags
