"""A new two-sample test, of the ratio of the crude event rates, with its size."""

import jax.numpy as jnp

import pcjax


def log_ratio(data, groups):
    events, time = data.visits.per_subject(data.visits.count), data.visits.last
    first, second = (data.weights * (groups == g) for g in (0, 1))
    return jnp.log(second @ events / (second @ time)) - jnp.log(first @ events / (first @ time))


design = pcjax.simulate.PanelDesign((100, 100), lambda t: t, frailty=0.5)
print(pcjax.contrast_test(design(0), "group", log_ratio, permutations=999))
study = pcjax.monte_carlo(design, lambda d: pcjax.contrast_test(d, "group", log_ratio), 2000)
print(study.summary(null=True))
