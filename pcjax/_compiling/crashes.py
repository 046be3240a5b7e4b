"""Finding out which stored program a process died in.

A stored program is machine code, so a fault in one ends the process with no exception to catch.
Each process therefore keeps a file that names the stored programs it is in at this moment, and
holds a lock that the system releases when it dies. A file whose lock is free names the suspects.
"""

import atexit
import contextlib
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock

_SUFFIX = ".pcjax-running"


def _lock_of(path: Path) -> BaseFileLock:
    return FileLock(path.with_suffix(".lock"), blocking=False, thread_local=False)


def _remove(path: Path, lock: BaseFileLock) -> None:
    with contextlib.suppress(OSError):
        path.unlink(missing_ok=True)
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


class Journal:
    """This process's file. Making one raises OSError if the folder cannot hold it."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / (uuid.uuid4().hex + _SUFFIX)
        self.alive, self.writing = _lock_of(self.path), threading.Lock()
        self.names: list[str] = []
        self.length = 0
        self.alive.acquire()
        atexit.register(_remove, self.path, self.alive)
        self.file = self.path.open("wb", buffering=0)
        atexit.register(self.file.close)

    def _write(self) -> None:
        """Blanks cover what stood there, as shortening a file costs far more than a write."""
        text = " ".join(self.names).ljust(self.length)
        self.length = len(text)
        self.file.seek(0)
        self.file.write(text.encode())

    @contextlib.contextmanager
    def running(self, name: str) -> Iterator[None]:
        try:
            with self.writing:
                self.names.append(name)
                self._write()
            yield
        finally:
            with self.writing:
                self.names.remove(name)
                self._write()


def died_in(folder: Path) -> Iterator[str]:
    """The programs that dead processes were in. Each is given once, as their files are removed."""
    for path in folder.glob("*" + _SUFFIX):
        lock = _lock_of(path)
        try:
            lock.acquire()
        except OSError:  # its process is alive
            continue
        with contextlib.suppress(OSError):  # another process has just dealt with it
            yield from path.read_bytes().decode(errors="replace").split()
        _remove(path, lock)
