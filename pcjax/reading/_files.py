"""From a path or a data frame to a table of raw cells with a header."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, missing_extra, warn
from pcjax._core.limits import LIMITS, check_limit
from pcjax._core.names import find_name, fold
from pcjax._core.types import FilePath

_HEADER_SEARCH = 100
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}
_SPLIT = "Split the file, or keep only what the analysis needs."


Source: TypeAlias = FilePath | pd.DataFrame | dict[str, object] | IO[str] | IO[bytes]


class RawTable(NamedTuple):
    frame: pd.DataFrame  # its index is what a message calls each row
    row_word: str = "row"
    delimiter: str | None = None


def load_table(
    source: Source, expected: Sequence[str], encoding: str | None, sheet: str | None
) -> RawTable:
    """Load `source`, using the `expected` column names to find its header."""
    if isinstance(source, str | os.PathLike):
        raw = _load_file(Path(source), expected, encoding, sheet)
    elif isinstance(source, pd.DataFrame):
        named_index = [name for name in source.index.names if name and name not in source]
        raw = RawTable(source.reset_index(named_index) if named_index else source)
    elif hasattr(source, "get_columns"):  # polars, read without needing pyarrow
        raw = RawTable(pd.DataFrame({c.name: c.to_numpy() for c in source.get_columns()}))
    elif isinstance(source, dict):
        raw = RawTable(pd.DataFrame(source))
    elif hasattr(source, "read"):
        content = source.read()
        text = content if isinstance(content, str) else _decode(content, encoding)
        raw = _parse_text(text, expected)
    else:
        raise TypeError(f"Expected a file path or a data frame, but got {type(source).__name__}.")
    check_limit("rows", len(raw.frame), _SPLIT)
    check_limit("columns", raw.frame.shape[1], _SPLIT)
    return raw


def _load_file(
    path: Path, expected: Sequence[str], encoding: str | None, sheet: str | None
) -> RawTable:
    if path.is_dir():
        raise DataError(f"{path} is a folder. Give the path of a data file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    check_limit("bytes in a file", path.stat().st_size, _SPLIT)
    suffix = path.suffix.lower()
    if suffix not in (".xlsx", ".xlsm", ".xls", ".parquet", ".pq", *_STATISTICAL):
        with open(path, "rb") as stream:
            # A pipe or device has no size to check, so its length is capped here.
            content = stream.read(-1 if path.is_file() else LIMITS["bytes in a file"] + 1)
        check_limit("bytes in a file", len(content), _SPLIT)
        return _parse_text(_decode(content, encoding), expected)
    try:
        if suffix.startswith(".xls"):
            return _load_workbook(path, expected, sheet)
        frame = _load_statistical(path, encoding) if suffix in _STATISTICAL else _load_parquet(path)
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise DataError(
            f"{path} could not be read as a {suffix} file ({error}). "
            "Check that it opens in the program that wrote it, or export it as CSV."
        ) from error
    return RawTable(frame.set_axis(np.arange(1, len(frame) + 1)))


def _load_parquet(path: Path) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    check_limit("rows", parquet.read_metadata(path).num_rows, _SPLIT)
    return load_table(pd.read_parquet(path), (), None, None).frame


def _load_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra("Reading SAS, Stata and SPSS files", "statfiles") from None
    read = getattr(pyreadstat, _STATISTICAL[path.suffix.lower()])
    frame, meta = read(str(path), encoding=encoding, row_limit=LIMITS["rows"] + 1)
    for name, labels in meta.variable_value_labels.items():
        # Labels on only some values are remarks on a number, not the names of categories.
        codes = sorted(frame[name].dropna().unique())
        if all(code in labels for code in codes):
            names = list(dict.fromkeys(labels[code] for code in codes))
            frame[name] = pd.Categorical(frame[name].map(labels), names)
    return frame


def _load_workbook(path: Path, expected: Sequence[str], sheet: str | None) -> RawTable:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_limit("bytes in a file", sum(i.file_size for i in archive.infolist()), _SPLIT)
    try:
        book = pd.ExcelFile(path)
    except ImportError:
        raise missing_extra("Reading old Excel files", "xls") from None

    def cells(name: str, rows: int | None = None) -> pd.DataFrame:
        return pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)

    with book:
        names = book.sheet_names
        if sheet is not None:
            names = [find_name(sheet, names, "sheet")]
        headers = {n: _find_header(cells(n, _HEADER_SEARCH).values, expected) for n in names}
        best = max(score[0] for score, _ in headers.values())
        matching = [name for name, (score, _) in headers.items() if score[0] == best]
        if best and len(matching) > 1:
            raise DataError(f"The sheets {matching} all hold such data. Pick one with sheet=.")
        frame = cells(matching[0])
    frame.index += 1
    return RawTable(_under_header(frame.iloc[headers[matching[0]][1] :], "row"))


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding={encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is None and 0 not in head and not re.search(b"[\x81\x8d\x8f\x90\x9d]", content):
            warn(
                f"Line {line} is not UTF-8, so the file was read as Windows-1252. If accented "
                "labels look wrong, name the file's code page with encoding=.",
                DataWarning,
            )
            return content.decode("cp1252")
        raise DataError(
            f"Line {line} is not {encoding or 'UTF-8'} text. If this is a text file, name its "
            "code page with encoding=; otherwise give it the extension of its format."
        ) from None


def _find_header(
    rows: Sequence[Sequence[object]], expected: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """The score and index of the first row with the most expected names, then of usual width."""
    wanted = {fold(name) for name in expected}
    widths = [sum(bool(str(cell).strip()) for cell in row) for row in rows]
    usual = Counter(width for width in widths if width).most_common(1)
    scores = [
        (len(wanted & {fold(cell) for cell in row}), min(width, usual[0][0] if usual else 0))
        for row, width in zip(rows, widths)
    ]
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def _parse_text(text: str, expected: Sequence[str]) -> RawTable:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise DataError("This is not a text table. Export it as CSV, or restore its extension.")
    if not text.strip():
        raise DataError("The file is empty. It needs a header and one row per record.")
    check_limit("rows", text.count("\n") - _HEADER_SEARCH, _SPLIT)
    lines = text[:5_000_000].split("\n", _HEADER_SEARCH)[:_HEADER_SEARCH]
    try:
        samples = {
            mark: [next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True), [])
                   for line in lines]
            for mark in ",;\t| "
        }  # fmt: skip
        found = {mark: _find_header(rows, expected) for mark, rows in samples.items()}
        delimiter = max(found, key=lambda m: (found[m][0][0], m != " ", found[m][0][1]))
        header = found[delimiter][1]
        width = max(map(len, samples[delimiter][header:]))
        check_limit("columns", width, _SPLIT)
        # Blanking the title lines keeps the parser's line numbers those of the file.
        frame = pd.read_csv(
            io.StringIO("\n" * header + text.split("\n", header)[-1]),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(max(width, 1)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        raise DataError(
            f"The file is not a regular table: {str(error).split('error: ')[-1].strip()}. "
            "Close any open quotation mark, and quote cells that contain the separator."
        ) from None
    frame.index += 1
    return RawTable(_under_header(frame.iloc[header:], "line"), "line", delimiter)


def _under_header(frame: pd.DataFrame, row_word: str) -> pd.DataFrame:
    if frame.empty:
        raise DataError("The sheet is empty. It needs a header and one row per record.")
    names = [str(cell).strip() for cell in frame.iloc[0]]
    body = frame.iloc[1:]
    last_named = max((i for i, name in enumerate(names) if name), default=-1)
    if row_word == "line":
        for position in range(last_named + 1, len(names)):
            spilled = body.index[body.iloc[:, position].str.strip() != ""]
            if len(spilled):
                raise DataError(
                    f"Line {spilled[0]} has more cells than the header has names. Quote cells "
                    "that contain the separator (such as a decimal comma), or name every column."
                )
    return body.set_axis(names, axis=1).iloc[:, [i for i, name in enumerate(names) if name]]
