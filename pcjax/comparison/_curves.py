"""What the tests that compare fitted curves share."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax.basis import ISpline, StepCurve
from pcjax.comparison._checks import warn_if_times_differ
from pcjax.comparison._sample import Contrasts, Plan, Request, Sample
from pcjax.comparison._weights import choose_weights
from pcjax.data import PanelData
from pcjax.mean import Loss, MeanModel, mean_model, solve_mean, with_knots

CurveSample: TypeAlias = Sample[MeanModel]


def curves(sample: CurveSample, weights: Array, pooled: bool, groups: bool) -> tuple[Array, Array]:
    """Fits on the distinct times, the pooled one first, and whether all converged."""

    def fit(w: Array) -> tuple[Array, Array]:
        found = solve_mean(sample.settings, sample.visits, w)
        curve = found.curve
        values = (
            curve.values if isinstance(curve, StepCurve) else curve(sample.visits.distinct_times)
        )
        return values, found.solution.converged

    rows = weights[None][: int(pooled)], (sample.member * weights)[: sample.k * groups]
    values, converged = jax.vmap(fit)(jnp.concatenate(rows))
    return values, jnp.all(converged)


def curve_plan(
    request: Request[PanelData],
    own_loss: str,
    basis: str | ISpline | None,
    loss: str | Loss | None,
    variance: str | None,
    stepped: Callable[[CurveSample], Contrasts],
    smooth: Callable[[CurveSample], Contrasts],
) -> Plan[MeanModel]:
    """A method has its own loss and variance for step curves, and the sandwich for smooth ones."""
    data, groups = request.data, request.groups
    if (loss or own_loss) == "pseudo":
        data.visits.require_whole("This test")
    model = mean_model(data, loss or own_loss, basis or "step", None, "newton")
    is_step = model.basis is None
    if is_step and loss is not None:
        raise ValueError("With the step basis the method fixes the loss. Add basis='spline'.")
    if not is_step and variance is not None:
        raise ValueError("Spline fits always take the sandwich variance. Leave variance= out.")
    time_weights = choose_weights(request.weights, groups, (data.visits,))
    return Plan(
        stepped if is_step else smooth,
        request.sample([model.view(data.visits)], time_weights, with_knots(model, data)),
        review=lambda _: warn_if_times_differ(data, groups, is_step),
    )
