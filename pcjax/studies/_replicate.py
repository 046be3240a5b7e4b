"""One replicate of a study: under a trace, and on known data to try a user's own model."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import one_off
from pcjax._compiling.settings import result_settings
from pcjax._core.doubts import Doubts, defer_checks, doubts_met, noted
from pcjax._core.errors import held_warnings
from pcjax._core.tree import to_host
from pcjax._core.types import Array, PyTree, Seed

_MOST_TRIED = 3  # replicates, in search of one whose fits converge
# Parts of the data that older folders' checksums lack.
_LATER_PARTS = "._life.", "._watch.covariates["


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


Warned: TypeAlias = tuple[str, type[Warning]]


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
    warnings: tuple[Warned, ...] = ()  # from tracing and checking its setting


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


def _analysed(job: Job, settings: dict, key: Callable[[], Array], data: PyTree) -> PyTree:
    """The replicate's key is made only if it is asked for, as outside `jit` that compiles."""
    offered = settings
    if _requested(job.analysis, {"key": None}):
        if "key" in settings:
            raise ValueError(
                "An analysis gets its random key as `key`. Rename the swept parameter."
            )
        offered = settings | {"key": jax.random.fold_in(key(), 2**31 - 1)}
    return job.analysis(data, **_requested(job.analysis, offered))


def _doubts_in(job: Job, settings: dict, index: int, data: PyTree) -> Doubts:
    with doubts_met() as doubts, held_warnings(), one_off():
        try:
            _analysed(
                job, settings, lambda: replicate_key(job.seed, np.array(index, np.uint32)), data
            )
        except Exception as error:  # the data may be faulty, or the analysis written for jit alone
            reason = str(error).partition("\n")[0]
            doubts.unconverged = True
            doubts.raised.append(
                "The errors of your model could not be checked, as outside jit the analysis raised "
                f"{type(error).__name__}: {reason}"
            )
    return doubts


def data_of(job: Job, fixed: dict, index: Array, seed: Seed, traced: dict) -> PyTree:
    return _drawn(job, fixed | traced, replicate_key(seed, index))


def doubts_in_first_replicate(job: Job, settings: dict, draw: Callable[[int], PyTree]) -> Doubts:
    """What a user's own model is warned of on known data. A replicate that fails is passed over."""
    for index in range(_MOST_TRIED):
        if not (doubts := _doubts_in(job, settings, index, to_host(draw(index)))).unconverged:
            return doubts
    if not doubts.raised:
        doubts.raised.append(
            "The errors of your model could not be checked, as it did not converge there, nor in "
            f"the next {_MOST_TRIED - 1}."
        )
    return doubts


def _checksum(data: PyTree) -> Array | int:
    named = ((jax.tree_util.keystr(path), x) for path, x in jax.tree.leaves_with_path(data))
    counted = (x for name, x in named if not any(part in name for part in _LATER_PARTS))
    floats = (x for x in counted if jnp.issubdtype(jnp.result_type(x), jnp.floating))
    return sum(jnp.nansum(jnp.abs(x)) for x in floats)


def replicate(
    job: Job, fixed: dict, guarded: bool, index: Array, seed: Seed, traced: dict
) -> tuple[Chunk, PyTree]:
    """Its outcome, and its data if a user's own model was fitted to them.

    Unless it is `guarded`, the caller must then hear the `doubts_in_first_replicate`.
    """
    if not guarded:
        defer_checks()
    key, settings = replicate_key(seed, index), fixed | traced
    data = _drawn(job, settings, key)
    results = _analysed(job, settings, lambda: key, data)
    checksum = _checksum(data) if job.checksums else 0.0
    simulated = jnp.isfinite(getattr(data, "weights", 0.0)).all()
    return Chunk(results, simulated, jnp.asarray(checksum)), data if noted().unchecked else None
