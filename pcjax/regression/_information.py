"""The model-based covariance: the inverse of the likelihood's observed information."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.running import running_sum
from pcjax.basis import Curve, PowerCurve, StepCurve
from pcjax.inference import inverse_information
from pcjax.mean import Mean, MeanModel, MeanSolution, loss_by_subject
from pcjax.regression._log_linear import Regression

_MOST_JUMPS = 256  # of a step baseline


def _baseline_parameters(curve: Curve) -> tuple[Array, Callable[[Array], Curve]]:
    """A smooth curve's coefficients or a step function's jumps, and the way back to the curve."""
    if not isinstance(curve, StepCurve):
        return curve.coef, lambda coef: curve._replace(coef=coef)
    jumps = jnp.diff(curve.values, prepend=0)
    jumps = jnp.where(jumps > 1e-12 * curve.values[-1], jumps, 0)
    largest, places = jax.lax.top_k(jumps, min(_MOST_JUMPS, len(jumps)))

    def rebuilt(sizes: Array) -> Curve:
        return curve._replace(values=running_sum(jumps.at[places].set(sizes)))

    return jnp.where((jumps > 0).sum() > len(places), jnp.nan, largest), rebuilt


def model_covariance(inputs: Regression, fit: MeanSolution) -> Array:
    """Of the coefficients, a smooth baseline's, and any dispersion. Those at 0 are held there.

    It is for a likelihood with covariates that do not change.
    """
    (scaling, scaled), model = inputs.scaled(), cast(MeanModel, inputs.model)
    visits = inputs.visits.masked(inputs.visits.mask & (inputs.weights[inputs.visits.subject] > 0))

    def total(curve: Curve, coef: Array, dispersion: Array) -> Array:
        ratio = jnp.exp(inputs.linear(scaled, coef * scaling.spread))
        at = curve.values if isinstance(curve, StepCurve) else curve(visits.distinct_times)
        mean = Mean(visits, lambda t, _: curve(t), ratio, at[visits.slot] - at[visits.start_slot])
        return inputs.weights @ loss_by_subject(model, mean, dict.fromkeys(fit.params, dispersion))

    baseline, rebuilt = _baseline_parameters(fit.curve)
    size, frail = len(fit.coef), "dispersion" in fit.params
    dispersion = fit.params.get("dispersion", jnp.zeros(()))
    x = jnp.hstack([fit.coef, baseline, dispersion])
    hessian = jax.hessian(lambda x: total(rebuilt(x[size:-1]), x[:size], x[-1]))(x)
    unbounded = jnp.arange(len(x)) < (len(x) - 1 if isinstance(fit.curve, PowerCurve) else size)
    cov = inverse_information(hessian, unbounded | (x != 0))
    kept = [*range(size if isinstance(fit.curve, StepCurve) else len(x) - 1), *[-1] * frail]
    return cov[jnp.ix_(jnp.array(kept), jnp.array(kept))]
