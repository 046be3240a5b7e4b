"""Following the profile of a loss away from its minimum, along one of its natural values.

No constraint is needed. The loss plus a spring that pulls the value towards a target has its
minimum on the profile, wherever the value ends up, and the spring's force there is the profile's
slope. So each point is an ordinary fit, by the programs that the first fit has compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel, one_piece_of_work
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax.inference._errors import sandwich_of
from pcjax.inference._evaluating import evaluate
from pcjax.inference._fitting import is_known
from pcjax.inference._natural import natural_element, natural_limits
from pcjax.inference._own_model import OwnModel
from pcjax.inference._searching import scan, searched, while_loop
from pcjax.inference._unknowns import Unknowns
from pcjax.solvers import Limits, Local, Status

_POINTS, _MOST_ATTEMPTS = 8, 40  # on each side, where the points are evenly spaced in the root
_LONGEST = 1.6  # of the usual step in the deviance's root
_STIFFNESS = 60.0  # of the spring, against the profile's own curvature
_LIMITS = Limits(tolerance=1e-6, most_steps=60)
_LEVEL = 1e-3  # the rise's slope on log scales, where the profile has levelled off


class Plan(NamedTuple):
    x: Array  # the minimum
    lowest: Array  # the loss there
    place: Array  # among the natural values
    step: Array  # about one standard error
    unit: Array  # twice the rise of the loss that is a deviance of 1
    is_unit_known: Array  # an estimate on a bound has no sandwich, and so only a guess at it
    reach: Array  # the root of the deviance at which to stop


class Point(NamedTuple):
    value: Array
    rise: Array  # of the loss
    slope: Array  # of the rise, away from the estimate
    scatter: Array  # the standard error of the rise


class Walk(NamedTuple):
    x: Array
    here: Point
    path: Point  # with an entry for each attempt, which repeats the last if that was refused
    step: Array
    unit: Array
    is_unit_known: Array
    is_open: Array  # the range has ended, or the profile has levelled off
    attempts: Array


def _pulled(
    model: OwnModel, plan: Plan, x: Array, target: Array, stiffness: Array, known: bool
) -> tuple[Array, Array, Array]:
    """From x: the minimum with the spring, its value, and the loss there, or NaN."""

    def with_spring(local: Local, x: Array) -> Local:
        value, gradient, hessian = natural_element(model.start, x, plan.place)
        force = stiffness * (value - target)
        return Local(
            value=local.value + force * (value - target) / 2,
            equations=local.equations + force * gradient,
            matrix=local.matrix + stiffness * gradient * gradient[:, None] + force * hessian,
            magnitude=local.magnitude + force * (value - target) / 2,
        )

    last, xp = searched(model, x, _LIMITS, True, known, with_spring), np if known else jnp
    search = last.search
    x = search.x if last.curve is None else xp.append(last.curve.params, search.x)
    value = natural_element(model.start, x, plan.place)[0]
    # At an edge another parameter may become idle, and the least loss is still the least.
    is_least = (search.status == Status.CONVERGED) | (search.status == Status.UNDETERMINED)
    loss = search.here.local.value - stiffness * (value - target) ** 2 / 2
    return x, value, xp.where(is_least, loss, np.nan)


def _scatter(model: OwnModel, x: Array, centre: Array, known: bool) -> Array:
    """The standard error of the loss's rise from the `centre` to x."""
    here, there = (evaluate(model, y).rows if known else model.rows(y) for y in (x, centre))
    weights, rises = model.data.weights, (here - there)[:, :1]
    return sandwich_of(rises - weights @ rises / weights.sum(), weights, model.cluster)[0, 0] ** 0.5


def _unit_off_a_bound(near: Point, far: Point) -> Array:
    """Measured by its own standard error s, the rise is g s + s^2 / (2 unit) in large samples.

    That needs no choice of scale for the parameter, and so holds for an SD as for a variance.
    """
    bend = far.rise / far.scatter - near.rise / near.scatter
    return namespace(near, far).where(bend > 0, (far.scatter - near.scatter) / bend / 2, np.nan)


