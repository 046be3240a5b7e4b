"""The one door to JAX's insides: all that pcjax uses and JAX does not promise to keep.

But for `becomes`, they buy speed and nothing else. With a JAX that pcjax has not been tested on, or
one that lacks any of them, `KNOWN` is false. Everything then runs through plain `jax.jit`, no
program is stored, and a function of the user's is compiled afresh on every call.
"""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered

from pcjax._core.types import Array, PyTree

_TESTED_RELEASES = ("0.10.", "0.11.")
try:
    import jaxlib
    from jax._src.config import trace_context
    from jax.core import eval_jaxpr
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
    from jax.extend.core import (
        ClosedJaxpr,
        Jaxpr,
        JaxprEqn,
        Literal,
        Primitive,
        get_opaque_trace_state,
    )
    from jax.interpreters import partial_eval
    from jax.interpreters.ad import deflinear2
    from jax.interpreters.batching import primitive_batchers
    from jax.interpreters.mlir import lower_fun, register_lowering
    from jaxlib.lapack import prepare_lapack_call

    _cache_key = jax.make_user_context()
    with jax.ensure_compile_time_eval():  # a module may first be imported under a trace
        _UNTRACED = get_opaque_trace_state()
    KNOWN = (
        jax.__version__.startswith(_TESTED_RELEASES)
        and hasattr(jax.stages.Traced, "lojax")
        and hasattr(partial_eval, "dce_jaxpr")
        and (Jaxpr is not ClosedJaxpr or hasattr(partial_eval, "convert_constvars_jaxpr"))
    )
except Exception:
    KNOWN = False

Program: TypeAlias = "Jaxpr | ClosedJaxpr"


# The state of tracing


@functools.cache
def is_tracer_type(kind: type) -> bool:
    """By name, so that it does not matter where JAX keeps that class."""
    return any(
        base.__name__ == "Tracer" and base.__module__.startswith("jax") for base in kind.__mro__
    )


def is_tracer(value: object) -> bool:
    return is_tracer_type(type(value))  # type: ignore[arg-type]


def tracer_subclass(kind: type, members: dict[str, Callable]) -> type:
    """A kind of tracer with these methods, which to JAX is a tracer like any other."""
    return type(kind)(
        kind.__name__, (kind,), {"__slots__": (), "__hash__": kind.__hash__} | members
    )


def becomes(tracer: Array, subclass: Callable[[type], type]) -> bool:
    """Turn a tracer that nothing else holds into a `subclass` of its kind, if JAX allows it."""
    try:
        tracer.__class__ = subclass(type(tracer))  # type: ignore[assignment]
    except (TypeError, AttributeError):
        return False
    return True


def surely_untraced() -> bool:
    """Whether it is certain that no `jit`, `vmap` or `grad` is at work in this thread."""
    return KNOWN and get_opaque_trace_state() == _UNTRACED


def trace_at_work() -> object:
    """Equal for two places only if no further `jit`, `vmap` or loop lies between them."""
    return get_opaque_trace_state() if KNOWN else object()


def current_settings() -> Hashable:
    """What JAX's own `jit` tells programs apart by. A `with` block holds in its thread alone."""
    return trace_context() if KNOWN else object()


def nothing_remembered() -> contextlib.AbstractContextManager:
    """Within this block JAX finds none of its earlier traces, and so reads every function anew."""
    return _cache_key(object()) if KNOWN else contextlib.nullcontext()


# Traced programs


class Trace(NamedTuple):
    """What a function computes. `run(constants, *inputs)` takes and gives the leaves of trees."""

    program: "Program | None"  # None if this JAX's programs cannot be read
    run: Callable[..., list]
    constants: list  # the arrays that the function closes over
    shapes: PyTree  # of its result


def trace(function: Callable[..., PyTree], *inputs: PyTree) -> Trace:
    """Trace it now, and keep the arrays that it closes over out of the program."""
    structure = jax.tree.structure(inputs)

    # A fresh function, as JAX would remember the trace of an old one and miss a changed closure.
    def of_leaves(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, leaves))

    if not KNOWN:
        converted, constants = jax.closure_convert(of_leaves, *jax.tree.leaves(inputs))
        return Trace(
            None,
            lambda constants, *leaves: jax.tree.leaves(converted(*leaves, *constants)),
            constants,
            jax.eval_shape(converted, *jax.tree.leaves(inputs), *constants),
        )
    closed, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*jax.tree.leaves(inputs))
    program = closed.jaxpr
    if getattr(program, "consts", ()):  # from JAX 0.11 on, it still holds their values
        program = partial_eval.convert_constvars_jaxpr(closed)  # type: ignore[attr-defined]
    return Trace(program, functools.partial(_evaluate, program), list(closed.consts), shapes)


