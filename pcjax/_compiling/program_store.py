"""Compiled programs on disk, so that a later process neither traces nor compiles them.

A program holds no data. Its name covers everything that went into it, so none is ever stale, and
any failure here costs only a compilation. One in which a process has died is not loaded again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import threading
import time
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from pcjax._compiling import code_space, crashes, eviction
from pcjax._compiling.settings import all_settings
from pcjax._core import jax_internals
from pcjax._core.files import cache_folder, write_atomically
from pcjax._core.installation import installation, source_changed
from pcjax._core.progress import working
from pcjax._core.types import PyTree
from pcjax._numerics.platforms import FORCED_PARALLEL

_PROGRAM, _CRASHED, _MARK = ".pcjax-program", ".pcjax-crashed", ".pcjax-mark"
# The process may only have been killed from outside, so its program is not barred for ever.
_BARRED_FOR = 7 * 24 * 3600  # seconds
_journals: dict[Path, crashes.Journal] = {}
_opening = threading.Lock()


@functools.cache
def _machine() -> str:
    """A shared home may serve processors with other instructions."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = sys.version, jax_internals.compiler_version(), np.__version__
    return repr((processor, versions, os.environ.get("XLA_FLAGS"), FORCED_PARALLEL))


def _spelled(part: object) -> str:
    """The same in every process. Raises TypeError for anything of a user's own making."""
    if part is None or type(part) in (bool, int, float, str) or isinstance(part, np.generic):
        return repr(part)
    if type(part) in (tuple, list):
        return f"{type(part).__name__}({','.join(map(_spelled, part))})"  # type: ignore[call-overload]
    if isinstance(part, functools.partial):
        return _spelled([part.func, part.args, sorted(part.keywords.items())])
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _spelled((part.node_data(), part.children()))
    module, name = getattr(part, "__module__", None) or "", getattr(part, "__qualname__", "")
    home = module.partition(".")[0]
    if name and (home == "pcjax" or home == "builtins" and isinstance(part, type)):
        if part is type(None) or getattr(sys.modules[module], name, None) is part:
            return f"{module}.{name}"
    elif home == "pcjax" and dataclasses.is_dataclass(part):
        return _spelled([type(part), *(getattr(part, f.name) for f in dataclasses.fields(part))])
    elif home == "pcjax" and hasattr(part, "key"):
        return _spelled([type(part), part.key])
    raise TypeError(part)


def place_of(*identity: object) -> Path | None:
    """Where the program so described is kept, or None if it cannot be."""
    try:
        text = f"{_spelled(identity)} {installation()} {_machine()} {all_settings()}"
    except TypeError:
        return None
    # After an edit, the code that is running no longer matches the source that names the program.
    folder = None if source_changed() else cache_folder("programs")
    return folder and folder / (hashlib.sha256(text.encode()).hexdigest() + _PROGRAM)


def mark(place: Path | None) -> None:
    """Remember a fact by its name alone."""
    if place is not None:
        with contextlib.suppress(OSError):
            place.with_suffix(_MARK).touch()


def is_marked(place: Path | None) -> bool:
    return place is not None and place.with_suffix(_MARK).exists()


def _journal(programs: Path) -> crashes.Journal:
    """Opening it first bars the programs that earlier processes died in."""
    with _opening:
        if programs not in _journals:
            if (folder := cache_folder("running")) is None:
                raise OSError("A death in a stored program would go unnoticed.")
            for name in crashes.died_in(folder):
                if re.fullmatch("[0-9a-f]{64}", name):
                    (programs / (name + _PROGRAM)).unlink(missing_ok=True)
                    (programs / (name + _CRASHED)).touch()
            _journals[programs] = crashes.Journal(folder)
        return _journals[programs]


def _is_barred(place: Path) -> bool:
    try:
        return time.time() < place.with_suffix(_CRASHED).stat().st_mtime + _BARRED_FOR
    except OSError:
        return False


class StoredProgram:
    """A program that is loaded from its place, or else compiled and put there.

    `lower` takes the arguments of a call. Without a place, the program is only compiled.
    """

    def __init__(
        self, place: Path | None, lower: Callable[..., Lowered], options: dict[str, object]
    ) -> None:
        self.place, self.lower, self.options = place, lower, options
        self.compiled: Compiled | None = None
        self.watch: Callable[[], contextlib.AbstractContextManager] | None = None  # if loaded

    def prepare(self, *args: PyTree, **kwargs: PyTree) -> None:
        code_space.free_if_crowded()
        if self.place is not None:
            with contextlib.suppress(Exception):
                return self._load(self.place, jax.tree.structure((args, kwargs)))
        self._compile(*args, **kwargs)

    def _load(self, place: Path, inputs: jax.tree_util.PyTreeDef) -> None:
        if not place.exists():
            raise FileNotFoundError(place)
        watch = functools.partial(_journal(place.parent).running, place.stem)
        with watch():
            program = pickle.loads(zlib.decompress(place.read_bytes()))  # zlib has a checksum
            self.compiled, self.watch = jax_internals.loaded(program, inputs), watch
        with contextlib.suppress(OSError):
            os.utime(place)  # eviction goes by last use

    def _compile(self, *args: PyTree, **kwargs: PyTree) -> None:
        with working("Compiling"):
            lowered = self.lower(*args, **kwargs)
            self.compiled = jax_internals.compile_with(lowered, self.options)
            self.watch = None
        if self.place is None or _is_barred(self.place):
            return
        with contextlib.suppress(Exception):
            if program := jax_internals.saved(lowered, self.compiled):
                write_atomically(self.place, zlib.compress(pickle.dumps(program), 1))
                eviction.make_room(self.place.parent)

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        assert self.compiled is not None
        if watch := self.watch:
            # Only running shows that it is whole, and any call may be the first to take a branch.
            with contextlib.suppress(Exception), watch():
                return jax.block_until_ready(self.compiled(*args, **kwargs))
            self._compile(*args, **kwargs)
        return self.compiled(*args, **kwargs)
