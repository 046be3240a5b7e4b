"""Keeping compiled programs from using up the process's memory mappings.

On Linux each program takes some hundreds of them, and XLA crashes the process when they run out,
which a long session of different analyses can reach. Forgotten programs just compile again.
"""

import gc
import itertools
from collections.abc import Callable
from pathlib import Path

import jax

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_CROWDED = 0.7
RELEASES: list[Callable[[], None]] = []  # each forgets programs that JAX's caches do not hold


_small = itertools.count(1)


def make_room() -> None:
    """Forget all programs if mappings are running short."""
    try:
        crowded = _IN_USE.read_bytes().count(b"\n") > _CROWDED * int(_LIMIT.read_text())
    except OSError:  # not Linux
        return
    if crowded:
        jax.clear_caches()
        for release in RELEASES:
            release()
        gc.collect()


def _after_compiling(event: str, duration_secs: float, **kwargs: object) -> None:
    if event.endswith("backend_compile_duration") and (
        duration_secs > 0.1 or next(_small) % 20 == 0
    ):
        make_room()


def watch() -> None:
    jax.monitoring.register_event_duration_secs_listener(_after_compiling)
