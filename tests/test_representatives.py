"""The few methods that CI compiles in every way must stand for all the rest."""

import pytest
from catalogue import METHODS, REPRESENTATIVES, data_for
from support import quiet

from pcjax._core import jax_internals

pytestmark = [pytest.mark.thorough, quiet]


def kinds_in(program):
    """Its primitives, which include the calls of LAPACK, and where its custom rules are written."""
    kinds, seen, programs = set(), set(), [program]
    while programs:
        for operation in jax_internals.operations_of(programs.pop()):
            kinds |= {operation.name, operation.batching_rule, *operation.rule_files}
            for option in operation.options.values():
                parts = option if isinstance(option, tuple) else [option]
                inner = set(filter(jax_internals.is_program, parts)) - seen
                seen |= inner
                programs += inner
    return kinds


def kinds_used_by(name):
    data, analysis = data_for(name), METHODS[name].analysis
    traced = jax_internals.trace_whole(lambda w: analysis(data.with_weights(w), 1.0), data.weights)
    return kinds_in(traced.program)


def test_the_representatives_use_all_that_any_method_does():
    covered = set().union(*map(kinds_used_by, REPRESENTATIVES))
    assert {"eigh", "cholesky", "custom_jvp_call", "custom_vmap_call", "while"} <= covered
    uncovered = {name: kinds_used_by(name) - covered for name in METHODS}
    assert not {name: kinds for name, kinds in uncovered.items() if kinds}
