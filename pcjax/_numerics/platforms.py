"""A CPU is best at one long loop, and an accelerator at a few wide steps. This chooses the form."""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from pcjax._core.types import Array

T = TypeVar("T")

# Read once, as traces and compiled programs remember it.
FORCED_PARALLEL = os.environ.get("PCJAX_PARALLEL", "0") not in ("", "0")
_USUAL_MEMORY = 4 << 30


def by_platform(serial: Callable[..., T], parallel: Callable[..., T], *inputs: Array) -> T:
    """The choice is made when the program is lowered, so an export gets its target's form."""
    if FORCED_PARALLEL:
        return parallel(*inputs)
    return lax.platform_dependent(*inputs, cpu=serial, default=parallel)


@functools.cache
def _memory_of(device: jax.Device) -> int:  # type: ignore[valid-type]
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)  # type: ignore[attr-defined]


def accelerator_memory() -> int | None:
    """The bytes on the smallest local accelerator, or None on a CPU."""
    return None if jax.default_backend() == "cpu" else min(map(_memory_of, jax.local_devices()))
