"""A lognormal frailty on a monotone spline: the baseline has no formula, and the frailty an SD."""

import jax
import jax.numpy as jnp
import numpy as np

import pcjax
from pcjax.parameters import Positive

TRUTH, SUBJECTS = {"effect": -0.4, "sd": 0.7}, 150


def given_frailty(p, z, data):
    scale = jnp.exp(p["effect"] * data["arm"] + p["sd"] * z[:, 0])[data.visits.subject]
    return pcjax.losses.likelihood(lambda t: scale * p["baseline"](t), data.visits)


def analysis(data):
    baseline = pcjax.starting_curve(data, pcjax.ISpline(knots=[2.0, 4.0], upper=6.0))
    start = {"effect": 0.0, "sd": Positive(0.5), "baseline": baseline}
    return pcjax.estimate(data, start, loss=pcjax.marginal(given_frailty))


def design(key):
    frailty_key, time_key, count_key = jax.random.split(key, 3)
    arm = np.arange(SUBJECTS) % 2
    times = np.arange(1, 7) - 0.8 * jax.random.uniform(time_key, (SUBJECTS, 6))
    scale = jnp.exp(TRUTH["effect"] * arm + TRUTH["sd"] * jax.random.normal(frailty_key, arm.shape))
    means = scale[:, None] * jnp.diff(times + jnp.sin(times) / 2, prepend=0.0)
    counts = pcjax.simulate.poisson(count_key, means)
    return pcjax.PanelData.from_arrays(times, counts, covariates={"arm": arm})


study = pcjax.monte_carlo(design, analysis, replicates=1000)
table = study.table(TRUTH)
print(table[table.term.isin(TRUTH)])
