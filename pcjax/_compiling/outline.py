"""What a traced program computes, as a hashable value, so that equal programs compile once."""

import functools
import hashlib
import math
import os
import re
import uuid
import weakref
from collections.abc import Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from pcjax._numerics.batching import anywhere

# Python functions, which cannot be compared. See `Outline.before_derivatives`.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_LIBRARIES = tuple(
    folder + os.sep
    for folder in (os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__)))
)
_HEAVY_LOOP = 400_000
_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Outline:
    """`largest` is the size of the largest array, and `work` the total over all operations.

    `uneven` says that there is a heavy branch, or a heavy loop of no fixed length, and `own_rules`
    that the user has defined a derivative. A branch of `seldom` counts in `work` alone.
    """

    def __init__(
        self, parts: tuple, largest: int, work: int, uneven: bool, own_rules: bool
    ) -> None:
        self.parts, self.code = parts, hash(parts)
        self.largest, self.work, self.uneven, self.own_rules = largest, work, uneven, own_rules

    def before_derivatives(self) -> Hashable:
        """The identity of a program that is yet to be differentiated.

        A user's rule may have changed unseen, so a program that has one equals no other.
        """
        return object() if self.own_rules else self

    def __hash__(self) -> int:
        return self.code

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Outline) and self.parts == other.parts)

    @functools.cached_property
    def digest(self) -> str:
        """The same in every process for the same program. A host callback equals nothing."""
        return hashlib.sha256(_spelled(self.parts).encode()).hexdigest()


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _spelled(part: object) -> str:
    if isinstance(part, Outline):
        return part.digest
    if isinstance(part, tuple):
        return f"({','.join(map(_spelled, part))})"
    if isinstance(part, bytes):
        return hashlib.sha256(part).hexdigest()
    if type(part) is object or (isinstance(part, core.Primitive) and "callback" in part.name):
        return uuid.uuid4().hex
    return without_addresses(repr(part))


def _value_key(value: object) -> Hashable:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def _param_key(param: object, inner: list[Outline]) -> Hashable:
    if isinstance(param, core.ClosedJaxpr | core.Jaxpr):
        inner.append(outline(param))
        return inner[-1]
    if isinstance(param, tuple | list):
        return tuple(_param_key(item, inner) for item in param)
    param = getattr(param, "rule", param)  # custom_vmap wraps its rule afresh in every trace
    try:
        hash(param)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled afresh
    return param


def _has_own_rule(eqn: core.JaxprEqn) -> bool:
    if _DERIVATIVE_RULES.isdisjoint(eqn.params):
        return False
    functions = (eqn.params[n] for n in ("call_jaxpr", "jvp_jaxpr_fun", "bwd") if n in eqn.params)
    sources = (getattr(getattr(f, "debug_info", None), "func_src_info", "") for f in functions)
    return not all(str(source).partition(" at ")[2].startswith(_LIBRARIES) for source in sources)


def _is_agreed(eqn: core.JaxprEqn, agreed: set) -> bool:
    """Whether it makes, or branches on, a flag from `anywhere`, which is one for a whole batch."""
    if eqn.primitive.name == "custom_vmap_call":
        return eqn.params["rule"].rule is anywhere.vmap_rule
    follows = eqn.primitive.name in ("convert_element_type", "cond")
    return follows and not isinstance(eqn.invars[0], core.Literal) and eqn.invars[0] in agreed


def outline(program: core.Jaxpr | core.ClosedJaxpr) -> Outline:
    if program in _known:
        return _known[program]
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    numbers: dict = {}
    agreed: set = set()

    def names(variables: list) -> Iterator:
        for v in variables:
            literal = isinstance(v, core.Literal)
            yield (_value_key(v.val) if literal else numbers.setdefault(v, len(numbers))), v.aval

    constants = map(_value_key, getattr(program, "consts", ()))
    parts: list[tuple] = [(*constants, *names([*jaxpr.constvars, *jaxpr.invars]))]
    largest, work, uneven, own_rules = 1, 0, False, False
    for eqn in jaxpr.eqns:
        inner: list[Outline] = []
        params = ((n, p) for n, p in eqn.params.items() if n not in _DERIVATIVE_RULES)
        keys = tuple((name, _param_key(param, inner)) for name, param in params)
        parts.append((eqn.primitive, keys, *names([*eqn.invars, *eqn.outvars])))
        own_rules |= _has_own_rule(eqn) or any(part.own_rules for part in inner)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars]
        if platforms := eqn.params.get("branches_platforms"):  # only one of these is compiled
            inner = inner[:1] if jax.default_backend() in (platforms[0] or ()) else inner[-1:]
        inside, branches = sum(part.work for part in inner), eqn.primitive.name in ("while", "cond")
        work += sum(sizes) + inside
        uneven |= any(part.uneven for part in inner)
        if not _is_agreed(eqn, agreed):
            largest = max([largest, *sizes, *(part.largest for part in inner)])
            uneven |= branches and not platforms and inside > _HEAVY_LOOP
        elif not branches:
            agreed.update(eqn.outvars)
    parts.append(tuple(names(jaxpr.outvars)))
    _known[program] = Outline(tuple(parts), largest, work, uneven, own_rules)
    return _known[program]


def without_constants(program: core.ClosedJaxpr) -> core.Jaxpr:
    """From JAX 0.11 on, `program.jaxpr` still holds their values, which may be traced or large."""
    holds = getattr(program.jaxpr, "consts", ())
    return partial_eval.convert_constvars_jaxpr(program) if holds else program.jaxpr  # type: ignore[attr-defined]


def evaluate(jaxpr: core.Jaxpr, constants: Sequence, *inputs: object) -> list:
    """Run what `without_constants` returned."""
    values, size = [*constants, *inputs], len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, values[:size], *values[size:])
