"""Inverse-intensity weights. In the treated arm, the sicker subjects come to more visits."""

import jax
import jax.numpy as jnp

import pcjax

N, TIMES, EFFECT = 400, jnp.arange(1.0, 9), -0.4


def design(key):
    first, second, third = jax.random.split(key, 3)
    arm, illness = jnp.arange(N) % 2, jax.random.uniform(first, (N,), minval=-1)
    new = pcjax.simulate.poisson(second, jnp.exp(EFFECT * arm + illness)[:, None] * jnp.ones(8))
    seen = jax.random.bernoulli(third, jax.nn.sigmoid(1.5 * arm * illness)[:, None], (N, 8))
    so_far = jnp.maximum.accumulate(new.cumsum(1) * seen, axis=1)  # as of the latest visit
    covariates = {"arm": arm, "illness": illness}
    return pcjax.PanelData.from_arrays(TIMES, jnp.diff(so_far, prepend=0), seen, covariates)


def chance_of_a_visit(g, data):
    return jax.nn.sigmoid(g[0] + g[1] * data["arm"] * data["illness"])


def attendance(g, data):
    visits, chance = data.visits.per_subject(data.visits.mask * 1.0), chance_of_a_visit(g, data)
    return -visits * jnp.log(chance) - (len(TIMES) - visits) * jnp.log1p(-chance)


def unweighted(p, data):
    rate = jnp.exp(p[0] + p[1] * data.per_visit("arm"))
    return pcjax.losses.pseudo(lambda t: rate * t, data.visits)


def weighted(p, data):
    """The first stage is fitted inside, so the errors allow for it."""
    visit_model = pcjax.estimate(data, jnp.zeros(2), loss=attendance, errors=False)
    return unweighted(p, data) / chance_of_a_visit(visit_model.params, data)


def analysis(data):
    fit = lambda loss: pcjax.estimate(data, jnp.zeros(2), loss=loss).derived(lambda p: p[1])
    return {"unweighted": fit(unweighted), "weighted": fit(weighted)}


study = pcjax.monte_carlo(design, analysis, replicates=1000)
print(table := study.table(EFFECT).drop(columns="term"))
