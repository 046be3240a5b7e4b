"""Typed columns from raw cells, with errors that say where the fault is."""

import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.names import as_label, find_name, fold
from pcjax._core.types import ArrayLike
from pcjax.reading._files import RawTable
from pcjax.reading._numbers import decimal_evidence, parse_numbers

_MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"})
_TOTALS = frozenset({"total", "totals", "grand total", "sum"})
_FLAGS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "t", "dead", "died", "death", "event"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "f", "alive", "censored"], 0.0),
}


class Cells(NamedTuple):
    """A column as its distinct values, so that each is parsed once. Code -1 is missing."""

    codes: np.ndarray
    distinct: np.ndarray

    def spread(self, values: ArrayLike) -> np.ndarray:
        return np.append(np.asarray(values, float), np.nan)[self.codes]


def _tidy(text: str) -> str:
    """Without stray spaces, and with one spelling of each accented letter."""
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text).strip("\u200b\ufeff")


def _cells(series: pd.Series, missing: frozenset[str]) -> Cells:
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # cells such as lists
        codes, distinct = pd.factorize(series.astype(str))
    values = np.asarray(distinct, object)
    if pd.api.types.is_numeric_dtype(series.dtype):
        return Cells(codes, values)
    stripped = (_tidy(v) if isinstance(v, str) else v for v in values)
    cleaned = np.fromiter((None if v in missing else v for v in stripped), object, len(values))
    merged, distinct = pd.factorize(cleaned)
    return Cells(np.append(merged, -1)[codes], np.asarray(distinct, object))


def _natural(label: str) -> tuple:
    return (0, len(label.lstrip("0")), label.lstrip("0"), label) if label.isdigit() else (1, label)


