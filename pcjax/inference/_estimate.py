"""M-estimation of any parameters, with the sandwich variance (Huber 1967)."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import Lifted, Recognised
from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.doubts import left_unchecked
from pcjax._core.errors import warn
from pcjax._core.limits import check_limit, warn_if_few
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, PyTree, Scalar
from pcjax._numerics.arrays import divide, lagged
from pcjax._numerics.clusters import cluster_df
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import hessian_diagonal, standard_errors
from pcjax._preparing import prepare
from pcjax.data import GapData, Subjects
from pcjax.inference._copies import copies_differ
from pcjax.inference._estimates import Estimate
from pcjax.inference._independence import Faults, faults_of
from pcjax.inference._influence import covariance, influence, linearize
from pcjax.inference._moments import efficient_weighting
from pcjax.inference._own_model import Form, OwnModel, objective_at, with_harmless_padding
from pcjax.inference._smoothness import warn_if_rough
from pcjax.inference._unknowns import Unknowns, prepared
from pcjax.results.base import check_converged
from pcjax.results.hypothesis import HypothesisTest
from pcjax.solvers import Problem, Solution, Solver, Status, Steps, recognise_solver, solve

D = TypeVar("D", bound=Subjects)
_PROBES = 4
# Powers of 2. An unknown is rescaled if its natural size is past the first and within the rest.
_FAR_FROM_ONE, _LARGEST_UNIT, _SMALLEST_UNIT = 10, 40, -200
_FEWEST_SUBJECTS = 10


# The user's function gets all that the data hold.
OWN_MODEL = declare.Declaration(
    name="estimate",
    takes="anything",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.USES,
    deaths=declare.USES,
    clusters=declare.USES,
    event_types=declare.USES,
    changing_covariates=declare.USES,
    costs=declare.USES,
    tied_events=declare.USES,
    totals_only=declare.USES,
    never_seen=declare.USES,
)


def _units(model: OwnModel, unknowns: Unknowns) -> Array:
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
    power = jnp.where(
        (jnp.abs(power) > _FAR_FROM_ONE) & (power < _LARGEST_UNIT) & (power > _SMALLEST_UNIT),
        power,
        0,
    )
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


class _Fitted(NamedTuple):
    solution: Solution
    cov: Array
    faults: Faults | None
    independent_moments: Array | None


@kernel("solver", "tolerance", "max_iterations", "errors")
def _fit(
    model: OwnModel,
    solver: Recognised[Solver],
    tolerance: float | None,
    max_iterations: int | None,
    errors: bool,
) -> _Fitted:
    unknowns, fixed = Unknowns(model.start), lax.stop_gradient(model)
    size, n, is_root = unknowns.size, fixed.data.weights.sum(), model.form == "equations"
    unit = (
        lax.stop_gradient(_units(fixed, Unknowns(fixed.start))) if solver.value == "newton" else 1.0
    )
    start = Unknowns(fixed.start).vector() / unit

    def solved(model: OwnModel, weights: Array) -> Solution:
        def mean(x: Array) -> Array:
            return model.total(unknowns.tree(x * unit, True), weights) / n

        problem = Problem(
            start=start,
            objective=None if is_root else mean,
            equations=mean if is_root else None,
            lower=fixed.lower / unit,
            upper=fixed.upper / unit,
            steps=_steps(mean, start, size) if size else None,
            identified=~unknowns.of_curves(),
        )
        found = solve(problem, solver.value, tolerance=tolerance, max_iterations=max_iterations)
        # Back from means to totals. The value of equations is their sum of squares.
        total = found.value * (n**2 if is_root else n)
        return found._replace(params=found.params * unit, value=total)

    def moments_covariance(x: Array) -> Array:
        effects = influence(lambda w: fixed.sums(unknowns.tree(x, True), w), fixed.data.weights)
        return covariance(effects, fixed.data.weights, fixed.cluster)

    def with_errors(weights: Array) -> tuple[Array, Solution]:
        found = solved(model, weights)
        return found.params[size:], found

    rank = None
    if model.form == "moments":
        weighting, rank = efficient_weighting(
            moments_covariance,
            lambda matrix: solved(fixed._replace(weighting=matrix), fixed.data.weights).params,
            start * unit,
        )
        model = model._replace(weighting=weighting)
    weights, count = model.data.weights, len(start) - size
    if errors and count:
        _, effects, found = linearize(with_errors, weights, has_aux=True)
        cov = covariance(effects, weights, model.cluster)
        found = found.failing(~jnp.isfinite(cov).all(), Status.NOT_FINITE)
    else:
        found, cov = solved(model, weights), jnp.full((count, count), jnp.nan)
    found = found.failing(~jnp.isfinite(found.value), Status.NOT_FINITE)
    status = jnp.where(n > 0, found.status, int(Status.INVALID_INPUT))
    faults = faults_of(model, unknowns.tree(found.params, True)) if errors else None
    return _Fitted(found._replace(status=status, converged=status == 0), cov, faults, rank)


def _overidentification(model: OwnModel, fitted: _Fitted) -> HypothesisTest | None:
    """Hansen's (1982) J, the minimum itself. Equations that follow from others do not count."""
    if fitted.independent_moments is None:
        return None
    found, df = fitted.solution, fitted.independent_moments - (model.lower < model.upper).sum()
    xp = namespace(found)
    pvalue = xp.where(df > 0, chi2_sf(xp.abs(found.value), xp.maximum(df, 1)), 1.0)
    return to_host(
        HypothesisTest(
            method="hansen", statistic=found.value, df=df, pvalue=pvalue, converged=found.converged
        )
    )


