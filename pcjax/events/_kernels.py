"""The compiled parts of the mean: its curves, its measures and their influences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array, ArrayLike, Seed
from pcjax._numerics.arrays import divide, lagged, slot_of
from pcjax._numerics.batching import batch_width
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.draws import multipliers
from pcjax._numerics.running import running_sum
from pcjax.basis import StepCurve
from pcjax.data import Visits
from pcjax.events._processes import Processes
from pcjax.inference import covariance, linearize
from pcjax.survival import SurvivalCurve, product_limit

joint_covariance = kernel()(covariance)


class Inputs(Tree):
    """The `rows` are all the time watched. For the cumulative rate, `at_risk` marks some."""

    rows: Visits
    at_risk: Array | None
    died: Array | None
    weights: Array
    cluster: Clusters | None


def _integral(curve: StepCurve, tau: ArrayLike) -> Array:
    """The area under a step function from 0 to tau."""
    xp = namespace(curve, tau)
    times, values, end = xp.asarray(curve.times), xp.asarray(curve.values), xp.asarray(tau, float)
    slot = slot_of(times, end)
    whole = xp.cumsum(lagged(values) * (times - lagged(times)))
    return whole[slot] + values[slot] * (end - times[slot])


def measure(name: str, mean: StepCurve, alive: StepCurve, tau: ArrayLike) -> Array:
    if name in ("mean", "survival"):
        return (mean if name == "mean" else alive)(tau)
    if name == "while_alive":
        return mean(tau) / _integral(alive, tau)
    return _integral(mean if name == "area" else alive, tau)


def _processes(inputs: Inputs, weights: Array) -> tuple[Processes, Processes]:
    """Those behind the mean, and those behind survival, which goes by the time watched."""
    watched = Processes(inputs.rows, inputs.died, weights)
    if inputs.at_risk is None:
        return watched, watched
    return Processes(inputs.rows.masked(inputs.at_risk), None, weights), watched


def _curves(inputs: Inputs, weights: Array) -> tuple[StepCurve, StepCurve]:
    (of_mean, p), times = _processes(inputs, weights), inputs.rows.distinct_times
    alive = jnp.ones(p.size) if p.deaths is None else product_limit(p.deaths, p.exposed)
    mean = running_sum(of_mean.mean_jumps())
    return StepCurve(times=times, values=mean), StepCurve(times=times, values=alive)


@kernel("names")
def measures_with_cov(inputs: Inputs, tau: Array, names: tuple[str, ...]) -> tuple[Array, Array]:
    def values(weights: Array) -> Array:
        curves = _curves(inputs, weights)
        return jnp.stack([measure(name, *curves, tau) for name in names])

    value, effects = linearize(values, inputs.weights)
    return value, covariance(effects, inputs.weights, inputs.cluster)


@kernel("name")
def influences(inputs: Inputs, tau: Array, name: str) -> Array:
    effects = linearize(lambda w: measure(name, *_curves(inputs, w), tau), inputs.weights)[1]
    return jnp.where(inputs.weights[:, None] > 0, effects.reshape(len(effects), -1), 0)


@kernel("draws")
def largest_errors(inputs: Inputs, t: Array, stderr: Array, draws: int, seed: Seed) -> Array:
    """Draws of the largest standardised error over t (Lin, Wei and Ying 1993)."""
    _, respond = jax.linearize(lambda w: _curves(inputs, w)[0](t), inputs.weights)

    def one(key: Array) -> Array:
        return jnp.abs(
            divide(respond(multipliers(key, inputs.weights, inputs.cluster)), stderr)
        ).max()

    return over_draws(one, draws, seed, batch_width(len(inputs.rows.time)))


def _between_clusters(curves: Callable[[Array], Array], weights: Array, cluster: Clusters) -> Array:
    """The variance at every time, from one pass over the rows for each cluster."""
    weights = lax.stop_gradient(weights)
    values, respond = jax.linearize(curves, weights)

    def add(code: Array, total: Array) -> Array:
        return total + respond(weights * (cluster.codes == code)) ** 2

    sums = lax.fori_loop(0, cluster.codes.max() + 1, add, jnp.zeros_like(values))
    return sums * cluster.inflation(weights)


def _survival(inputs: Inputs, p: Processes) -> SurvivalCurve | None:
    """Greenwood's formula holds only for independent subjects whose weights are frequencies."""
    if p.deaths is None:
        return None
    curve = SurvivalCurve.from_counts(inputs.rows.distinct_times, p.deaths, p.exposed)
    if inputs.cluster is None:
        return curve
    rows = p.rows._replace(count=p.dies)  # the deaths as events

    def survival_and_hazard(weights: Array) -> Array:
        own = Processes(rows, None, weights)
        return jnp.stack([product_limit(own.events, own.exposed), running_sum(own.mean_jumps())])

    if inputs.cluster.for_sampling_weights:
        deaths = Processes(rows, None, p.weights)
        of_log, of_hazard = (deaths.mean_variance(True, product) for product in (True, False))
    else:
        of_survival, of_hazard = _between_clusters(survival_and_hazard, p.weights, inputs.cluster)
        of_log = divide(of_survival, curve.survival**2)
    return curve._replace(greenwood=of_log, hazard_variance=of_hazard, robust=True)


@kernel()
def fit_curves(inputs: Inputs) -> tuple[StepCurve, Array, SurvivalCurve | None]:
    (of_mean, p), cluster = _processes(inputs, inputs.weights), inputs.cluster
    if cluster is None or cluster.for_sampling_weights:
        variance = of_mean.mean_variance(sampled=cluster is not None)
    else:
        variance = _between_clusters(
            lambda w: _curves(inputs, w)[0].values, inputs.weights, cluster
        )
    mean = StepCurve(times=inputs.rows.distinct_times, values=running_sum(of_mean.mean_jumps()))
    return mean, variance, _survival(inputs, p)
