"""Pieces of a page. They take plain text and escape it."""

import base64
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from html import escape

_kept: ContextVar[dict[str, list[Sequence[str]]] | None] = ContextVar("tables", default=None)


@contextlib.contextmanager
def tables_kept() -> Iterator[dict[str, list[Sequence[str]]]]:
    """The text of the tables that are made within this block, by caption."""
    kept: dict[str, list[Sequence[str]]] = {}
    token = _kept.set(kept)
    try:
        yield kept
    finally:
        _kept.reset(token)


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def items(texts: Iterable[str], style: str = "") -> str:
    entries = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return entries and f'<ul class="{style}">{entries}</ul>'


def table(caption: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """On a narrow screen each row becomes a block, whose cells carry their headings."""
    rows = list(rows)
    if (kept := _kept.get()) is not None:
        kept[caption + " " * sum(name.rstrip() == caption for name in kept)] = [head, *rows]

    def row(cells: Sequence[str]) -> str:
        rest = "".join(
            f'<td data-label="{escape(name)}">{escape(cell)}</td>'
            for name, cell in zip(head[1:], cells[1:])
        )
        label = f' data-label="{escape(head[0])}"' * cells[0][:1].isdigit()
        return f'<tr><th scope="row"{label}>{escape(cells[0])}</th>{rest}</tr>'

    names = "".join(f'<th scope="col">{escape(name)}</th>' for name in head)
    return (
        "<table "
        f'class="{"wide" if len(head) > 2 else "pairs"}"><caption>{escape(caption)}</caption>'
        f"<thead><tr>{names}</tr></thead><tbody>{''.join(map(row, rows))}</tbody></table>"
    )


def figure(picture: bytes, description: str, caption: str) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    return (
        f'<figure><img alt="{escape(description)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def card(title: str, verdict: str, text: str, style: str) -> str:
    return (
        f'<div class="card {style}"><h3>{escape(title)}</h3>'
        f"<p><strong>{escape(verdict)}</strong> {escape(text)}</p></div>"
    )


def code(text: str) -> str:
    return f"<pre><code>{escape(text)}</code></pre>"
