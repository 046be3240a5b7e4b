"""Results as text for other programs."""

import io
import json
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from pcjax._core.files import FilePath, check_text_name, write_atomically
from pcjax._core.terminal import printable
from pcjax._core.tree import Tree, field_names
from pcjax._core.types import Axes, PyTree
from pcjax.present._blocks import Table
from pcjax.present._word import as_word
from pcjax.results.estimates import Estimates

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
_EXCEL_LIMITS = {"rows": 1_048_576, "columns": 16_384, "characters in a cell": 32_767}
_DERIVED = ("pvalues", "total", "treated")


def plain(value: PyTree) -> PyTree:
    if isinstance(value, pd.DataFrame):
        return plain(flat(value).to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Tree):
        names = field_names(value, "static") + field_names(value, None)
        names += tuple(
            name for name in _DERIVED if isinstance(getattr(type(value), name, None), property)
        )
        fields = {name: getattr(value, name) for name in names if not name.startswith("_")}
        if isinstance(value, Estimates):  # their interval need not follow from `cov`
            fields["lower"], fields["upper"] = value.interval()
        return plain(fields)
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if _is_missing(value) or isinstance(value, float) and math.isinf(value) else value


def flat(table: pd.DataFrame) -> pd.DataFrame:
    clashes = [name for name in table.index.names if name in table.columns]
    table = table.rename_axis(index={name: f"{name}_" for name in clashes}) if clashes else table
    return table.reset_index(drop=not any(table.index.names))


def to_json(result: object, **more: object) -> str:
    """A result as strict JSON whose keys are its attribute names; null stands for NaN or infinity.

    This is for other programs to read; to reload a result, use `result.save`.

    Args:
        result: Any result, table or dict.
        **more: Further keys.

    Returns:
        The text.

    >>> to_json({"pvalue": float("nan")})
    '{"pvalue": null}'
    """
    return json.dumps(plain(result) | plain(more) if more else plain(result), allow_nan=False)


def to_csv(table: pd.DataFrame, *, separator: str = ",") -> str:
    """A summary as CSV, with an apostrophe before any text that a spreadsheet would run.

    Args:
        table: A data frame, such as a result's `summary()`.
        separator: What stands between cells.

    Returns:
        The text.

    >>> to_csv(pd.DataFrame({"term": ["=1+1"], "coef": [-1.5]})).split()
    ['term,coef', "'=1+1,-1.5"]
    """

    def inert(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_MARKS)
            else cell
        )

    cells = flat(table).map(inert).rename(columns=inert)
    return cells.to_csv(index=False, lineterminator="\n", sep=separator)


def _is_missing(cell: object) -> bool:
    return (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or isinstance(cell, float | np.floating)
        and math.isnan(cell)
    )


def _workbook(table: pd.DataFrame) -> bytes:
    import openpyxl

    table, book, content = flat(table), openpyxl.Workbook(), io.BytesIO()
    lines = [table.columns, *table.itertuples(index=False)]
    longest = max(
        (len(cell) for line in lines for cell in line if isinstance(cell, str)), default=0
    )
    for (what, most), size in zip(_EXCEL_LIMITS.items(), (len(lines), table.shape[1], longest)):
        if size > most:
            raise ValueError(
                f"The table has {size:,} {what}, and Excel takes {most:,}. Write it as .csv."
            )
    sheet = book.worksheets[0]
    for row, values in enumerate(lines, 1):
        for column, value in enumerate(values, 1):
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, int | float) and math.isfinite(value):
                sheet.cell(row, column, value)
            elif not _is_missing(value):
                sheet.cell(row, column, printable(value)).data_type = "s"  # never a formula
    book.save(content)
    return content.getvalue()


def tables_as_csv(tables: Iterable[Table]) -> str:
    """One after another, each under its caption."""
    lines = [
        line
        for table in tables
        for line in (
            [table.caption],
            table.head,
            *table.rows,
            *[[table.footnote]] * bool(table.footnote),
            [],
        )
    ]
    return to_csv(pd.DataFrame(lines)).partition("\n")[2]


def _as_text(cell: object) -> str:
    if _is_missing(cell):
        return ""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.4g}"
    return str(cell)


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write a summary for Excel (.xlsx) or Word (.docx), with tabs (.tsv), or otherwise as CSV.

    A missing cell is left empty. A table that is too wide for Word is split, and one that is too
    large for Excel is refused.

    Args:
        table: A data frame, such as a result's `summary()`.
        path: The file to write.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_table(pd.DataFrame({"term": ["=1+1"]}), f"{folder}/table.xlsx")
    ...     pd.read_excel(f"{folder}/table.xlsx").term.tolist()
    ['=1+1']
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        return write_atomically(path, _workbook(table))
    if suffix == ".docx":
        lines = flat(table).columns, *flat(table).itertuples(index=False)
        head, *rows = (list(map(_as_text, line)) for line in lines)
        return write_atomically(path, as_word("", [Table("", head, rows)]))
    check_text_name(path, ".csv, .tsv, .xlsx or .docx")
    write_atomically(path, to_csv(table, separator="\t" if suffix == ".tsv" else ","))


def write_plot(draw: Callable[[Axes], object], path: FilePath) -> None:
    """Write what `draw(ax)` draws, in the format of the path's ending.

    Args:
        draw: A function that draws on axes, such as a result's `plot`.
        path: The file to write.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_plot(lambda ax: ax.plot([0, 1]), f"{folder}/line.svg")
    """
    from pcjax.present._drawing import render

    write_atomically(path, render(draw, Path(path).suffix.lstrip(".") or "png"))
