"""The model-based covariance: the inverse of the likelihood's observed information."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.linalg import inverse
from pcjax._numerics.running import running_sum
from pcjax.basis import Curve, PowerCurve, StepCurve
from pcjax.mean import MeanSolution


def _baseline_parameters(curve: Curve, most_jumps: int) -> tuple[Array, Callable[[Array], Curve]]:
    """A smooth curve's coefficients or a step function's jumps, and the way back to the curve."""
    if not isinstance(curve, StepCurve):
        return curve.coef, lambda coef: curve._replace(coef=coef)
    jumps = jnp.diff(curve.values, prepend=0)
    jumps = jnp.where(jumps > 1e-12 * curve.values[-1], jumps, 0)
    largest, places = jax.lax.top_k(jumps, min(most_jumps, len(jumps)))

    def rebuilt(sizes: Array) -> Curve:
        return curve._replace(values=running_sum(jumps.at[places].set(sizes)))

    return jnp.where((jumps > 0).sum() > len(places), jnp.nan, largest), rebuilt


def model_covariance(
    fit: MeanSolution, total: Callable[[Curve, Array, Array], Array], most_jumps: int
) -> Array:
    """Of the coefficients, a smooth baseline's, and any dispersion. Those at 0 are held there.

    `total(curve, coef, dispersion)` is minus the log-likelihood.
    """
    baseline, rebuilt = _baseline_parameters(fit.curve, most_jumps)
    size, frail = len(fit.coef), "dispersion" in fit.params
    dispersion = fit.params.get("dispersion", jnp.zeros(()))
    x = jnp.hstack([fit.coef, baseline, dispersion])
    hessian = jax.hessian(lambda x: total(rebuilt(x[size:-1]), x[:size], x[-1]))(x)
    unbounded = jnp.arange(len(x)) < (len(x) - 1 if isinstance(fit.curve, PowerCurve) else size)
    free = unbounded | (x != 0)
    both = free & free[:, None]
    cov = jnp.where(both, inverse(jnp.where(both, hessian, jnp.eye(len(x)))), 0)
    kept = [*range(size if isinstance(fit.curve, StepCurve) else len(x) - 1), *[-1] * frail]
    return cov[jnp.ix_(jnp.array(kept), jnp.array(kept))]
