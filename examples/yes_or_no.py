"""Half of the visits record only whether anything happened. Reading that as a count is biased."""

import jax.numpy as jnp

import pcjax

EFFECT = 0.4


def expected_counts(p, data):
    scale = jnp.exp(p["level"] + p["effect"] * data.per_visit("group"))
    return pcjax.losses.increments(lambda t: scale * t ** p["shape"], data.visits)


def as_counts(p, data):
    expected = expected_counts(p, data)
    return data.visits.per_subject(expected - data.visits.count * jnp.log(expected))


def mixed(p, data):
    """A yes has the chance 1 - exp(-expected). That needs a Poisson process, with no frailty."""
    expected, count = expected_counts(p, data), data.visits.count
    only_yes = (data.per_visit("yes_no") == 1) & (count > 0)
    counted = expected - count * jnp.log(expected)
    return data.visits.per_subject(jnp.where(only_yes, -jnp.log(-jnp.expm1(-expected)), counted))


def analysis(data):
    start = {"effect": 0.0, "level": 0.0, "shape": 1.0}
    fit = lambda loss: pcjax.estimate(data, start, loss=loss).derived(lambda p: p["effect"])
    return {"as counts": fit(as_counts), "mixed": fit(mixed)}


means = lambda t: t**0.8, lambda t: jnp.exp(EFFECT) * t**0.8
design = pcjax.simulate.PanelDesign((100, 100), means, yes_no=0.5)
study = pcjax.monte_carlo(design, analysis, replicates=1000)
print(table := study.table(EFFECT).drop(columns="term"))
