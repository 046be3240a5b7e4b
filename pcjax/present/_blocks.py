"""The pieces of a report, which hold plain text. `_html` and `_word` each set them out."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

Picture: TypeAlias = Callable[[str], bytes]  # from a format, "svg" or "png"


@dataclasses.dataclass(frozen=True)
class Heading:
    text: str


@dataclasses.dataclass(frozen=True)
class Lead:
    """The sentences that the report opens with."""

    sentences: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Paragraph:
    text: str
    style: str = ""


@dataclasses.dataclass(frozen=True)
class Items:
    texts: Sequence[str]
    style: str = ""


@dataclasses.dataclass(frozen=True)
class Table:
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    footnote: str = ""  # the model behind its figures


@dataclasses.dataclass(frozen=True)
class Figure:
    picture: Picture
    description: str  # for a reader who cannot see it
    caption: str


@dataclasses.dataclass(frozen=True)
class Check:
    """An assumption, whether it was checked, and what that means for the result."""

    question: str
    verdict: str
    meaning: str
    state: str  # "quiet", "doubt" or "unchecked"


@dataclasses.dataclass(frozen=True)
class Listing:
    code: str


Block: TypeAlias = Heading | Lead | Paragraph | Items | Table | Figure | Check | Listing


def items(texts: Iterable[str], style: str = "") -> list[Block]:
    """A list without repeats, if there is anything to list."""
    distinct = list(dict.fromkeys(texts))
    return [Items(distinct, style)] if distinct else []