class Table:
    """The rows of a source that are not blank."""

    def __init__(self, raw: RawTable, decimal: str | None, labels: str) -> None:
        check_choice("decimal", decimal, (None, ".", ","))
        check_choice("labels", labels, ("check", "merge", "exact"))
        self.raw, self.decimal, self.label_rule = raw, decimal, labels
        names = [str(name).strip() for name in raw.frame.columns]
        self.repeated = {name for name in names if names.count(name) > 1}
        self.series = {name: raw.frame.iloc[:, i] for i, name in enumerate(names)}
        missing = frozenset({""}) if labels == "exact" else _MISSING
        self.columns = {name: _cells(series, missing) for name, series in self.series.items()}
        self.rows = np.asarray(raw.frame.index)
        self.subject_names: Callable[[int], str] | None = None
        filled = np.zeros(len(self.rows), bool)
        for cells in self.columns.values():
            filled |= cells.codes >= 0
        self.take(np.flatnonzero(filled))
        if not len(self.rows):
            raise DataError("The table has no rows of data. It needs one row per record.")

    def take(self, rows: np.ndarray) -> None:
        """Keep these rows, in this order."""
        self.rows = self.rows[rows]
        self.columns = {n: Cells(c.codes[rows], c.distinct) for n, c in self.columns.items()}

    def find(self, name: str) -> str:
        name = find_name(name, list(self.columns))
        if name in self.repeated:
            raise DataError(f"The header has the column {name!r} twice. Rename or delete one.")
        return name

    def where(self, row: int) -> str:
        subject = f" (subject {self.subject_names(row)!r})" if self.subject_names else ""
        return f"{self.raw.row_word} {self.rows[row]}{subject}"

    def shown(self, name: str, row: int) -> str:
        cells = self.columns[name]
        code = cells.codes[row]
        return "a missing value" if code < 0 else repr(as_label(cells.distinct[code])[:60])

    def refuse(self, name: str, bad: np.ndarray, reason: str) -> None:
        """Raise for the first row where `bad` holds."""
        rows = np.flatnonzero(bad)
        if len(rows):
            others = f" ({len(rows) - 1:,} more like it.)" if len(rows) > 1 else ""
            raise DataError(
                f"Column {name!r} has {self.shown(name, rows[0])} in {self.where(rows[0])}. "
                f"{reason}{others}"
            )

    @cached_property
    def _file_marks(self) -> set[str]:
        samples = (cells.distinct[:1000] for cells in self.columns.values())
        return {mark for sample in samples for mark in decimal_evidence(sample)} - {"?"}

    def _decimal_mark(self, name: str) -> str:
        if self.decimal:
            return self.decimal
        evidence = decimal_evidence(self.columns[name].distinct)
        unclear = evidence.pop("?", None)
        if len(evidence) == 2:
            raise DataError(
                f"Column {name!r} mixes decimal marks: {evidence['.']!r} and {evidence[',']!r}. "
                "Use one of them throughout."
            )
        if evidence or unclear is None:
            return next(iter(evidence), ".")
        mark = "," if "," in unclear else "."
        usual = mark == "." and self.raw.delimiter != ";" and "," not in self._file_marks
        if not usual and self._file_marks != {mark}:
            cells = self.columns[name]
            self.refuse(
                name,
                cells.spread(cells.distinct == unclear) == 1,
                f"The {mark!r} could mark decimals or thousands. "
                "Name the decimal mark with decimal=',' or decimal='.'.",
            )
        return mark

    def loose_numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The column as floats, and where it holds something that is not a number."""
        cells = self.columns[name]
        numbers = cells.spread(parse_numbers(cells.distinct, self._decimal_mark(name)))
        present = cells.spread([cell not in _MISSING for cell in cells.distinct]) == 1
        return numbers, np.isnan(numbers) & present

    def numbers(self, name: str) -> np.ndarray:
        """The column as floats, with NaN only where a value is missing."""
        numbers, other = self.loose_numbers(name)
        self.refuse(name, other, "That is not a number. Correct the cell, or leave it empty.")
        return numbers

    def flags(self, name: str) -> np.ndarray:
        cells = self.columns[name]
        flags = cells.spread([_FLAGS.get(fold(cell), np.nan) for cell in cells.distinct])
        self.refuse(name, np.isnan(flags), "Use 1 or 0, yes or no, or true or false.")
        return flags

    def text(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's index (-1 if missing) into the column's labels, which are sorted."""
        cells = self.columns[name]
        used = np.unique(cells.codes[cells.codes >= 0])
        spellings = [as_label(cell) for cell in cells.distinct[used]]
        if self.label_rule != "exact":
            first: dict[str, str] = {}
            for spelling in sorted(spellings):
                other = first.setdefault(fold(spelling), spelling)
                if other != spelling and self.label_rule == "check":
                    self.refuse(
                        name,
                        cells.codes == used[spellings.index(spelling)],
                        f"Other rows have {other!r}. Pass labels='merge' if these are the same, "
                        "or labels='exact' if they differ.",
                    )
            spellings = [first[fold(spelling)] for spelling in spellings]
        labels = sorted(set(spellings), key=_natural)
        if name in self.series and isinstance(self.series[name].dtype, pd.CategoricalDtype):
            rank = {as_label(c).strip(): i for i, c in enumerate(self.series[name].cat.categories)}
            labels.sort(key=lambda label: rank.get(label, 0))
        index = {label: i for i, label in enumerate(labels)}
        codes = np.full(len(cells.distinct) + 1, -1)
        codes[used] = [index[spelling] for spelling in spellings]
        return codes[cells.codes], labels

    def looks_like_codes(self, name: str) -> bool:
        """Whether the column has values such as 007, whose zeros a number would lose."""
        distinct = self.columns[name].distinct[:10_000]
        return any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in distinct)

    def identify(self, name: str) -> np.ndarray:
        """Read the id column. From here on, messages name the subject of a row."""
        codes, ids = self.text(name)
        self.refuse(name, codes < 0, "Every row needs its subject's id. Fill it in.")
        if self.label_rule != "exact":
            totals = [code for code, label in enumerate(ids) if label.casefold() in _TOTALS]
            remedy = "Delete the row of totals, or pass labels='exact' if this is a subject."
            self.refuse(name, np.isin(codes, totals), remedy)
        self.columns[name] = Cells(codes, np.array(ids, object))
        self.subject_names = lambda row: ids[self.columns[name].codes[row]]
        return np.array(ids, object)
