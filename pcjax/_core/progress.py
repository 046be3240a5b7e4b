"""A line on the terminal while long work runs."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE = 2.0  # seconds before anything is shown
_showing = threading.Lock()


def _show(text: str, done: threading.Event) -> None:
    start, line = time.monotonic(), ""
    while not done.wait(0.5 if line else _PATIENCE):
        line = f"pcjax: {text}, {time.monotonic() - start:.0f} s"
        print(line, end="\r", file=sys.stderr, flush=True)  # so a warning overwrites it
    if line:
        print(" " * len(line), end="\r", file=sys.stderr, flush=True)


@contextlib.contextmanager
def working(text: str) -> Iterator[None]:
    """Show `text` and the time so far, unless it is brief, nobody watches, or a line is up."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not (watched and _showing.acquire(blocking=False)):
        yield
        return
    done = threading.Event()
    clock = threading.Thread(target=_show, args=(text, done), daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
        _showing.release()
