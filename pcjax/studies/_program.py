"""A study's replicate, compiled into a program that runs a batch of them."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import runs_directly
from pcjax._compiling.outline import (
    Outline,
    arrays_met,
    outline,
    outline_for_replay,
    without_addresses,
)
from pcjax._compiling.program_store import StoredProgram, is_marked, mark, place_of
from pcjax._compiling.replay import closed_over_by, run_with
from pcjax._compiling.settings import require_64_bits
from pcjax._compiling.staging import LruCache, kept_off_disk
from pcjax._compiling.threads import side_by_side
from pcjax._core.corrections import corrections_met
from pcjax._core.doubts import Doubts, doubts_met
from pcjax._core.files import STORING_STUDIES
from pcjax._core.installation import installation
from pcjax._core.jax_internals import FOR_OWN_MODELS, FOR_STUDIES, current_settings, trace_whole
from pcjax._core.types import Array
from pcjax._numerics.batching import batch_width, width_within
from pcjax._numerics.platforms import accelerator_memory
from pcjax.studies._replicate import Chunk, Job, Stamp, doubts_in_first_replicate, replicate

_IN_TURN = 16  # replicates in one call, as a call holds Python's lock for as long as a fit takes
_programs: LruCache[Callable] = LruCache(8)
_without_doubts: set[Stamp] = set()


def _width(shape: Outline, replicates: int) -> int:
    if memory := accelerator_memory():  # enough even if no array's memory were ever reused
        return min(width_within(memory // 2, 8 * shape.work), replicates)
    # In a batch, all wait for the slowest loop and take both sides of every branch.
    return 1 if shape.uneven else batch_width(shape.largest // 4)


class Program:
    """Runs replicates on all local devices.

    The replicate is traced afresh for every study, so a changed closure is never missed, and is
    compiled only if it computes something new. The arrays and numbers that it closes over are
    arguments, so new ones compile nothing, and the program can be kept on disk without them.
    """

    def __init__(self, job: Job, settings: dict) -> None:
        """Floats are arguments of the program; any other setting is built into it."""
        require_64_bits()
        self.job, self.seed = job, np.int64(job.seed)
        self.names = sorted(name for name, value in settings.items() if isinstance(value, float))
        self.arguments = np.uint32(0), self.seed, dict.fromkeys(self.names, np.float64(0))
        self.devices = tuple(jax.local_devices())
        self._trace(settings, guarded=False)
        doubts = self._doubts(settings) if self.has_own_model else Doubts()
        if doubts.fatal or doubts.unconverged:
            self._trace(settings, guarded=True)
        self.doubts = doubts.raised

    def _trace(self, settings: dict, guarded: bool) -> None:
        fixed = {name: value for name, value in settings.items() if name not in self.names}
        one = functools.partial(replicate, self.job, fixed, guarded)
        with corrections_met() as self.corrections, doubts_met() as doubts, arrays_met() as arrays:
            self.traced = trace_whole(one, *self.arguments)
        self.has_own_model = doubts.unchecked
        self.shapes: Chunk = self.traced.shapes
        self.structure, self.outline = jax.tree.structure(self.shapes), outline(self.traced.program)
        self.code = outline_for_replay(self.traced.program)
        self.may_hold_data = bool(arrays) or self.code.hides_arrays or self.code.own_rules
        self.closed_over = jax.device_put(closed_over_by(self.traced))
        each = -(-self.job.chunk // len(self.devices))
        self.width = self.job.batch_size or _width(self.outline, each)
        in_turn = self.width == len(self.devices) == 1
        self.batch = _IN_TURN if in_turn else self.width * len(self.devices)
        vars(self).pop("compiled", None)

    def _on_disk(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self.job.cache else kept_off_disk()

    def _doubts(self, settings: dict) -> Doubts:
        """A study that raised none is remembered, as hearing them costs several compilations."""
        identity = self.stamp(settings)
        place = place_of("study without doubts", *identity) if self.job.cache else None
        if identity in _without_doubts or is_marked(place):
            return Doubts()
        with self._on_disk():  # most have no doubts, so the study is compiled meanwhile
            hear = functools.partial(doubts_in_first_replicate, self.job, settings)
            doubts = cast(Doubts, side_by_side(self.ready, hear)[1])
        if not (doubts.raised or doubts.unconverged):
            _without_doubts.add(identity)
            mark(place)
        return doubts

    @functools.cached_property
    def compiled(self) -> Callable:
        def make() -> Callable:
            with self._on_disk():
                return self._compile()

        return _programs.get((self.code, self.width, self.devices, current_settings()), make)

    def _compile(self) -> Callable:
        traced = self.traced

        def one(index: Array, closed_over: tuple[list, Array], *rest: Array) -> list:
            return run_with(traced, *closed_over, index, *rest)

        shared = self.closed_over, *jax.tree.leaves(self.arguments)[1:]
        arguments = np.zeros(self.batch, np.uint32), *shared
        batch = _in_batches(
            one, jax.tree.leaves(self.shapes), self.width, self.devices, len(shared)
        )
        lowered, place = jax.jit(batch).lower(*arguments), None
        if self.job.cache and runs_directly() and (STORING_STUDIES.get() or not self.may_hold_data):
            place = place_of("study", lowered.as_text(), self.has_own_model)
        options = FOR_OWN_MODELS if self.has_own_model else FOR_STUDIES
        on_cpu = self.devices[0].platform == "cpu"
        program = StoredProgram(place, lambda *_: lowered, options if on_cpu else {})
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
            found = self.compiled(indices, self.closed_over, self.seed, *traced)
            batches.append(list(map(np.asarray, found)))
        leaves = [np.concatenate(parts)[: stop - start] for parts in zip(*batches)]
        chunk = jax.tree.unflatten(self.structure, leaves)
        return chunk._replace(stamp=self.stamp(settings)) if self.job.checksums else chunk


def _in_batches(one: Callable, shapes: list, width: int, devices: tuple, shared: int) -> Callable:
    """`one(index, ...)` for many indices, `width` on each device. `shared` counts the others.

    `shapes` are those of its results.
    """

    def batch(indices: Array, *rest: Array) -> list:
        if width > 1:
            return jax.vmap(lambda index: one(index, *rest))(indices)

        def add(place: Array, stacks: list) -> list:
            return [stack.at[place].set(x) for stack, x in zip(stacks, one(indices[place], *rest))]

        # Without vmap, a loop or branch does only one replicate's work. Spare indices repeat.
        empty = [jnp.zeros((len(indices), *x.shape), x.dtype) for x in shapes]
        return jax.lax.fori_loop(0, (indices[-1] - indices[0] + 1).astype(int), add, empty)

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
