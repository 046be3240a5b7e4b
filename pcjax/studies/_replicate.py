"""One replicate of a study: under a trace, and on known data to try a user's own model."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.settings import result_settings
from pcjax._core.doubts import Doubts, defer_checks, doubts_met
from pcjax._core.errors import held_warnings
from pcjax._core.jax_internals import QUICK, compile_with
from pcjax._core.tree import to_host
from pcjax._core.types import Array, PyTree, Seed

_MOST_TRIED = 3  # replicates, in search of one whose fits converge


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


def _doubts_in(job: Job, settings: dict, key: Array, data: PyTree) -> Doubts:
    with doubts_met() as doubts, held_warnings():
        try:
            _analysed(job, settings, key, data)
        except Exception as error:  # the data may be faulty, or the analysis written for jit alone
            reason = str(error).partition("\n")[0]
            doubts.unconverged = True
            doubts.raised.append(
                "The errors of your model could not be checked, as outside jit the analysis raised "
                f"{type(error).__name__}: {reason}"
            )
    return doubts


def doubts_in_first_replicate(job: Job, settings: dict) -> Doubts:
    """What a user's own model is warned of on known data. A replicate that fails is passed over."""
    keys = [replicate_key(job.seed, np.array(index, np.uint32)) for index in range(_MOST_TRIED)]
    lowered = jax.jit(functools.partial(_drawn, job, settings)).lower(keys[0])
    draw = compile_with(lowered, QUICK if jax.default_backend() == "cpu" else {})
    for key in keys:
        if not (doubts := _doubts_in(job, settings, key, to_host(draw(key)))).unconverged:
            return doubts
    if not doubts.raised:
        doubts.raised.append(
            "The errors of your model could not be checked, as it did not converge there, nor in "
            f"the next {_MOST_TRIED - 1}."
        )
    return doubts


def replicate(
    job: Job, fixed: dict, guarded: bool, index: Array, seed: Seed, traced: dict
) -> Chunk:
    """Unless it is `guarded`, the caller must hear the `doubts_in_first_replicate`."""
    if not guarded:
        defer_checks()
    key, settings = replicate_key(seed, index), fixed | traced
    data = _drawn(job, settings, key)
    results = _analysed(job, settings, key, data)
    floats = [x for x in jax.tree.leaves(data) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    checksum = sum(jnp.nansum(jnp.abs(x)) for x in floats) if job.checksums else 0.0
    return Chunk(results, jnp.isfinite(getattr(data, "weights", 0.0)).all(), jnp.asarray(checksum))
