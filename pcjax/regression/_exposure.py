"""Sums over subjects under follow-up, each divided by the chance of having survived so far.

That factor, exp(H_i(t-)), does not split into a part for the subject and a part for the time.
But it changes only at deaths, so a sum is a running sum over entries and exits, corrected at
each death. With many deaths that is too much work. The factor is smooth in the baseline hazard, so
it is then interpolated, piece by piece, from sums in which that hazard stands still.
"""

import functools
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.limits import TIE
from pcjax._core.types import Array, Flag
from pcjax._numerics.arrays import slot_of, sum_by
from pcjax._numerics.running import running_max, running_sum
from pcjax.regression._paths import Paths
from pcjax.survival import Lifetimes, Stratum, at_risk

# Within a piece no subject's own hazard grows by more than _SPAN. Chebyshev interpolation of its
# exponential is then right to 2e-10 for that subject, and far better for the rest.
_SPAN = 4.0
_NODES = (1 - np.cos(np.pi * (np.arange(14) + 0.5) / 14)) / 2


class Mortality(NamedTuple):
    """The times of death, and the baseline cumulative hazard after 0, 1, ... of them."""

    times: Array
    hazard: Array

    def upto(self, t: Array) -> Array:
        return jnp.searchsorted(self.times, t * (1 + TIE), side="right")

    def before(self, t: Array) -> Array:
        return jnp.searchsorted(self.times, t * (1 - TIE), side="left")


def death_stratum(paths: Paths, lives: Lifetimes, covariates: Array) -> Stratum:
    entered = jnp.asarray(slot_of(lives.grid, paths.entry)).at[paths.first].set(-1)
    sums = functools.partial(
        at_risk, last=slot_of(lives.grid, paths.exit), size=len(lives.grid), before=entered
    )
    observed = (lives.weights * lives.event) @ covariates[paths.last]
    return Stratum(sums, lives.weights[paths.subject], covariates, lives.counts()[0], observed)


def mortality(lives: Lifetimes, slots: Array, jumps: Array) -> Mortality:
    hazard = running_sum(jnp.append(0.0, jnp.append(jumps, 0)[slots]))
    return Mortality(jnp.append(lives.grid, jnp.inf)[slots], hazard)


def pieces_for(deaths: int, subjects: int, least: int) -> int:
    """`least` pieces for `Exposure`, or 0 where summing over each death is as cheap."""
    return 0 if deaths <= least * len(_NODES) or deaths * subjects <= 1 << 20 else least


class _Factors(NamedTuple):
    """exp(H) at each move, negative for an entry; and its growth by (step, subject)."""

    at_moves: Array
    growth: Array


def _lagrange(share: Array) -> Array:
    """(nodes, times): the weights that interpolate at these shares of a piece."""
    degrees = np.arange(len(_NODES))
    at_nodes = np.cos(np.outer(np.arccos(2 * _NODES - 1), degrees))
    x = 2 * share - 1
    chebyshev = lax.scan(
        lambda last, _: ((last[1], 2 * x * last[1] - last[0]), last[0]),
        (jnp.ones_like(x), x),
        degrees,
    )[1]
    return at_nodes * np.where(degrees, 2, 1) / len(_NODES) @ chebyshev