def _evaluate(program: "Jaxpr", constants: Sequence, *inputs: Array) -> list:
    values, size = [*constants, *inputs], len(program.constvars)
    return eval_jaxpr(program, values[:size], *values[size:])


def trace_whole(function: Callable[..., PyTree], *inputs: PyTree) -> Trace:
    """The same for a program that is final. Its `program` also holds the values of its arrays."""
    jitted, structure = jax.jit(function), jax.tree.structure(inputs)
    if not KNOWN:
        return Trace(
            None,
            lambda _, *leaves: jax.tree.leaves(jitted(*jax.tree.unflatten(structure, leaves))),
            [],
            jax.eval_shape(jitted, *inputs),
        )
    traced = jitted.trace(*inputs)
    # High-level primitives hold Python closures, which never compare equal, so expand them.
    program = traced.lojax.jaxpr
    run = functools.partial(_evaluate, program.jaxpr)
    return Trace(program, run, list(program.consts), traced.out_info)


def reads_input(function: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether the function's result depends on its argument at all."""
    if KNOWN:
        program = jax.make_jaxpr(function)(x)
        return partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1][0]
    jax.eval_shape(function, x)  # so that the function's own errors are not taken for the answer
    try:  # vmap refuses to leave unmapped a result that follows the mapped argument
        jax.eval_shape(jax.vmap(function, out_axes=None), jnp.asarray(x)[None])
    except ValueError:
        return True
    return False


class Value(NamedTuple):
    """An input or output of an operation: a variable, or else a number written in the program."""

    variable: Hashable | None
    number: object
    form: Hashable  # its shape and type


class Operation(NamedTuple):
    primitive: Hashable
    name: str
    apply: Callable[[Sequence[Array]], Sequence[Array]]  # from a value for each input
    options: dict[str, object]  # without the Python functions that are derivative rules
    inputs: list[Value]
    outputs: list[Value]
    rule_files: list[str]  # where a custom derivative and its function were written
    batching_rule: Callable | None  # of a `custom_vmap`
    platforms: tuple | None  # for each inner program, if only one of them is compiled
    is_loop_or_branch: bool  # whose course depends on the data
    passes_flag_on: bool  # a conversion of its first input, or a branch on it
    calls_python: bool
    is_reverse_only: bool


_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def is_program(option: object) -> bool:
    return isinstance(option, ClosedJaxpr | Jaxpr)


def _values(variables: Sequence) -> list[Value]:
    return [
        Value(None, v.val, v.aval) if isinstance(v, Literal) else Value(v, None, v.aval)
        for v in variables
    ]


def _opened(program: Program) -> "Jaxpr":
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def ends_of(program: Program) -> tuple[Sequence[Array], list[Value], list[Value]]:
    """The arrays that it holds, its inputs and its outputs."""
    jaxpr = _opened(program)
    inputs = _values([*jaxpr.constvars, *jaxpr.invars])
    return getattr(program, "consts", ()), inputs, _values(jaxpr.outvars)


def source_of(program: Program) -> str:
    """The file and line of the function that it was traced from."""
    return str(_opened(program).debug_info.func_src_info).partition(" at ")[2]


