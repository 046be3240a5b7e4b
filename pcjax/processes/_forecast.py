"""The law of future events, given each subject's history and the error of the fit.

At given parameters the total is Poisson about a weighted sum of gamma frailties. That sum is taken
as the gamma variable with its mean and variance, so no array is of subjects by draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.types import Array, Seed
from pcjax._numerics.arrays import as_key, divide
from pcjax._numerics.batching import batch_width
from pcjax._numerics.linalg import unit_diagonal
from pcjax._numerics.samplers import gamma, poisson
from pcjax.basis import ISpline
from pcjax.inference import covariance
from pcjax.processes._history import History, Spells
from pcjax.processes._model import Fitted, Model, fit

_TOTALS_PER_DRAW = 4
_MOST_EXPECTED = 1e12
_NEWTON_STEPS, _LONGEST_STEP, _ARRIVED = 12, 2.0, 1e-3  # in the logarithm of time


class Prediction(NamedTuple):
    by_subject: Array
    variance: Array  # of each subject's expected count
    total: Array
    totals: Array  # draws of it, in order
    beyond: Array  # the share of it, or if larger of the time, at ages past the oldest
    cost: Array | None
    costs: Array | None
    cost_trend: Array | None  # a normal deviate


def _drawn(model: Model, params: Array, cov: Array, key: Array) -> Array:
    scaled, scale = unit_diagonal(cov)
    root = jnp.linalg.cholesky(scaled + 1e-10 * np.eye(len(cov))) / scale[:, None]
    error = root @ jax.random.normal(key, params.shape) * (jnp.diagonal(cov) > 0)
    return jnp.maximum(params + error, model.bounds()[0])


def _moments(model: Model, params: Array, spells: Spells) -> tuple[Array, Array]:
    """The mean and variance of the fleet's expected total, over its frailties."""
    mean, variance = model.to_come(params, spells)
    return model.history.weights @ mean, model.history.weights @ variance


def _gamma_about(key: Array, mean: Array, variance: Array) -> Array:
    varies = variance > 1e-12 * mean**2
    shape = jnp.where(varies, divide(mean**2, variance), 1)
    return mean * jnp.where(varies, gamma(key, shape) / shape, 1)


def _costs(history: History, totals: Array, key: Array) -> tuple[Array, Array, Array]:
    """The mean cost of an event, draws of the total cost, and a test of its trend with age."""
    rows, keys, cost = history.rows, jax.random.split(key), jnp.asarray(history.cost)
    weights, events = rows.own(history.weights), history.weights @ history.events
    each = weights @ cost / events
    residual = cost - each * rows.count
    spread = divide(weights @ divide(residual**2, rows.count), weights @ (rows.count > 0) - 1)
    by_subject = rows.summed(residual, history.size)[:, None] / events
    error = jnp.maximum(
        covariance(by_subject, history.weights, history.cluster)[0, 0], spread / events
    )
    means = _gamma_about(keys[0], jnp.full(len(totals), each), jnp.full(len(totals), error))
    with_age = residual * (rows.stop - weights @ (rows.count * rows.stop) / events)
    trend = divide(weights @ with_age, jnp.sqrt(weights @ with_age**2))
    return each, jnp.sort(_gamma_about(keys[1], totals * means, totals * spread)), trend


