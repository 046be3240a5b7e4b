"""The objective handed to a random-walk Metropolis sampler, with a normal prior as the penalty."""

import jax.numpy as jnp
import numpy as np

import pcjax

data = pcjax.simulate.PanelDesign((100,), lambda t: 2 * t**0.7)(0)
loss = lambda p, d: pcjax.losses.likelihood(lambda t: jnp.exp(p[0]) * t ** p[1], d.visits)
fit = pcjax.estimate(data, jnp.ones(2), loss=loss, penalty=lambda p: p @ p / 200)

rng, draws, height = np.random.default_rng(0), [fit.params], fit.value
for step in rng.multivariate_normal([0, 0], 3 * fit.cov, 5000):
    proposed = float(fit.objective(draws[-1] + step))
    accepted = proposed - height < rng.exponential()
    draws.append(draws[-1] + step * accepted)
    height = proposed if accepted else height
print(np.mean(draws, 0), np.std(draws, 0))
