"""A zero-inflated loss: some subjects can have no events at all."""

import jax.numpy as jnp

import pcjax


def loss(p, data):
    poisson = pcjax.losses.likelihood(p["mean"], data.visits)
    no_events = data.visits.per_subject(data.visits.count) == 0
    susceptible = poisson - jnp.log1p(-p["immune"])
    return jnp.where(no_events, -jnp.logaddexp(jnp.log(p["immune"]), -susceptible), susceptible)


data = pcjax.datasets.bladder()
start = {"immune": 0.3, "mean": pcjax.starting_curve(data, "spline")}
fit = pcjax.estimate(data, start, loss=loss, lower={"immune": 1e-6}, upper={"immune": 0.999})
print(fit.derived(lambda p: {"immune": p["immune"], "at 24": (1 - p["immune"]) * p["mean"](24.0)}))
