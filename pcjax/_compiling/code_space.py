"""Keeping pcjax's compiled programs from using up the process's memory mappings.

On Linux each program takes some hundreds of them, and XLA crashes the process when they run out,
which a long session of different analyses can reach. Forgotten programs just compile again. The
user's own programs are never touched.
"""

import gc
from collections.abc import Callable
from pathlib import Path

from pcjax._core.errors import warn

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_CROWDED, _NEARLY_FULL = 0.7, 0.9  # shares of the limit
RELEASES: list[Callable[[], None]] = []  # each forgets some of pcjax's programs


def share_in_use() -> float:
    try:
        return _IN_USE.read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except OSError:  # not Linux
        return 0.0


def free_if_crowded() -> None:
    """Forget pcjax's programs if mappings are running short. Call it before adding one."""
    if share_in_use() <= _CROWDED:
        return
    for release in RELEASES:
        release()
    gc.collect()
    if share_in_use() > _NEARLY_FULL:
        warn(
            "Compiled programs that are not pcjax's have nearly used up this process's memory "
            "mappings, and JAX crashes when they run out. Call jax.clear_caches().",
            RuntimeWarning,
        )
