"""A partly linear model, E N(t) = t exp(beta arm + g(x)), where x also sways the choice of arm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pcjax

N, BETA, rng = 600, -0.4, np.random.default_rng(0)
START = {"in": rng.normal(size=6), "bias": rng.normal(size=6), "out": np.zeros((6, 2)), "b": 0.0}
network = lambda p, x: (jnp.tanh(jnp.outer(x, p["in"]) + p["bias"]) @ p["out"]).T


def design(key):
    first, second, third = jax.random.split(key, 3)
    x = jax.random.uniform(first, (N,), minval=-2, maxval=2)
    arm = 1.0 * jax.random.bernoulli(second, jax.nn.sigmoid(1 - x**2 / 1.5))
    counts = pcjax.simulate.poisson(third, 2 * jnp.exp(BETA * arm + jnp.cos(2 * x)))
    return pcjax.PanelData.from_arrays([2.0], counts[:, None], covariates={"x": x, "arm": arm})


def first_stage(p, data):
    """One output is g(x), and the other the log odds of treatment."""
    g, log_odds = network(p, data["x"])
    log_mean = g + p["b"] * data["arm"] + jnp.log(data.followup)
    counts = jnp.exp(log_mean) - data.events_by_subject() * log_mean
    return counts + optax.sigmoid_binary_cross_entropy(log_odds, data["arm"])


def analysis(data):
    def trained_on(half):
        options = {"loss": first_stage, "solver": optax.adam(0.05), "steps": 150}
        return network(pcjax.estimate(data.subset(half), START, **options).params, data["x"])

    odd = jnp.arange(N) % 2 == 1
    g, log_odds = jnp.where(odd, *jax.vmap(trained_on)(jnp.stack([~odd, odd])))

    def equation(p, d):
        """It is orthogonal: small errors in the networks do not move it, so they count as fixed."""
        untreated = d.events_by_subject() * jnp.exp(-p["beta"] * d["arm"])
        return (d["arm"] - jax.nn.sigmoid(log_odds)) * (untreated - d.followup * jnp.exp(g))

    return pcjax.estimate(data, {"beta": 0.0}, equations=equation)


study = pcjax.monte_carlo(design, analysis, replicates=300)
print(table := study.table(BETA))
