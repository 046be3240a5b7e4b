"""One analysis for each type of event."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from pcjax._core.errors import DataError, held_warnings, warn
from pcjax.results.base import Result
from pcjax.results.by_label import Results

D = TypeVar("D")
R = TypeVar("R", bound=Result)


def for_each_type(parts: Mapping[str, D], fit: Callable[[D], R]) -> Results[R]:
    """Each warning, error and note says which type it is about."""
    members = []
    for name, part in parts.items():
        with held_warnings() as held:
            try:
                members.append(fit(part))
            except DataError as error:
                raise DataError(f"For the type {name!r}: {error}") from error
        for message, category in held:
            warn(f"For the type {name!r}: {message}", category)
    notes = (
        note if all(note in other._notes for other in members) else f"For the type {name!r}: {note}"
        for name, member in zip(parts, members)
        for note in member._notes
    )
    results = Results(name="event_type", labels=tuple(parts), members=tuple(members))
    return results._replace(_notes=tuple(dict.fromkeys(notes)))
