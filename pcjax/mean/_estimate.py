"""The one estimator behind every mean curve and proportional means fit.

It minimises sum_i w_i loss_i over a baseline, coefficients and the loss's own parameters.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from pcjax import losses
from pcjax._compiling.functions import StaticArgument
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide, slot_of, sum_by
from pcjax._numerics.linalg import hessian_diagonal
from pcjax._numerics.running import running_sum
from pcjax.basis import Curve, ISpline, PowerCurve, SplineCurve, StepCurve
from pcjax.data import Changes, Visits
from pcjax.mean._means import Mean, at_changing_rates, call_axes
from pcjax.mean._model import MeanModel, MeanSolution, loss_by_subject
from pcjax.mean._power_law import fit_power_law
from pcjax.solvers import Problem, Solution, Status, Steps, isotonic_step, npmle, solve

# A user's loss sees a mean that always rises by a trace, so that 0 * log(increment) is finite.
_TRACE = 1e-13
_CONVEX = (losses.likelihood, losses.pseudo, losses.least_squares)


def _ratios(covariates: Array, coef: Array, offset: Array | None) -> Array:
    return jnp.exp(covariates @ coef if offset is None else covariates @ coef + offset)


class _Total:
    """The total loss, with the coefficients and the loss's parameters in one vector, theta."""

    def __init__(
        self,
        model: MeanModel,
        visits: Visits,
        weights: Array,
        covariates: Array,
        changes: Changes | None,
        offset: Array | None,
    ) -> None:
        self.model, self.weights, self.covariates = model, weights, covariates
        self.changes, self.offset = changes, offset
        self.visits = visits.masked(visits.mask & (weights[visits.subject] > 0))
        self.visit_weights = lax.stop_gradient(weights)[visits.subject] * self.visits.mask
        if bound := getattr(model.loss, "_bound", None):  # with its work on the visits done once
            model = model._replace(known_loss=StaticArgument(bound(self.visits)))
        self.by_subject = functools.partial(loss_by_subject, model)
        coef = jnp.zeros(covariates.shape[1])
        self.start, self.split = ravel_pytree((coef, model.params))
        flags = {n: jnp.full(v.shape, n in model.nonnegative) for n, v in model.params.items()}
        self.lower = jnp.where(ravel_pytree((coef, flags))[0], 0, -jnp.inf)
        probed = len(coef) and not self.model.is_builtin
        self.axes = call_axes(model.loss, self.visits, model.params) if probed else []
        spent = self.visit_weights @ (self.visits.time - self.visits.start)
        self.crude_rate = divide(self.visit_weights @ self.visits.count, spent)

    def identified(self, curve_size: int) -> np.ndarray | None:
        """Covariates of full rank are enough for a built-in loss. A curve need not be unique."""
        if self.model.is_builtin and not self.model.params:
            return None
        return np.arange(curve_size + len(self.start)) >= curve_size

    def __call__(self, baseline: Callable, theta: Array, rise: Array | None = None) -> Array:
        coef, params = self.split(jnp.asarray(theta))
        ratio = _ratios(self.covariates, coef, self.offset) if len(coef) else None
        if self.changes is not None and ratio is not None:
            rise = Mean(self.visits, baseline, None, rise).increments()
            rise = at_changing_rates(lambda t: baseline(t, None), rise, ratio, self.changes)
            ratio = None
        each = self.by_subject(Mean(self.visits, baseline, ratio, rise, self.axes), params)
        if jnp.shape(each) != self.weights.shape:
            raise ValueError(
                "A loss must return one value per subject; wrap its per-visit terms in "
                f"visits.per_subject(...). This one returned shape {jnp.shape(each)}."
            )
        return self.weights @ jnp.where(self.weights > 0, each, 0)


def _poisson_derivatives(rises: Array, weights: Array, counts: Array) -> Callable:
    """The likelihood's value, gradient and Hessian, where the expected counts are `rises @ x`.

    Written out, they need none of the sums by subject that automatic ones go through.
    """
    by_function, events = rises.T, weights * counts
    exposure = by_function @ weights

    def derivatives(x: Array) -> tuple[Array, Array, Array]:
        expected = jnp.where(events > 0, x @ by_function, 1)  # others add only their exposure
        shares = by_function / expected
        value = exposure @ x - losses.xlogy(events, expected).sum()
        return value, exposure - shares @ events, (shares * events) @ shares.T

    return derivatives


