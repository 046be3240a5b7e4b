"""One replicate of a study, compiled into a program that runs a batch of them."""

import contextlib
import dataclasses
import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from pcjax._core.batching import batch_width
from pcjax._core.tree import Array
from pcjax.simulate._outline import Outline, outline

_KEPT_PROGRAMS = 8
_programs: OrderedDict = OrderedDict()
# These halve the compilation of a study on a CPU, which is most of a typical one's time.
_CPU_OPTIONS: dict = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_compiling = threading.Lock()


def replicate_key(seed: Array, index: Array) -> Array:
    """The key that a study gives its design for one replicate, to look at that data set again.

    >>> replicate_key(0, 5).shape
    ()
    """
    return jax.random.fold_in(jax.random.key(seed), index)


class Chunk(NamedTuple):
    """The outcome of a range of replicates."""

    results: Any
    simulated: Array  # whether the design produced a valid data set
    checksum: Array  # of that data set, if the study is checkpointed


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A study, as sent to whoever runs part of it."""

    design: Callable
    analysis: Callable
    seed: int
    batch_size: int | None
    checksums: bool
    token: str


def _requested(analysis: Callable, offered: dict) -> dict:
    """Those of the offered arguments that the analysis names after its first."""
    try:
        names = list(inspect.signature(analysis).parameters)[1:]
    except (TypeError, ValueError):
        return {}
    return {name: offered[name] for name in names if name in offered}


def _replicate(job: Job, fixed: dict, index: Array, seed: Array, traced: dict) -> Chunk:
    key, settings = replicate_key(seed, index), fixed | traced
    data = (job.design(**settings) if settings else job.design)(key)
    offered = settings | {"key": jax.random.fold_in(key, 2**31 - 1)}
    results = job.analysis(data, **_requested(job.analysis, offered))
    floats = [x for x in jax.tree.leaves(data) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    checksum = sum(jnp.nansum(jnp.abs(x)) for x in floats) if job.checksums else 0.0
    return Chunk(results, jnp.isfinite(getattr(data, "weights", 0.0)).all(), checksum)


def _width(shape: Outline, platform: str) -> int:
    if platform != "cpu":
        return batch_width(shape.largest // 256)
    # In a batch, all wait for the slowest loop and take both sides of every branch.
    return 1 if shape.uneven else batch_width(shape.largest // 4)


class Program:
    """Runs replicates on all local devices.

    The replicate is traced afresh for every study, so a changed closure is never missed, and is
    compiled only if it computes something new.
    """

    def __init__(self, job: Job, fixed: dict, traced_names: tuple[str, ...]) -> None:
        self.seed, self.names = np.int64(job.seed), traced_names
        arguments = np.uint32(0), self.seed, dict.fromkeys(traced_names, np.float64(0))
        traced = jax.jit(functools.partial(_replicate, job, fixed)).trace(*arguments)
        # High-level primitives hold Python closures, which never compare equal, so expand them.
        jaxpr = traced.lojax.jaxpr
        self.structure = jax.tree.structure(traced.out_info)
        shape, devices = outline(jaxpr), tuple(jax.local_devices())
        width = job.batch_size or _width(shape, devices[0].platform)
        self.batch = width * len(devices)
        key = shape, width, devices
        with _compiling:
            if key not in _programs:
                _programs[key] = _compile(jaxpr, width, devices, arguments)
            _programs.move_to_end(key)
            self.compiled = _programs[key]
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)

    def run(self, settings: dict, start: int, stop: int) -> Chunk:
        traced = [np.float64(settings[name]) for name in sorted(self.names)]
        batches = []
        for first in range(start, stop, self.batch):
            indices = np.minimum(np.arange(first, first + self.batch), stop - 1).astype(np.uint32)
            batches.append(list(map(np.asarray, self.compiled(indices, self.seed, *traced))))
        leaves = [np.concatenate(parts)[: stop - start] for parts in zip(*batches)]
        return jax.tree.unflatten(self.structure, leaves)


def _compile(jaxpr: Any, width: int, devices: tuple, arguments: tuple) -> Callable:
    one = core.jaxpr_as_fun(jaxpr)
    shared = jax.tree.leaves(arguments)[1:]

    def batch(indices: Array, *rest: Array) -> list:
        if width == 1:  # without vmap, a loop or branch does only this replicate's work
            return [jnp.asarray(x)[None] for x in one(indices[0], *rest)]
        return jax.vmap(lambda index: one(index, *rest))(indices)

    program: Callable = batch
    if len(devices) > 1:
        split, whole = jax.sharding.PartitionSpec("replicate"), jax.sharding.PartitionSpec()
        program = jax.shard_map(
            batch,
            mesh=jax.sharding.Mesh(devices, ("replicate",)),
            in_specs=(split, *[whole] * len(shared)),
            out_specs=split,
            check_vma=False,
        )
    lowered = jax.jit(program).lower(np.zeros(width * len(devices), np.uint32), *shared)
    if devices[0].platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a release that lacks an option
            return lowered.compile(_CPU_OPTIONS)
    return lowered.compile()
