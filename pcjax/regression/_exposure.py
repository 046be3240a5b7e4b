"""Sums over subjects under follow-up, each divided by the chance of having survived so far.

That factor, exp(H_i(t-)), does not split into a part for the subject and a part for the time.
But it changes only at deaths, so a sum is a running sum over entries and exits, corrected at
each death: subjects times deaths in work, where a direct sum would take subjects times visits.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from pcjax._core.arrays import running_sum, slot_of, sum_by
from pcjax._core.batching import in_blocks, map_where
from pcjax._core.limits import TIE
from pcjax._core.types import Array
from pcjax.regression._paths import Paths
from pcjax.survival import Lifetimes, Stratum, at_risk

_DEATHS_PER_BLOCK = 16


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


class Exposure:
    """For one event type's paths and distinct times. `ratio` is each segment's hazard ratio."""

    def __init__(self, paths: Paths, grid: Array, deaths: Mortality | None, ratio: Array) -> None:
        self.paths, self.grid, self.deaths, self.ratio = paths, grid, deaths, ratio
        self.entry_slot, self.exit_slot = slot_of(grid, paths.entry), slot_of(grid, paths.exit)
        if deaths is not None:
            self.entered, self.exited = deaths.upto(paths.entry), deaths.before(paths.exit)
            opening = jnp.asarray(deaths.hazard[self.entered]).at[paths.first].set(0)
            accrued = ratio * (deaths.hazard[deaths.upto(paths.exit)] - opening)
            earlier = running_sum(accrued) - accrued
            self.offset = earlier - earlier[paths.first][paths.subject] - ratio * opening

    def inverse_survival(self, segment: Array, passed: Array, active: Array) -> Array:
        """exp(H) on a segment after `passed` deaths, and 0 where not `active`."""
        if self.deaths is None:
            return 1.0 * active
        exponent = self.offset[segment] + self.ratio[segment] * self.deaths.hazard[passed]
        return jnp.where(active, jnp.exp(jnp.where(active, exponent, 0)), 0)

    def sums(self, values: Array) -> Array:
        """(times, columns), from `values` by (segment, column)."""
        size, deaths, paths = len(self.grid), self.deaths, self.paths
        if deaths is None:
            return at_risk(values, self.exit_slot, size, self.entry_slot)

        def at_deaths(index: Array) -> Array:
            segment, passed = paths.at(self.entered, index[0], len(index)), index[:, None]
            active = (self.entered[segment] <= passed) & (passed < self.exited[segment])
            growth = self.inverse_survival(segment, passed + 1, active) - self.inverse_survival(
                segment, passed, active
            )
            return (growth[..., None] * values[segment]).sum(1)

        count = len(deaths.times)
        blocks = in_blocks(jnp.arange(count), _DEATHS_PER_BLOCK, count)
        growth = map_where(at_deaths, blocks, jnp.isfinite(deaths.times[blocks[:, 0]]))
        every = jnp.arange(len(values))
        leaving, entering = (
            self.inverse_survival(every, passed, paths.lasts)[:, None] * values
            for passed in (self.exited, self.entered)
        )
        changes = sum_by(self.exit_slot, leaving, size) - sum_by(self.entry_slot, entering, size)
        changes -= sum_by(
            slot_of(self.grid, deaths.times), growth.reshape(-1, values.shape[1])[:count], size
        )
        return running_sum(changes, reverse=True)

    def table(self, slots: Array) -> tuple[Array, Array]:
        """By (consecutive time, subject): the segment, and its weight or 0 if not followed."""
        segment = self.paths.at(self.entry_slot + 1, slots[0], len(slots))
        slots = slots[:, None]
        active = (self.entry_slot[segment] < slots) & (slots <= self.exit_slot[segment])
        passed = slots if self.deaths is None else self.deaths.before(self.grid[slots])
        return segment, self.inverse_survival(segment, passed, active)
