"""A generator of one's own in a study: does the default test hold its size on renewal counts?"""

import jax
import jax.numpy as jnp

import pcjax


def renewals(key):
    events = jax.random.weibull_min(key, 2.0, 1.5, (100, 30)).cumsum(1)
    times = jnp.arange(1.0, 7)
    counts = jnp.diff((events[:, :, None] <= times).sum(1), prepend=0)
    arms = {"covariates": {"arm": jnp.arange(100) % 2}, "levels": {"arm": ("a", "b")}}
    return pcjax.PanelData.from_arrays(times, counts, **arms)


study = pcjax.monte_carlo(renewals, lambda data: pcjax.compare(data, "arm"), 2000)
print(study.summary(null=True))
