"""A coefficient that changes with time, over a step baseline. The truth is -1 + 0.1 t."""

import jax.numpy as jnp

import pcjax


def loss(p, data):
    visits, treated = data.visits, data["group"][data.visits.subject]
    ratio = jnp.exp((p["effect"] + p["slope"] * (visits.start + visits.time) / 2) * treated)
    expected = ratio * pcjax.losses.increments(p["baseline"], visits)
    return visits.per_subject(expected - pcjax.losses.xlogy(visits.count, expected))


means = lambda t: t, lambda t: 10 * (jnp.exp(-1 + 0.1 * t) - jnp.exp(-1))
data = pcjax.simulate.PanelDesign((300, 300), means, pcjax.simulate.GridVisits(range(1, 9), 1))(0)
start = {"effect": 0.0, "slope": 0.0, "baseline": pcjax.starting_curve(data, "step")}
print(fit := pcjax.estimate(data, start, loss=loss))
