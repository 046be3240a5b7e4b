"""What can be shown of a GPU without one. `make test-parallel` runs every test on these forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import METHODS, data_for, whole_only_for_a_release
from click.testing import CliRunner
from jax.extend import core
from scipy.optimize import isotonic_regression
from support import close, quiet

import pcjax
from pcjax import simulate
from pcjax._numerics import batching, platforms, running
from pcjax.cli import main
from pcjax.designs import _gap_design
from pcjax.solvers import _isotonic
from pcjax.studies import _program
from pcjax.survival import _kaplan_meier
from pcjax.validation import _accelerator

pytestmark = [pytest.mark.thorough, quiet]
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("shape", ["noise", "rising", "falling", "ties", "one low point"])
def test_pooling_all_at_once(shape):
    t, noise = np.arange(200.0), RANDOM.normal(size=200)
    y = {"noise": t / 50 + noise, "rising": t, "falling": -t, "ties": noise.round()}
    y = y.get(shape, np.append(t[1:], -1e6))
    weights = RANDOM.exponential(size=200) * (RANDOM.random(200) < 0.8) * (t > 2)
    block = np.asarray(jax.jit(_isotonic._pool_all_at_once)(weights * y, weights)[0])
    fitted = np.bincount(block, weights * y)[block] / np.bincount(block, weights)[block]
    used = weights > 0
    close(fitted[used], isotonic_regression(y[used], weights=weights[used]).x, 1e-12)


@pytest.mark.parametrize("reverse", [False, True])
def test_sums_by_tree_stay_flat_over_zeros(reverse):
    x = RANDOM.exponential(size=(999, 3)) * (RANDOM.random((999, 3)) < 0.3)
    order = slice(None, None, -1 if reverse else 1)
    sums = np.asarray(jax.jit(running._sum_by_tree, static_argnums=1)(x, reverse))[order]
    close(sums, x[order].cumsum(0), 1e-13)
    assert (np.diff(sums, axis=0)[x[order][1:] == 0] == 0).all()


@pytest.mark.parametrize("factors", [[0.9, 1, 0.5, 0.2], [0.9, 0, 0.5, 0], [0.5, -0.2, -1, 0.3]])
def test_products_by_sums(factors):
    x = np.array(factors, float)
    close(jax.jit(_kaplan_meier._product_by_sums)(x), x.cumprod())
    close(jax.jit(jax.jacfwd(_kaplan_meier._product_by_sums))(x), jax.jacfwd(jnp.cumprod)(x))


@pytest.mark.parametrize("rows", [60, 4000])
def test_gaps_are_dealt_alike(rows):
    stream, followup = RANDOM.exponential(size=rows), RANDOM.exponential(3, size=150)
    stream[5] = np.inf
    served, table = jax.jit(_gap_design._deal_at_once)(stream, followup)
    expected = jax.jit(_gap_design._deal_in_turn)(stream, followup)
    assert served == expected[0] == (rows > 60)
    for name, column in expected[1].items():
        close(1.0 * table[name], 1.0 * column, 1e-10, 1e-10)


def for_cuda(function, *arguments):
    """Exporting refuses a host callback, and any custom call that CUDA lacks."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text
    return text


@whole_only_for_a_release()
def test_every_method_lowers_for_cuda(name):
    data = data_for(name)
    for_cuda(lambda w: METHODS[name].analysis(data.with_weights(w), 1.0), data.weights)


@pytest.mark.parametrize("name", _accelerator._WORK)
def test_a_batch_of_replicates_lowers_for_cuda(name):
    design, analysis = _accelerator._WORK[name]
    replicate = jax.vmap(lambda i: analysis(design(simulate.replicate_key(0, i))))
    for_cuda(replicate, np.arange(4))


def test_an_export_has_no_loop_for_a_sum_or_a_product():
    def both(x):
        return running.running_sum(x), running.running_max(x), pcjax.survival.product_limit(x, x)

    # From JAX 0.11, its own cumsum is one named operation that carries a loop as its definition.
    functions = for_cuda(both, np.ones(100)).split("func.func ")
    assert not [f for f in functions if "while" in f and not f.startswith("private @chlo.scan")]


