"""A second call compiles nothing, even with a fresh lambda, and never serves a stale program."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close, compiles_nothing, quiet

import pcjax
from pcjax import inference, losses, simulate, solvers

pytestmark = pytest.mark.thorough
DATA, GAPS = pcjax.datasets.bladder(), pcjax.datasets.bladder_gaps(first_four=True)
X = np.linspace(1, 2, 9)


def average(c):
    return lambda w: c * w @ X / w.sum()


def squares(c):
    return lambda mean, v: v.per_subject((c * v.count - losses.increments(mean, v)) ** 2)


# Each gives another answer for another c, which its functions close over.
CALLS = {
    "minimize": lambda c: solvers.minimize(lambda x: (x - c) ** 2, 0.0).params,
    "optax": lambda c: solvers.minimize(lambda x: (x - c) ** 2, 0.0, solver=optax.sgd(0.1)).params,
    "find_root": lambda c: solvers.find_root(lambda x: x - c, np.zeros(1)).params,
    "isotonic": lambda c: solvers.isotonic(c * X).params,
    "nonnegative_qp": lambda c: solvers.nonnegative_qp(np.eye(9), c * X).params,
    "sandwich": lambda c: inference.sandwich(average(c), np.ones(9)),
    "bootstrap": lambda c: inference.bootstrap(average(c), np.ones(9), draws=4),
    "subsample": lambda c: inference.subsample(average(c), np.ones(9), 4, draws=4),
    "multipliers": lambda c: inference.multiplier_bootstrap(average(c), np.ones(9), draws=4),
    "loss": lambda c: pcjax.fit_mean(DATA, squares(c), "spline")(24),
    "gamma_frailty": lambda c: losses.gamma_frailty(lambda t: t, DATA.visits, c),
    "covariance": lambda c: losses.GeneralisedLeastSquares(lambda s, t: c * jnp.minimum(s, t))(
        lambda t: t, DATA.visits
    ),
    "weight": lambda c: pcjax.compare(DATA, "treatment", weight=lambda t: t**c).statistic,
    "family": lambda c: (
        pcjax.gap_fit_test(GAPS, lambda t, theta: jnp.exp(-c * theta[0] * t), start=[0.1]).coef
    ),
    "death_probabilities": lambda c: c * pcjax.reverse.death_probabilities(DATA)[0],
    "design": lambda c: simulate.PanelDesign((5,), lambda t: c * t)(0).visits.count,
    "study": lambda c: pcjax.monte_carlo(jax.random.uniform, lambda u: c * u, 4).results,
    "link": lambda c: (
        pcjax.fit_transformation(
            pcjax.read_panel(DATA.to_frame()), "number", lambda x: x**c, lambda n: c * n
        ).coef
    ),
}


@quiet
@pytest.mark.parametrize("name", CALLS)
def test_a_function_is_known_by_what_it_computes(name):
    first = CALLS[name](1.0)
    with compiles_nothing():
        close(CALLS[name](1.0), first, 0, 0)
    assert not np.allclose(CALLS[name](2.0), first)


def test_a_loss_whose_closure_has_changed():
    scale = [1.0]

    def loss(mean, v):
        return squares(scale[0])(mean, v)

    before = pcjax.fit_mean(DATA, loss, "spline")(24)
    scale[0] = 2.0
    close(pcjax.fit_mean(DATA, loss, "spline")(24), 2 * before)
