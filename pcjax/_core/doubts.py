"""Doubts about the errors of a user's own model, which only known data can settle.

Under a trace nothing can warn. So a study notes that it met such a model, and then runs one
replicate on known data to hear its doubts.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar

from pcjax._core.errors import warn


@dataclasses.dataclass
class Doubts:
    unchecked: bool = False  # whether a user's model was fitted under a trace
    raised: list[str] = dataclasses.field(default_factory=list)


_met: ContextVar[Doubts | None] = ContextVar("doubts", default=None)


def doubt(message: str) -> None:
    """Warn that the errors of a user's model may not hold."""
    if (met := _met.get()) is not None:
        met.raised.append(message)
    warn(message)


def left_unchecked() -> None:
    """Note that a user's model was fitted under a trace."""
    if (met := _met.get()) is not None:
        met.unchecked = True


@contextlib.contextmanager
def doubts_met() -> Iterator[Doubts]:
    """The doubts that arise within this block."""
    met = Doubts()
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)
