"""Matching the names and labels that users type."""

import itertools
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias, TypeVar

from pcjax._core.errors import DataError, suggestion
from pcjax._core.terminal import printable

T = TypeVar("T")
Label: TypeAlias = str | float
WEIGHT_KINDS = ("frequency", "sampling")
_OF_VISITS = ("missing", "left", "right", "tested", "diary", "exposure", "log_exposure", "length")
_OF_EVENTS = ("end", "refractory", "at_zero", "cost", "opens", "stands_for")
_NOT_OF_GAPS = ("count", "cumulative", "died", "death_time", "inclusive", "event_type")


def as_label(cell: object) -> str:
    """7 and 7.0 are the same label, as programs write whole numbers either way."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def fold(name: object) -> str:
    text = " ".join(str(name).split())
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def whole_numbers_first(label: str) -> tuple:
    """The order of a column's labels: whole numbers by size, and then the rest by the alphabet."""
    return (0, len(label.lstrip("0")), label.lstrip("0"), label) if label.isdigit() else (1, label)


def find_name(name: object, known: Sequence[T], what: str = "column") -> T:
    """The known name that `name` means, ignoring letter case and stray spaces."""
    if name in known:
        return known[known.index(name)]
    matches = [item for item in known if fold(name) in (fold(item), fold(printable(item)))]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(f"The {what} {name!r} could be any of {matches}. Give its exact name.")
    raise DataError(f"There is no {what} {name!r}. {suggestion(name, known)}")


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """As in beta[0], beta[1]; a scalar keeps the name."""
    return [
        f"{name}[{','.join(map(str, i))}]" if i else name
        for i in itertools.product(*map(range, shape))
    ]


def reader_for(options: Collection[str]) -> str:
    """On the command line, the options choose the reader."""
    marks = {"gap": "gaps", "event": "events", "exposure": "totals", "log_exposure": "totals"}
    return next((reader for option, reader in marks.items() if option in options), "panel")


def options_not_for(reader: str, options: Collection[str]) -> list[str]:
    others = {"events": _OF_VISITS, "gaps": (*_OF_VISITS, *_OF_EVENTS, *_NOT_OF_GAPS)}
    return [option for option in options if option in others.get(reader, _OF_EVENTS)]


def listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def amended(options: dict, more: dict) -> dict:
    """Covariates add up, and a column that takes a new role gives up its old one."""
    new_roles = ("gap", "event", "log_exposure", "length")
    renamed = [more[n] for n in new_roles if isinstance(more.get(n), str)]
    old_roles = ("time", "count", "exposure")
    kept = {n: v for n, v in options.items() if n not in old_roles or v not in renamed}
    covariates = [*listed(options.get("covariates")), *listed(more.get("covariates"))]
    return kept | dict(more) | ({"covariates": covariates} if covariates else {})


def so_many(number: float, plural: str) -> str:
    """As in '1,200 events' and '1 event'."""
    return f"{number:,.10g} {plural.removesuffix('s') if number == 1 else plural}"


def in_a_list(items: Iterable[object], last: str = "and") -> str:
    """As in 'a, b and c'."""
    words = list(map(str, items))
    return f" {last} ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