def _walked(model: OwnModel, plan: Plan, sign: Array, adjusts: bool, known: bool) -> Walk:
    """To one side. Each step aims to raise the deviance's root by the same amount."""
    xp, usual = np if known else jnp, plan.reach / _POINTS
    limits = natural_limits(model.start, model.lower, model.upper)
    limit = xp.where(sign < 0, limits["lower"], limits["upper"])[plan.place]
    start = Unknowns(model.start).vector()
    centre, first = (natural_element(model.start, x, plan.place)[0] for x in (plan.x, start))
    near_enough = 1e-6 * xp.abs(centre - limit) + 1e-9 * xp.abs(first - limit)  # more than a trace

    def has_ended(point: Point) -> Array:
        is_level = xp.abs(point.slope * (point.value - centre)) < _LEVEL * point.rise
        return is_level | xp.isfinite(limit) & (xp.abs(point.value - limit) <= near_enough)

    def root(point: Point, unit: Array) -> Array:
        return xp.sqrt(2 * xp.maximum(point.rise, 0) / unit)

    def attempt(old: Walk) -> Walk:
        step = xp.minimum(old.step, 1.1 * xp.abs(limit - old.here.value))
        stiffness = _STIFFNESS * old.unit * (usual / step) ** 2
        target = old.here.value + sign * (step + old.here.slope / stiffness)
        x, value, loss = _pulled(model, plan, old.x, target, stiffness, known)
        scatter = _scatter(model, x, plan.x, known) if adjusts else 0 * loss
        new = Point(value, loss - plan.lowest, sign * stiffness * (target - value), scatter)
        gain = xp.abs(root(new, old.unit) - root(old.here, old.unit)) / usual
        has_moved = (sign * (value - old.here.value) > 0) & xp.isfinite(gain)
        is_taken = has_moved & (gain <= _LONGEST)
        here, x = jax.tree.map(lambda a, b: xp.where(is_taken, a, b), (new, x), (old.here, old.x))
        learns = ~old.is_unit_known & is_taken & (root(new, old.unit) > 2 * usual)
        to_come = np.arange(_MOST_ATTEMPTS + 1) > old.attempts
        return Walk(
            x=x,
            here=here,
            path=Point(*(xp.where(to_come, now, past) for now, past in zip(here, old.path))),
            step=step / xp.where(has_moved, xp.clip(gain, 1 / 4, 20), 4),
            unit=xp.where(learns, _unit_off_a_bound(old.here, new), old.unit),
            is_unit_known=old.is_unit_known | learns,
            is_open=has_ended(here),
            attempts=old.attempts + 1,
        )

    def goes_on(now: Walk) -> Array:
        return (
            ~now.is_open & (root(now.here, now.unit) < plan.reach) & (now.attempts < _MOST_ATTEMPTS)
        )

    zero = xp.zeros(())
    origin = Point(xp.asarray(centre), zero, zero, zero)
    path = Point(*(xp.full(_MOST_ATTEMPTS + 1, part) for part in origin))
    begun = usual * plan.step, plan.unit, plan.is_unit_known, has_ended(origin), xp.zeros((), int)
    last: Walk = while_loop(known)(goes_on, attempt, Walk(plan.x, origin, path, *begun))
    return last


def _both_ways(model: OwnModel, plan: Plan, adjusts: bool, known: bool) -> Walk:
    def one_way(_: None, row: tuple[Array]) -> tuple[None, Walk]:
        return None, _walked(model, plan, row[0], adjusts, known)

    walks: Walk = scan(known)(one_way, None, (np.array([-1.0, 1.0]),))[1]
    return walks


@kernel("adjusts")
def _both_ways_traced(model: OwnModel, plan: Plan, adjusts: bool) -> Walk:
    return _both_ways(*lax.stop_gradient((model, plan)), adjusts, known=False)


def walked_both_ways(model: OwnModel, plan: Plan, adjusts: bool) -> Walk:
    """With a first axis for down and up. If it `adjusts`, the plan's unit may be unknown."""
    if not is_known(model, plan):
        return _both_ways_traced(model, plan, adjusts)
    with one_piece_of_work(), np.errstate(all="ignore"):
        return _both_ways(model, jax.tree.map(np.asarray, plan), adjusts, known=True)
