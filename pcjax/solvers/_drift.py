"""Telling an unknown that runs to infinity from one that is only far from its solution.

Both take Newton steps that do not shorten while their curvature fades. The second then arrives: a
short, whole step leaves its curvature as it was. The first never does, though its slope may round
to exactly 0, after which it stands still and would pass for solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.solvers._quadratic import Quadratic, change_of_variances

_AS_LONG, _SHORTER = 0.9, 0.5  # ratios of a step to the one before
_FADED, _SETTLED = 1.2, 1e-3  # a variance's growth over a step, and its change on arrival
_UNSETTLED, _OF_STRIDE, _NUDGE = 0.01, 0.1, 1e-7
_REAL_SLOPE = 1e-14  # the gain that it promises, as a share of the loss
_SHORT_RUN, _LONG_RUN = 3, 10  # steps
# Each step of a run divides the gain by about e, so this many rule out that a larger part of the
# loss only hid it.
_LONG_IDLE = 25


class Drift(NamedTuple):
    run: Array  # each unknown's latest steps that did not shorten as its curvature faded
    stride: Array  # the length of such steps, or 0 if it has arrived since
    idle: Array  # the steps since the merit could last be seen to fall

    @property
    def is_spent(self) -> Array:
        return self.idle >= _LONG_IDLE

    def running(self, here: Quadratic) -> Array:
        return here.free & (self.run >= _LONG_RUN)

    def unproven(self, here: Quadratic) -> Array:
        """The unknowns whose standing still would not show a solution."""
        return (self.stride > 0) & here.free & ~here.undetermined

    def nudge(self, here: Quadratic) -> Array:
        """A slight move for each of those that has no slope. Only from a solution is it undone.

        The step from 1/2 to a binomial's share is exact, and leaves no other way to arrive.
        """
        return jnp.where(self.unproven(here) & (here.gradient == 0), _NUDGE * self.stride, 0)


def no_drift(size: int) -> Drift:
    return Drift(np.zeros(size, int), np.zeros(size), np.zeros((), int))


def _lost_its_slope(old: Quadratic, new: Quadratic, x: Array) -> Array:
    """A step over which the curvature changes seldom lands on a slope of exactly 0.

    So such a slope may have been rounded away, unless symmetry or a bound explains it.
    """
    had_slope = old.gradient**2 * old.variance > _REAL_SLOPE * old.magnitude
    is_plain = (x != 0) & (x > new.lower) & (x < new.upper) & (not new.local.is_root)
    return had_slope & is_plain & (new.gradient == 0) & (change_of_variances(old, new) > _UNSETTLED)


def drifted(
    drift: Drift, old: Quadratic, new: Quadratic, x: Array, step: Array, is_idle: Array
) -> Drift:
    """After this step to x, where the model is `new`."""
    ratio = divide(new.newton_step, old.newton_step)
    goes_on: Array
    fades: Array
    if new.local.is_root:  # equations are rescaled at each point, which hides that they fade
        fades = (_FADED * jnp.abs(new.local.matrix) < jnp.abs(old.local.matrix)).any(0)
        goes_on = (ratio > _AS_LONG) & (step != 0)
    else:
        fades = (new.variance > _FADED * old.variance) & ~new.undetermined
        goes_on = (ratio > _AS_LONG) & (new.variance > _FADED * old.variance)
    run = jnp.where((ratio < _SHORTER) & ~new.undetermined, 0, drift.run + goes_on)
    is_whole = (old.gradient != 0) & (jnp.abs(step) >= _SHORTER * jnp.abs(old.newton_step))
    is_short = jnp.abs(step) <= _OF_STRIDE * drift.stride
    arrives = is_whole & is_short & (change_of_variances(old, new) <= _SETTLED)
    has_run = fades & (run >= _SHORT_RUN) | _lost_its_slope(old, new, x)
    stride = jnp.where(has_run, jnp.abs(old.newton_step), drift.stride)
    is_inside = (x > new.lower) & (x < new.upper)  # one on a bound has arrived too
    return Drift(
        run=run * is_inside,
        stride=jnp.where(arrives | ~is_inside, 0, stride),
        idle=jnp.where(is_idle, drift.idle + 1, 0),
    )
