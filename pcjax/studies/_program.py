"""One replicate of a study, compiled into a program that runs a batch of them."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import runs_directly
from pcjax._compiling.outline import Outline, outline, without_addresses
from pcjax._compiling.program_store import StoredProgram, place_of
from pcjax._compiling.settings import require_64_bits, result_settings
from pcjax._compiling.staging import Recent, kept_off_disk, staged
from pcjax._core.corrections import corrections_met
from pcjax._core.doubts import doubts_met
from pcjax._core.errors import held_warnings
from pcjax._core.files import STORING_STUDIES
from pcjax._core.installation import installation
from pcjax._core.jax_internals import FOR_STUDIES, current_settings, trace_whole
from pcjax._core.tree import to_host
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.batching import batch_width, width_within
from pcjax._numerics.platforms import accelerator_memory

_programs: Recent[Callable] = Recent(8)


def replicate_key(seed: Seed, index: Array) -> Array:
    """The key that a study gives its design for one replicate, to look at that data set again.

    Args:
        seed: The study's seed.
        index: The replicate's number, from 0.

    Returns:
        A JAX key.

    >>> replicate_key(0, 5).shape
    ()
    """
    return jax.random.fold_in(jax.random.key(seed), index)


class Stamp(NamedTuple):
    """Digests of what computed a chunk. Both are empty for a chunk of format 1."""

    program: str = ""
    installation: str = ""


class Chunk(NamedTuple):
    """The outcome of a range of replicates."""

    results: PyTree
    simulated: Array  # whether the design produced a valid data set
    checksum: Array  # of that data set, if the study is checkpointed
    stamp: Stamp | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A study, as sent to whoever runs part of it."""

    design: Callable
    analysis: Callable
    seed: int
    batch_size: int | None
    checksums: bool
    cache: bool
    token: str
    chunk: int = 64  # replicates in a task
    jax_settings: dict = dataclasses.field(default_factory=result_settings)


def _requested(analysis: Callable, offered: dict) -> dict:
    """Those of the offered arguments that the analysis names after its first."""
    try:
        names = list(inspect.signature(analysis).parameters)[1:]
    except (TypeError, ValueError):
        return {}
    return {name: offered[name] for name in names if name in offered}


def _drawn(job: Job, settings: dict, key: Array) -> PyTree:
    return (job.design(**settings) if settings else job.design)(key)


def _analysed(job: Job, settings: dict, key: Array, data: PyTree) -> PyTree:
    if "key" in settings and _requested(job.analysis, {"key": key}):
        raise ValueError("An analysis gets its random key as `key`. Rename the swept parameter.")
    offered = settings | {"key": jax.random.fold_in(key, 2**31 - 1)}
    return job.analysis(data, **_requested(job.analysis, offered))


def doubts_in_first_replicate(job: Job, settings: dict) -> list[str]:
    """What a user's own model is warned of on known data, which it cannot be under a trace."""
    key = replicate_key(job.seed, np.zeros((), np.uint32))
    on_disk = contextlib.nullcontext() if job.cache else kept_off_disk()
    # Known data raise an error where traced ones fail the replicate, as the study then reports.
    with on_disk, doubts_met() as doubts, held_warnings(), contextlib.suppress(Exception):
        _analysed(job, settings, key, to_host(staged(lambda: _drawn(job, settings, key))))
    return doubts.raised


