"""A single-index model: the rate is an unknown function of one combination of the covariates."""

import jax
import jax.numpy as jnp
import numpy as np

import pcjax
from pcjax.parameters import UnitVector

INDEX, SUBJECTS = np.array([2.0, -2.0, 1.0]) / 3, 300
BASIS = pcjax.BSpline(knots=[0.0], lower=-1.75, upper=1.75)  # no index of these x passes 1.74


def single_index(p, data):
    x = jnp.stack([data["x0"], data["x1"], data["x2"]], axis=1)
    rate = jnp.exp(BASIS(x @ p["index"]) @ p["link"])[data.visits.subject]
    return pcjax.losses.likelihood(lambda t: rate * t, data.visits)


def analysis(data):
    # A link that starts flat would say nothing of the direction.
    start = {"index": UnitVector([1.0, 0.0, 0.0]), "link": jnp.linspace(-1, 1, BASIS.size)}
    return pcjax.estimate(data, start, loss=single_index)


def design(key):
    x_key, frailty_key, count_key = jax.random.split(key, 3)
    x = jax.random.uniform(x_key, (3, SUBJECTS), minval=-1, maxval=1)
    index, times = INDEX @ x, np.tile(np.arange(1.0, 6), (SUBJECTS, 1))
    frailty = pcjax.simulate.gamma(frailty_key, jnp.full(SUBJECTS, 5.0)) / 5
    means = (frailty * jnp.exp(0.5 + index - index**2 / 4))[:, None] * np.ones(5)
    covariates = {f"x{j}": column for j, column in enumerate(x)}
    counts = pcjax.simulate.poisson(count_key, means)
    return pcjax.PanelData.from_arrays(times, counts, covariates=covariates)


study = pcjax.monte_carlo(design, analysis, replicates=1000)
table = study.table({"index": INDEX})
print(table[table.term.str.startswith("index")])
