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
import re
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from pcjax._compiling import code_space
from pcjax._compiling.settings import all_settings
from pcjax._core.files import cache_folder
from pcjax._core.installation import installation, source_changed
from pcjax._core.progress import working
from pcjax._numerics.platforms import FORCED_PARALLEL

_MOST_BYTES = 256 << 20
# The folder is the user's choice, and may hold anything. Only files of this name are ever deleted.
_SUFFIX = ".pcjax-program"
_OWN_NAME = re.compile("[0-9a-f]{64}" + re.escape(_SUFFIX))
_this_thread = threading.local()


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
    folder = None if source_changed() else cache_folder("programs")
    return folder and folder / (hashlib.sha256(text.encode()).hexdigest() + _SUFFIX)


def load_and_run(place: Path | None, arguments: dict) -> tuple[Compiled, object] | None:
    """The stored program and its result. Only running it shows that it is whole."""
    if place is None:
        return None
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        program, outputs = pickle.loads(zlib.decompress(place.read_bytes()))  # it has a checksum
        code_space.free_if_crowded()
        loaded = deserialize_and_load(program, jax.tree.structure(((), arguments)), outputs)
        with working("Computing"):
            result = jax.block_until_ready(loaded(**arguments))
    except Exception:
        return None
    with contextlib.suppress(OSError):
        place.touch()
    return loaded, result


def _note_event(event: str, **_: object) -> None:
    if event.endswith("cache_hits"):
        _this_thread.reused = True


jax.monitoring.register_event_listener(_note_event)


def kept(place: Path | None, make: Callable[[], Compiled]) -> Compiled:
    """`make()`, stored unless it came from JAX's own cache, which would save it without code."""
    _this_thread.reused = False
    compiled = make()
    if place is None or _this_thread.reused:
        return compiled
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        program, _, outputs = serialize(compiled)
        content = zlib.compress(pickle.dumps((program, outputs)), 1)
        with tempfile.NamedTemporaryFile(dir=place.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, place)
        _discard_oldest(place.parent)
    return compiled


def _discard_oldest(folder: Path) -> None:
    own = [entry for entry in os.scandir(folder) if _OWN_NAME.fullmatch(entry.name)]
    total = 0
    for entry in sorted(own, key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            os.unlink(entry)
