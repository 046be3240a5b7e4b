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


@pytest.mark.parametrize(
    "solve, status",
    [
        (lambda: solvers.find_root(lambda x: x.sum() - jnp.ones(2), jnp.zeros(2)), "UNDETERMINED"),
        (lambda: solvers.minimize(lambda x: (x[0] - 1) ** 2, jnp.zeros(2)), "UNDETERMINED"),
        (lambda: solvers.minimize(jnp.cos, 0.0), "NOT_A_MINIMUM"),
        (lambda: solvers.minimize(jnp.log, -1.0), "NOT_FINITE"),
        (lambda: solvers.minimize(jnp.cosh, 9.0, max_iterations=2), "STEP_LIMIT"),
        (lambda: solvers.find_root(jnp.sinh, jnp.full(1, 9.0), max_iterations=2), "STEP_LIMIT"),
    ],
)
def test_a_failure_has_its_reason(solve, status):
    found = solve()
    assert not found.converged and found.status == solvers.Status[status]


def test_the_number_of_equations_is_checked():
    with pytest.raises(ValueError, match="one equation for each"):
        solvers.find_root(lambda x: x[:1], jnp.zeros(2))


@pytest.mark.thorough
def test_the_parts_of_a_problem():
    def solved(**parts):
        return solvers.solve(solvers.Problem(start=jnp.zeros(2), **parts))

    def squares(x):
        return ((x - jnp.array([3.0, 1.0])) ** 2).sum()

    close(
        solved(objective=squares, lower=jnp.array([0, 1.5]), upper=jnp.full(2, 2.0)).params,
        [2, 1.5],
    )
    steps = solvers.Steps(np.ones(2, bool), lambda x: 2 + 0 * x)
    close(solved(objective=squares, steps=steps).params, [2, 2])
    assert solved(objective=squares, special=lambda: "mine") == "mine"
    shifted = solved(
        objective=squares,
        derivatives=lambda x: (squares(x - 1), 2 * x - jnp.array([8, 4]), 2 * jnp.eye(2)),
    )
    close(shifted.params, [4, 2])
    close(solved(equations=lambda x: x - 1, jacobian=lambda x: (x - 2, jnp.eye(2))).params, [2, 2])
    assert not solved(objective=lambda x: (x.sum() - 1) ** 2, identified=np.ones(2, bool)).converged
    assert solved(equations=lambda x: x**3 + x - 2, separate=True).undetermined is None


def test_a_promise_of_convexity_leaves_out_the_repair():
    def size(solve):
        return len(str(jax.make_jaxpr(lambda: solve().params)()))

    def problem(**promise):
        return solvers.Problem(start=jnp.ones(1), objective=lambda x: jnp.cosh(x[0]), **promise)

    assert size(lambda: solvers.solve(problem(convex=True))) < size(
        lambda: solvers.solve(problem())
    )
    assert size(lambda: solvers.minimize(jnp.cosh, 1.0, convex=True)) < size(
        lambda: solvers.minimize(jnp.cosh, 1.0)
    )


def test_a_narrow_valley_is_followed_to_its_end():
    def valley(x):
        return 1e9 * (x[0] - x[1]) ** 2 + jnp.exp(x[0]) - 20 * x[0]

    np.testing.assert_allclose(solvers.minimize(valley, np.ones(2)).params, np.log(20), 1e-3)
