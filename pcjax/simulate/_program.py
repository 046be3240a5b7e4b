"""One replicate of a study, compiled into a program that runs a batch of them."""

import dataclasses
import functools
import inspect
import math
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from pcjax._core.batching import batch_width
from pcjax._core.tree import Array

# Rules for derivatives, which have all been applied by the time a replicate is traced.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_KEPT_PROGRAMS = 16
_programs: OrderedDict = OrderedDict()
_outlines: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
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
    simulated: np.ndarray  # whether the design produced a valid data set
    checksum: np.ndarray  # of that data set, if the study is checkpointed


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A study, as sent to whoever runs part of it."""

    design: Callable
    analysis: Callable
    seed: int
    batch_size: int | None
    checksums: bool
    token: str


class _Outline:
    """What a jaxpr computes, as a key that is cheap to hash, and the size of its largest array."""

    def __init__(self, parts: tuple, largest: int) -> None:
        self.parts, self.largest, self.code = parts, largest, hash(parts)

    def __hash__(self) -> int:
        return self.code

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Outline) and self.parts == other.parts)


def _value_key(value: Any) -> Any:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def _param_key(param: Any, inner: list) -> Any:
    if isinstance(param, core.ClosedJaxpr | core.Jaxpr):
        inner.append(_outline(getattr(param, "jaxpr", param)))
        return inner[-1], tuple(map(_value_key, getattr(param, "consts", ())))
    if isinstance(param, tuple | list):
        return tuple(_param_key(item, inner) for item in param)
    return param if getattr(param, "__hash__", None) else object()


def _outline(jaxpr: Any) -> _Outline:
    if jaxpr not in _outlines:
        numbers: dict = {}

        def names(variables: Any) -> Iterator:
            for v in variables:
                known = isinstance(v, core.Literal)
                yield (_value_key(v.val) if known else numbers.setdefault(v, len(numbers))), v.aval

        inner: list[_Outline] = []
        parts: list[tuple] = [tuple(names([*jaxpr.constvars, *jaxpr.invars]))]
        for eqn in jaxpr.eqns:
            params = {n: p for n, p in eqn.params.items() if n not in _DERIVATIVE_RULES}
            keys = tuple((name, _param_key(param, inner)) for name, param in params.items())
            parts.append((eqn.primitive, keys, *names([*eqn.invars, *eqn.outvars])))
        parts.append(tuple(names(jaxpr.outvars)))
        sizes = [math.prod(getattr(v.aval, "shape", ())) for e in jaxpr.eqns for v in e.outvars]
        _outlines[jaxpr] = _Outline(tuple(parts), max([1, *sizes, *(o.largest for o in inner)]))
    return _outlines[jaxpr]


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


class Program:
    """Runs replicates on all local devices.

    The replicate is traced afresh for every study, so a changed closure is never missed, and is
    compiled only if it computes something new.
    """

    def __init__(self, job: Job, fixed: dict, traced_names: tuple[str, ...]) -> None:
        self.seed, self.names = np.int64(job.seed), traced_names
        arguments = np.uint32(0), self.seed, dict.fromkeys(traced_names, np.float64(0))
        trace = jax.make_jaxpr(functools.partial(_replicate, job, fixed), return_shape=True)
        jaxpr, shapes = trace(*arguments)
        self.structure = jax.tree.structure(shapes)
        inner: list[_Outline] = []
        identity = _param_key(jaxpr, inner)
        devices = tuple(jax.local_devices())
        on_cpu = devices[0].platform == "cpu"
        width = job.batch_size or (batch_width(inner[0].largest // (8 if on_cpu else 256)))
        self.batch = width * len(devices)
        key = identity, width, devices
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
    return jax.jit(program).lower(np.zeros(width * len(devices), np.uint32), *shared).compile()
