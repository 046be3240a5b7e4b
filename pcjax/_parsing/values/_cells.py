"""A column of a source, held as its distinct values so that each is parsed once."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"})
SPREADSHEET_ERRORS = frozenset({"#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!"})


class Faulty(str):
    """A cell that holds no value, though it should. `reason` names it and the remedy."""

    reason = "That is a spreadsheet's error value. Mend the formula behind it."

    @classmethod
    def because(cls, text: str, reason: str) -> "Faulty":
        cell = cls(text)
        cell.reason = reason
        return cell


class Cells(NamedTuple):
    """Code -1 is missing. Numbers may repeat in `distinct`, as finding the repeats costs more."""

    codes: np.ndarray
    distinct: np.ndarray
    categorical: bool = False  # `distinct` is then in the categories' order
    stored: np.ndarray | None = None  # the codes behind a statistical file's value labels
    scale: str | None = None  # such as Stata's months since 1960
    zone: datetime.tzinfo | None = None  # of moments, which are held in UTC

    @property
    def is_text(self) -> bool:
        return self.distinct.dtype == object

    def spread(self, values: Sequence[object] | np.ndarray) -> np.ndarray:
        return np.append(np.asarray(values, float), np.nan)[self.codes]

    def holds(self, test: Callable[[object], object]) -> np.ndarray:
        """The rows whose cell is text, or another object, that passes the test."""
        if not self.is_text:
            return np.zeros(len(self.codes), bool)
        return np.array([*map(bool, map(test, self.distinct)), False])[self.codes]

    def take(self, rows: np.ndarray) -> "Cells":
        """Row -1 is an empty cell."""
        return self._replace(codes=np.append(self.codes, -1)[rows])

    def compact(self) -> "Cells":
        """With each value that some row holds, once."""
        used = np.flatnonzero(np.bincount(self.codes + 1, minlength=1)[1:])
        places, distinct = np.arange(len(used)), self.distinct[used]
        if not self.is_text:
            places, distinct = pd.factorize(distinct, sort=True)
        renumber = np.full(len(self.distinct) + 1, -1)
        renumber[used] = places
        stored = None if self.stored is None else self.stored[used]
        return self._replace(codes=renumber[self.codes], distinct=distinct, stored=stored)

    def unlabelled(self) -> "Cells":
        return self if self.stored is None else Cells(self.codes, self.stored)

    def values(self) -> np.ndarray:
        """One object per row, and None where it is missing."""
        objects = self.distinct if self.is_text else pd.Index(self.distinct).to_numpy(object)
        return np.append(objects, np.array([None]))[self.codes]

    def has_leading_zeros(self) -> bool:
        """Whether it has values such as 007, whose zeros a number would lose."""
        sample = self.distinct[: 10_000 * self.is_text]
        return any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in sample)


def _tidy(text: str) -> str:
    """Without stray spaces, and with one spelling of each accented letter."""
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text).strip("\u200b\ufeff")


def as_one_text(values: np.ndarray) -> str | None:
    """Values that are all ASCII text, between NULs. One search of that spares one of each."""
    cells = values.tolist()
    if set(map(type, cells)) != {str}:
        return None
    text = "\0" + "\0".join(cells) + "\0"
    return text if text.isascii() else None


def _cleaned(values: np.ndarray, missing: frozenset[str]) -> np.ndarray:
    text = as_one_text(values)
    spaced = text is None or any(
        f"{s}\0" in text or f"\0{s}" in text for s in " \t\n\r" if s in text
    )
    if not spaced and (missing | SPREADSHEET_ERRORS).isdisjoint(values.tolist()):
        return values
    tidy = [_tidy(v) if type(v) in (str, np.str_) else v for v in values]
    cleaned = np.fromiter(tidy, object, len(tidy))
    if not (missing | SPREADSHEET_ERRORS).isdisjoint(tidy):
        for index, cell in enumerate(tidy):
            if type(cell) is str and (cell in missing or cell in SPREADSHEET_ERRORS):
                cleaned[index] = None if cell in missing else Faulty(cell)
    return cleaned


def cells_of(column: pd.Series | np.ndarray, missing: frozenset[str] = MISSING) -> Cells:
    series = pd.Series(column, dtype=object if column.dtype == object else None, copy=False)
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind not in "iub":
        # Categories keep their order, and times their zone. Integers would lose digits beside NaN.
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return cells_of(series.dt.tz_convert(None))._replace(zone=series.dt.tz)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufmM":
        values = series.to_numpy()
        if values.dtype == np.float32:  # 0.1 as it was typed, to tie with a double's 0.1
            codes, distinct = pd.factorize(values)
            return Cells(codes, distinct.astype(str).astype(float))
        return Cells(np.where(pd.isna(values), -1, np.arange(len(values))), values)
    if categorical := isinstance(series.dtype, pd.CategoricalDtype):
        codes, distinct = series.cat.codes.to_numpy(np.intp), series.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(series)
        except TypeError:  # cells such as lists
            codes, distinct = pd.factorize(series.astype(str))
    values = np.asarray(distinct, object)
    cleaned = _cleaned(values, missing)
    if cleaned is not values:
        merged, cleaned = pd.factorize(cleaned)
        codes = np.append(merged, -1)[codes]
    return Cells(codes, cleaned, categorical)


def stacked(parts: Sequence[Cells]) -> Cells:
    """One column after another."""
    parts = [part.unlabelled() for part in parts]
    if len({part.distinct.dtype.kind.replace("i", "f") for part in parts}) > 1:
        return cells_of(np.concatenate([part.values() for part in parts]), frozenset())
    offsets = np.cumsum([0, *(len(part.distinct) for part in parts)])
    codes = [np.where(p.codes < 0, -1, p.codes + offset) for p, offset in zip(parts, offsets)]
    return Cells(np.concatenate(codes), np.concatenate([part.distinct for part in parts]))
