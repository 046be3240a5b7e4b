"""Selection by a cross-validated lasso, and then a refit. Three of eight covariates matter."""

import jax
import jax.numpy as jnp

import pcjax

NAMES = [f"x{j}" for j in range(8)]
TRUTH = [0.5, -0.4, 0.3, 0, 0, 0, 0, 0]
START = {"b": jnp.zeros(8), "level": 0.0}


def loss(p, data):
    rate = jnp.exp(p["level"] + jnp.column_stack([data[name] for name in NAMES]) @ p["b"])
    return pcjax.losses.likelihood(lambda t: rate[data.visits.subject] * t, data.visits)


def lasso(data, strength):
    return pcjax.estimate(data, START, loss=loss, l1={"b": strength})


def analysis(data):
    score = lambda fit, held_out: loss(fit.params, held_out)
    tuned = pcjax.cross_validate(data, lasso, score, [10.0, 20.0, 40.0, 80.0, 160.0])
    kept = lasso(data, tuned.best).params["b"] != 0
    # The refit holds the others at 0. Its errors take the selection as given.
    room = jnp.where(kept, jnp.inf, 0)
    refit = pcjax.estimate(data, START, loss=loss, lower={"b": -room}, upper={"b": room})
    return {"kept": kept, "refit": refit.derived(lambda p: p["b"])}


design = pcjax.simulate.PanelDesign(
    (200,),
    lambda t: t,
    pcjax.simulate.GridVisits([1, 2, 3, 4], attendance=0.8),
    frailty=0.3,
    covariates=dict.fromkeys(NAMES, lambda key, n: jax.random.normal(key, (n,))),
    coef=dict(zip(NAMES, TRUTH)),
)
study = pcjax.monte_carlo(design, analysis, replicates=400)
print(study.table({"refit": TRUTH}))
