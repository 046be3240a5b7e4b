"""A coefficient that changes with time, E N(t) = L(t) exp(b(t) z), and a band for all of b."""

import jax.numpy as jnp

import pcjax

TIMES = jnp.arange(1.0, 11)
basis = pcjax.BSpline(knots=[4.0], lower=1, upper=10)
true_effect = lambda t: 0.5 - jnp.exp(-t / 3)


def loss(p, data):
    treated = data.per_visit("group")
    mean = lambda t: t * jnp.exp(basis(t) @ p["baseline"] + basis(t) @ p["effect"] * treated)
    return pcjax.losses.pseudo(mean, data.visits)


def effect_of(data):
    start = {"baseline": jnp.zeros(basis.size), "effect": jnp.zeros(basis.size)}
    fit = pcjax.estimate(data, start, loss=loss)
    return fit.derived(lambda p: basis(TIMES) @ p["effect"]).estimates()


def covers_all_times(data):
    effect, truth = effect_of(data), true_effect(TIMES)
    covers = lambda lower, upper: jnp.all((lower <= truth) & (truth <= upper))
    band, intervals = effect.interval(simultaneous=True), effect.interval()
    return {"simultaneous": covers(*band), "pointwise": covers(*intervals)}


means = lambda t: 2 * t, lambda t: 2 * t * jnp.exp(true_effect(t))
design = pcjax.simulate.PanelDesign((150, 150), means, frailty=0.3)
study = pcjax.monte_carlo(design, covers_all_times, replicates=1000)
print(study.table())
