"""What every format is loaded into, and finding the header of one that can have titles."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import find_name, fold
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options
from pcjax._parsing.values._cells import MISSING, Cells, cells_of
from pcjax._parsing.values._numbers import is_number

HEADER_SEARCH = 100
SPLIT = "Split the file, or keep only what the analysis needs."


class Request(NamedTuple):
    options: Options
    expected: Sequence[str]  # names by which to know the header
    ledger: Ledger

    @property
    def missing(self) -> frozenset[str]:
        return frozenset({""}) if self.options.labels == "exact" else MISSING


class Sheet(NamedTuple):
    names: list[str]
    columns: list[Cells]
    rows: np.ndarray  # what a message calls each
    delimiter: str | None = None
    as_text: Callable[[int], Cells] | None = None  # a column as typed, if it was read as numbers


def check_size(rows: int, columns: int, remedy: str = SPLIT) -> None:
    check_limit("rows", rows, remedy)
    check_limit("columns", columns, remedy)
    check_limit("cells in a table", rows * columns, remedy)


def sheet_of(frame: pd.DataFrame, request: Request, numbered: bool = False) -> Sheet:
    if named_index := [name for name in frame.index.names if name and name not in frame]:
        frame = frame.reset_index(named_index)
    check_size(*frame.shape)
    columns = [cells_of(column, request.missing) for _, column in frame.items()]
    rows = np.arange(1, len(frame) + 1) if numbered else frame.index.to_numpy()
    return Sheet(list(map(str, frame.columns)), columns, rows)


def _filled(row: Sequence[object]) -> list[object]:
    return [cell for cell in row if cell is not None and str(cell).strip()]


class Header(NamedTuple):
    matches: int
    width: int
    line: int


def find_header(rows: Mapping[int, Sequence[object]], request: Request) -> Header:
    """The first row with the most expected names, and then of the usual width."""
    wanted, given = set(map(fold, request.expected)), request.options.header
    filled = {line: _filled(row) for line, row in rows.items()}
    usual = Counter(len(row) for row in filled.values() if row).most_common(1) or [(0, 0)]
    candidates = []
    for line, row in filled.items():
        matches, width = len(wanted & set(map(fold, row))), min(len(row), usual[0][0])
        if row and given in (None, line):
            # A header may leave a column unnamed, and a row of data is not mostly words.
            wordy = 2 * sum(not is_number(cell) for cell in row) > usual[0][0]
            candidates.append(Header(matches, usual[0][0] if wordy else width, line))
    return max(candidates, key=lambda h: (h.matches, h.width), default=Header(0, 0, 0))


def pass_titles(rows: Mapping[int, Sequence[object]], header: int, request: Request) -> None:
    """Account for what is above the header, which must not look like data."""
    ledger, least = request.ledger, min(3, len(_filled(rows[header])))
    above = {line: _filled(row) for line, row in rows.items() if line < header and _filled(row)}
    data = [n for n, row in above.items() if len(row) >= least and sum(map(is_number, row)) >= 2]
    word = ledger.reading.row_word
    if data and request.options.header is None:
        ledger.refuse(
            f"{word.capitalize()} {data[0]} looks like data, but is above the header in {word} "
            f"{header}. ({len(data):,} such in all.) Give the whole table one header, or if these "
            f"are titles, say so with header={header}."
        )
    ledger.enter("above the header", np.array(list(above), int))
    ledger.enter("blank", np.setdiff1d(np.arange(1, header), list(above)))


def pick_table(scores: Mapping[str, int], what: str, request: Request) -> str:
    """Among the tables of one file, the one with the expected columns."""
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if not best:
        raise DataError(f"The file has no {what} with a table in it.")
    if len(best) > 1 and scores[best[0]]:
        option = "sheet" if request.ledger.parent is request.ledger else "subject_sheet"
        raise DataError(f"The {what}s {best} all hold such data. Pick one with {option}=.")
    request.ledger.reading.form += f", {what} {best[0]!r}"
    if others := [name for name in scores if name != best[0]]:
        request.ledger.note(f"The {what}s {others} were passed over, as they lack its columns.")
    return best[0]


def offered(names: Sequence[str], what: str, request: Request) -> list[str]:
    sheet = request.options.sheet
    return list(names) if sheet is None else [find_name(sheet, list(names), what)]
