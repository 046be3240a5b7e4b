import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import close

import pcjax
from pcjax import inference, solvers
from pcjax._numerics import distributions

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(60), RNG.normal(size=60)])
Y = X @ [1, 2] + RNG.normal(size=60) * (1 + X[:, 1] ** 2)
WEIGHTS = 1.0 * RNG.integers(0, 3, 60)


def average(w):
    return w @ Y / w.sum()


def test_sandwich_of_least_squares_is_whites_on_the_expanded_data():
    x, y = (np.repeat(a, WEIGHTS.astype(int), 0) for a in (X, Y))
    bread = np.linalg.inv(x.T @ x)
    residual = y - x @ bread @ x.T @ y
    cov = inference.sandwich(
        lambda w: solvers.minimize(lambda b: w @ (Y - X @ b) ** 2, jnp.zeros(2)).params, WEIGHTS
    )
    close(cov, bread @ (x.T * residual**2) @ x @ bread, 1e-8)


@pytest.mark.parametrize("resample", [inference.bootstrap, inference.multiplier_bootstrap])
def test_resampling_gives_the_standard_error_of_a_mean(resample):
    expanded = np.repeat(Y, WEIGHTS.astype(int))
    close(resample(average, WEIGHTS, draws=4000).std(), stats.sem(expanded, ddof=0), 0.05)


def test_strata_keep_their_sizes_and_batches_change_nothing():
    strata, weights = np.array(list("abb") * 20), 1.0 * (WEIGHTS > 0)
    draws = [
        inference.bootstrap(lambda w: w, weights, draws=10, strata=strata, batch_size=b)
        for b in (1, 4)
    ]
    close(*draws)
    close(draws[0] @ (strata == "a"), weights @ (strata == "a"))
    assert not draws[0][:, weights == 0].any() and draws[0].max() > 1


@pytest.mark.parametrize("x", [0.3, 0.99, 1.01, 3.0])
def test_supremum_laws(x):
    close(distributions.kolmogorov_sf(x), stats.kstwobign.sf(x), 1e-9)
    j = np.arange(200)
    close(distributions.brownian_sup_sf(x), 4 * (-1.0) ** j @ stats.norm.sf((2 * j + 1) * x), 1e-9)


def test_sandwich_of_an_instrumental_variable_equation():
    # The first equation does not involve the first unknown, so the solver must pivot.
    instruments = np.column_stack([X[:, 1] ** 3 - np.mean(X[:, 1] ** 3), np.ones(60)])

    def root(w):
        return solvers.find_root(lambda b: (w * (Y - X @ b)) @ instruments, jnp.zeros(2)).params

    bread = np.linalg.inv(instruments.T @ X)
    terms = instruments * (Y - X @ bread @ instruments.T @ Y)[:, None]
    close(inference.sandwich(root, np.ones(60)), bread @ terms.T @ terms @ bread.T, 1e-8)


def test_frequencies_are_resampled_as_their_copies_would_be():
    weights = np.array([40.0, 0, 10, 50])
    drawn = inference.bootstrap(lambda w: w, weights, draws=4000)
    close(drawn.sum(1), 100)
    close(drawn.var(0), stats.binom.var(100, weights / 100), 0.08)
    drawn = inference.subsample(lambda w: w, weights, 60, draws=4000)
    close(drawn.sum(1), 60)
    close(drawn.var(0), stats.hypergeom.var(100, weights.astype(int), 60), 0.08)


@pytest.mark.parametrize("kind", [np.int64, np.uint32, np.uint8])
def test_the_type_of_cluster_codes_means_nothing(kind):
    effects, codes = np.array([-1.0, 1, -2, 2, 0.5, -0.5]), np.array([0, 1, 0, 1, 2, 2], kind)
    close(inference.covariance(effects, np.ones(6), codes), (9 + 9 + 0) * 3 / 2)


def test_the_clusters_of_sampling_weights_take_no_correction():
    data = pcjax.datasets.epilepsy()
    weights, age = np.asarray(data["age"]) / 30, np.asarray(data["age"])
    alone = data.with_weights(weights, "sampling").clusters(None)
    expected = ((weights * (age - weights @ age / weights.sum())) ** 2).sum() / weights.sum() ** 2
    close(inference.sandwich(lambda w: w @ age / w.sum(), weights, cluster=alone), expected)
    close(jax.jit(inference.covariance)(age, weights, alone), ((weights * age) ** 2).sum())
    assert np.array_equal(alone, np.arange(59))
