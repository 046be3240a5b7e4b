"""The cumulative-residual test of a transformation or additive model.

A simulated process is the derivative of the observed one in a random direction of the weights,
which is (2.8) of Li (2013).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.limits import check_count, warn_if_long
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, Axes, Flag, Seed
from pcjax._numerics.arrays import slot_of
from pcjax._numerics.batching import batch_width, in_blocks, map_batched
from pcjax._numerics.distributions import resampled_pvalue
from pcjax._numerics.draws import multipliers
from pcjax._numerics.running import running_sum
from pcjax.inference import HypothesisTest
from pcjax.regression._stages import Inputs, Parameters, Stages
from pcjax.results.base import draw, nan_if_failed

_SHOWN = 20
_POINTS_PER_BLOCK = 16


class Linearised(NamedTuple):
    inputs: Inputs
    solved: Parameters
    effects: Parameters


_STEPS_PER_VISIT = 20  # for each point and draw


class ResidualTest(HypothesisTest):
    """A supremum test, with the `observed` process over `times` and some `simulated` ones.

    The processes are those at `point`, the covariate values at which the supremum is reached.

    >>> import pcjax
    >>> model = pcjax.fit_transformation(pcjax.simulate.TerminalDesign(size=100, coef=0.5)(0), "z")
    >>> len(model.goodness_of_fit(draws=50, points=8).simulated)
    20
    """

    point: Array
    times: Array
    observed: Array
    simulated: Array

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed process among the simulated ones."""
        return draw("residual_process", self, ax)


@kernel()
def _model_rows(inputs: Inputs) -> tuple[Array, Array, Array]:
    """By segment: its covariates, whether it is ever at risk, and the weight of its visit."""
    rows, at_risk, visited = [], [], []
    for visits, paths, _, _, raw in Stages(inputs).streams:
        weight = inputs.weights[paths.subject]
        times = slot_of(visits.distinct_times, paths.exit) > slot_of(
            visits.distinct_times, paths.entry
        )
        rows.append(raw)
        at_risk.append(times & (weight > 0))
        visited.append(weight * jnp.zeros(len(raw)).at[paths.of_visit].add(visits.mask))
    return jnp.concatenate(rows), jnp.concatenate(at_risk), jnp.concatenate(visited)


def _points(inputs: Inputs, most_points: int | None) -> Array:
    rows, at_risk, visited = to_host(_model_rows(inputs))
    most_points = most_points or min(max((1 << 20) // len(rows), 16), 1024)
    if is_concrete(rows, at_risk):
        axes = [np.unique(column[at_risk]) for column in rows.T]
        if math.prod(map(len, axes)) <= most_points:
            return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    order = jnp.lexsort(rows.T)
    reached = jnp.cumsum(visited[order])
    return jnp.asarray(rows)[
        order[
            jnp.searchsorted(reached, reached[-1] * (jnp.arange(most_points) + 0.5) / most_points)
        ]
    ]


class _Worst(NamedTuple):
    """The covariate values with the largest process so far."""

    statistic: Array
    point: Array
    observed: Array
    simulated: Array


class _Search(NamedTuple):
    suprema: Array
    worst: _Worst


@kernel("draws")
def _test(fit: Linearised, points: Array, draws: int, seed: Seed) -> dict:
    stages, weights = Stages(fit.inputs), fit.inputs.weights
    times = jnp.sort(jnp.concatenate([visits.distinct_times for visits in fit.inputs.types]))

    def process(block: Array, w: Array, solved: Parameters) -> Array:
        total = jnp.zeros(())
        for stream, model in zip(stages.streams, stages.visit_models(w, solved.death)):
            below = 1.0 * jnp.all(stream.raw[:, None] <= block, -1)
            sums = running_sum(
                stages.residuals(stream, model, w, solved.visit, solved.mean, below)[1]
            )
            total += (
                sums
                if len(stages.streams) == 1
                else sums[slot_of(stream.visits.distinct_times, times)]
            )
        return total / jnp.sqrt(weights.sum())

    def one_block(state: _Search, block: Array) -> tuple[_Search, None]:
        observed, derivative = jax.linearize(functools.partial(process, block), weights, fit.solved)
        sizes = jnp.abs(observed).max(0)
        worst = sizes.argmax()

        def respond(direction: Array) -> Array:
            return derivative(direction, Parameters(*(direction @ e for e in fit.effects)))

        width = batch_width(len(stages.streams[0].z), 16)
        if len(weights) < draws and draws * observed.size < 1 << 24:
            # With few subjects, one derivative each is cheaper than one for each draw.
            by_subject = map_batched(respond, jnp.eye(len(weights)), width)
            respond = functools.partial(jnp.tensordot, b=by_subject, axes=1)
            width = 100

        def simulate(key: Array) -> tuple[Array, Array]:
            path = respond(multipliers(key, weights, fit.inputs.cluster))
            return jnp.abs(path).max(), path[:, worst]

        suprema, shown = over_draws(simulate, draws, seed, width)
        best = _Worst(sizes[worst], block[worst], observed[:, worst], shown[:_SHOWN])
        beaten = best.statistic <= state.worst.statistic
        best = jax.tree.map(lambda new, old: jnp.where(beaten, old, new), best, state.worst)
        return _Search(jnp.maximum(state.suprema, suprema), best), None

    flat = jnp.zeros((min(draws, _SHOWN), len(times)))
    start = _Search(jnp.zeros(draws), _Worst(jnp.asarray(-1.0), points[0], flat[0], flat))
    blocks = in_blocks(points, min(_POINTS_PER_BLOCK, len(points)), -jnp.inf)
    (suprema, (statistic, point, observed, simulated)), _ = lax.scan(one_block, start, blocks)
    return {
        "statistic": statistic,
        "pvalue": resampled_pvalue(statistic, suprema),
        "point": point,
        "times": times,
        "observed": observed,
        "simulated": simulated,
    }


def residual_test(
    fit: Linearised, converged: Flag, draws: int, seed: Seed, points: int | None
) -> ResidualTest:
    if points is not None:
        check_count("points", points, "draws")
    chosen, visits = _points(fit.inputs, points), sum(len(v.time) for v in fit.inputs.types)
    if is_concrete(chosen):
        warn_if_long(
            _STEPS_PER_VISIT * visits * len(chosen) * draws,
            f"The test simulates {draws:,} processes at each of {len(chosen):,} points",
            "Lower draws= or points=.",
        )
    outcome = to_host(_test(fit, chosen, draws, seed))
    return nan_if_failed(
        ResidualTest(method="cumulative_residuals", df=None, converged=converged, **outcome)
    )
