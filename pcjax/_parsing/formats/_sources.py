"""From a path, a stream or a data frame to a sheet of cells."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import whole_numbers_first
from pcjax._parsing.formats._options import Source
from pcjax._parsing.formats._r_files import load_r
from pcjax._parsing.formats._sheet import SPLIT, Request, Sheet, sheet_of
from pcjax._parsing.formats._statistical import READERS, load_parquet, load_statistical
from pcjax._parsing.formats._text import load_text
from pcjax._parsing.formats._workbooks import load_workbook

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_PACKED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_WORKBOOKS, _R, _PARQUET = (
    (".xlsx", ".xlsm", ".xls"),
    (".rds", ".rda", ".rdata"),
    (".parquet", ".pq"),
)


def bounded(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    """A pipe or an archive has no size to check beforehand."""
    parts, size = [], 0
    while part := stream.read(1 << 24):
        parts.append(part)
        check_limit("bytes in a file", size := size + len(part), SPLIT)
    return parts[0][:0].join(parts) if parts else b""


def _unpacked(content: bytes, name: Path, request: Request) -> tuple[bytes, Path]:
    for mark, opener in _PACKED.items():
        if content.startswith(mark):
            inner = name.with_suffix("") if name.suffix.lower() in (".gz", ".bz2", ".xz") else name
            request.ledger.reading.form += "compressed "
            return bounded(opener(io.BytesIO(content))), inner
    if not content.startswith(b"PK\x03\x04") or name.suffix.lower() in _WORKBOOKS:
        return content, name
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in files:
            return content, Path("book.xlsx")
        if len(files) != 1:
            raise DataError(f"The archive holds {files[:8]}. Unpack it, and give one of them.")
        request.ledger.reading.form += "zipped "
        return bounded(archive.open(files[0])), Path(files[0])


def _warn_of_idle(request: Request, reason: str, *options: str) -> None:
    for option in options:
        if getattr(request.options, option) and request.ledger.parent is request.ledger:
            request.ledger.no_effect(f"{option}=", reason)


def _load_bytes(content: bytes, name: Path, request: Request) -> Sheet:
    try:
        content, inner = _unpacked(content, name, request)
        suffix = inner.suffix.lower()
        if suffix not in (*_WORKBOOKS, *_R):
            _warn_of_idle(request, "the file is no workbook", "sheet")
        if suffix in (*_R, *_PARQUET, *READERS):
            _warn_of_idle(request, "the file names its columns", "header")
        if suffix in (*_WORKBOOKS, *_PARQUET) and request.options.subjects is None:
            _warn_of_idle(request, "the file is not text", "encoding")
        if suffix in _WORKBOOKS:
            return load_workbook(content, request)
        if suffix in _R:
            return load_r(content, suffix, request)
        if suffix in READERS:
            return load_statistical(content, suffix, request)
        if suffix in _PARQUET:
            return load_parquet(content, request)
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise DataError(
            f"{name} could not be read as a {name.suffix or 'compressed'} file ({error}). "
            "Check that it opens in the program that wrote it, or export it as CSV."
        ) from error
    return load_text(content, request)


def _from_polars(source: "PyTree") -> pd.DataFrame:
    """Column by column, which needs no pyarrow."""
    columns = {}
    for column in source.get_columns():
        values, kind = column.to_numpy(), type(column.dtype).__name__
        if kind == "Enum":
            values = pd.Categorical(values, column.dtype.categories.to_list())
        elif kind == "Categorical":
            values = pd.Categorical(values, sorted(set(values) - {None}, key=whole_numbers_first))
        columns[column.name] = values
    return pd.DataFrame(columns)


def load_sheet(source: Source, request: Request) -> Sheet:
    reading = request.ledger.reading
    if isinstance(source, str) and source == "-":
        reading.source = "standard input"
        return _load_bytes(bounded(sys.stdin.buffer), Path("-"), request)
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of a data file.")
        if not path.exists():
            raise FileNotFoundError(f"There is no file {path}. Check the path.")
        check_limit("bytes in a file", path.stat().st_size, SPLIT)
        reading.source = path.name
        with open(path, "rb") as stream:
            return _load_bytes(stream.read() if path.is_file() else bounded(stream), path, request)
    if hasattr(source, "get_columns"):
        source = _from_polars(source)
    if isinstance(source, pd.DataFrame | dict):
        _warn_of_idle(request, "this is a data frame", "sheet", "header")
        return sheet_of(pd.DataFrame(source, copy=False), request)
    if not hasattr(source, "read"):
        raise TypeError(f"Expected a file path or a data frame, but got {type(source).__name__}.")
    content, name = bounded(cast(IO[bytes], source)), Path(str(getattr(source, "name", "a stream")))
    reading.source = name.name
    return (
        load_text(content, request)
        if isinstance(content, str)
        else _load_bytes(content, name, request)
    )
