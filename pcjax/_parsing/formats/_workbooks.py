"""Tables in Excel workbooks."""

import datetime
import functools
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from pcjax._core.errors import missing_extra
from pcjax._core.limits import check_limit
from pcjax._core.names import as_label
from pcjax._parsing.formats._sheet import (
    HEADER_SEARCH,
    SPLIT,
    Request,
    Sheet,
    check_size,
    find_header,
    offered,
    pass_titles,
    pick_table,
)
from pcjax._parsing.values._cells import Faulty, cells_of

Rows: TypeAlias = Iterator[tuple[int, list[object]]]


def _cell_name(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{row}"


def _with_errors(number: int, row: list[object], errors: list[int]) -> list[object]:
    """#N/A is a missing value, unless the whole row is one failed look-up."""
    whole = len(errors) == sum(cell not in (None, "") for cell in row)
    for column in errors:
        if whole or row[column] != "#N/A":
            reason = f"Cell {_cell_name(number, column)} holds an error. Mend its formula."
            row[column] = Faulty.because(str(row[column]), reason)
    return row


def _as_duration(value: object) -> object:
    """Excel shows a duration of less than a day as a time of day."""
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    return value


def _check_first_day(from_1904: bool, request: Request) -> None:
    if from_1904 and request.options.dates == "excel":
        request.ledger.refuse("This workbook counts its days from 1904. Give dates='excel1904'.")


def _new_sheets(content: bytes, request: Request) -> dict[str, Callable[[], Rows]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit("bytes in a file", sum(item.file_size for item in archive.infolist()), SPLIT)
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        computes = any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in parts)
    # The library gives either a cell's stored value or its formula.
    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)
        for stored in [True, False][: 1 + computes]
    ]
    _check_first_day(books[0].epoch.year == 1904, request)

    def rows(name: str) -> Rows:
        for book in books:
            book[name].reset_dimensions()
        for number, both in enumerate(zip(*(book[name].iter_rows() for book in books)), 1):
            if cells := both[0]:
                row = [_as_duration(cell.value) for cell in cells]
                for column, (cell, formula) in enumerate(zip(cells, both[-1])):
                    if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                        row[column] = Faulty.because(
                            str(formula.value),
                            f"Cell {cell.coordinate} is a formula with no stored value. Open the "
                            "workbook in a spreadsheet program, and save it again.",
                        )
                errors = [column for column, cell in enumerate(cells) if cell.data_type == "e"]
                yield number, _with_errors(number, row, errors)

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in books[0].worksheets}


def _old_sheets(content: bytes, request: Request) -> dict[str, Callable[[], Rows]]:
    try:
        import xlrd
    except ImportError:
        raise missing_extra("Reading old Excel files", "xls") from None
    log = io.StringIO()  # by default the library prints to standard output
    book = xlrd.open_workbook(file_contents=content, ragged_rows=True, logfile=log)
    if remarks := log.getvalue().strip():
        request.ledger.note(f"The workbook is irregular, but was read: {remarks[:200]}")
    _check_first_day(book.datemode == 1, request)

    def moment(days: float) -> object:
        stamp = xlrd.xldate_as_datetime(days, book.datemode)
        return _as_duration(stamp.time()) if 0 <= days < 1 else stamp

    readers: dict[int, Callable[[float], object]] = {
        xlrd.XL_CELL_DATE: moment,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_BOOLEAN: bool,
    }

    def rows(name: str) -> Rows:
        for number, cells in enumerate(book.sheet_by_name(name).get_rows(), 1):
            row = [readers[c.ctype](c.value) if c.ctype in readers else c.value for c in cells]
            errors = [i for i, cell in enumerate(cells) if cell.ctype == xlrd.XL_CELL_ERROR]
            yield number, _with_errors(number, row, errors)

    return {name: functools.partial(rows, name) for name in book.sheet_names()}


def _filled_rows(rows: Rows) -> Rows:
    width = 0
    for count, (number, row) in enumerate(rows):
        while row and row[-1] in (None, ""):
            row.pop()
        if row:
            width, last = max(width, len(row)), _cell_name(number, len(row) - 1)
            check_size(count, width, f"If cell {last} is a stray one, delete it.")
            yield number, row


def load_workbook(content: bytes, request: Request) -> Sheet:
    ledger, depth = request.ledger, HEADER_SEARCH + (request.options.header or 0)
    ledger.reading.form += "Excel"
    sheets = (_new_sheets if content.startswith(b"PK") else _old_sheets)(content, request)
    headers = {
        name: find_header(dict(itertools.islice(sheets[name](), depth)), request)
        for name in offered(list(sheets), "sheet", request)
    }
    name = pick_table({n: h.matches for n, h in headers.items() if h.line}, "sheet", request)
    rows, header = dict(_filled_rows(sheets[name]())), headers[name].line
    pass_titles(rows, header, request)
    numbers = np.array([number for number in rows if number > header], int)
    ledger.enter("header", np.array([header]))
    ledger.enter("blank", np.setdiff1d(np.arange(header + 1, max(rows)), numbers))
    table = list(itertools.zip_longest(*(rows[number] for number in (header, *numbers))))
    return Sheet(
        ["" if column[0] is None else as_label(column[0]) for column in table],
        [cells_of(np.array(column[1:], object), request.missing) for column in table],
        numbers,
    )