def _review(model: OwnModel, unknowns: Unknowns, found: Solution, errors: bool) -> None:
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
    fewest = max(_FEWEST_SUBJECTS, 2 * len(unknowns.names))
    warn_if_few(model.data.frequencies.sum(), fewest)


def _is_builtin(terms: Callable) -> bool:
    return str(getattr(terms, "__module__", "")).startswith("pcjax.")


def _doubt_errors(
    model: OwnModel, terms: Callable, found: Solution, cov: Array, faults: Faults
) -> None:
    """The checks of a known fit. Those that cost a compilation are for a user's function alone."""
    is_tried = found.converged and not _is_builtin(terms)
    if is_tried and not any(faults):
        faults = faults._replace(
            through_outcomes=np.asarray(copies_differ(model, terms, found.params))
        )
    faults.warn()
    if is_tried:
        warn_if_rough(model, terms, found.params, cov)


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
    objective: Callable[[PyTree, D], Scalar] | None = None,
) -> Estimate:
    r"""Fit a model of your own: minimise a loss or an objective, or solve equations.

    The covariance is the plain sandwich, $\sum_i w_i u_i u_i'$, with $u_i$ the derivative of the
    estimates in subject i's weight (Huber 1967). So any sum over subjects within your function,
    such as a risk set, must use `data.weights`, and the function must be smooth. On known data, and
    on a study's first replicate, a breach draws a warning.

    Args:
        data: Panel, gap or event data.
        start: Any pytree of starting values. It may hold curves from `starting_curve`, which are
            kept non-decreasing, and values marked `losses.NonNegative`.
        loss: A JAX function of (params, data) that gives one value per subject. Their weighted
            sum is minimised.
        equations: In place of a loss, a function that gives a row per subject. Their weighted sum
            is brought to 0. With more columns than parameters, that is done as nearly as can be
            by two-step GMM (Hansen 1982).
        penalty: A JAX function of the parameters, added to the total loss or the objective.
        lower: Lower bounds: one number, or nested as `start` is with any names left out.
        upper: Upper bounds, in the same form. Equal bounds hold a parameter fixed.
        solver: As in `solvers.minimize`.
        tolerance: The residual at which the solver stops.
        max_iterations: The most steps that it may take.
        errors: False leaves the covariance NaN, for use inside a larger estimator.
        cluster: The column of clusters, if subjects within one are not independent.
        objective: In place of a loss, a function that gives one number for the whole sample.

    Returns:
        An `Estimate`. After GMM its `overidentification` tests that the equations agree.

    >>> import pcjax
    >>> def power_law(p, data):
    ...     return pcjax.losses.likelihood(lambda t: jnp.exp(p["a"]) * t ** p["b"], data.visits)
    >>> fit = estimate(pcjax.datasets.bladder(), {"a": 0.0, "b": 1.0}, loss=power_law)
    >>> round(float(fit.params["b"]), 2), round(float(fit.stderr["b"]), 2)
    (0.74, 0.09)
    """
    ready = prepare(OWN_MODEL, data, cluster=cluster, needs_events=False)
    data = ready.data
    forms: dict[Form, Callable | None] = {
        "loss": loss,
        "objective": objective,
        "equations": equations,
    }
    given = [(form, terms) for form, terms in forms.items() if terms is not None]
    if len(given) != 1 or (equations and penalty):
        raise ValueError(
            "Give loss= or objective=, with a penalty if you like, or equations=, with any "
            "penalty written in."
        )
    ((form, terms),) = given
    start, low, high = prepared(data, start, lower, upper)
    unknowns, active = Unknowns(start), data.active()
    check_limit("parameters", len(unknowns.names), "Use fewer.")
    model = OwnModel(
        data=active,
        start=start,
        lower=low,
        upper=high,
        terms=Lifted.of(terms, start, active),
        penalty=None if penalty is None else Lifted.of(penalty, start),
        cluster=ready.clusters,
        form=form,
    ).checked()
    if isinstance(active, GapData) and not (is_concrete(active) and active.mask.all()):
        model = with_harmless_padding(model)
    if not errors:
        corrected("estimate with errors=False", (0, 3))
    fitted = to_host(_fit(model, recognise_solver(solver), tolerance, max_iterations, errors))
    found, cov, faults, _ = fitted
    if is_concrete(found):
        _review(model, unknowns, found, errors)
        if faults is not None:
            _doubt_errors(model, terms, found, cov, faults)
    elif faults is not None:
        found = found.failing(faults.serious, Status.INVALID_INPUT)
        if not _is_builtin(terms):
            left_unchecked()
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
        overidentification=_overidentification(model, fitted),
        _objective=None if equations else functools.partial(objective_at, model),
    )
    return ready.finish(result)