def _apply(equation: "JaxprEqn", inputs: Sequence[Array]) -> Sequence[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def operations_of(program: Program) -> Iterator[Operation]:
    for equation in _opened(program).eqns:
        name, options, files = equation.primitive.name, equation.params, []
        if not _DERIVATIVE_RULES.isdisjoint(options):
            functions = (options[n] for n in ("call_jaxpr", "jvp_jaxpr_fun", "bwd") if n in options)
            details = (getattr(function, "debug_info", None) for function in functions)
            files = [str(getattr(d, "func_src_info", "")).partition(" at ")[2] for d in details]
            options = {n: value for n, value in options.items() if n not in _DERIVATIVE_RULES}
        rule = None
        if name == "custom_vmap_call":  # which wraps its rule afresh in every trace
            rule = getattr(options.get("rule"), "rule", None)
            options = options if rule is None else options | {"rule": rule}
        yield Operation(
            primitive=equation.primitive,
            name=name,
            apply=functools.partial(_apply, equation),
            options=options,
            inputs=_values(equation.invars),
            outputs=_values(equation.outvars),
            rule_files=files,
            batching_rule=rule,
            platforms=options.get("branches_platforms"),
            is_loop_or_branch=name in ("while", "cond"),
            passes_flag_on=name in ("convert_element_type", "cond"),
            calls_python="callback" in name,
            is_reverse_only=name.startswith("custom_vjp"),
        )


# The classes that JAX takes for pytrees


def registered_nodes() -> dict[type, tuple[Callable, Callable]]:
    """Each with the functions that flatten and rebuild it."""
    registry = getattr(jax._src.tree_util, "_registry", {}) if KNOWN else {}
    return {kind: (entry.to_iter, entry.from_iter) for kind, entry in registry.items()}


def register_nodes(nodes: dict[type, tuple[Callable, Callable]]) -> None:
    """Those of another process's `registered_nodes` that this one lacks."""
    for kind, rules in nodes.items():
        with contextlib.suppress(ValueError):  # it is registered already
            jax.tree_util.register_pytree_node(kind, *rules)


# Operations of our own


def along_first_axis(
    name: str, plain: Callable, on_cpu: Callable | None, elsewhere: Callable, linear: bool = False
) -> Callable[..., jax.Array]:
    """One operation, whose form is chosen when it is lowered. `plain` computes the same.

    A `linear` one takes `reverse`, and is transposed by turning that round.
    """
    if not KNOWN:
        return plain
    primitive = Primitive(name)

    def batched(inputs: tuple, axes: tuple, **options: bool) -> tuple[jax.Array, int]:
        axis = axes[0] or 1
        return primitive.bind(jnp.moveaxis(inputs[0], axes[0], axis), **options), axis

    @functools.partial(jax.jit, static_argnames="reverse")
    def compiled(x: jax.Array, **options: bool) -> jax.Array:
        return primitive.bind(x, **options)

    def eager(x: jax.Array, **options: bool) -> jax.Array:
        with jax.disable_jit(False):
            return compiled(x, **options)

    primitive.def_abstract_eval(lambda x, **_: x)
    primitive.def_impl(eager)
    primitive_batchers[primitive] = batched
    register_lowering(primitive, lower_fun(elsewhere, multiple_results=False))
    if on_cpu:
        register_lowering(primitive, lower_fun(on_cpu, multiple_results=False), "cpu")
    if linear:
        deflinear2(primitive, lambda x, _, reverse: [primitive.bind(x, reverse=not reverse)])
    return primitive.bind


# The compiler's options for a CPU

# XLA's library kernels for sums are several times slower than its own on narrow arrays.
FULL: dict[str, object] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
QUICK = FULL | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_llvm_disable_expensive_passes": True,
}
# These halve the compilation of a study, which is most of a typical one's time.
FOR_STUDIES = FULL | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# A user's model has no derivatives by hand. XLA's newer emitters run its many small operations half
# again as fast, and take twice as long to compile them.
FOR_LOSSES = FULL | {"xla_backend_optimization_level": 1}
_this_thread = threading.local()


def _note_event(event: str, **_: object) -> None:
    if event.endswith("cache_hits"):
        _this_thread.reused = True


if KNOWN:
    jax.monitoring.register_event_listener(_note_event)


def compile_with(lowered: Lowered, options: dict) -> Compiled:
    """An option that this JAX does not know is left out, which costs only time."""
    options, _this_thread.reused = options if KNOWN else {}, False
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            if not options:
                raise
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if known != options else {}


# Compiled programs as bytes
#
# Loading skips lowering, and lowering does three things besides writing the program. It gives the
# routines of LAPACK their addresses; it imports the modules that register other outside routines;
# and it keeps Python's callbacks alive. A program reaches all of these through custom calls. So one
# is saved only if all its custom calls are LAPACK's, and loading it then sets LAPACK up.

_CUSTOM_CALL = re.compile(r'custom_call(?: @"?|.*?call_target_name = ")([^\s("]+)')


class Saved(NamedTuple):
    code: bytes
    outputs: jax.tree_util.PyTreeDef
    calls_lapack: bool


def compiler_version() -> str:
    return jaxlib.__version__ if KNOWN else ""


def saved(lowered: Lowered, compiled: Compiled) -> Saved | None:
    """What this thread has just compiled, or None if another process could not run it."""
    if _this_thread.reused:  # from JAX's own cache, and it would be saved without its code
        return None
    routines = set(_CUSTOM_CALL.findall(lowered.as_text()))
    if not all(name.startswith("lapack_") for name in routines):
        return None
    code, _, outputs = serialize(compiled)
    return Saved(code, outputs, bool(routines))


def loaded(program: Saved, inputs: jax.tree_util.PyTreeDef) -> Compiled:
    if program.calls_lapack:  # asking for any one routine sets up all, and imports SciPy's
        prepare_lapack_call("potrf_ffi", np.dtype(float))
    return deserialize_and_load(program.code, inputs, program.outputs)