def _spline(total: _Total, basis: ISpline) -> tuple[Curve, Solution]:
    visits, size = total.visits, basis.size
    on_grid = basis(visits.distinct_times)
    design = {name: on_grid[slots] for name, slots in _slots(visits).items()}
    rises = design["time"] - design["start"]
    trace = 0 if total.model.is_builtin else 1e3 * _TRACE * total.crude_rate
    # In these units a constant rate is all ones. A function that no visit sees stays out.
    unit = lax.stop_gradient(
        total.crude_rate * basis.linear_coef() * (total.visit_weights @ rises > 0)
    )
    n = lax.stop_gradient(total.weights.sum())

    def objective(x: Array) -> Array:
        coef = unit * x[:size]

        def baseline(t: Array, name: str | None) -> Array:
            return (design[name] if name else basis(t)) @ coef + trace * t

        return total(baseline, x[size:], rises @ coef + trace * (visits.time - visits.start)) / n

    identified, shortcut = total.identified(size), None
    if total.model.loss is losses.likelihood and not len(total.start):
        shortcut = _poisson_derivatives(rises * unit, total.visit_weights / n, visits.count)
    problem = Problem(
        start=jnp.concatenate([jnp.ones(size), total.start]),
        objective=objective,
        lower=jnp.concatenate([jnp.zeros(size), total.lower]),
        upper=None
        if identified is None
        else jnp.where(jnp.pad(unit == 0, (0, len(total.start))), 0, jnp.inf),
        convex=total.model.loss in _CONVEX and not len(total.start),
        identified=identified,
        derivatives=shortcut,
    )
    found = solve(problem, total.model.solver)
    return SplineCurve(basis=basis, coef=unit * found.params[:size]), found._replace(
        value=n * found.value
    )


def _slots(visits: Visits) -> dict[str, Array]:
    return {"time": visits.slot, "start": visits.start_slot, "last": visits.last_slot}


def _step(total: _Total, visits_given: Visits) -> tuple[Curve, Solution]:
    visits, model, size = total.visits, total.model, len(total.visits.distinct_times)
    slots, weights = _slots(visits), total.visit_weights
    level = total.crude_rate * lax.stop_gradient(visits.distinct_times[-1])
    trace = 0 if model.is_builtin else _TRACE * level * jnp.arange(size)

    def objective(values: Array, theta: Array, nudges: dict[str, Array] | None = None) -> Array:
        def baseline(t: Array, name: str | None) -> Array:
            read = (values + trace)[slots[name] if name else slot_of(visits.distinct_times, t)]
            return read + nudges[name] if nudges and name in nudges else read

        return total(baseline, theta)

    def curvature(x: Array) -> Array:
        """Exact if the loss is a sum over visits; alternating signs keep it large otherwise."""
        values, theta = x[:size], x[size:]
        signs, zero = 1.0 - 2 * (jnp.arange(len(weights)) % 2), jnp.zeros(len(weights))
        still = {"time": zero, "start": zero}
        _, product = jax.linearize(jax.grad(lambda n: objective(values, theta, n)), still)
        ends, starts = (jnp.abs(product(still | {n: signs})[n]) * visits.mask for n in still)
        curved = jnp.where(ends > 0, weights, 0)
        logs = jnp.log(jnp.where(curved > 0, divide(ends, weights), 1))
        floor = 1e-2 * weights * jnp.exp(divide(curved @ logs, curved.sum()))
        steps = (
            sum_by(visits.slot, ends + floor, size)
            .at[visits.start_slot]
            .add(starts + floor * (not visits.whole))
        )
        if not len(theta):
            return steps
        return jnp.concatenate([steps, hessian_diagonal(lambda x: objective(values, x), theta)])

    # While exposure only falls, likelihoods gain nothing from a jump where no count ends.
    falling = visits.whole and total.changes is None
    likelihood = falling and model.loss in (losses.likelihood, losses.gamma_frailty)
    allowed = visits.per_time(weights * visits.count if likelihood else weights) > 0
    if not visits.whole:
        allowed |= sum_by(visits.start_slot, weights, size).at[0].set(0) > 0
    rising = 1e-3 * level * running_sum(divide(1.0 * allowed, allowed.sum()))
    special = None if model.params else _SPECIAL.get(model.known_loss)
    if total.changes is not None:
        between = len(total.changes.time) > 0
        special = None if between else functools.partial(_likelihood_step, by_visit=True)
    problem = Problem(
        start=jnp.concatenate([total.crude_rate * visits.distinct_times + rising, total.start]),
        objective=lambda x: objective(x[:size], x[size:]),
        lower=jnp.concatenate([jnp.zeros(size), total.lower]),
        steps=Steps(allowed, curvature),
        identified=total.identified(size),
        special=special
        and functools.partial(special, visits_given, total.weights, total.covariates, total.offset),
    )
    found = solve(problem, model.solver)
    return StepCurve(times=visits.distinct_times, values=found.params[:size]), found