class Exposure:
    """For one event type's paths and distinct times. `ratio` is each segment's hazard ratio.

    With 0 `pieces` each death is summed over. Otherwise `covered` says if they were enough.
    """

    def __init__(
        self, paths: Paths, grid: Array, deaths: Mortality | None, ratio: Array, pieces: int
    ) -> None:
        self.paths, self.grid, self.deaths, self.ratio = paths, grid, deaths, ratio
        self.entry_slot, self.exit_slot = slot_of(grid, paths.entry), slot_of(grid, paths.exit)
        self.covered: Flag = True
        self.interpolation: Array | None = None
        if deaths is None:
            return
        opening = jnp.asarray(deaths.hazard[deaths.upto(paths.entry)]).at[paths.first].set(0)
        accrued = ratio * (deaths.hazard[deaths.upto(paths.exit)] - opening)
        earlier = running_sum(accrued) - accrued
        self.offset = earlier - earlier[paths.first][paths.subject] - ratio * opening
        steps = self._in_pieces(deaths, pieces) if pieces else deaths
        entered, exited = steps.upto(paths.entry), steps.before(paths.exit)
        self.step_slot = slot_of(grid, steps.times)
        self.segment = segment = paths.at(entered, 0, len(steps.times))
        passed = jnp.arange(len(steps.times))[:, None]
        active = (entered[segment] <= passed) & (passed < exited[segment])
        # A move is a segment's exit or entry. Every node adds them all up by time, and in order of
        # time that stays within the processor's cache.
        slots = jnp.concatenate([self.exit_slot, self.entry_slot])
        order = jnp.argsort(slots) if pieces else jnp.arange(len(slots))
        self.move_slot, self.move_segment = slots[order], order % len(self.exit_slot)

        def factors(hazard: Array) -> _Factors:
            ends = self._inverse_survival(..., hazard[jnp.stack([entered, exited])], paths.lasts)
            sides = jnp.stack([hazard[:-1], hazard[1:]])[..., None]
            before, after = self._inverse_survival(segment, sides, active)
            return _Factors(jnp.concatenate([ends[1], -ends[0]])[order], after - before)

        self.factors = jax.vmap(factors)(steps.hazard) if pieces else factors(steps.hazard)

    def _in_pieces(self, deaths: Mortality, pieces: int) -> Mortality:
        """The deaths that end pieces, and the hazard by (node, piece).

        Each piece is as long as the highest ratio among those still followed allows.
        """
        hazard, ratio = lax.stop_gradient((jnp.asarray(deaths.hazard), self.ratio))
        leaving = jnp.zeros(len(hazard)).at[deaths.before(self.paths.exit)]
        highest = running_max(leaving.max(ratio * self.paths.lasts)[::-1])[::-1]
        widths = jnp.minimum(_SPAN / highest, 2 * hazard[-1] + 1e-100)
        ends = jnp.append(jnp.searchsorted(hazard, hazard + widths, "right"), len(hazard))
        rest, firsts = lax.scan(lambda k, _: (ends[k], k), jnp.int32(0), length=pieces)
        self.covered = rest == len(hazard)
        times = jnp.append(deaths.times, jnp.inf)[firsts[1:] - 1]
        steps = Mortality(times, hazard[firsts] + _NODES[:, None] * widths[firsts])
        first = firsts[steps.before(self.grid)]
        share = (deaths.hazard[deaths.before(self.grid)] - hazard[first]) / widths[first]
        self.interpolation = _lagrange(share)
        return steps

    def _inverse_survival(
        self, segment: Array | EllipsisType, hazard: Array, active: Array
    ) -> Array:
        """exp(H) on a segment at this baseline hazard, and 0 where not `active`."""
        exponent = self.offset[segment] + self.ratio[segment] * hazard
        return jnp.where(active, jnp.exp(jnp.where(active, exponent, 0)), 0)

    def sums(self, values: Array) -> Array:
        """(times, columns), from `values` by (segment, column)."""
        size = len(self.grid)
        if self.deaths is None:
            return at_risk(values, self.exit_slot, size, self.entry_slot)
        at_steps, at_moves = values[self.segment], values[self.move_segment]

        def stepwise(factors: _Factors) -> Array:
            growth = jnp.einsum("ki,kic->kc", factors.growth, at_steps)
            leaving = sum_by(self.move_slot, factors.at_moves[:, None] * at_moves, size)
            return running_sum(leaving.at[self.step_slot].add(-growth), reverse=True)

        if self.interpolation is None:
            return stepwise(self.factors)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def add(total: Array, node: tuple[Array, _Factors]) -> tuple[Array, None]:
            return total + node[0][:, None] * stepwise(node[1]), None

        nodes = self.interpolation, self.factors
        return lax.scan(add, jnp.zeros((size, values.shape[1])), nodes)[0]

    def table(self, slots: Array) -> tuple[Array, Array]:
        """By (consecutive time, subject): the segment, and its weight or 0 if not followed."""
        segment = self.paths.at(self.entry_slot + 1, slots[0], len(slots))
        slots = slots[:, None]
        active = (self.entry_slot[segment] < slots) & (slots <= self.exit_slot[segment])
        if self.deaths is None:
            return segment, 1.0 * active
        hazard = self.deaths.hazard[self.deaths.before(self.grid[slots])]
        return segment, self._inverse_survival(segment, hazard, active)
