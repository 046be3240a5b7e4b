"""Newton's method with the damping of Levenberg (1944) and Marquardt (1963), step by step.

`advance` is told what the problem is like at the point that it asked for, and answers with the next
point or with a verdict. It never sees the model, so it is compiled once for each size of x.

A point is a solution if Newton's step from it would gain nothing, and the curvature did not change
over the step that led to it. The second condition tells a minimum from a slope that only flattens
out, and holds for each unknown, however small its part of the loss is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.batching import seldom
from pcjax.results.status import Status
from pcjax.solvers._qp import bounded_step
from pcjax.solvers._quadratic import (
    EPSILON,
    Local,
    Quadratic,
    Region,
    blank_quadratic,
    merit_of,
    quadratic_at,
)

SEARCHING = -1  # in place of a status
_UNSEEN = 1e-11  # a change of the merit below this share of its magnitude may be rounding
_POOR, _GOOD = 0.1, 0.75  # shares of the predicted fall that a step achieves
_MOST_CHANGE = 0.1  # of the curvature at a solution, whatever the tolerance
_MOST_GROWTH = 2.0**24  # so many refusals in a row have shortened a step by a factor of 1e90
_ESCAPE = 1e-2  # the first step off a saddle, in roots of the loss's magnitude
# An unknown runs away if it takes so many steps that do not shorten as its curvature fades, and the
# loss has stopped falling for so many. One that returns from a far start looks the same at first.
_LONG_RUN, _LONG_IDLE = 10, 25


class Limits(NamedTuple):
    tolerance: Array | float
    most_steps: Array | int


class Search(NamedTuple):
    """The best point so far, and the `trial` point that is to be evaluated next."""

    x: Array
    here: Quadratic
    trial: Array
    status: Array
    residual: Array
    steps: Array
    culprits: Array  # the unknowns that a failure is due to
    damping: Array
    growth: Array  # the factor for the damping if this trial fails, which doubles each time
    extent: Array  # the largest size that each unknown has had
    run: Array  # each unknown's steps that did not shorten
    idle: Array  # the steps since the merit was last seen to fall


def begin(x: Array, n_equations: int | None) -> Search:
    """A search that asks for x. `n_equations` is None for a minimum."""
    xp, size = namespace(x), len(x)
    zero, count, flags = np.zeros(()), np.zeros((), int), np.zeros(size, bool)
    return Search(
        x=x,
        here=blank_quadratic(size, n_equations),
        trial=x,
        status=count + SEARCHING,
        residual=zero + np.inf,
        steps=count - 1,
        culprits=flags,
        damping=zero,
        growth=zero + 2,
        extent=xp.abs(x),
        run=np.zeros(size, int),
        idle=count,
    )


def _unseen(model: Quadratic, x: Array) -> Array:
    """A bound on the merit's rounding. Its terms may be large though their sum is not."""
    return _UNSEEN * model.magnitude + 1e-14 * (jnp.abs(jnp.diagonal(model.hessian)) * x**2).sum()


def _predicted(model: Quadratic, step: Array) -> tuple[Array, Array]:
    """The merit's change over a step, and the scaled stiffness along it."""
    along = (model.axes.T * (step / model.scale)).sum(1) ** 2
    change = (model.gradient * step).sum() + (model.curvatures * along).sum() / 2
    return change, divide((model.stiffness * along).sum(), along.sum())


def _change_of_curvature(old: Quadratic, new: Quadratic) -> Array:
    """Relative, in any entry of the Hessian or in any variance, and beyond their rounding."""
    diagonal = jnp.where(new.free, jnp.abs(jnp.diagonal(new.hessian)), 0)
    root = jnp.sqrt(diagonal)
    entries = divide(jnp.abs(new.hessian - old.hessian), root * root[:, None])
    inflation = new.variance * diagonal
    rounding = 100 * EPSILON * (jnp.sqrt(inflation) if new.local.is_root else inflation)
    compared = new.free & ~new.undetermined & (old.free == new.free).all()
    variances = jnp.where(compared, jnp.abs(old.variance / new.variance - 1) - rounding, 0)
    return jnp.maximum(entries.max(initial=0) - 100 * EPSILON, variances.max(initial=0))


def _remaining(model: Quadratic, x: Array, last_fall: Array) -> Array:
    """The root of the share of the merit that is still to be gained, beyond its rounding."""
    if model.local.is_root:  # a stationary point that is no root is no solution
        return jnp.sqrt(model.merit)
    slope_rounding = 4 * EPSILON * (jnp.abs(model.hessian) * jnp.abs(x)).sum(1)
    rounding = jnp.where(model.free, model.variance * slope_rounding**2, 0).sum()
    gain = jnp.maximum(model.fall - rounding, 0)
    return jnp.sqrt(jnp.where(gain > 0, gain / (model.magnitude + jnp.abs(last_fall)), 0))


