"""Each setting's program, once any model of the user's has been tried there on known data."""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax

from pcjax._compiling.program_store import is_marked, mark, place_of
from pcjax._compiling.staging import LruCache
from pcjax._compiling.threads import side_by_side
from pcjax._core.doubts import Doubts
from pcjax._core.errors import AssumptionWarning
from pcjax.studies._program import Program
from pcjax.studies._replicate import Chunk, Job, Stamp, Warned, doubts_in_first_replicate
from pcjax.studies._sweep import Setting, Task

_traced: LruCache[Program] = LruCache(8)
_without_doubts: set[Stamp] = set()


class Checked(NamedTuple):
    program: Program
    guarded: bool  # whether each replicate repeats the checks, and fails if it does not pass
    warnings: tuple[Warned, ...]

    def chunk(self, task: Task, arrays: list, more: tuple[Warned, ...] = ()) -> Chunk:
        """From the arrays that running the task gave."""
        found: Chunk = jax.tree.unflatten(self.program.structure, arrays)
        stamp = self.program.stamp(task.settings) if self.program.job.checksums else None
        return found._replace(stamp=stamp, warnings=self.warnings + more)


def program_for(job: Job, task: Task, guarded: bool) -> Program:
    key = job.token, task.program, guarded
    return _traced.get(key, lambda: Program(job, task.settings, guarded))


def _doubts(program: Program, settings: Setting, will_run: bool) -> Doubts:
    """A setting that raised none is remembered, as hearing them costs several compilations."""
    job, identity = program.job, program.stamp(settings)
    place = place_of("study without doubts", *identity) if job.cache else None
    if identity in _without_doubts or is_marked(place):
        return Doubts()

    def hear() -> Doubts:
        return doubts_in_first_replicate(job, settings, functools.partial(program.data, settings))

    with program.on_disk():  # most have no doubts, so the study is compiled meanwhile
        doubts = cast(Doubts, side_by_side(program.ready, hear)[1]) if will_run else hear()
    if not (doubts.raised or doubts.unconverged):
        _without_doubts.add(identity)
        mark(place)
    return doubts


@dataclasses.dataclass
class Checks:
    """Those of one study. `runs_here` says that its programs will be compiled in this process."""

    job: Job
    runs_here: bool
    doubts: dict[int, Doubts] = dataclasses.field(default_factory=dict)  # by setting

    def of(self, task: Task) -> Checked:
        program = program_for(self.job, task, guarded=False)
        if not program.has_own_model:
            return Checked(program, False, tuple(program.warnings))
        if task.cell not in self.doubts:
            self.doubts[task.cell] = _doubts(program, task.settings, self.runs_here)
        doubts = self.doubts[task.cell]
        guarded = doubts.fatal or doubts.unconverged
        raised = ((f"In the first replicate: {text}", AssumptionWarning) for text in doubts.raised)
        return Checked(program_for(self.job, task, guarded), guarded, (*program.warnings, *raised))
