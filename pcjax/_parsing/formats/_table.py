"""Typed columns from raw cells, with errors that say where the fault is."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pcjax._core.account import RECORD
from pcjax._core.errors import DataError
from pcjax._core.names import as_label, find_name, fold, listed
from pcjax._core.terminal import printable
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options
from pcjax._parsing.formats._sheet import Sheet
from pcjax._parsing.values._cells import MISSING, Cells, Faulty
from pcjax._parsing.values._labels import labels_of
from pcjax._parsing.values._numbers import decimal_evidence, parse_numbers


def _ordering(keys: Sequence[np.ndarray]) -> np.ndarray:
    """As a stable sort by each key would give. Two quick sorts do, if no rows tie."""
    first, *others = [key for key in keys if not (key == key[0]).all()] or keys
    if len(others) == 1 and first.dtype.kind == "i":
        rank = np.empty(len(first), int)
        rank[np.argsort(others[0])] = np.arange(len(first))
        order = np.argsort(first * len(first) + rank)
        if ((np.diff(first[order]) > 0) | (np.diff(others[0][order]) > 0)).all():
            return order
    return np.lexsort(keys[::-1])


class Table:
    """The rows that are still in play. Whatever leaves it is entered in the ledger."""

    def __init__(self, sheet: Sheet, options: Options, ledger: Ledger) -> None:
        self.sheet, self.options, self.ledger = sheet, options, ledger
        self.columns: dict[str, Cells] = {}
        self.faults: dict[str, str] = {}  # columns that cannot be used, and why
        self.uses = ledger.reading.columns
        self.positions: dict[str, int] = {}
        for place, (name, cells) in enumerate(zip(sheet.names, sheet.columns)):
            name = " ".join(name.split()) if "\n" in name else name.strip()
            if not name and (cells.codes < 0).all():
                self.uses[f"column {place + 1}"] = "passed over: no name and no values"
                continue
            if name in self.columns:
                self.faults[name] = (
                    f"The header has the column {name!r} twice. Rename or delete one."
                )
                name = f"{name} (column {place + 1})"
            name = name or f"column {place + 1}"
            self.columns[name], self.positions[name], self.uses[name] = cells, place, "covariate"
        # A row is a place among the source's `labels`, and for messages one of these `remarks`.
        self.labels, self.remarks = sheet.rows, [""]
        self.place, self.remark = np.arange(len(sheet.rows)), np.zeros(len(sheet.rows), int)
        self.fates, self.fate = [RECORD], np.zeros(len(sheet.rows), np.int8)
        self.subject, self.ids = np.zeros(len(sheet.rows), np.intp), np.zeros(0, object)
        self._blamed: dict[str, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.place)

    def take(self, rows: np.ndarray) -> None:
        """Keep these rows, in this order."""
        self.place, self.remark = self.place[rows], self.remark[rows]
        self.subject = self.subject[rows]
        self.columns = {n: c._replace(codes=c.codes[rows]) for n, c in self.columns.items()}

    def sort(self, *keys: np.ndarray) -> np.ndarray | slice:
        """By subject and then these keys. Returns the order."""
        keys, undecided = (self.subject, *keys), np.ones(len(self) - 1, bool)
        for key in keys:
            if (undecided & ~(key[1:] >= key[:-1])).any():
                order = _ordering(keys)
                self.take(order)
                return order
            undecided &= key[1:] == key[:-1]
        return slice(None)

    def set_aside(self, rows: np.ndarray, fate: str) -> None:
        """Account for rows that stay in the table, but give no record."""
        places = self.place[rows & (self.remark == 0)]
        if len(places):
            self.fate[places] = len(self.fates)
            self.fates.append(fate)
        elif cells := np.sum(rows & (self.place < len(self.fate))):
            self.ledger.note(f"{cells:,} cells: {fate}.")

    def pass_over(self, rows: np.ndarray, fate: str) -> None:
        if rows.any():
            self.set_aside(rows, fate)
            self.take(np.flatnonzero(~rows))

    def close(self) -> None:
        """Enter every row's fate."""
        for code, fate in enumerate(self.fates):
            self.ledger.enter(fate, self.sheet.rows[self.fate == code])
        lines = self.ledger.reading.lines
        if self.ledger.reading.form:
            lines |= {fate: np.sort(rows) for fate, rows in lines.items() if fate != RECORD}

    def has(self, name: object) -> bool:
        return any(fold(name) in (fold(own), fold(printable(own))) for own in self.columns)

    def find(self, name: str) -> str:
        name = find_name(name, list(self.columns))
        if name in self.faults:
            raise DataError(self.faults[name])
        cells = self.columns[name]
        if cells.is_text and Faulty in set(map(type, cells.distinct)):
            bad = cells.holds(lambda cell: isinstance(cell, Faulty))
            self.refuse(name, bad, getattr(cells.distinct[cells.codes[bad.argmax()]], "reason", ""))
        return name

    def is_covariate(self, name: str) -> bool:
        """Whether the user has said that it is only that, so that no other role is suspected."""
        return fold(name) in map(fold, listed(self.options.covariates))

    def claim(self, name: str, role: str) -> str:
        """Find a column, and note its role."""
        name = self.find(name)
        subjects = self.ledger.reading.subjects
        uses = subjects.columns if subjects and name in subjects.columns else self.uses
        if name in uses:
            uses[name] = role if uses[name] in ("covariate", role) else f"{uses[name]} and {role}"
        return name

    def row_name(self, row: int) -> str:
        label, remark = self.labels[self.place[row]], self.remarks[self.remark[row]]
        return f"{self.ledger.reading.row_word} {label}{remark}"

    def where(self, row: int) -> str:
        subject = f" (subject {self.ids[self.subject[row]]!r})" if len(self.ids) else ""
        return self.row_name(row) + subject

    def shown(self, name: str, row: int) -> str:
        cell = self.columns[name]._replace(codes=self.columns[name].codes[row : row + 1])
        return (
            "a missing value"
            if cell.codes[0] < 0
            else repr(as_label(cell.compact().values()[0])[:60])
        )

    def fault(self, name: str, bad: np.ndarray, reason: str) -> str | None:
        """A message about the first row where `bad` holds, if there is one."""
        rows = np.flatnonzero(bad)
        if not len(rows):
            return None
        others = f" ({len(rows) - 1:,} more like it.)" if len(rows) > 1 else ""
        if len(rows) > 1 and self.ledger.problems is not None:
            more = ", ".join(self.row_name(row) for row in rows[1:6]) + ", ..." * (len(rows) > 6)
            others = f" ({len(rows) - 1:,} more like it: {more}.)"
        cell = f"Column {name!r} has {self.shown(name, rows[0])} in {self.where(rows[0])}."
        return f"{cell} {reason}{others}"

    def forget_faults(self) -> None:
        self._blamed = {}

    def refuse(self, name: str, bad: np.ndarray, reason: str) -> None:
        """A check that lists all problems blames each cell once."""
        if np.any(bad):
            cell = self.place * len(self.remarks) + self.remark
            known = self._blamed.get(name, cell[:0])
            self._blamed[name] = (
                np.union1d(known, cell[bad]) if self.ledger.problems is not None else known
            )
            if message := self.fault(name, bad & ~np.isin(cell, known), reason):
                self.ledger.refuse(message)

    @cached_property
    def _file_marks(self) -> set[str]:
        samples = (cells.distinct[:1000] for cells in self.columns.values())
        return {mark for sample in samples for mark in decimal_evidence(sample)} - {"?"}

    def _decimal_mark(self, name: str, cells: Cells) -> str:
        if self.options.decimal or not cells.is_text:
            return self.options.decimal or "."
        evidence = decimal_evidence(cells.distinct)
        unclear = evidence.pop("?", None)
        if len(evidence) == 2:
            raise DataError(
                f"Column {name!r} mixes decimal marks: {evidence['.']!r} and {evidence[',']!r}. "
                "Use one of them throughout."
            )
        if evidence or unclear is None:
            return next(iter(evidence), ".")
        mark = "," if "," in unclear else "."
        usual = mark == "." and self.sheet.delimiter != ";" and "," not in self._file_marks
        if not usual and self._file_marks != {mark}:
            self.refuse(
                name,
                cells.spread(cells.distinct == unclear) == 1,
                f"The {mark!r} could mark decimals or thousands. "
                "Name the decimal mark with decimal=',' or decimal='.'.",
            )
        return mark

    def loose_numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The column as floats, and where it holds something that is not a number."""
        cells = self.columns[name].unlabelled()
        if cells.distinct.dtype.kind in "mM":
            return np.full(len(self), np.nan), cells.codes >= 0
        numbers = cells.spread(parse_numbers(cells.distinct, self._decimal_mark(name, cells)))
        other = np.isnan(numbers) & (cells.codes >= 0)
        return numbers, other & ~cells.holds(MISSING.__contains__) if other.any() else other

    def quiet_numbers(self, name: str) -> np.ndarray:
        """The column as floats where it can be, for a look that must raise nothing."""
        cells = self.columns[name].unlabelled()
        if cells.distinct.dtype.kind in "mM":
            return np.full(len(self), np.nan)
        numbers = parse_numbers(cells.distinct, self.options.decimal or ".")
        if cells.is_text and (other := np.isnan(numbers)).any():
            numbers[other] = parse_numbers(cells.distinct[other], ",")
        return cells.spread(numbers)

    def numbers(self, name: str) -> np.ndarray:
        """The column as floats, with NaN only where a value is missing."""
        numbers, other = self.loose_numbers(name)
        self.refuse(name, other, "That is not a number. Correct the cell, or leave it empty.")
        return numbers

    def text(self, name: str, labelled: bool = True) -> tuple[np.ndarray, list[str]]:
        """Each row's index (-1 if missing) into the column's labels, which are sorted."""
        cells = self.columns[name] if labelled else self.columns[name].unlabelled()
        codes, labels, clash = labels_of(cells, self.options.labels != "exact")
        if clash and self.options.labels == "check":
            self.refuse(
                name,
                cells.codes == cells.codes[clash[0]],
                f"Other rows have {clash[1]!r}. Pass labels='merge' if these are the same, "
                "or labels='exact' if they differ.",
            )
        return codes, labels

    def as_typed(self, name: str) -> None:
        """Undo the parsing of a column in which 1.10 and 1.1 may differ."""
        if self.sheet.as_text and self.columns[name].distinct.dtype.kind == "f":
            self.columns[name] = self.sheet.as_text(self.positions[name]).take(self.place)

    @property
    def opens(self) -> np.ndarray:
        """Once it is sorted, each subject's first row."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def closes(self) -> np.ndarray:
        return np.diff(self.subject, append=-1) != 0

    def any_by_subject(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.subject[rows], minlength=len(self.ids)) > 0


def before(values: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """The value in the row above, and 0 in the rows that open a record."""
    return np.where(opens, 0, np.roll(values, 1))
