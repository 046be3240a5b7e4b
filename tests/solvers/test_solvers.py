import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import close

from pcjax import solvers


@pytest.mark.parametrize("case", ["noisy", "worst", "tied"])
def test_isotonic_matches_scipy_in_linear_steps(case):
    rng, n = np.random.default_rng(0), 2000
    y = {
        "noisy": np.linspace(0, 3, n) + rng.normal(size=n),
        "worst": np.append(np.arange(n - 1.0), -1e9),
        "tied": 1.0 * rng.integers(3, size=n),
    }[case]
    weights = rng.uniform(0.01, 5, n)
    found = solvers.isotonic(y, weights)
    close(found.params, optimize.isotonic_regression(y, weights=weights).x, 1e-10)
    assert found.converged and found.iterations <= 2 * n


def test_isotonic_derivative_averages_within_blocks():
    jacobian = jax.jacobian(lambda y: solvers.isotonic(y).params)(jnp.array([1.0, 3.0, 2.0]))
    close(jacobian, [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])


@pytest.mark.parametrize("rows", [30, 5])
@pytest.mark.parametrize("seed", range(5))
def test_qp_matches_nnls_even_if_singular(rows, seed):
    rng = np.random.default_rng(seed)
    a, y = rng.normal(size=(rows, 8)) * 10.0 ** rng.integers(-3, 3, 8), rng.normal(size=rows)
    found = solvers.nonnegative_qp(a.T @ a, a.T @ y)
    assert found.converged and (found.params >= 0).all()
    close(np.linalg.norm(a @ found.params - y), optimize.nnls(a, y)[1], atol=1e-6)


@pytest.mark.parametrize(
    "solver", ["newton", optax.adam(0.02), optax.lbfgs(), "lbfgsb", "projected_gradient"]
)
def test_every_solver_finds_the_solution_and_its_derivative(solver):
    if solver in ("lbfgsb", "projected_gradient"):
        pytest.importorskip("jaxopt")

    def solve(c):
        def objective(p):
            return ((p["a"] - jnp.array([c, -c])) ** 2).sum() + jnp.exp(p["b"]) - c * p["b"]

        start, bounded = {"a": jnp.ones(2), "b": 0.0}, {"a": True, "b": False}
        found = solvers.minimize(objective, start, nonnegative=bounded, solver=solver)
        x = jnp.append(found.params["a"], found.params["b"])
        return x, (x, found.converged)

    slope, (x, converged) = jax.jit(jax.jacrev(solve, has_aux=True))(0.5)
    assert converged
    close(x, [0.5, 0, np.log(0.5)], atol=1e-4)
    close(slope, [1, 0, 2], atol=1e-3)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        lambda x: (x[0] + x[1] - 1) ** 2,
        lambda x: ((x**2 - 4) ** 2).sum(),
        lambda x: 1e-12 * optax.huber_loss(x, 30.0).sum(),
    ],
    ids=["curved", "singular", "indefinite", "flat"],
)
def test_newton_on_hard_hessians(objective):
    found = jax.jit(lambda x: solvers.minimize(objective, x))(jnp.array([-0.3, 0.4]))
    assert found.converged
    close(found.value, 0, atol=1e-18)


def test_no_solution_is_reported():
    assert not jax.jit(lambda x: solvers.minimize(jnp.exp, x).converged)(0.0)
    assert not jax.jit(lambda x: solvers.find_root(jnp.exp, x).converged)(jnp.zeros(1))


def test_second_derivative_of_a_root():
    def root(c):
        return solvers.find_root(lambda x: jnp.exp(x) - c, jnp.zeros(1)).params[0]

    close(jax.jit(jax.grad(jax.grad(root)))(2.0), -0.25)
