"""Two types of event that share a frailty. One fit of both gives the error of their difference."""

import jax
import jax.numpy as jnp

import pcjax

EFFECTS = {"mild": -0.2, "severe": -0.5}


def loss_of_type(p, data):
    rate = jnp.exp(p["level"] + p["effect"] * data.per_visit("dose"))
    return pcjax.losses.likelihood(lambda t: rate * t, data.visits)


def loss(p, data):
    """The types are added as if independent, and the sandwich allows for their correlation."""
    return sum(loss_of_type(p[kind], data.select_type(kind)) for kind in data.event_types)


def effects(p):
    mild, severe = p["mild"]["effect"], p["severe"]["effect"]
    return {"mild": mild, "severe": severe, "difference": severe - mild}


def analysis(data):
    start = {kind: {"level": 0.0, "effect": 0.0} for kind in data.event_types}
    return pcjax.estimate(data, start, loss=loss).derived(effects)


design = pcjax.simulate.PanelDesign(
    (300,),
    {"mild": lambda t: t, "severe": lambda t: 0.4 * t},
    frailty=0.5,
    # The dose is chosen afresh at each visit.
    visit_covariates={"dose": lambda key, times: jax.random.bernoulli(key, 0.5, times.shape)},
    coef={"dose": EFFECTS},
)
study = pcjax.monte_carlo(design, analysis, replicates=1000)
print(table := study.table(EFFECTS | {"difference": -0.3}))
