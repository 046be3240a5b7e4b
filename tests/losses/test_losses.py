import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import close

import pcjax
from pcjax import losses

TIMES, COUNTS = np.array([1.0, 2.5, 4.0]), np.array([[2, 0, 3], [40, 50, 300]])
VISITS = pcjax.read_panel(
    pd.DataFrame({"id": np.repeat([1, 2], 3), "time": np.tile(TIMES, 2), "count": COUNTS.ravel()})
).visits
RISES = np.diff(TIMES**2, prepend=0)


def mean(t):
    return t**2


def test_poisson_losses_match_scipy():
    for loss, counts, expected in (
        (losses.likelihood, COUNTS, RISES),
        (losses.pseudo, COUNTS.cumsum(1), TIMES**2),
    ):
        close(
            -loss(mean, VISITS),
            (stats.poisson.logpmf(counts, expected) + special.gammaln(counts + 1)).sum(1),
        )


@pytest.mark.parametrize("dispersion", [1e-6, 0.01, 1.0, 30.0])
def test_gamma_frailty_is_negative_binomial_times_multinomial(dispersion):
    total = COUNTS.sum(1)
    log_mass = stats.nbinom.logpmf(total, 1 / dispersion, 1 / (1 + 16 * dispersion))
    log_mass += stats.multinomial.logpmf(COUNTS, total, RISES / 16) + special.gammaln(
        COUNTS + 1
    ).sum(1)
    close(-losses.gamma_frailty(mean, VISITS, dispersion), log_mass, 1e-8)


def test_gamma_frailty_has_the_right_slope_at_zero():
    total = COUNTS.sum(1)
    slope = jax.jit(jax.jacfwd(lambda d: losses.gamma_frailty(mean, VISITS, d)))(0.0)
    close(slope, (total - (total - 16) ** 2) / 2)


@pytest.mark.parametrize(
    "covariance, matrix",
    [
        ("poisson", np.minimum.outer(TIMES, TIMES)),
        ("independence", np.eye(3)),
        (lambda s, t: 0.5 ** jnp.abs(s - t), 0.5 ** np.abs(TIMES - TIMES[:, None])),
    ],
)
def test_generalised_least_squares(covariance, matrix):
    expected = [r @ np.linalg.solve(matrix, r) for r in COUNTS.cumsum(1) - TIMES**2]
    close(losses.GeneralisedLeastSquares(covariance)(mean, VISITS), expected)


def test_generalised_inverse_of_a_multinomial_is_pearson():
    observed, expected = np.array([0.1, 0.5, 0.0, 0.4]), np.array([0.2, 0.3, 0.0, 0.5])
    cov = np.diag(expected) - np.outer(expected, expected)
    pearson = stats.chisquare(observed[expected > 0], expected[expected > 0]).statistic
    close(
        [
            losses.generalised_inverse_form(observed, expected, cov),
            losses.pearson_form(observed, expected),
        ],
        pearson,
    )
