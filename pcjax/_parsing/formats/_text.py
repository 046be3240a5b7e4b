"""Tables in text files."""

import csv
import io
import re
import warnings

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import fold
from pcjax._parsing.formats._decoding import as_utf8
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._scan import Layout, scan
from pcjax._parsing.formats._sheet import (
    HEADER_SEARCH,
    SPLIT,
    Request,
    Sheet,
    check_size,
    find_header,
    pass_titles,
)
from pcjax._parsing.values._cells import Cells, cells_of
from pcjax._parsing.values._numbers import is_number, parse_numbers

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# From this many bytes on, columns of plain numbers are parsed as they are read.
LARGE = 1_000_000
_MEND_QUOTES = "Close any open quotation mark, and quote cells that contain the separator."


def _split(lines: list[str], delimiter: str) -> list[str]:
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])


def _first_rows(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """Each line on its own, so that a title's stray quotation mark swallows nothing."""
    rows, joined = {}, 0
    for index, line in enumerate(lines):
        span = [line.strip(" ")]
        if index > joined - 1 and line.count('"') % 2 and re.search(f'(^|[{delimiter}])"', line):
            rest = (
                n for n in range(index + 1, index + 6) if "".join(lines[n : n + 1]).count('"') % 2
            )
            if (last := next(rest, None)) is not None:
                span, joined = [f"{part}\n" for part in lines[index : last + 1]], last + 1
        if len(span) > 1 or index >= joined:
            rows[index + 1] = _split(span, delimiter)
    return rows


def _find_table(content: bytes, request: Request) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and its names."""
    depth = HEADER_SEARCH + (request.options.header or 0)
    lines = content[:5_000_000].decode(errors="ignore").split("\n", depth)[:depth]
    samples = {mark: _first_rows(lines, mark) for mark in _DELIMITERS}
    found = {mark: find_header(rows, request) for mark, rows in samples.items()}
    mark = max(
        found, key=lambda m: (found[m].matches, found[m].width > 1, m != " ", found[m].width)
    )
    if not (header := found[mark].line):
        raise DataError("The file is empty where its header should be. It needs a header and rows.")
    request.ledger.reading.form += f", with {_DELIMITERS[mark]}"
    pass_titles(samples[mark], header, request)
    return mark, header, [name.strip() for name in samples[mark][header]]


def _check_long_records(
    content: bytes, layout: Layout, header: int, delimiter: str, ledger: Ledger
) -> None:
    """A quoted cell may hold line breaks, but not what look like whole rows."""
    for record in np.flatnonzero(np.diff(layout.lines) > 1):
        first, last = header + layout.lines[record], header + layout.lines[record + 1] - 1
        lines = (
            content[layout.offsets[record] : layout.offsets[record + 1] - 1].decode().split("\n")
        )
        rows = [line.replace('"', "").split(delimiter) for line in lines]
        whole = [len(r) == layout.widths[0] and any(map(is_number, r)) for r in rows]
        if record and whole[0] and any(whole[1:]):
            ledger.refuse(
                f"A quotation mark in line {first} opens a cell that runs on to line {last}, over "
                "what look like rows of data. Delete the marks; for a ditto mark, write the value."
            )


def _check_short_records(sheet: Sheet, widths: np.ndarray, request: Request) -> None:
    """Cells that are absent may be any, unless the others show that they were the last."""
    width = max((i + 1 for i, name in enumerate(sheet.names) if name), default=0)
    filled = sum(cells.codes >= 0 for cells in sheet.columns)
    short = (widths < width) & (filled > 1)  # a lone cell is a footnote, or is refused later
    if not short.any():
        return
    full, doubtful = widths >= width, short & (not request.options.ragged)
    words = [cells.holds(lambda cell: not is_number(cell)) for cells in sheet.columns[:width]]
    numeric = [((c.codes >= 0) & ~w)[full].any() for c, w in zip(sheet.columns, words)]
    for length in np.unique(widths[doubtful]):
        last = sheet.columns[length - 1].codes
        known = np.isin(last, last[full]) | ~full.any()
        fits = (~words[length - 1] if numeric[length - 1] else known) & (not any(numeric[length:]))
        doubtful &= ~((widths == length) & fits)
    if doubtful.any():
        row = doubtful.argmax()
        request.ledger.refuse(
            f"Line {sheet.rows[row]} has {widths[row]} cells, and the header has {width}, so its "
            f"values may be in the wrong columns. ({doubtful.sum():,} such in all.) Add the "
            "separators of its empty cells, or if only the last are left off, pass ragged=True."
        )
    request.ledger.note(f"{short.sum():,} short lines were filled out with empty cells.")


def _parse(body: bytes, delimiter: str, width: int, **options: object) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        return pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(width),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            **options,
        )


def _plain_columns(body: bytes, layout: Layout, delimiter: str, request: Request) -> set[int]:
    """Those whose first rows are numbers, in a file where no number can be read two ways."""
    commas = layout.quoted_separators if delimiter == "," else b"," in body
    if len(body) < LARGE or delimiter in "; " or commas or request.options.decimal == ",":
        return set()
    width, absent = layout.widths.max(), list(request.missing)
    sample = _parse(body, delimiter, width, nrows=1000, na_values=absent)
    return {i for i in range(width) if sample[i].dtype.kind in "if"} - set(layout.coded)


def _without_spare_separators(content: bytes, layout: Layout, delimiter: str, named: int) -> bytes:
    """Drop the empty cells past the header's names, each of which would cost a whole column."""
    parts, done = [], 0
    for record in np.flatnonzero(layout.widths > named + 1):
        start, end = layout.offsets[record], layout.offsets[record + 1] - 1
        filled = content[start:end].rstrip(f"{delimiter} ".encode())
        spare = layout.widths[record] - named - 1
        kept = max(content.count(delimiter.encode(), start + len(filled), end) - spare, 0)
        parts += [content[done:start], filled, delimiter.encode() * kept]
        done = end
    return b"".join([*parts, content[done:]])


def _header_with_tabs(content: bytes, request: Request) -> tuple[bytes, list[str]] | None:
    """If spaces stand for some of its tabs, as the number of cells in the rows then shows."""
    head, *rows = content[:100_000].split(b"\n", HEADER_SEARCH)[:HEADER_SEARCH]
    widths = {row.rstrip().count(b"\t") + 1 for row in rows[:-1] if row.strip()}
    if not widths or max(widths) <= head.rstrip().count(b"\t") + 1 or b'"' in head:
        return None
    for pattern in (rb"\s*\t\s*| {2,}", rb"\s+"):
        if len(names := re.split(pattern, head.strip())) == max(widths):
            request.ledger.note("Spaces in the header were taken to part names, as its tabs do.")
            return b"\t".join(names) + content[len(head) :], [name.decode() for name in names]
    return None


def _load(content: bytes, request: Request) -> Sheet:
    ledger = request.ledger
    delimiter, header, names = _find_table(content, request)
    content = content.split(b"\n", header - 1)[-1]
    if delimiter == "\t":
        content, names = _header_with_tabs(content, request) or (content, names)
    total = content.count(b"\n") + (not content.endswith(b"\n"))
    check_limit("rows", total - 1, SPLIT)
    if content.endswith(b"\n\n") or not content.endswith(b"\n"):
        content = content.rstrip(b"\n") + b"\n"
    layout = scan(content, delimiter)
    if layout.unclosed is not None:
        line = header + layout.unclosed
        raise DataError(f"A quotation mark in line {line} is never closed. {_MEND_QUOTES}")
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if delimiter != " " and layout.widths.max() > named + 1:
        content = _without_spare_separators(content, layout, delimiter, named)
        layout = scan(content, delimiter)
    width, rows = int(layout.widths.max()), header + layout.lines[1:-1]
    check_size(len(rows), width)
    _check_long_records(content, layout, header, delimiter, ledger)
    ledger.enter("header", header + np.arange(layout.lines[1]))
    if layout.lines[-1] > len(layout.widths):
        inner = np.setdiff1d(np.arange(layout.lines[1], layout.lines[-1]), layout.lines)
        ledger.enter("continues a quoted cell", header + inner)
    ledger.enter("blank", header + np.arange(layout.lines[-1], total))
    body = content[layout.offsets[1] :]
    if not body.strip():
        return Sheet(names, [cells_of(np.zeros(0))] * len(names), rows[:0])

    plain = _plain_columns(body, layout, delimiter, request)
    frame = _parse(
        body,
        delimiter,
        width,
        dtype={i: object for i in range(width) if i not in plain},
        na_values=dict.fromkeys(plain, list(request.missing)),
    )
    if len(frame) != len(rows):
        raise DataError(f"The file is not a regular table. {_MEND_QUOTES}")

    def as_text(index: int) -> Cells:
        return cells_of(_parse(body, delimiter, width, dtype=object)[index], request.missing)

    # A column of numbers that turns out to hold a word must be read again.
    columns = [
        as_text(i)
        if i in plain and frame[i].dtype == object
        else cells_of(frame[i], request.missing)
        for i in range(width)
    ]
    # R's write.table gives its quoted row names no place in the header.
    shifted = body.startswith(b'"') and (layout.widths[1:] == layout.widths[0] + 1).all()
    if shifted and np.array_equal(
        columns[0].spread(parse_numbers(columns[0].distinct, ".")), np.arange(len(rows)) + 1
    ):
        names, named = ["", *names], named + 1
    if (spilled := np.any([cells.codes >= 0 for cells in columns[named:]], axis=0)).any():
        row = spilled.argmax()
        cells = {fold(c.distinct[c.codes[row]]) for c in columns if c.codes[row] >= 0}
        if len(cells & set(map(fold, names))) > 1:
            raise DataError(
                f"Line {rows[row]} is a second header, with other columns. Give the whole table "
                "one."
            )
        ledger.refuse(
            f"Line {rows[row]} has more cells than the header has names. Quote cells that contain "
            "the separator (such as a decimal comma), or name every column."
        )
    sheet = Sheet(names[:named], columns[:named], rows, delimiter, as_text)
    if (layout.widths[1:] < named).any():
        _check_short_records(sheet, layout.widths[1:], request)
    return sheet


def load_text(content: bytes | str, request: Request) -> Sheet:
    request.ledger.reading.row_word = "line"
    try:
        return _load(as_utf8(content, request.options.encoding, request.ledger), request)
    except (pd.errors.ParserError, csv.Error) as error:
        reason = str(error).split("error: ")[-1].strip()
        raise DataError(f"The file is not a regular table: {reason}. {_MEND_QUOTES}") from None
