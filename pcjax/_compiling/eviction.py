"""Holding the stored programs, this release's and older ones', to one limit.

The folder is the user's choice and may hold anything, so a file counts only if it is surely ours.
"""

import contextlib
import os
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 256 << 20
_EMPTY_FILE = 4096  # bytes, so that marks cannot pile up
_ABANDONED_AFTER = 3600  # seconds, for a file that a killed process was writing
_CURRENT = re.compile(r"[0-9a-f]{64}\.pcjax-(program|crashed|mark)")
_PARTIAL = re.compile(r"\.[0-9a-f]{64}\.pcjax-program\.[0-9a-f]+\.partial")
# Release 0.2 gave its programs no ending, and both it and 0.3 left a failed write as "tmp...".
_UNMARKED = re.compile(r"[0-9a-f]{64}|tmp\w{8}")
# Until 0.3 the commands that simulate had JAX fill "studies", and in 0.1 the default folder itself.
_OF_JAX = re.compile(r"[\w.<>-]+-[0-9a-f]{64}-cache")


def _holds_a_program(path: str) -> bool:
    """Ours are compressed pickles, which name a class of JAX's at their start."""
    try:
        with open(path, "rb") as file:
            start = zlib.decompressobj().decompress(file.read(4096), 200)
    except (OSError, zlib.error):
        return False
    return start.startswith(b"\x80") and b"jax." in start


def _entries(folder: Path) -> list[os.DirEntry]:
    return list(os.scandir(folder)) if folder.is_dir() else []


def _own_files(programs: Path) -> Iterator[os.DirEntry]:
    for entry in _entries(programs):
        marked = _CURRENT.fullmatch(entry.name) or _PARTIAL.fullmatch(entry.name)
        if marked or (_UNMARKED.fullmatch(entry.name) and _holds_a_program(entry.path)):
            yield entry
    older = _entries(programs.parent / "studies")
    if not os.environ.get("PCJAX_CACHE"):
        older += _entries(programs.parent)
    yield from (entry for entry in older if _OF_JAX.fullmatch(entry.name))


def make_room(programs: Path) -> None:
    """Delete what was left half written, and the least recently used of what is over the limit."""
    files = []
    for entry in _own_files(programs):
        with contextlib.suppress(OSError):  # another process may be doing the same
            state = entry.stat()
            unfinished = entry.name.startswith((".", "tmp"))
            if unfinished and state.st_mtime < time.time() - _ABANDONED_AFTER:
                os.unlink(entry)
            else:
                files.append((state.st_mtime, state.st_size or _EMPTY_FILE, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
