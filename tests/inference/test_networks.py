"""A fixed budget of steps, and starts that hold more than arrays."""

import pickle

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close

import pcjax
from pcjax import estimate

DATA = pcjax.datasets.bladder()


def squared(mean, data):
    return (data["size"] - mean) ** 2


def descended(data, steps, rate=0.1, **options):
    return estimate(data, 0.0, loss=squared, solver=optax.sgd(rate), steps=steps, **options)


@pytest.mark.parametrize("steps", [1, 7])
def test_exactly_so_many_steps_are_a_finished_fit(steps):
    fit = descended(DATA, steps)
    close(fit.params, DATA["size"].mean() * (1 - 0.8**steps))
    close(fit.value, squared(fit.params, DATA).sum())
    assert fit.converged and fit.iterations == steps
    assert np.isnan(fit.stderr) and "no errors" in repr(fit)


def test_derivatives_go_through_the_steps():
    slopes = jax.grad(lambda w: descended(DATA.with_weights(w), 3).params)(DATA.weights)
    close(slopes, (DATA["size"] - DATA["size"].mean()) / DATA.n_subjects * (1 - 0.8**3))


def test_bounds_hold_and_steps_that_diverge_fail():
    assert descended(DATA, 7, upper=0.5).params == 0.5
    with pytest.warns(pcjax.ConvergenceWarning, match="learning rate"):
        assert not descended(DATA, 7, rate=1.5).converged
    for options in ({"solver": "newton"}, {"solver": optax.sgd(1.0), "tolerance": 0.1}):
        with pytest.raises(ValueError, match="steps= needs an optax solver"):
            estimate(DATA, 0.0, loss=squared, steps=3, **options)


@pytest.mark.thorough
def test_an_equinox_module_is_a_start():
    network = equinox.nn.MLP("scalar", "scalar", 50, 2, jnp.tanh, key=jax.random.key(0))

    def loss(network, data):
        return squared(jax.vmap(network)(data["number"]), data)

    def trained(data):
        return estimate(data, network, loss=loss, solver=optax.sgd(0.01), steps=5)

    expected = network
    for _ in range(5):
        slopes = equinox.filter_grad(lambda each: loss(each, DATA).mean())(expected)
        expected = equinox.apply_updates(expected, jax.tree.map(lambda x: -0.01 * x, slopes))
    fit, at = trained(DATA), jnp.array(2.0)
    assert len(fit.names) > 2000 and isinstance(fit.params, equinox.nn.MLP)
    close([fit.params(at), jax.jit(lambda d: trained(d).params)(DATA)(at)], expected(at))


def test_functions_text_and_switches_are_left_as_they_are(tmp_path):
    def loss(p, data):
        return squared(p["link"](p["mean"]) if p["linked"] else p["mean"], {"size": data[p["of"]]})

    start = {"mean": 0.0, "link": jnp.exp, "of": "number", "linked": True}
    fit = estimate(DATA, start, loss=loss)
    assert fit.names == ("mean",) and fit.params["of"] == "number"
    close(fit.params["link"](fit.params["mean"]), DATA["number"].mean())
    close(
        estimate(DATA, start | {"of": "size", "linked": False}, loss=loss).coef, DATA["size"].mean()
    )
    assert pickle.loads(pickle.dumps(fit)).params["of"] == "number"
    fit.save(tmp_path / "fit.json")
    loaded = pcjax.load(tmp_path / "fit.json")
    assert loaded.summary().equals(fit.summary()) and loaded.params["of"] == "number"
