"""Methods whose results a release has corrected, so that older studies of them can be redone."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

Release = tuple[int, ...]
_met: ContextVar[dict[str, Release] | None] = ContextVar("corrections", default=None)


def corrected(method: str, release: Release) -> None:
    """Note that the method which is running may give other numbers than before this release."""
    if (met := _met.get()) is not None:
        met[method] = release


@contextlib.contextmanager
def corrections_met() -> Iterator[dict[str, Release]]:
    """The corrected methods that run within this block."""
    met: dict[str, Release] = {}
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)
