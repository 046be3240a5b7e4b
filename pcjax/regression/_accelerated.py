"""The accelerated mean model, E N(t) = L(t exp(a'z)) (Chiou, Xu, Yan and Huang 2018)."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import check_choice, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import prepare
from pcjax.basis import ISpline, SplineCurve, starting_curve
from pcjax.data import PanelData, Visits, padded_panel
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.inference import Coefficients, Estimate, check_bounded, estimate, unbounded
from pcjax.losses import likelihood, xlogy
from pcjax.regression._proportional import PROPORTIONAL_MEANS
from pcjax.solvers import Problem, solve

_ACCELERATED = PROPORTIONAL_MEANS.variant("fit_accelerated_means")


class AcceleratedMeans(Coefficients):
    r"""$E N(t) = \text{baseline}(t e^{\text{coef}'z})$, so exp(coef) is the ratio of the speeds of
    time.

    >>> import pcjax
    >>> fit_accelerated_means(pcjax.datasets.bladder(), "number").baseline([6, 12]).shape
    (2,)
    """

    estimator: str = static()
    _curve: SplineCurve  # at the mean covariates
    _centre: Array
    _design: ModelColumns

    def _at(self, rows: Array, t: ArrayLike) -> Array:
        xp = namespace(self, rows, t)
        moved = xp.multiply.outer(xp.exp((rows - self._centre) @ self.coef), xp.asarray(t, float))
        beyond = moved > self._curve.upper * (1 + 1e-9)
        if is_concrete(beyond) and beyond.any():
            warn("On the rescaled clock some of these times come after every visit. They get NaN.")
        return xp.where(beyond, np.nan, self._curve(moved))[()]

    def baseline(self, t: ArrayLike) -> Array:
        """The mean function at z = 0."""
        return self._at(np.zeros(len(self.names)), t)

    def predict(self, covariates: NewCovariates, t: ArrayLike) -> Array:
        """The mean at times t for each row of a data frame or dict: rows first, then times."""
        return self._at(self._design.matrix(covariates), t)

    def _heading(self) -> str:
        return f"Accelerated means ({self.estimator})"


def _moved(coef: Array, data: PanelData, basis: ISpline) -> tuple[Visits, ISpline]:
    """The visits on each subject's own clock, and the basis stretched to reach the last."""
    visits, speed = data.visits, jnp.exp(data["z"] @ coef)
    own = {name: getattr(visits, name) * speed[visits.subject] for name in ("time", "start")}
    visits = visits._replace(**own, last=visits.last * speed)
    return visits, basis._replace(
        upper=jnp.maximum((visits.last * (data.weights > 0)).max(), cast(Array, basis.upper))
    )


def _conditional_curve(
    coef: Array, data: PanelData, start: SplineCurve
) -> tuple[SplineCurve, Array]:
    """The curve at these coefficients, and each subject's total relative to it.

    Given a subject's total its counts are multinomial, whatever its frailty, which gives the shape.
    """
    (visits, basis), weights = _moved(coef, data, start.basis), data.weights
    unit = lax.stop_gradient(basis.linear_coef() / start.upper)
    rises = unit * (basis(visits.time) - basis(visits.start))
    reached = visits.per_subject(rises)
    totals = visits.per_subject(visits.count)

    def loss(x: Array) -> Array:
        each = xlogy(totals, reached @ x) - visits.per_subject(xlogy(visits.count, rises @ x))
        # The loss is free of the curve's level, so a second term fixes that.
        return (
            weights @ each / (weights @ totals) + (weights @ reached @ x / weights.sum() - 1) ** 2
        )

    problem = Problem(start=jnp.ones(basis.size), objective=loss, lower=jnp.zeros(basis.size))
    x = solve(problem).checked().params
    ratios = jnp.where(totals > 0, totals / jnp.where(totals > 0, reached @ x, 1), 0)
    level = weights @ ratios / weights.sum()
    return SplineCurve(basis=basis, coef=level * unit * x), ratios / level


_final_curve, _unbounded = kernel()(_conditional_curve), kernel()(unbounded)


@kernel()
def _stretched(p: PyTree, data: PanelData, basis: ISpline) -> tuple[SplineCurve, Visits]:
    visits, basis = _moved(p["coef"], data, basis)
    return p["curve"]._replace(basis=basis), visits


def _conditional(
    data: PanelData, start: SplineCurve, cluster: str | None
) -> tuple[Estimate, Array, SplineCurve]:
    """At the true coefficients, the subjects' relative totals are unrelated to their covariates."""

    def equations(coef: Array, data: PanelData) -> Array:
        return data["z"] * (_conditional_curve(coef, data, start)[1] - 1)[:, None]

    fit = estimate(data, np.zeros(data["z"].shape[1]), equations=equations, cluster=cluster)
    curve, ratios = to_host(_final_curve(fit.params, data.active(), start))
    if is_concrete(ratios) and (share := ratios.max() / data.weights.sum()) > 0.2:
        warn(
            f"The {data.describe(ratios.argmax())} carries {share:.0%} of the estimate, as "
            "its events come where the curve is still near 0. Compare with estimator='likelihood'."
        )
    return fit, fit.params, curve


def _likelihood(
    data: PanelData, start: SplineCurve, cluster: str | None
) -> tuple[Estimate, Array, SplineCurve]:
    def loss(p: PyTree, data: PanelData) -> Array:
        return likelihood(*_stretched(p, data, start.basis))

    starts = {"coef": np.zeros(data["z"].shape[1]), "curve": start}
    fit = estimate(data, starts, loss=loss, cluster=cluster)
    return fit, fit.params["coef"], to_host(_stretched(fit.params, data.active(), start.basis)[0])


_ESTIMATORS = {"conditional": _conditional, "likelihood": _likelihood}


def fit_accelerated_means(
    data: PanelData,
    formula: str | Sequence[str],
    basis: ISpline | None = None,
    *,
    estimator: str = "conditional",
    cluster: str | None = None,
) -> AcceleratedMeans:
    """Fit $E N(t) = L(t e^{a'z})$, with L a spline that reaches the rescaled times.

    Args:
        data: Panel data.
        formula: As in `fit_proportional_means`.
        basis: The spline. Its knots are on the clock of a subject with the mean covariates.
        estimator: "conditional", the equations of Chiou, Xu, Yan and Huang (2018), which let visits
            and dropout depend on a frailty; or "likelihood", which does not, and varies less.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        `AcceleratedMeans`, in which exp(coef) is a ratio of speeds.

    >>> import pcjax
    >>> fit_accelerated_means(pcjax.datasets.bladder(), "number").names
    ('number',)
    """
    check_choice("estimator", estimator, _ESTIMATORS)
    ready = prepare(_ACCELERATED, data, formula=formula, cluster=cluster, few_clusters_hold=True)
    data = ready.data.with_visits(ready.data.visits)._replace(weights=ready.weights)
    valid = ready.valid
    with_events = data.weights * (data.events_by_subject() > 0)
    if estimator == "conditional":
        valid = require(
            with_events[data.visits.subject]
            @ (data.visits.mask & (data.visits.time < data.visits.last[data.visits.subject]))
            > 0,
            "No subject with events has two visits, so the counts say nothing about the curve's "
            "shape given their totals. Use estimator='likelihood'.",
        )
    # As JAX's arrays, since a plain number, such as the last time, is built into a program.
    start = cast(SplineCurve, jax.device_put(starting_curve(data, basis or "spline")))
    scaling, scaled = ready.scaled()
    clusters = {"clusters": ready.clusters.codes} if ready.clusters else {}
    data = padded_panel(data, clusters | {"z": scaled})
    fit, coef, curve = _ESTIMATORS[estimator](data, start, cluster and "clusters")
    infinite = to_host(_unbounded(data["z"], data.pad(with_events), coef))
    check_bounded(infinite, ready.names)
    cov = fit.cov[: len(coef), : len(coef)] / scaling.spread / scaling.spread[:, None]
    result = AcceleratedMeans(
        names=ready.names,
        coef=coef / scaling.spread,
        stderr=standard_errors(cov),
        cov=cov,
        converged=fit.converged,
        error_df=fit.error_df,
        estimator=estimator,
        _curve=curve,
        _centre=scaling.centre,
        _design=cast(ModelColumns, ready.columns),
    )
    return ready.finish(result, valid, ~infinite.any())
