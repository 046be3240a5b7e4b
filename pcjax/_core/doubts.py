"""Doubts about the errors of a user's own model, which only known data can settle.

Under a trace nothing can warn. So a study notes that it met such a model, and then runs one
replicate on known data to hear its doubts. If there are none, its replicates need no guards.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar

from pcjax._core.errors import warn
from pcjax._core.jax_internals import trace_at_work


@dataclasses.dataclass
class Doubts:
    unchecked: bool = False  # a user's model was fitted under a trace
    unconverged: bool = False  # one was fitted to known data, and could not be tried
    fatal: bool = False  # one has a fault for which a traced fit fails
    raised: list[str] = dataclasses.field(default_factory=list)
    deferring: object = None  # the trace whose own fits will be tried on known data


_met: ContextVar[Doubts | None] = ContextVar("doubts", default=None)


def noted() -> Doubts:
    """Where to note what happens. Outside `doubts_met`, nobody reads it."""
    return _met.get() or Doubts()


def doubt(message: str) -> None:
    """Warn that the errors of a user's model may not hold."""
    noted().raised.append(message)
    warn(message)


def defer_checks() -> None:
    """Promise to try on known data the fits that are made here, outside any further transform.

    One inside a user's own `jit` or `vmap` would be traced even then, and so keeps its guards.
    """
    noted().deferring = trace_at_work()


def are_checks_deferred() -> bool:
    return noted().deferring == trace_at_work()


@contextlib.contextmanager
def doubts_met() -> Iterator[Doubts]:
    """The doubts that arise within this block."""
    met = Doubts()
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)
