"""What makes a user's function quick must not change what it computes."""

import subprocess
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, compiles_nothing, users_environment

import pcjax
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._numerics.elementary import logarithm, power

DATA = pcjax.datasets.bladder()


def test_the_logarithm_is_numpys():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-700, 709, 9999)), 1 + rng.normal(size=999) / 1e9, 2**0.5]
    close(logarithm(x), np.log(x), 1e-15, 0)
    edges = logarithm(jnp.array([0, 1, np.inf, -1, -np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, 0, np.inf, np.nan, np.nan, np.nan])
    close(jax.grad(jax.grad(logarithm))(4.0), -1 / 16)


@pytest.mark.parametrize("exponent", [-0.5, 0.0, 0.7, 1.0, 2.0])
def test_the_power_is_numpys(exponent):
    base = np.array([0, 1e-30, 0.3, 1, 7e9])
    with np.errstate(divide="ignore"):
        close(power(base, exponent), base**exponent, 1e-14, 0)
    if exponent >= 1:
        for ours, jaxs in zip(*(jax.jacfwd(f, (0, 1))(base, exponent) for f in (power, jnp.power))):
            close(ours, jaxs, 1e-13, 0)


def test_fixed_work_is_done_once():
    calls = []

    def function(x):
        fixed = jax.pure_callback(lambda y: calls.append(y) or 2 * y, jnp.ones(()), 3.0)
        return {"value": jnp.ones(2) * fixed * x, "fixed": fixed}

    rest = with_fixed_part_done(function, 0.0)
    close([rest(x)["value"] for x in (1.0, 2.0)], [[6, 6], [12, 12]])
    assert len(calls) == 1 and rest(1.0)["fixed"] == 6


def test_a_new_number_in_a_closure_compiles_nothing():
    def fit(shift, ridge):
        def loss(m, d):
            return (d["size"] - shift - m) ** 2

        return pcjax.estimate(DATA, 0.0, loss=loss, penalty=lambda m: ridge * m**2).params

    fit(1.0, 0.0)
    with compiles_nothing():
        for shift, ridge in [(0.25, 30.0), (0, 1)]:
            close(fit(shift, ridge), (DATA["size"] - shift).sum() / (DATA.n_subjects + ridge))


@pytest.mark.thorough
def test_a_number_in_a_loop_is_not_served_stale():
    def fit(shift):
        def loss(m, d):
            return jax.lax.map(lambda size: (size - shift - m) ** 2, d["size"])

        return pcjax.estimate(DATA, 0.0, loss=loss).params

    close([fit(0.5), fit(1.5)], DATA["size"].mean() - np.array([0.5, 1.5]))


def test_a_study_with_new_arrays_and_numbers_compiles_nothing():
    def study(array, number):
        return pcjax.monte_carlo(jax.random.uniform, lambda u: number * u + array, 4).results

    u = study(np.zeros(2), 1.0)
    with compiles_nothing():
        close(study(np.array([5.0, 6]), 3.0), 3 * u + [5, 6])


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, pcjax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
secret, number = np.sqrt([11.0, 3, 5]) * float(sys.argv[1]), 7**0.5 * float(sys.argv[1])

def design(key):
    x = jnp.tile(secret, 10) + number + jax.random.normal(key, (30,)) / 100
    return pcjax.PanelData.from_arrays([1.0], np.ones((30, 1)), covariates={"x": x})

fit = lambda d: pcjax.estimate(d, 0.0, loss=lambda m, d: (d["x"] - m) ** 2).params
assert np.allclose(pcjax.monte_carlo(design, fit, 3).results, secret.mean() + number, 0, 0.01)
print(sum("backend_compile" in name for name in compiled))

def squares(mean, visits):
    return visits.per_subject((np.tile(secret, 10) - mean(visits.time)) ** 2)

if len(sys.argv) > 2:  # these hold the array where it cannot be made an argument
    pcjax.monte_carlo(jax.random.uniform, jax.jit(lambda u: u * secret), 3)
    curve = lambda d: pcjax.fit_mean(d, squares, "spline")(1.0)
    pcjax.monte_carlo(design, curve, 3)
    traced_before = jax.jit(curve)
    jax.eval_shape(lambda key: traced_before(design(key)), jax.random.key(0))
    pcjax.monte_carlo(design, traced_before, 3)
"""


@pytest.mark.thorough
def test_a_users_study_is_kept_on_disk_without_its_data(tmp_path):
    def compilations(*arguments):
        environment = users_environment(XDG_CACHE_HOME=str(tmp_path))
        command = [sys.executable, "-c", SCRIPT, *arguments]
        return int(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

    assert compilations("1", "and those that cannot be kept") > 0
    assert compilations("1") == 0
    files = set(tmp_path.glob("pcjax/programs/*.pcjax-program"))
    compilations("2")  # it checks its own answer, and only its first replicate is compiled
    assert set(tmp_path.glob("pcjax/programs/*.pcjax-program")) == files
    stored = b"".join(zlib.decompress(file.read_bytes()) for file in files)
    assert stored and not any(x.tobytes() in stored for x in np.sqrt([11.0, 3, 5, 7]))
