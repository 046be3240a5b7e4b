"""Multiple imputation of the events after withdrawal (Keene, Roger, Hartley and Kenward 2014)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import Tree
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, safe_sqrt
from pcjax._numerics.batching import batch_width, map_batched
from pcjax._numerics.linalg import unit_diagonal
from pcjax._numerics.samplers import gamma, poisson
from pcjax.trials._negative_binomial import Model, against_first, log_ratios
from pcjax.trials._totals import Totals

_FARTHEST_DISPERSION = 5.0  # standard errors. Near 0, a normal law for its logarithm has no bound.
_NO_RATE = 1e-6  # as a share of the mean rate
_MOST_DF = 1e5


class Dropouts(Tree):
    """By subject: the planned time `left`, and whose rate holds before and after leaving."""

    totals: Totals
    left: Array
    past_arm: Array
    future_arm: Array
    off_risk: Array | None  # the mean time off risk that an event brings
    key: Array


class Pooled(NamedTuple):
    """The log ratios, by Rubin's (1987) rules."""

    value: Array
    cov: Array
    df: Array
    missing_information: Array
    converged: Array


def _rubin(values: Array, covs: Array, converged: Array) -> Pooled:
    count, value = len(values), values.mean(0)
    between = (1 + 1 / count) * (values - value).T @ (values - value) / (count - 1)
    total = covs.mean(0) + between
    share = jnp.diagonal(between) / jnp.diagonal(total)
    return Pooled(value, total, jnp.minimum((count - 1) / share**2, _MOST_DF), share, converged)


@kernel("imputations", refits="imputations")
def impute(dropouts: Dropouts, multipliers: Array, imputations: int) -> Pooled:
    """For each row of `multipliers`, by which each arm's rate after leaving is raised.

    All rows use the same random numbers.
    """
    dropouts = lax.stop_gradient(dropouts)
    totals, observed = dropouts.totals, Model(dropouts.totals)
    fit, size = observed.fit(), totals.n_cells
    correlations, scale = unit_diagonal(observed.joint_covariance(fit))
    variances, axes = jnp.linalg.eigh(correlations)
    root = (axes * safe_sqrt(variances)) @ axes.T / scale[:, None]
    k, spread = fit.dispersion, jnp.sqrt(root[-1] @ root[-1])

    # A level with no events has a rate of 0, whose logarithm has no normal law to draw from.
    relative = jnp.exp(totals.covariates @ fit.coef[size:])
    least = _NO_RATE * (totals.weights @ relative) / totals.weights.sum()
    possible = (relative > least) & (totals.weights > 0)

    def completed(key: Array, multiplier: Array) -> tuple[Array, Array, Array]:
        for_parameters, for_frailties, for_counts = jax.random.split(key, 3)
        noise = root @ jax.random.normal(for_parameters, (len(root),))
        coef = fit.coef + noise[:-1]
        dispersion = jnp.minimum(
            k * jnp.exp(divide(noise[-1], k)), k + _FARTHEST_DISPERSION * spread
        )

        def rate(arm: Array) -> Array:
            return jnp.where(possible, jnp.exp(coef[arm] + totals.covariates @ coef[size:]), 0)

        past = totals.exposure * rate(dropouts.past_arm)
        # The frailty, given the subject's events so far.
        prior = 1 / jnp.maximum(dispersion, 1e-10)
        frailty = gamma(for_frailties, prior + totals.events) / (prior + past)
        future = frailty * rate(dropouts.future_arm) * multiplier[totals.cell]
        at_risk = dropouts.left
        if dropouts.off_risk is not None:  # each unit of time at risk brings rate * that off risk
            at_risk = at_risk / (1 + future * dropouts.off_risk)
        events = totals.events + poisson(for_counts, future * at_risk)
        model = Model(totals._replace(events=events, exposure=totals.exposure + at_risk))
        refit = model.fit()
        ratios = log_ratios(refit, model.covariance(refit, "model"), against_first(size))
        return *ratios, refit.converged

    def pooled(multiplier: Array) -> Pooled:
        values, covs, converged = map_batched(
            lambda index: completed(jax.random.fold_in(dropouts.key, index), multiplier),
            jnp.arange(imputations),
            batch_width(len(totals.weights)),
        )
        return _rubin(values, covs, converged.all() & fit.converged)

    return lax.map(pooled, multipliers)
