"""A study's replicate, compiled into a program that runs a batch of them."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import collector_paused, runs_directly
from pcjax._compiling.outline import (
    Outline,
    arrays_met,
    outline,
    outline_for_replay,
    without_addresses,
)
from pcjax._compiling.program_store import StoredProgram, place_of
from pcjax._compiling.replay import closed_over_by, run_with
from pcjax._compiling.settings import require_64_bits
from pcjax._compiling.staging import LruCache, kept_off_disk
from pcjax._compiling.threads import side_by_side
from pcjax._core.corrections import corrections_met
from pcjax._core.doubts import doubts_met
from pcjax._core.errors import held_warnings
from pcjax._core.files import STORING_STUDIES
from pcjax._core.installation import installation
from pcjax._core.jax_internals import (
    FOR_LOSSES,
    FOR_STUDIES,
    QUICK,
    compile_with,
    current_settings,
    trace_whole,
)
from pcjax._core.types import Array, PyTree
from pcjax._numerics.batching import batch_width, width_within
from pcjax._numerics.platforms import accelerator_memory
from pcjax.studies._replicate import Chunk, Job, Stamp, data_of, replicate
from pcjax.studies._stages import (
    Stage,
    blank,
    draws_and_analysis,
    elements_of,
    inputs_of,
    run_stage,
)

_IN_TURN = 16  # replicates in one call, as a call holds Python's lock for as long as a fit takes
_programs: LruCache[Callable] = LruCache(16)
_HANDED_ON = 750_000  # elements in a batch's data, so that they stay in the processor's cache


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

    def __init__(self, job: Job, settings: dict, guarded: bool = False) -> None:
        """Floats are arguments of the program; any other setting is built into it."""
        require_64_bits()
        self.job, self.seed = job, np.int64(job.seed)
        self.names = sorted(name for name, value in settings.items() if isinstance(value, float))
        self.arguments = np.uint32(0), self.seed, dict.fromkeys(self.names, np.float64(0))
        self.devices = tuple(jax.local_devices())
        self.fixed = {name: value for name, value in settings.items() if name not in self.names}
        one = functools.partial(replicate, job, self.fixed, guarded)
        with (
            corrections_met() as self.corrections,
            held_warnings() as self.warnings,
            doubts_met() as doubts,
            arrays_met() as arrays,
            collector_paused(),
        ):
            self.traced = trace_whole(one, *self.arguments)
        self.has_own_model = doubts.unchecked
        self.shapes: Chunk = self.traced.shapes[0]
        self.structure, self.outline = jax.tree.structure(self.shapes), outline(self.traced.program)
        self.code = outline_for_replay(self.traced.program)
        self.may_hold_data = bool(arrays) or self.code.hides_arrays or self.code.own_rules
        self.closed_over = jax.device_put(closed_over_by(self.traced))
        each = -(-job.chunk // len(self.devices))
        self.width = job.batch_size or _width(self.outline, each)
        in_turn = self.width == len(self.devices) == 1
        self.batch = _IN_TURN if in_turn else self.width * len(self.devices)
        self.stages: tuple[Stage, ...] = ()
        self.programs: dict[int, Callable] = {}
        if self.has_own_model and runs_directly() and not self.code.calls_python:
            self.stages = draws_and_analysis(
                self.traced, len(jax.tree.leaves(self.traced.shapes[1]))
            )
            if in_turn:
                self.batch = min(
                    width_within(_HANDED_ON, elements_of(self.stages[0])), 2 * _IN_TURN
                )

    def on_disk(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self.job.cache else kept_off_disk()

    def compiled(self, number: int = 0) -> Callable:
        """The program of this stage, or of the whole replicate if it has none."""
        if number not in self.programs:
            with self.on_disk():
                self.programs[number] = self._of_stage(number) if self.stages else self._whole()
        return self.programs[number]

    def _whole(self) -> Callable:
        key = self.code, self.width, self.devices, current_settings()
        return _programs.get(key, self._compile)

    def _of_stage(self, number: int) -> Callable:
        stage, options = self.stages[number], (FOR_STUDIES, FOR_LOSSES)[number]
        shared, own = [*map(blank, stage.shared)], [blank(each, self.batch) for each in stage.own]
        blanks = np.int64(0), np.zeros(len(stage.numbers)), shared, own
        batch = functools.partial(stage.batch, self.width)
        key = outline(trace_whole(batch, *blanks).program), current_settings()
        return _programs.get(key, lambda: self._stored(batch, blanks, options))

    def _stored(self, function: Callable, arguments: tuple, options: dict) -> Callable:
        lowered, place = jax.jit(function).lower(*arguments), None
        if self.job.cache and runs_directly() and (STORING_STUDIES.get() or not self.may_hold_data):
            place = place_of("study", lowered.as_text(), sorted(options))
        on_cpu = self.devices[0].platform == "cpu"
        program = StoredProgram(place, lambda *_: lowered, options if on_cpu else {})
        program.prepare(*arguments)
        return program

    def _compile(self) -> Callable:
        traced, shapes = self.traced, jax.tree.leaves(self.shapes)

        def one(index: Array, closed_over: tuple[list, Array], *rest: Array) -> list:
            return run_with(traced, *closed_over, index, *rest)[: len(shapes)]

        shared = self.closed_over, *jax.tree.leaves(self.arguments)[1:]
        batch = _in_batches(one, shapes, self.width, self.devices, len(shared))
        options = FOR_LOSSES if self.has_own_model else FOR_STUDIES
        return self._stored(batch, (np.zeros(self.batch, np.uint32), *shared), options)

    def ready(self) -> "Program":
        """Compile it now."""
        numbers = [number for number in range(len(self.stages) or 1) if number not in self.programs]
        with self.on_disk():
            side_by_side(*(functools.partial(self.compiled, number) for number in numbers))
        return self

    def _batch(self, settings: dict, first: int, stop: int, n_stages: int = 2) -> list:
        """The leaves of the results of one batch of replicates. Spare indices repeat the last."""
        indices = np.minimum(np.arange(first, first + self.batch), stop - 1).astype(np.uint32)
        shared: tuple = self.seed, *(np.float64(settings[name]) for name in self.names)
        if not self.stages:
            return cast(list, self.compiled()(indices, self.closed_over, *shared))
        (arrays, numbers), count = self.closed_over, min(stop - first, self.batch)
        known = inputs_of(self.traced, *arrays, indices, *shared)
        for number, stage in enumerate(self.stages[:n_stages]):
            found = run_stage(stage, self.compiled(number), count, numbers, known)
        return found

    @functools.cached_property
    def _draws_alone(self) -> Callable:
        """For a replicate that is not in stages."""
        lowered = jax.jit(functools.partial(data_of, self.job, self.fixed)).lower(*self.arguments)
        return compile_with(lowered, QUICK if jax.default_backend() == "cpu" else {})

    def data(self, settings: dict, index: int) -> PyTree:
        """Those of one replicate."""
        if not self.stages:
            floats = {name: np.float64(settings[name]) for name in self.names}
            return self._draws_alone(np.uint32(index), self.seed, floats)
        stacks, shapes = self._batch(settings, index, index + 1, n_stages=1), self.traced.shapes[1]
        leaves = (np.asarray(stack)[0] for stack, _ in zip(stacks, jax.tree.leaves(shapes)))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def stamp(self, settings: dict) -> Stamp:
        arguments = (
            int(self.seed),
            [float(settings[name]).hex() for name in self.names],
            self.job.jax_settings,
        )
        text = f"{self.outline.digest} {without_addresses(str(self.structure))} {arguments}"
        return Stamp(hashlib.sha256(text.encode()).hexdigest(), installation())

    def run(self, settings: dict, start: int, stop: int) -> list:
        """The leaves of a `Chunk`."""
        firsts = range(start, stop, self.batch)
        batches = [list(map(np.asarray, self._batch(settings, first, stop))) for first in firsts]
        return [np.concatenate(parts)[: stop - start] for parts in zip(*batches)]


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
