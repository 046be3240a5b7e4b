"""Deciding whether a folder's chunks are this study's.

A chunk that bears the stamp of the study's program is. Any other is rerun and compared, since a
program also changes with an upgrade or a harmless edit.
"""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from pcjax._core.errors import DataWarning, warn
from pcjax._core.installation import installation
from pcjax._core.tree import field_names
from pcjax.storage.records import leaves_by_name, portable
from pcjax.storage.stored_forms import kind_of
from pcjax.studies._checking import Checks
from pcjax.studies._checkpoint import Folder, numbered, shaped_like
from pcjax.studies._failures import failed_replicates
from pcjax.studies._metrics import PARTS
from pcjax.studies._replicate import Chunk, Stamp, Warned
from pcjax.studies._sweep import Task

# An upgrade must not cost a long study all its work again.
_SECONDS_TO_RECHECK = 30.0


def _without_diagnostics(results: object) -> object:
    """The step count and final residual of pcjax's own fits can change with rounding."""

    def strip(node: object) -> object:
        if not kind_of(node):
            return node
        names = set(field_names(node, None)) - {"iterations", "residual"}
        return {name: _without_diagnostics(getattr(node, name)) for name in names}

    return jax.tree.map(strip, results, is_leaf=lambda node: kind_of(node) is not None)


def _is_same(folder: Folder, stored: Chunk, fresh: Chunk, upgraded: bool, corrected: bool) -> bool:
    """False if an upgrade changed it: by a correction, in added fields or failures, or in rounding.

    Any other difference is an error.
    """
    drawn = np.asarray(fresh.simulated)
    if not np.allclose(stored.checksum[drawn], fresh.checksum[drawn], rtol=1e-10, atol=0):
        raise folder.foreign("its design gave other data")
    results = portable(fresh.results, PARTS)
    old, new = leaves_by_name(stored.results), leaves_by_name(results)
    compared = old.keys() & leaves_by_name(_without_diagnostics(results)).keys()

    def agree(rows: np.ndarray, atol: float) -> bool:
        return old.keys() <= new.keys() and all(
            old[name].shape == new[name].shape
            and np.allclose(old[name][rows], new[name][rows], 1e-6, atol, equal_nan=True)
            for name in compared
        )

    alike = (
        len(old) == len(new) if upgraded else numbered(stored.results)[1] == numbered(results)[1]
    )
    if alike and (stored.simulated == drawn).all() and agree(np.ones(len(drawn), bool), 0):
        return True
    mended = corrected and old.keys() <= new.keys()
    if upgraded and (mended or agree(~failed_replicates(results, drawn), 1e-9)):
        return False
    cause = ", whether it was changed or an upgrade has corrected it" if upgraded else ""
    raise folder.foreign(f"its analysis gave other results{cause}")


def resume(
    folder: Folder,
    checks: Checks,
    tasks: Sequence[Task],
    run: Callable[[Sequence[Task]], Iterator[tuple[Task, Chunk]]],
) -> Iterator[tuple[Task, Chunk]]:
    """The chunks of these stored tasks. If one is not this study's, nothing is written."""
    ledger, doubtful, upgraded = folder.rechecked(), {}, set()
    corrected: set[str] = set()
    heard: dict[int, tuple[Warned, ...]] = {}

    def taken(task: Task, chunk: Chunk, like: object) -> tuple[Task, Chunk]:
        """An older chunk holds no warnings, or those of older checks."""
        warnings = heard[task.cell] + chunk.warnings
        return task, chunk._replace(results=shaped_like(chunk.results, like), warnings=warnings)

    for task in tasks:
        chunk, (program, _, warnings) = folder.read(task.cell, task.start), checks.of(task)
        heard[task.cell] = warnings
        entry = f"{folder.numbers[task.cell]} {task.start} {(chunk.stamp or Stamp()).program}"
        stamp, own = Stamp(*ledger.get(entry, chunk.stamp or ())), program.stamp(task.settings)
        if stamp.program == own.program:
            yield taken(task, chunk, program.shapes.results)
            continue
        doubtful[task] = entry, own, program.shapes.results
        if stamp.installation != installation():
            upgraded.add(task)
            corrected |= {m for m, fixed in program.corrections.items() if fixed > folder.release()}

    first = {task.cell: task for task in reversed(doubtful)}
    required = {
        task for task in doubtful if corrected or task not in upgraded or first[task.cell] is task
    }
    unchecked, revised, deadline = set(doubtful), {}, np.inf
    for task, fresh in run(sorted(doubtful, key=lambda t: (t not in required, t.start, t.cell))):
        stored = folder.read(task.cell, task.start)
        if not _is_same(folder, stored, fresh, task in upgraded, bool(corrected)):
            revised[task] = fresh
        unchecked.remove(task)
        required.discard(task)
        if not (required or revised):
            deadline = min(deadline, time.monotonic() + _SECONDS_TO_RECHECK)
            if time.monotonic() >= deadline:
                break

    stamps = {}
    for task, (entry, own, like) in doubtful.items():
        if task in revised:
            file = folder.file(task.cell, task.start)
            shutil.copy2(file, file.with_suffix(f".replaced-{own.program[:8]}"))
            folder.write(task, revised[task])
            yield task, revised[task]
        else:
            chunk, stamps[entry] = (
                folder.read(task.cell, task.start),
                (own.program, own.installation),
            )
            yield taken(task, chunk, like)
    if stamps:
        folder.note_rechecked(stamps)
    made = f"{folder.path} was written by another version of pcjax or JAX."
    if revised:
        change = "more fields, more failures or other last digits"
        if corrected:
            change = f"other results, as {' and '.join(sorted(corrected))} has been corrected"
        warn(
            f"{made} {len(revised)} of its chunks now have {change}, and were recomputed. The old "
            "ones are kept there, as *.replaced-*.",
            DataWarning,
        )
    if unchecked:
        warn(
            f"{made} {len(doubtful) - len(unchecked)} of its chunks were rerun and agree, and the "
            f"other {len(unchecked)} are taken as they are. If you have changed the design or the "
            "analysis, give a new folder.",
            DataWarning,
        )