@kernel("draws")
def predict(
    model: Model, params: Array, cov: Array, spells: Spells, draws: int, seed: Seed
) -> Prediction:
    history, keys = model.history, jax.random.split(as_key(seed), 4)

    def by_subject(p: Array) -> Array:
        return model.to_come(p, spells)[0]

    def time(these: Spells) -> Array:
        return these.own(history.weights) @ (these.stop - these.start)

    expected, slopes = by_subject(params), jax.jacfwd(by_subject)(params)
    own = model.to_come(params, spells)[1]
    moments = over_draws(
        lambda key: _moments(model, _drawn(model, params, cov, key), spells),
        draws,
        keys[0],
        batch_width(len(spells.stop) + len(history.watched().stop)),
    )
    means = _gamma_about(keys[1], *(jnp.tile(x, _TOTALS_PER_DRAW) for x in moments))
    totals = poisson(keys[2], jnp.minimum(jnp.nan_to_num(means, nan=jnp.inf), _MOST_EXPECTED))
    total, past = history.weights @ expected, spells.split(model.baseline.oldest, True)[1]
    each, costs, trend = (None,) * 3 if history.cost is None else _costs(history, totals, keys[3])
    return Prediction(
        by_subject=expected,
        variance=own + ((slopes @ cov) * slopes).sum(1),
        total=total,
        totals=jnp.sort(totals),
        beyond=jnp.maximum(
            divide(_moments(model, params, past)[0], total), divide(time(past), time(spells))
        ),
        cost=None if each is None else each * total,
        costs=costs,
        cost_trend=trend,
    )


@kernel("draws")
def waiting_times(
    model: Model,
    params: Array,
    cov: Array,
    in_service: Array,
    events: Array,
    draws: int,
    seed: Seed,
) -> tuple[Array, Array]:
    """When so many more `events` are expected, and draws of when they come, in order."""
    history, keys = model.history, jax.random.split(as_key(seed))

    def solved(p: Array, target: Array, deviate: Array | None, start: Array) -> Array:
        def distance(log_time: Array) -> Array:
            mean, variance = _moments(model, p, history.ahead(jnp.exp(log_time) * in_service))
            ninth = variance / mean**2 / 9
            # The frailties' sum stays at one quantile of its gamma law (Wilson and Hilferty 1931).
            root = 1 if deviate is None else 1 - ninth + deviate * jnp.sqrt(ninth + 1e-300)
            return jnp.log(mean * jnp.maximum(root, 1e-3) ** 3 / target)

        def step(_: int, log_time: Array) -> Array:
            value, slope = jax.jvp(distance, (log_time,), (jnp.ones(()),))
            return log_time - jnp.clip(
                value / jnp.maximum(slope, 1e-9), -_LONGEST_STEP, _LONGEST_STEP
            )

        log_time = lax.fori_loop(0, _NEWTON_STEPS, step, start)
        return jnp.where(distance(log_time) > -_ARRIVED, log_time, jnp.inf)

    oldest = model.baseline.oldest
    guess = jnp.log(
        oldest * events / _moments(model, params, history.ahead(oldest * in_service))[0]
    )
    typical = solved(params, events, None, guess)

    def one(key: Array) -> Array:
        own = jax.random.split(key, 3)
        arrival = gamma(own[0], events[None])[0]  # of that event, in a process of rate 1
        p, start = _drawn(model, params, cov, own[1]), jnp.where(typical < jnp.inf, typical, guess)
        return solved(p, arrival, jax.random.normal(own[2]), start)

    times = over_draws(one, draws, keys[0], batch_width(len(history.watched().stop)))
    return jnp.exp(typical), jnp.sort(jnp.exp(times))


@kernel("draws")
def backtest(
    model: Model, cutoff: Array, draws: int, seed: Seed
) -> tuple[Fitted, Prediction, Array, Array]:
    """The fit up to each subject's `cutoff`, its forecast, and the events before and after."""
    history, later = model.history.split(cutoff)
    oldest, spline = (history.age * (history.weights > 0)).max(), model.baseline.spline
    if spline is not None:
        knots = jnp.asarray(spline.knots) * oldest / jnp.asarray(spline.upper)
        spline = ISpline(knots=knots, upper=oldest, degree=spline.degree)
    model = model._replace(
        history=history, baseline=model.baseline._replace(oldest=oldest, spline=spline)
    )
    fitted = fit(model)
    prediction = predict(model, fitted.params, fitted.cov, later, draws, seed)
    return fitted, prediction, history.events, later.summed(later.count, history.size)