def _next_trial(x: Array, model: Quadratic, damping: Array, escapes: Array, bounded: bool) -> Array:
    """The minimum of the damped model within the bounds."""
    # A saddle has no slope, so it is given one along its lowest axis. That points away from any
    # bound that x is on, and is otherwise chosen by a rule that rounding does not decide.
    inward = 1e6 * ((x <= model.lower) * 1.0 - (x >= model.upper)) + jnp.sqrt(
        2.0 + jnp.arange(len(x))
    )
    lowest = jnp.arange(len(x)) == 0
    sense = jnp.where((model.axes.T * inward).sum(1) < 0, -1, 1)
    size = jnp.sqrt(jnp.where(model.magnitude > 0, model.magnitude, 1))
    slopes = jnp.where(escapes & lowest, -sense * _ESCAPE * size, model.slopes)
    stiffness = model.stiffness + damping
    step = -(model.axes * slopes / stiffness).sum(1) * model.free
    if not bounded:
        return x + model.scale * step
    lower, upper = ((bound - x) / model.scale for bound in (model.lower, model.upper))
    lower, upper = jnp.where(model.free, lower, 0), jnp.where(model.free, upper, 0)

    def within_bounds() -> tuple[Array, Array]:
        matrix = (model.axes * jnp.maximum(stiffness, 1e-14)) @ model.axes.T
        return bounded_step(matrix, model.axes @ slopes, lower, upper, -1 * ~model.free)[:2]

    outside = ((step < lower) | (step > upper)).any()
    step, side = seldom(outside, within_bounds, (step, jnp.zeros(len(x), int)))
    # A bound is taken as it is, as rounding would leave x a trace off it.
    reached = jnp.where(
        side < 0, model.lower, jnp.where(side > 0, model.upper, x + model.scale * step)
    )
    return jnp.where(model.free, jnp.clip(reached, model.lower, model.upper), x)


@kernel()
def advance(search: Search, local: Local, region: Region, limits: Limits) -> Search:
    """Take or refuse the trial point, where the problem is as `local` says."""
    old, step, is_first = search.here, search.trial - search.x, search.steps < 0
    extent = jnp.maximum(search.extent, jnp.abs(search.trial))
    new = quadratic_at(search.trial, local, extent, region)

    # Is the trial point better? A fall too small to see in the merit is read off its slopes.
    predicted, stiffness = _predicted(old, step)
    seen = merit_of(local, search.trial, old.units, region) - old.merit
    unseen = _unseen(old, search.x)
    is_unseen = (jnp.abs(seen) <= unseen) & (jnp.abs(predicted) <= unseen)
    bend = new.gradient - old.gradient if local.is_root else local.equations - old.local.equations
    by_slopes = jnp.where(step != 0, (old.gradient + bend / 2) * step, 0).sum()
    achieved = jnp.where(predicted < 0, jnp.where(is_unseen, by_slopes, seen) / predicted, 0)
    change = jnp.where(is_first, jnp.inf, _change_of_curvature(old, new))
    is_steady = is_unseen & (change <= jnp.minimum(jnp.sqrt(limits.tolerance), _MOST_CHANGE))
    finite = jnp.isfinite(new.merit) & jnp.isfinite(new.fall)
    finite &= jnp.isfinite(local.equations).all() & jnp.isfinite(local.matrix).all()
    taken = is_first | finite & ((achieved > _POOR) | is_steady)

    # Is it a solution, or on its way to none?
    was_newton = search.damping == 0
    residual = jnp.maximum(_remaining(new, search.trial, seen), change**2)
    is_idle = new.fall <= _unseen(new, search.trial)
    stationary = was_newton & (change <= _MOST_CHANGE) & (residual <= limits.tolerance)
    stationary |= is_steady & is_idle & (new.undetermined & region.identified).any()
    ratio = divide(new.newton_step, old.newton_step)
    fades = (ratio > 0.9) & (local.is_root | (new.variance > 1.2 * old.variance))
    run = jnp.where((ratio < 0.5) & ~new.undetermined, 0, search.run + fades)
    idle = jnp.where(is_idle, search.idle + 1, 0)
    running = new.free & (run >= _LONG_RUN)
    runaway = running & ((idle >= _LONG_IDLE) | stationary | is_idle & new.undetermined)
    open_ = new.undetermined & region.identified
    status = jnp.select(
        [~finite, runaway.any(), ~stationary | new.curves_down, open_.any()],
        [int(Status.NOT_FINITE), int(Status.UNBOUNDED), SEARCHING, int(Status.UNDETERMINED)],
        int(Status.CONVERGED),
    )
    culprits = jnp.where(
        status == Status.UNDETERMINED, open_, running & (status != Status.CONVERGED)
    )

    # Less damping after a good step, down to none where it no longer matters.
    eased = search.damping * jnp.where(achieved > _GOOD, 0.1, jnp.where(achieved > 0.25, 0.5, 2))
    eased = jnp.where(is_steady | (eased < 0.01 * new.stiffness.min(initial=1)), 0, eased)
    forward = Search(
        x=search.trial,
        here=new,
        trial=search.trial,
        status=status,
        residual=residual,
        steps=search.steps + 1,
        culprits=culprits,
        damping=eased,
        growth=jnp.full((), 2, float),
        extent=extent,
        run=run,
        idle=idle,
    )
    # A refused step is shortened by the factor `growth`.
    firmer = (search.damping + stiffness) * search.growth - stiffness
    back = search._replace(damping=jnp.maximum(firmer, old.flat), growth=2 * search.growth)
    search = jax.tree.map(lambda a, b: jnp.where(taken, a, b), forward, back)

    here, going = search.here, search.status == SEARCHING
    stuck = jnp.where(here.curves_down, int(Status.NOT_A_MINIMUM), int(Status.NO_PROGRESS))
    stuck = jnp.where(search.culprits.any(), int(Status.UNBOUNDED), stuck)
    status = jnp.where(going & (search.growth > _MOST_GROWTH), stuck, search.status)
    status = jnp.where(going & (search.steps >= limits.most_steps), int(Status.STEP_LIMIT), status)
    escapes = here.curves_down & (search.residual <= limits.tolerance)
    trial = _next_trial(search.x, here, search.damping, escapes, region.lower is not None)
    return search._replace(status=status, trial=trial)
