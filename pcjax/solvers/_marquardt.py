"""Newton's method with the damping of Levenberg (1944) and Marquardt (1963), a step at a time.

`advance` is told what the problem is like at the point that it asked for, and answers with the next
point or with a verdict. It never sees the model, so it is compiled once for each size of x.

A point is a solution if Newton's step from it would gain nothing, and the curvature did not change
over the step that led to it. The second condition tells a minimum from a slope that only flattens
out, and it holds for each unknown, however small its part of the loss is.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax.results.status import Status
from pcjax.solvers._drift import Drift, drifted, no_drift
from pcjax.solvers._quadratic import (
    Local,
    Quadratic,
    Region,
    blank_quadratic,
    change_of_curvature,
    damped_minimum,
    merit_of,
    quadratic_at,
)

T = TypeVar("T")
SEARCHING = -1  # in place of a status
_POOR, _FAIR, _GOOD = 0.1, 0.25, 0.75  # shares of the predicted fall that a step achieves
_MOST_CHANGE = 0.1  # of the curvature at a solution, whatever the tolerance
_MOST_GROWTH = 2.0**24  # so many refusals in a row have shortened a step by a factor of 1e90
_VALLEY = 0.01  # the scaled curvature below which a step runs along a valley
_CREEP = 1e-4  # a step's share of the unknowns' sizes
_MOST_STALLS, _NO_MOVE = 10, 1e-6  # steps, and their share of the unknowns' sizes


class Limits(NamedTuple):
    tolerance: float
    most_steps: int


class Search(NamedTuple):
    """The best point so far, x, and the `trial` point that is to be evaluated next."""

    x: Array
    here: Quadratic
    trial: Array
    aim: Array  # the trial point as the model at x gave it
    is_corrected: Array  # whether it has been moved from there
    status: Array
    residual: Array
    steps: Array
    culprits: Array  # the unknowns that a failure would be due to
    damping: Array
    growth: Array  # by which the step is shortened if this trial fails. It doubles each time.
    extent: Array  # the largest size that each unknown has had
    drift: Drift
    stalls: Array  # the steps since it did fall that changed nothing, as at a kink


def begin(x: Array, n_equations: int | None) -> Search:
    """A search that asks for x. `n_equations` is None for a minimum."""
    zero, count = np.zeros(()), np.zeros((), int)
    return Search(
        x=x,
        here=blank_quadratic(len(x), n_equations),
        trial=x,
        aim=x,
        is_corrected=zero > 0,
        status=count + SEARCHING,
        residual=zero + np.inf,
        steps=count - 1,
        culprits=np.zeros(len(x), bool),
        damping=zero,
        growth=zero + 2,
        extent=namespace(x).abs(x),
        drift=no_drift(len(x)),
        stalls=count,
    )


class _Outcome(NamedTuple):
    """How the step to a trial point went."""

    is_finite: Array
    fall: Array  # of the merit
    achieved: Array  # the share of the predicted fall
    stiffness: Array  # the scaled curvature along the step
    change: Array  # of the curvature
    is_steady: Array  # neither the merit nor the curvature changed


def _outcome(search: Search, new: Quadratic, region: Region, tolerance: float) -> _Outcome:
    old, local, step = search.here, new.local, search.trial - search.x
    predicted, stiffness = old.along(search.aim - search.x)
    fall = old.merit - merit_of(local, search.trial, old.units, region)
    # A fall that is too small to see in the merit is read off the slopes, by the trapezoid rule.
    is_unseen = jnp.maximum(jnp.abs(fall), jnp.abs(predicted)) <= old.rounding(search.x)
    bend = new.gradient - old.gradient if local.is_root else local.equations - old.local.equations
    by_slopes = -jnp.where(step != 0, (old.gradient + bend / 2) * step, 0).sum()
    change = jnp.where(search.steps < 0, jnp.inf, change_of_curvature(old, new))
    numbers = new.merit, new.fall, local.equations, local.matrix
    return _Outcome(
        is_finite=jnp.isfinite(jnp.concatenate(list(map(jnp.ravel, numbers)))).all(),
        fall=fall,
        achieved=jnp.where(predicted > 0, jnp.where(is_unseen, by_slopes, fall) / predicted, 0),
        stiffness=stiffness,
        change=change,
        is_steady=is_unseen & (change <= jnp.minimum(jnp.sqrt(tolerance), _MOST_CHANGE)),
    )


def _why_stuck(model: Quadratic, leaving: Array) -> Array:
    stuck = jnp.where(model.curves_down, int(Status.NOT_A_MINIMUM), int(Status.NO_PROGRESS))
    return jnp.where(leaving.any(), int(Status.UNBOUNDED), stuck)


def _taken(
    search: Search, new: Quadratic, outcome: _Outcome, region: Region, tolerance: float
) -> Search:
    """The search at its trial point, with the verdict on that."""
    old, x = search.here, search.trial
    # Newton's method squares its error, so the change over the last step counts by its square.
    residual = jnp.maximum(new.remaining(x, outcome.fall), outcome.change**2)
    is_idle, undetermined = new.fall <= new.rounding(x), new.undetermined & region.identified
    stationary = (search.damping == 0) & (outcome.change <= _MOST_CHANGE) & (residual <= tolerance)
    stationary &= ~new.beyond_reach(search.extent)[0].any()
    stationary |= outcome.is_steady & is_idle & undetermined.any()

    drift = drifted(search.drift, old, new, x, x - search.x, is_idle)
    running = drift.running(new)
    stationary &= ~drift.unproven(new).any()
    runs_away = running & (stationary | drift.is_spent | is_idle & new.undetermined)
    runs_away |= stationary & undetermined & (drift.stride > 0)

    status = jnp.where(undetermined.any(), int(Status.UNDETERMINED), int(Status.CONVERGED))
    stalled = outcome.is_steady & (jnp.abs(x - search.x) <= _NO_MOVE * search.extent).all()
    stalls = jnp.where(outcome.fall > old.rounding(x), 0, search.stalls + stalled)
    leaving = running | runs_away | drift.unproven(new)
    going = jnp.where(stalls > _MOST_STALLS, _why_stuck(new, leaving), SEARCHING)
    status = jnp.where(stationary & ~new.curves_down, status, going)
    status = jnp.where(runs_away.any(), int(Status.UNBOUNDED), status)
    status = jnp.where(outcome.is_finite, status, int(Status.NOT_FINITE))

    # Less damping after a good step, and none once it no longer matters.
    factor = jnp.where(outcome.achieved > _GOOD, 0.3, jnp.where(outcome.achieved > _FAIR, 0.5, 2))
    damping = factor * search.damping
    needless = outcome.is_steady | (damping < 0.01 * new.stiffness.min(initial=1))
    return search._replace(
        x=x,
        here=new,
        status=status,
        residual=residual,
        steps=search.steps + 1,
        culprits=jnp.where(status == Status.UNDETERMINED, undetermined, leaving),
        damping=jnp.where(needless, 0, damping),
        growth=jnp.full((), 2, float),
        extent=jnp.maximum(search.extent, jnp.abs(x)),
        drift=drift,
        stalls=stalls,
    )


def _refused(search: Search, stiffness: Array) -> Search:
    """The search where it was, with the damping that shortens its step by the factor `growth`."""
    damping = jnp.maximum(
        (search.damping + stiffness) * search.growth - stiffness, search.here.flat
    )
    stuck = _why_stuck(search.here, search.culprits)
    status = jnp.where(search.growth > _MOST_GROWTH, stuck, SEARCHING)
    return search._replace(status=status, damping=damping, growth=2 * search.growth)


def _is_at_saddle(search: Search, tolerance: float) -> Array:
    """Or so near one that its steps, which only double, would seem to have stalled."""
    here = search.here
    creeps = (jnp.abs(here.newton_step) <= _CREEP * search.extent).all()
    creeps &= here.fall <= here.rounding(search.x)
    return here.curves_down & (creeps | (search.residual <= tolerance))


def _either(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@kernel()
def advance(search: Search, local: Local, region: Region, limits: Limits) -> Search:
    """Take or refuse the trial point, at which the problem is as `local` says."""
    trial = search.trial
    new = quadratic_at(trial, local, jnp.maximum(search.extent, jnp.abs(trial)), region)
    outcome = _outcome(search, new, region, limits.tolerance)
    is_better = outcome.is_finite & ((outcome.achieved > _POOR) | outcome.is_steady)
    is_taken = is_better | (search.steps < 0)

    # A long step along a curved valley climbs its wall. Before it is refused, it gets one step
    # down from there, with a damping that lets it move only across the valley.
    in_valley = outcome.is_finite & (outcome.stiffness < _VALLEY)
    is_corrected = in_valley & ~is_taken & ~search.is_corrected
    across = 10 * (outcome.stiffness + search.damping)

    after = _either(is_corrected, search, _refused(search, outcome.stiffness))
    after = _either(is_taken, _taken(search, new, outcome, region, limits.tolerance), after)
    is_out = (after.status == SEARCHING) & (after.steps >= limits.most_steps)
    at_saddle = _is_at_saddle(after, limits.tolerance)
    origin = _either(
        is_corrected,
        (new, trial, across, jnp.asarray(False)),
        (after.here, after.x, after.damping, at_saddle),
    )
    following = damped_minimum(*origin, after.extent, is_bounded=region.lower is not None)
    nudged = jnp.clip(following + after.drift.nudge(after.here), after.here.lower, after.here.upper)
    following = jnp.where(is_taken, nudged, following)
    return after._replace(
        status=jnp.where(is_out, int(Status.STEP_LIMIT), after.status),
        trial=following,
        aim=jnp.where(is_corrected, search.aim, following),
        is_corrected=is_corrected,
    )