def with_steps(program, *inputs):
    """The outputs, and the steps that follow one another: rounds of loops, and running sums."""
    values = dict(
        zip([*program.jaxpr.constvars, *program.jaxpr.invars], [*program.consts, *inputs])
    )
    steps = jnp.zeros((), int)

    def read(variables):
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in program.jaxpr.eqns:
        name, given, options = equation.primitive.name, read(equation.invars), equation.params
        if name == "while":
            outputs, more = _loop_with_steps(given, **options)
        elif name == "cond":
            branches = [functools.partial(with_steps, branch) for branch in options["branches"]]
            outputs, more = jax.lax.switch(given[0], branches, *given[1:])
        elif inner := name != "scan" and (options.get("jaxpr") or options.get("call_jaxpr")):
            outputs, more = with_steps(inner, *given)
        else:
            outputs, more = equation.primitive.bind(*given, **options), options.get("length", 0)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            assert name != "scan" or not any(s in str(options) for s in ("while", "running_"))
            more += name.startswith("running_")
        values.update(zip(equation.outvars, outputs))
        steps += more
    return read(program.jaxpr.outvars), steps


def _loop_with_steps(given, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    test, fixed = given[:cond_nconsts], given[cond_nconsts : cond_nconsts + body_nconsts]

    def body(state):
        outputs, steps = with_steps(body_jaxpr, *fixed, *state[0])
        return outputs, state[1] + steps + 1

    return jax.lax.while_loop(
        lambda state: core.jaxpr_as_fun(cond_jaxpr)(*test, *state[0])[0].any(),
        body,
        (given[cond_nconsts + body_nconsts :], jnp.zeros((), int)),
    )


def npmle_steps(replicates, monkeypatch):
    monkeypatch.setattr(platforms, "FORCED_PARALLEL", True)
    design, analysis = _accelerator._WORK["npmle"]
    batch = jax.jit(jax.vmap(lambda i: design(simulate.replicate_key(0, i))))(np.arange(replicates))
    jax.clear_caches()
    program = jax.make_jaxpr(jax.vmap(analysis))(batch)
    jax.clear_caches()
    (logliks,), steps = jax.jit(functools.partial(with_steps, program))(*jax.tree.leaves(batch))
    assert np.isfinite(logliks).all()
    return int(steps)


@pytest.mark.parametrize("replicates", [2, pytest.param(4096, marks=pytest.mark.slow)])
def test_the_npmle_takes_few_dependent_steps(replicates, monkeypatch):
    assert 300 < npmle_steps(replicates, monkeypatch) <= 3000


def test_batches_follow_the_devices_memory(monkeypatch):
    job = _program.Job(*_accelerator._WORK["gaps"], 0, None, False, False, "", 4096)
    widths = []
    for memory in (1 << 28, 1 << 30):
        for module in (batching, _program):
            monkeypatch.setattr(module, "accelerator_memory", lambda memory=memory: memory)
        widths.append([batching.batch_width(100), _program.Program(job, {}).width])
    assert np.min(widths) > 1 and widths[1] == [4 * width for width in widths[0]]


def test_the_command_fails_when_answers_differ(monkeypatch):
    def measured(settings, replicates, names):
        shift = 1e-5 * int(settings["PCJAX_PARALLEL"])
        return "cpu", dict.fromkeys(names, ([1.0] * replicates + [np.nan, 1 + shift], 2.0))

    monkeypatch.setattr(_accelerator, "_in_process", measured)
    result = CliRunner().invoke(main, ["accelerator", "npmle", "--replicates", "2"])
    assert result.exit_code == 1 and "differ" in result.stderr and "gaps" not in result.stdout
    assert np.isnan(_accelerator._largest_difference([1.0, np.nan], [1.0, 2.0]))
