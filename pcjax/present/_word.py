"""A report, or a single table, as a Word document."""

import io
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pcjax._core.errors import missing_extra
from pcjax._core.terminal import printable
from pcjax.present import _blocks as blocks

if TYPE_CHECKING:
    from docx.document import Document

_MARGIN, _TEXT_WIDTH, _PICTURE_WIDTH = 1.0, 6.5, 4.8  # inches
_SMALL = 8.5  # points, for tables, footnotes and code
_MOST_COLUMNS, _COLUMNS_IN_A_PART = 63, 10  # the most that Word opens, and what a page shows well
_PADDING, _WIDEST = 5, 28  # characters, by which columns share the width


def _new_document() -> "Document":
    try:
        import docx
    except ImportError:
        raise missing_extra("Writing Word files", "word") from None
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(_MARGIN)
    for name, before, after in (("Cell", 2, 2), ("Table Note", 3, 12), ("Code", 0, 0)):
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = document.styles["Normal"], Pt(_SMALL)
        style.paragraph_format.space_before = Pt(before)
        style.paragraph_format.space_after = Pt(after)
    document.styles["Code"].font.name = "Courier New"
    return document


def _characters(head: str, *cells: str) -> int:
    """The room that a column asks for. Its head may wrap between words."""
    return min(max(map(len, ("", *head.split(), *cells))), _WIDEST) + _PADDING


def _in_parts(table: blocks.Table) -> list[blocks.Table]:
    """Each part repeats the first column, which names the rows."""
    if len(table.head) <= _MOST_COLUMNS:
        return [table]
    parts, each = [], _COLUMNS_IN_A_PART - 1
    for first in range(1, len(table.head), each):
        head, *rows = ([row[0], *row[first : first + each]] for row in (table.head, *table.rows))
        is_last = first + each >= len(table.head)
        parts.append(
            blocks.Table(table.caption * (first == 1), head, rows, table.footnote * is_last)
        )
    return parts


def _add_table(document: "Document", table: blocks.Table, label: str) -> None:
    from docx.oxml import OxmlElement
    from docx.shared import Inches

    if table.caption:
        caption = document.add_paragraph(printable(f"{label}. {table.caption}"), "Caption")
        caption.paragraph_format.keep_with_next = True
    rows = [table.head, *table.rows]
    sizes = [_characters(*column) for column in zip(*rows)]
    widths = [Inches(_TEXT_WIDTH * size / sum(sizes)) for size in sizes]
    grid = document.add_table(len(rows), len(table.head), "Light List")
    for column, width in zip(grid.columns, widths):
        column.width = width
    for row, texts in zip(grid.rows, rows):
        # A row stays on one page, and the head is repeated on each.
        for flag in ("w:cantSplit", *["w:tblHeader"] * (texts is table.head)):
            row._tr.get_or_add_trPr().append(OxmlElement(flag))
        for cell, text, width in zip(row.cells, texts, widths):
            cell.text, cell.width = printable(text), width
            cell.paragraphs[0].style = "Cell"
            cell.paragraphs[0].paragraph_format.keep_with_next = True
    document.add_paragraph(printable(table.footnote), "Table Note")


def _add_figure(document: "Document", figure: blocks.Figure, label: str) -> None:
    from docx.shared import Inches

    shape = document.add_picture(io.BytesIO(figure.picture("png")), Inches(_PICTURE_WIDTH))
    shape._inline.docPr.set("descr", printable(figure.description))
    document.paragraphs[-1].paragraph_format.keep_with_next = True
    document.add_paragraph(printable(f"{label}. {figure.caption}"), "Caption")


def as_word(title: str, content: Sequence[blocks.Block]) -> bytes:
    document, tables, figures = _new_document(), itertools.count(1), itertools.count(1)
    if title:
        document.add_heading(printable(title), 0)
    for block in content:
        match block:
            case blocks.Heading(text):
                document.add_heading(printable(text), 1)
            case blocks.Lead(sentences):
                document.add_paragraph().add_run(printable(" ".join(sentences))).bold = True
            case blocks.Paragraph(text):
                document.add_paragraph(printable(text))
            case blocks.Items(texts, style):
                for text in texts:
                    opening = "Warning: " * (style == "warning")
                    document.add_paragraph(opening + printable(text), "List Bullet")
            case blocks.Table():
                label = f"Table {next(tables)}"
                for part in _in_parts(block):
                    _add_table(document, part, label)
            case blocks.Figure():
                _add_figure(document, block, f"Figure {next(figures)}")
            case blocks.Check(question, verdict, meaning):
                paragraph = document.add_paragraph()
                paragraph.add_run(printable(question)).bold = True
                paragraph.add_run(printable(f" {verdict} {meaning}"))
            case blocks.Listing(code):
                document.add_paragraph(printable(code), "Code")
    written = io.BytesIO()
    document.save(written)
    return written.getvalue()
