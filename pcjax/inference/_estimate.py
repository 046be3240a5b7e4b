"""M-estimation of any parameters, with the sandwich variance (Huber 1967)."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.arrays import divide, lagged
from pcjax._core.clusters import cluster_df
from pcjax._core.compiling import Recognised
from pcjax._core.errors import warn
from pcjax._core.kernels import kernel
from pcjax._core.lifting import Lifted
from pcjax._core.limits import check_limit
from pcjax._core.linalg import hessian_diagonal, standard_errors
from pcjax._core.result import check_converged, settled
from pcjax._core.tree import Tree, is_concrete, static, to_host
from pcjax._core.types import Array, PyTree, Scalar
from pcjax.data import Subjects
from pcjax.inference._estimates import Estimate
from pcjax.inference._influence import covariance, linearize
from pcjax.inference._unknowns import Unknowns, prepared
from pcjax.solvers import Problem, Solution, Solver, Status, Steps, recognise_solver, solve

D = TypeVar("D", bound=Subjects)
_PROBES = 4


class _Model(Tree):
    data: Subjects
    start: PyTree
    lower: Array
    upper: Array
    terms: Lifted
    penalty: Lifted | None
    cluster: Array | None
    is_loss: bool = static()

    def rows(self, params: PyTree, weights: Array) -> Array:
        """(subjects, columns). The function sees the weights, as stages within it may use them."""
        leaves = jax.tree.leaves(self.terms(params, self.data._replace(weights=weights)))
        rows = jnp.hstack([leaf.reshape(len(weights), -1) for leaf in leaves])
        return jnp.where(weights[:, None] == 0, 0, rows)

    def total(self, params: PyTree, weights: Array) -> Array:
        sums = weights @ self.rows(params, weights)
        if not self.is_loss:
            return sums
        return sums[0] if self.penalty is None else sums[0] + self.penalty(params)


def _units(model: _Model, unknowns: Unknowns) -> Array:
    """A power of 2 for each unknown whose natural size is far from 1, as a solver expects 1."""
    x, weights = unknowns.vector(), model.data.weights

    def size(rows: Array) -> Array:
        return jnp.sqrt(jnp.tensordot(weights, rows**2, 1))

    def rows(others: Array) -> tuple[Array, Array]:
        value = model.rows(unknowns.tree(jnp.append(x[: unknowns.size], others), True), weights)
        return value, value

    slopes, value = jax.jacfwd(rows, has_aux=True)(
        jnp.clip(x, model.lower, model.upper)[unknowns.size :]
    )
    power = -jnp.round(jnp.log2(divide(size(slopes), size(value)[:, None]).max(0)))
    power = jnp.where((jnp.abs(power) > 10) & (power < 40) & (power > -200), power, 0)
    return jnp.append(jnp.ones(unknowns.size), jnp.ldexp(1.0, power.astype(int)))


def _steps(objective: Callable[[Array], Array], start: Array, size: int) -> Steps:
    """The Hessian's diagonal is not to be had cheaply, so its rows' lengths stand in for it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    allowed = start[:size] > lagged(start[:size])

    def curvature(x: Array) -> Array:
        _, product = jax.linearize(jax.grad(lambda v: objective(jnp.append(v, x[size:]))), x[:size])
        lengths = jnp.sqrt(jnp.mean(jax.vmap(product)(signs) ** 2, 0))
        curved = allowed & (lengths > 0)
        typical = jnp.exp(divide(jnp.log(jnp.where(curved, lengths, 1)).sum(), curved.sum()))
        others = (
            hessian_diagonal(lambda y: objective(jnp.append(x[:size], y)), x[size:])
            if len(x) > size
            else x[:0]
        )
        return jnp.append(lengths + 1e-2 * typical * allowed, others)

    return Steps(allowed, curvature)


@kernel("solver", "tolerance", "most", "errors")
def _fit(
    model: _Model,
    solver: Recognised[Solver],
    tolerance: float | None,
    most: int | None,
    errors: bool,
) -> tuple[Solution, Array]:
    unknowns, fixed = Unknowns(model.start), lax.stop_gradient(model)
    size, n = unknowns.size, fixed.data.weights.sum()
    unit = (
        lax.stop_gradient(_units(fixed, Unknowns(fixed.start))) if solver.value == "newton" else 1.0
    )
    start = Unknowns(fixed.start).vector() / unit

    def solved(weights: Array) -> tuple[Array, Solution]:
        def mean(x: Array) -> Array:
            return model.total(unknowns.tree(x * unit, True), weights) / n

        problem = Problem(
            start=start,
            objective=mean if model.is_loss else None,
            equations=None if model.is_loss else mean,
            lower=fixed.lower / unit,
            upper=fixed.upper / unit,
            steps=_steps(mean, start, size) if size else None,
            identified=~unknowns.of_curves(),
        )
        found = solve(problem, solver.value, tolerance=tolerance, max_iterations=most)
        found = found._replace(
            params=found.params * unit, value=found.value * n ** (2 - model.is_loss)
        )
        return found.params[size:], found

    weights, count = model.data.weights, len(start) - size
    if errors and count:
        _, effects, found = linearize(solved, weights, has_aux=True)
        cov = covariance(effects, weights, model.cluster)
    else:
        found, cov = solved(weights)[1], jnp.zeros((count, count))
    found = found.failing(~(jnp.isfinite(cov).all() & jnp.isfinite(found.value)), Status.NOT_FINITE)
    status = jnp.where(n > 0, found.status, int(Status.INVALID_INPUT))
    return found._replace(status=status, converged=status == 0), cov


