"""A non-symmetric equation: the effect of a dose, 0.3, with the random offer as its instrument."""

import numpy as np

import pcjax


def equations(p, data):
    relative = data.visits.per_subject(data.visits.count) * np.e ** -(p[0] + p[1] * data["dose"])
    return relative - 1, (relative - 1) * data["offer"]


rng = np.random.default_rng(0)
offer, illness = rng.integers(2, size=4000), rng.normal(0, 0.5, 4000)
covariates = {"offer": offer, "dose": offer + illness}  # the sicker take more
counts = rng.poisson(np.exp(1 + 0.3 * covariates["dose"] + illness))
data = pcjax.PanelData.from_arrays([1.0], counts[:, None], covariates=covariates)
print(fit := pcjax.estimate(data, np.zeros(2), equations=equations))
