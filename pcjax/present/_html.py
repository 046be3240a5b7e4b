"""A report as one HTML page. All text is escaped here."""

import base64
import string
from collections.abc import Sequence
from html import escape
from importlib import resources

from pcjax._core.terminal import printable
from pcjax.present import _blocks as blocks


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def _table(table: blocks.Table) -> str:
    """On a narrow screen each row becomes a block, whose cells carry their headings."""
    head = table.head

    def row(cells: Sequence[str]) -> str:
        rest = "".join(
            f'<td data-label="{escape(name)}">{escape(cell)}</td>'
            for name, cell in zip(head[1:], cells[1:])
        )
        label = f' data-label="{escape(head[0])}"' * cells[0][:1].isdigit()
        return f'<tr><th scope="row"{label}>{escape(cells[0])}</th>{rest}</tr>'

    names = "".join(f'<th scope="col">{escape(name)}</th>' for name in head)
    return (
        f'<table class="{"wide" if len(head) > 2 else "pairs"}">'
        f"<caption>{escape(table.caption)}</caption><thead><tr>{names}</tr></thead>"
        f"<tbody>{''.join(map(row, table.rows))}</tbody></table>"
    ) + _paragraph(table.footnote, "footnote") * bool(table.footnote)


def _markup(block: blocks.Block) -> str:
    match block:
        case blocks.Heading(text):
            return f"<h2>{escape(text)}</h2>"
        case blocks.Lead(sentences):
            return f'<div class="lead">{"".join(map(_paragraph, sentences))}</div>'
        case blocks.Paragraph(text, style):
            return _paragraph(text, style)
        case blocks.Items(texts, style):
            entries = "".join(f"<li>{escape(text)}</li>" for text in texts)
            return f'<ul class="{style}">{entries}</ul>'
        case blocks.Table():
            return _table(block)
        case blocks.Figure(picture, description, caption):
            source = f"data:image/svg+xml;base64,{base64.b64encode(picture('svg')).decode()}"
            return (
                f'<figure><img alt="{escape(description)}" src="{source}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
        case blocks.Check(question, verdict, meaning, state):
            return (
                f'<div class="card {state}"><h3>{escape(question)}</h3>'
                f"<p><strong>{escape(verdict)}</strong> {escape(meaning)}</p></div>"
            )
        case blocks.Listing(code):
            return f"<pre><code>{escape(code)}</code></pre>"


def as_html(title: str, content: Sequence[blocks.Block]) -> str:
    page = resources.files("pcjax.present").joinpath("report.html").read_text("utf-8")
    body = printable("\n".join(map(_markup, content)))
    return string.Template(page).substitute(title=printable(escape(title)), body=body)