@kernel()
def _objective(model: _Model, params: PyTree) -> Array:
    unknowns = Unknowns(model.start)
    x = unknowns.vector(params)
    outside = ((x < model.lower) | (x > model.upper)).any()
    return jnp.where(outside, jnp.inf, model.total(unknowns.tree(x, True), model.data.weights))


def _check_shapes(model: _Model, count: int) -> None:
    n, shapes = model.data.n_subjects, [x.shape for x in jax.tree.leaves(model.terms.trace.shapes)]
    if model.is_loss and shapes != [(n,)]:
        raise ValueError(
            f"A loss must return one value per subject, shape ({n},), not {shapes}. "
            "Wrap per-visit terms in data.visits.per_subject(...)."
        )
    if not model.is_loss and (
        any(s[:1] != (n,) for s in shapes) or sum(map(math.prod, shapes)) != n * count
    ):
        raise ValueError(
            f"equations must return a row per subject and a column per parameter, shape "
            f"({n}, {count}), not {shapes}."
        )
    if model.penalty is not None and getattr(model.penalty.trace.shapes, "shape", None) != ():
        raise ValueError("penalty must return one number. Sum its terms.")


def _review(model: _Model, unknowns: Unknowns, found: Solution, errors: bool) -> None:
    """Warn about a known fit that failed, or whose errors mean less than they seem to."""

    def named(flags: Array) -> list[str]:
        return [name for name, flag in zip(unknowns.names, flags[unknowns.size :]) if flag]

    reason = Status(int(found.status)).reason
    if found.status == Status.UNDETERMINED:
        reason += f" They are: {named(found.undetermined) or 'the curve'}."
    check_converged(found.converged, "The estimate", reason)
    if not (errors and found.converged):
        return
    at_bound = (found.params <= model.lower) | (found.params >= model.upper)
    if held := named(at_bound & (model.lower < model.upper) & ~unknowns.of_curves()):
        warn(
            f"The estimates of {held} lie on a bound. They are held there for the variance, so "
            "their errors are 0 and their intervals say nothing."
        )
    if (n := model.data.weights.sum()) < max(10, 2 * len(unknowns.names)):
        warn(
            f"The errors come from how subjects differ, and {n:g} are too few for "
            f"{len(unknowns.names)} parameters, so they are too small."
        )


def estimate(
    data: D,
    start: PyTree,
    *,
    loss: Callable[[PyTree, D], Array] | None = None,
    equations: Callable[[PyTree, D], PyTree] | None = None,
    penalty: Callable[[PyTree], Scalar] | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    solver: Solver = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    errors: bool = True,
    cluster: str | None = None,
) -> Estimate:
    r"""Minimise $\sum_i w_i \text{loss}_i + \text{penalty}$, or solve
    $\sum_i w_i \text{equations}_i = 0$.

    The covariance is the plain sandwich, $\sum_i w_i u_i u_i'$, with $u_i$ the derivative of the
    estimates in $w_i$. The functions are traced, so a text covariate reaches them as codes.

    Args:
        data: Panel, gap or event data.
        start: Any pytree of starting values. It may hold curves from `starting_curve`, which are
            kept non-decreasing, and values marked `losses.NonNegative`.
        loss: A JAX function of (params, data) that gives one value per subject. Or else
        equations: one that gives a row per subject, with a column for each parameter.
        penalty: A JAX function of the parameters, added to the total loss.
        lower: Bounds: one number, or nested as `start` is with any names left out. Likewise
            `upper`. Equal bounds hold a parameter fixed.
        solver: As in `solvers.minimize`, and likewise `tolerance` and `max_iterations`.
        errors: False leaves the covariance at 0, for use inside a larger estimator.
        cluster: The column of clusters, if subjects within one are not independent.

    >>> import pcjax
    >>> def power_law(p, data):
    ...     return pcjax.losses.likelihood(lambda t: jnp.exp(p["a"]) * t ** p["b"], data.visits)
    >>> fit = estimate(pcjax.datasets.bladder(), {"a": 0.0, "b": 1.0}, loss=power_law)
    >>> round(float(fit.params["b"]), 2), round(float(fit.stderr["b"]), 2)
    (0.74, 0.09)
    """
    Subjects.check(data)
    terms = loss or equations
    if terms is None or (equations and (loss or penalty)):
        raise ValueError(
            "Give loss=, with a penalty if you like, or equations=, with any penalty written in."
        )
    start, low, high = prepared(data, start, lower, upper)
    unknowns, active = Unknowns(start), data.active()
    check_limit("parameters", len(unknowns.names), "Use fewer.")
    model = _Model(
        data=active,
        start=start,
        lower=low,
        upper=high,
        terms=Lifted.of(terms, start, active),
        penalty=None if penalty is None else Lifted.of(penalty, start),
        cluster=data.clusters(cluster),
        is_loss=loss is not None,
    )
    _check_shapes(model, len(low))
    found, cov = to_host(_fit(model, recognise_solver(solver), tolerance, max_iterations, errors))
    if is_concrete(found):
        _review(model, unknowns, found, errors)
    result = Estimate(
        names=unknowns.names,
        params=unknowns.tree(found.params),
        stderr=unknowns.figures(standard_errors(cov)),
        coef=found.params[unknowns.size :],
        cov=cov,
        converged=found.converged,
        status=Status(int(found.status)) if is_concrete(found) else found.status,
        value=found.value,
        error_df=cluster_df(data.weights, model.cluster),
        residual=found.residual,
        iterations=found.iterations,
        _objective=functools.partial(_objective, model) if loss else None,
    )
    return settled(result)