def isotonic_mean(visits: Visits, weights: Array, ratio: Scalar = 1.0) -> Array:
    """Isotonic regression of the cumulative counts on time (Sun and Kalbfleisch 1995).

    `ratio` is each subject's mean relative to the curve.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> float(jax.jit(isotonic_mean)(data.visits, data.weights)[6])
    3.5
    """
    sums = visits.per_time(weights[visits.subject] * visits.total)
    return isotonic_step(sums, visits.per_time((weights * ratio)[visits.subject]))


def _pseudo_step(
    visits: Visits, weights: Array, covariates: Array, offset: Array | None
) -> Solution:
    """The baseline is explicit, so only the coefficients are searched for (Zhang 2002)."""

    def profile(coef: Array) -> tuple[Array, Array]:
        ratio = _ratios(covariates, coef, offset)
        values = isotonic_mean(visits, weights, ratio)
        expected = values[visits.slot] * ratio[visits.subject]
        counted = weights[visits.subject] * visits.mask
        return counted @ expected - losses.xlogy(counted * visits.total, expected).sum(), values

    coef = jnp.zeros(covariates.shape[1])
    if len(coef):
        found = solve(Problem(start=coef, objective=lambda b: profile(b)[0]))
        return found._replace(params=jnp.concatenate([profile(found.params)[1], found.params]))
    (value, values), counted = profile(coef), weights[visits.subject]
    excess = running_sum(visits.per_time(counted * (visits.total - values[visits.slot])))
    residual = divide(jnp.maximum(-excess.min(), jnp.abs(excess[-1])), counted @ visits.total)
    return Solution.stopped(values, value, residual, jnp.asarray(1), 1e-9, 2)


def _likelihood_step(
    visits: Visits, weights: Array, covariates: Array, offset: Array | None, by_visit: bool = False
) -> Solution:
    found = npmle(visits, weights, covariates, by_visit=by_visit, checked=False, offset=offset)
    return found._replace(params=jnp.concatenate(found.params))


_SPECIAL: dict[object, Callable[..., Solution]] = {
    StaticArgument(losses.likelihood): _likelihood_step,
    StaticArgument(losses.pseudo): _pseudo_step,
}


def solve_mean(
    model: MeanModel,
    visits: Visits,
    weights: Array,
    covariates: Array | None = None,
    changes: Changes | None = None,
    offset: Array | None = None,
) -> MeanSolution:
    r"""Minimise $\sum_i w_i \text{loss}_i$. Covariates should be centred and of unit scale.

    This is the kernel of every mean fit, for use under jit. It neither checks nor warns. Given
    `changes`, covariates have a row per visit and then per change, and the loss is the likelihood.
    An `offset` has the same rows.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> model = pcjax.mean.mean_model(data, "pseudo", "step", None, "newton")
    >>> float(jax.jit(solve_mean)(model, data.visits, data.weights).curve(6.0))
    3.5
    """
    if covariates is None:
        covariates = jnp.zeros((len(weights), 0))
    if isinstance(model.basis, PowerCurve):
        return fit_power_law(model, visits, weights, covariates, offset)
    total = _Total(model, visits, weights, covariates, changes, offset)
    curve, found = _step(total, visits) if model.basis is None else _spline(total, model.basis)
    size = len(found.params) - len(total.start)
    coef, params = total.split(found.params[size:])
    found = found.failing(~jnp.isfinite(found.value), Status.NOT_FINITE).failing(
        ~(weights[visits.subject] @ visits.mask > 0), Status.INVALID_INPUT
    )
    open_ = None if found.undetermined is None else total.split(1.0 * found.undetermined[size:])
    found = found._replace(params=None, undetermined=open_)
    return MeanSolution(curve=curve, coef=coef, params=params, solution=found)
