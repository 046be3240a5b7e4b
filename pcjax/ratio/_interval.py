"""The interval that inverts the test: going outward from the estimate, where it first rejects."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax.ratio._kernels import Inputs, Pair
from pcjax.ratio._score_test import score_test
from pcjax.ratio._working_model import WorkingModel

_FARTHEST = 10.0  # log ratios beyond both the estimate and 1, past which an interval is open
_MOST_STEPS = 40
# In log ratios. Far out, the working model takes the misfit for a frailty and may accept again, so
# a longer step could leap over the limit.
_LONGEST_STEP = 1.0
_GROWTH = 1.05, 2.5  # the least and the most that a step outward multiplies the distance by
_TOWARD_BISECTION = 0.02  # each step keeps this much further from the bracket's ends
# In standard errors. Shuffles give the p-value in steps, so they place a limit no finer.
_TOLERANCE_OF_SHUFFLES, _TOLERANCE = 1e-2, 1e-7


class _Search(NamedTuple):
    """Distances from the estimate. An excess is the test's probit less the critical one."""

    accepted: Array
    accepted_excess: Array
    rejected: Array  # infinite until the test has rejected somewhere
    rejected_excess: Array
    candidate: Array  # the next to try; infinite for an open end, and NaN if the fits fail
    steps: Array
    found: Array

    def narrowed(self, distance: Array, excess: Array) -> "_Search":
        inside = self._replace(accepted=distance, accepted_excess=excess)
        outside = self._replace(rejected=distance, rejected_excess=excess)
        return jax.tree.map(functools.partial(jnp.where, excess <= 0), inside, outside)

    def next_candidate(self, critical: Array) -> Array:
        """Extrapolated until the limit is bracketed, and then by false position."""
        reached = jnp.maximum(self.accepted_excess + critical, 1e-9)
        further = self.accepted * jnp.clip(critical / reached, *_GROWTH)
        further = jnp.minimum(further, self.accepted + _LONGEST_STEP)
        share = self.accepted_excess / (self.accepted_excess - self.rejected_excess)
        margin = jnp.minimum(_TOWARD_BISECTION * self.steps, 0.5)
        within = jnp.clip(share, margin, 1 - margin) * (self.rejected - self.accepted)
        return jnp.where(jnp.isinf(self.rejected), further, self.accepted + within)


def _limit(model: WorkingModel, inputs: Inputs, pair: Pair, critical: Array, side: Array) -> Array:
    """The log ratio at the lower end if `side` is -1, and at the upper if it is 1."""
    centre, unit = pair.accepted, jnp.clip(pair.stderr, 1e-9, _LONGEST_STEP / critical)
    farthest = _FARTHEST + jnp.maximum(-side * centre, 0)
    tolerance = jnp.where(pair.outcome.permutations > 0, _TOLERANCE_OF_SHUFFLES, _TOLERANCE)

    def excess_at(distance: Array) -> Array:
        coef = jnp.asarray(pair.fit.coef).at[0].set(centre + side * distance)
        fit = model.fit(pair.fit._replace(coef=coef), False, pair.most_dispersion)
        test = score_test(model, fit, inputs.units, pair.outcome.permutations)
        return jnp.where(fit.converged, -side * test.probit - critical, jnp.nan)

    def step(search: _Search) -> _Search:
        excess = excess_at(search.candidate)
        new = search.narrowed(search.candidate, excess)
        found = (jnp.abs(excess) < tolerance) | (new.rejected - new.accepted < tolerance * unit)
        is_open = jnp.isinf(new.rejected) & ((new.accepted > farthest) | (new.steps == _MOST_STEPS))
        candidate = jnp.select(
            [found, is_open], [search.candidate, jnp.inf], new.next_candidate(critical)
        )
        new = new._replace(candidate=candidate, found=found)
        nearer = (search.accepted + search.candidate) / 2
        retreat = search._replace(candidate=jnp.where(new.steps < _MOST_STEPS, nearer, jnp.nan))
        new = jax.tree.map(functools.partial(jnp.where, jnp.isnan(excess)), retreat, new)
        return new._replace(steps=search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return ~search.found & jnp.isfinite(search.candidate) & (search.steps <= _MOST_STEPS)

    unknown, first = jnp.asarray(jnp.inf), critical * unit
    start = _Search(
        jnp.zeros(()), -critical, unknown, unknown, first, *map(jnp.asarray, (1, False))
    )
    # Starting from the reported test makes the interval agree with it.
    tested = side * (inputs.null - centre)
    known = start.narrowed(tested, -side * pair.outcome.probit - critical)
    start = jax.tree.map(functools.partial(jnp.where, tested > 0), known, start)
    first = jnp.minimum(jnp.maximum(first, 1.01 * start.accepted), 0.99 * start.rejected)
    has_end = side * pair.log_ratio < jnp.inf
    start = start._replace(candidate=jnp.where(has_end, first, jnp.inf))
    distance = lax.while_loop(unfinished, step, start).candidate
    return side * distance + jnp.where(has_end, centre, 0)


@kernel()
def limits(inputs: Inputs, pairs: Pair, critical: Array) -> Array:
    """(2, arms): the ratios at which the test begins to reject."""
    inputs, pairs = lax.stop_gradient((inputs, pairs))

    def one(item: tuple[Array, Pair]) -> Array:
        code, pair = item
        limit = functools.partial(_limit, inputs.pair(code), inputs, pair, critical)
        return lax.map(limit, jnp.array([-1.0, 1.0]))

    return jnp.exp(lax.map(one, (jnp.arange(1, inputs.n_groups), pairs))).T