def _replicate(job: Job, fixed: dict, index: Array, seed: Seed, traced: dict) -> Chunk:
    key, settings = replicate_key(seed, index), fixed | traced
    data = _drawn(job, settings, key)
    results = _analysed(job, settings, key, data)
    floats = [x for x in jax.tree.leaves(data) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    checksum = sum(jnp.nansum(jnp.abs(x)) for x in floats) if job.checksums else 0.0
    return Chunk(results, jnp.isfinite(getattr(data, "weights", 0.0)).all(), jnp.asarray(checksum))


def _width(shape: Outline, replicates: int) -> int:
    if memory := accelerator_memory():  # enough even if no array's memory were ever reused
        return min(width_within(memory // 2, 8 * shape.work), replicates)
    # In a batch, all wait for the slowest loop and take both sides of every branch.
    return 1 if shape.uneven else batch_width(shape.largest // 4)


class Program:
    """Runs replicates on all local devices.

    The replicate is traced afresh for every study, so a changed closure is never missed, and is
    compiled only if it computes something new.
    """

    def __init__(self, job: Job, settings: dict) -> None:
        """Floats are arguments of the program; any other setting is built into it."""
        require_64_bits()
        self.job, self.seed = job, np.int64(job.seed)
        self.names = sorted(name for name, value in settings.items() if isinstance(value, float))
        fixed = {name: value for name, value in settings.items() if name not in self.names}
        self.arguments = np.uint32(0), self.seed, dict.fromkeys(self.names, np.float64(0))
        with corrections_met() as self.corrections, doubts_met() as doubts:
            traced = trace_whole(functools.partial(_replicate, job, fixed), *self.arguments)
        self.has_own_model = doubts.unchecked
        self.replicate = functools.partial(traced.run, traced.constants)
        self.shapes: Chunk = traced.shapes
        self.structure, self.outline = jax.tree.structure(self.shapes), outline(traced.program)
        self.devices = tuple(jax.local_devices())
        self.width = job.batch_size or _width(self.outline, -(-job.chunk // len(self.devices)))
        self.batch = self.width * len(self.devices)

    @functools.cached_property
    def compiled(self) -> Callable:
        def make() -> Callable:
            with contextlib.nullcontext() if self.job.cache else kept_off_disk():
                return self._compile()

        return _programs.get((self.outline, self.width, self.devices, current_settings()), make)

    def _compile(self) -> Callable:
        arguments = np.zeros(self.batch, np.uint32), *jax.tree.leaves(self.arguments)[1:]
        batch = _in_batches(self.replicate, self.width, self.devices, len(arguments) - 1)
        lowered, place = jax.jit(batch).lower(*arguments), None
        if self.job.cache and STORING_STUDIES.get() and runs_directly():
            place = place_of("study", lowered.as_text())
        on_cpu = self.devices[0].platform == "cpu"
        program = StoredProgram(place, lambda *_: lowered, FOR_STUDIES if on_cpu else {})
        program.prepare(*arguments)
        return program

    def ready(self) -> "Program":
        """Compile it now, in this thread."""
        _ = self.compiled
        return self

    def stamp(self, settings: dict) -> Stamp:
        arguments = (
            int(self.seed),
            [float(settings[name]).hex() for name in self.names],
            self.job.jax_settings,
        )
        text = f"{self.outline.digest} {without_addresses(str(self.structure))} {arguments}"
        return Stamp(hashlib.sha256(text.encode()).hexdigest(), installation())

    def run(self, settings: dict, start: int, stop: int) -> Chunk:
        traced = [np.float64(settings[name]) for name in self.names]
        batches = []
        for first in range(start, stop, self.batch):
            indices = np.minimum(np.arange(first, first + self.batch), stop - 1).astype(np.uint32)
            batches.append(list(map(np.asarray, self.compiled(indices, self.seed, *traced))))
        leaves = [np.concatenate(parts)[: stop - start] for parts in zip(*batches)]
        chunk = jax.tree.unflatten(self.structure, leaves)
        return chunk._replace(stamp=self.stamp(settings)) if self.job.checksums else chunk


def _in_batches(one: Callable, width: int, devices: tuple, shared: int) -> Callable:
    """`one(index, ...)` for many indices, `width` on each device. `shared` counts the others."""

    def batch(indices: Array, *rest: Array) -> list:
        if width == 1:  # without vmap, a loop or branch does only this replicate's work
            return [jnp.asarray(x)[None] for x in one(indices[0], *rest)]
        return jax.vmap(lambda index: one(index, *rest))(indices)

    if len(devices) == 1:
        return batch
    split, whole = jax.sharding.PartitionSpec("replicate"), jax.sharding.PartitionSpec()
    return jax.shard_map(
        batch,
        mesh=jax.sharding.Mesh(devices, ("replicate",)),
        in_specs=(split, *[whole] * shared),
        out_specs=split,
        check_vma=False,
    )
