"""A mixture of two Poisson processes. Their levels are kept in order, which names the classes."""

import jax
import jax.numpy as jnp
import numpy as np

import pcjax
from pcjax.parameters import Increasing, Simplex

SHARES, LEVELS, EFFECT, SUBJECTS = [0.7, 0.3], [-1.0, 0.5], 0.3, 200


def mixture(p, data):
    def in_class(level):
        rate = jnp.exp(level + p["effect"] * data["x"])[data.visits.subject]
        return -pcjax.losses.likelihood(lambda t: rate * t, data.visits)

    by_class = jax.vmap(in_class, out_axes=1)(p["levels"])
    return -jax.nn.logsumexp(jnp.log(p["shares"]) + by_class, axis=1)


def analysis(data):
    start = {"effect": 0.0, "levels": Increasing([-0.5, 0.5]), "shares": Simplex([0.5, 0.5])}
    return pcjax.estimate(data, start, loss=mixture, starts=5)


def design(key):
    class_key, x_key, count_key = jax.random.split(key, 3)
    x, times = jax.random.normal(x_key, (SUBJECTS,)), np.tile(np.arange(1.0, 6), (SUBJECTS, 1))
    level = jnp.where(jax.random.uniform(class_key, x.shape) < SHARES[0], *LEVELS)
    means = jnp.exp(level + EFFECT * x)[:, None] * np.ones(5)
    counts = pcjax.simulate.poisson(count_key, means)
    return pcjax.PanelData.from_arrays(times, counts, covariates={"x": x})


print(analysis(design(jax.random.key(0))).minima)
study = pcjax.monte_carlo(design, analysis, replicates=1000)
print(table := study.table({"effect": EFFECT, "levels": LEVELS, "shares": SHARES}))
