"""A new loss, in which long intervals count for less: its fit, and its intervals' coverage."""

import jax.numpy as jnp

import pcjax


def weighted_squares(mean, visits):
    error = visits.count - (mean(visits.time) - mean(visits.start))
    return visits.per_subject(error**2 / jnp.sqrt(visits.time - visits.start))


def analysis(data):
    return pcjax.fit_proportional_means(data, "group", loss=weighted_squares, basis="spline")


design = pcjax.simulate.PanelDesign((100, 100), (jnp.sqrt, lambda t: jnp.sqrt(t) * jnp.exp(0.5)))
print(analysis(design(0)))
print(pcjax.monte_carlo(design, analysis, replicates=1000).summary(truth=0.5))
