"""Compiled programs on disk, so that a later process neither traces nor compiles them.

A program holds no data. Its name covers everything that went into it, so none is ever stale, and
any failure here costs only a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from importlib import resources
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from pcjax._core.platforms import FORCED_PARALLEL

_MOST_BYTES = 256 << 20


@functools.cache
def installation() -> str:
    """Another pcjax or JAX traces the same work to another program."""
    digest = hashlib.sha256(jax.__version__.encode())
    for file in sorted(Path(str(resources.files("pcjax"))).rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


@functools.cache
def _machine() -> str:
    """A shared home may serve processors with other instructions."""
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    versions = sys.version, jaxlib.__version__, np.__version__
    return repr((processor, versions, os.environ.get("XLA_FLAGS"), FORCED_PARALLEL))


def _spelled(part: object) -> str:
    """The same in every process. Raises TypeError for anything of a user's own making."""
    if part is None or type(part) in (bool, int, float, str) or isinstance(part, np.generic):
        return repr(part)
    if type(part) in (tuple, list):
        return f"{type(part).__name__}({','.join(map(_spelled, part))})"  # type: ignore[call-overload]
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


def _folder() -> Path | None:
    """Loading a program runs it, so the folder must be this user's alone to write."""
    chosen = os.environ.get("PCJAX_CACHE")
    if chosen in ("", "0", "off"):
        return None
    home = None if chosen else os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(chosen or Path(home or "", "pcjax"), "programs")
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    state = folder.stat()
    shared = hasattr(os, "getuid") and (state.st_uid != os.getuid() or state.st_mode & 0o022)
    return None if shared else folder


def place_of(*identity: object) -> Path | None:
    """Where the program so described is kept, or None if it cannot be."""
    try:
        text, folder = f"{installation()} {_machine()} {_spelled(identity)}", _folder()
    except (TypeError, OSError, RuntimeError):
        return None
    return folder and folder / hashlib.sha256(text.encode()).hexdigest()


def load(place: Path | None, arguments: dict) -> Compiled | None:
    if place is None:
        return None
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        program, outputs = pickle.loads(zlib.decompress(place.read_bytes()))  # it has a checksum
        loaded = deserialize_and_load(program, jax.tree.structure(((), arguments)), outputs)
    except Exception:
        return None
    with contextlib.suppress(OSError):
        place.touch()
    return loaded


def keep(place: Path | None, compiled: Compiled) -> None:
    if place is None:
        return
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        program, _, outputs = serialize(compiled)
        content = zlib.compress(pickle.dumps((program, outputs)), 1)
        with tempfile.NamedTemporaryFile(dir=place.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, place)
        _discard_oldest(place.parent)


def _discard_oldest(folder: Path) -> None:
    total = 0
    for entry in sorted(os.scandir(folder), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            os.unlink(entry)
