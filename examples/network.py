"""A small network for a covariate's effect, fitted with optax. The true log rate is -x^2."""

import jax.numpy as jnp
import numpy as np
import optax

import pcjax

x, rng = np.linspace(-1.5, 1.5, 400), np.random.default_rng(0)
counts = rng.poisson(np.exp(-(x**2)), (8, 400)).T
data = pcjax.PanelData.from_arrays(np.arange(1, 9), counts, covariates={"x": x})
net = lambda p, x: jnp.tanh(jnp.outer(x, p["in"]) + p["bias"]) @ p["out"]
rate = lambda p, d: jnp.exp(net(p, d["x"]))[d.visits.subject]
loss = lambda p, d: pcjax.losses.likelihood(lambda t: rate(p, d) * t, d.visits)
decay = lambda p: 0.1 * sum(jnp.sum(weights**2) for weights in p.values())
start = {name: rng.normal(size=3) for name in ("in", "bias", "out")}
fit = pcjax.estimate(data, start, loss=loss, penalty=decay, solver=optax.lbfgs())
print(effect := fit.derived(lambda p: net(p, jnp.array([-1.0, 0.0, 1.0]))))
