"""JAX's insides are used in one module, and pcjax is right without them."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from catalogue import METHODS, data_for
from support import ROOT, close, quiet

import pcjax
from pcjax._core import jax_internals
from pcjax.solvers import Problem, solve

INSIDES = re.compile(
    r"\bjax\.(_src|core|extend|interpreters|experimental)|jaxlib|lojax|xla_|jaxpr|\.eqns|serialize"
)
WITHOUT_THEM = """
import jax, jax.numpy as jnp, numpy as np, pytest
{change}
import pcjax
from pcjax._core.jax_internals import KNOWN
assert not KNOWN
data, scale = pcjax.datasets.epilepsy(), [1.0]
average = np.mean(data.events_by_subject())

def fit(data):
    totals = lambda d: d.visits.per_subject(d.visits.count)
    return pcjax.estimate(data, 0.0, loss=lambda mean, d: (scale[0] * totals(d) - mean) ** 2)

assert np.isclose(fit(data).params, average)
scale[0] = 2.0
assert np.isclose(fit(data).params, 2 * average)
"""
TRANSFORMED = """
slopes = jax.jit(jax.grad(lambda w: fit(data.with_weights(w)).params))(np.ones(59))
assert np.allclose(slopes, 2 * (data.events_by_subject() - average) / 59)

design = pcjax.designs.PanelDesign((9,), lambda t: t)
study = pcjax.monte_carlo(design, lambda d: fit(d).params, 4, batch_size=2)
last = design(pcjax.studies.replicate_key(0, 3))
assert np.isclose(study.results[3], 2 * np.mean(last.events_by_subject()))

with pytest.raises(ValueError, match="must weight every sum"):
    pcjax.estimate(data, 0.0, objective=lambda mean, d: jnp.sum((d["age"] - mean) ** 2))
squares = lambda mean, v: v.per_subject((scale[0] * v.total - mean(v.time)) ** 2)
stepped = pcjax.fit_mean(data, squares)
scale[0] = 3.0
with pytest.raises(ValueError, match="no longer computes"):
    stepped.band([2.0])
"""


def test_the_installed_jax_is_known():
    assert jax_internals.KNOWN


def test_there_is_one_door():
    files = (ROOT / "pcjax").rglob("*.py")
    assert [f.name for f in files if INSIDES.search(f.read_text("utf-8"))] == ["jax_internals.py"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "change, more",
    [
        ("jax.__version__ = '0.12.0'", TRANSFORMED),
        ("del jax.stages.Traced.lojax", ""),
        ("import jax.extend.core; del jax.extend.core.Literal", ""),
    ],
    ids=["a later release", "a method is gone", "a class is gone"],
)
def test_a_users_own_model_on_an_unknown_jax(change, more):
    subprocess.run([sys.executable, "-c", WITHOUT_THEM.format(change=change) + more], check=True)


@quiet
@pytest.mark.parametrize("name", METHODS)
def test_a_method_says_that_64_bit_mode_is_off(name):
    data, analysis = data_for(name), METHODS[name].analysis
    try:
        with jax.enable_x64(False):
            found = analysis(data, 1.0)
    except RuntimeError as error:
        assert "64-bit mode is off" in str(error)
    else:  # it works in NumPy, and so has lost nothing
        close(found, analysis(data, 1.0), 0, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pcjax.monte_carlo(jax.random.uniform, lambda u: u, 4),
        lambda: pcjax.solvers.minimize(lambda x: x**2, 1.0),
        lambda: solve(Problem(start=np.ones(1), objective=lambda x: x @ x)),
        lambda: pcjax.designs.PanelDesign((9,), lambda t: t)(0),
    ],
)
def test_so_do_the_building_blocks(call):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit mode is off"):
        call()
