"""Each subject's follow-up, cut into segments on which the covariates and history are constant."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._core.limits import TIE
from pcjax._core.types import Array
from pcjax._numerics.arrays import lagged
from pcjax._numerics.running import running_max, running_sum
from pcjax.data import Visits


class Paths(NamedTuple):
    """Segments (entry, exit], ordered by subject and time."""

    subject: Array
    entry: Array
    exit: Array
    past_visits: Array  # in the window, or since time 0
    covariates: Array
    first: Array  # by subject: the index of its first segment
    last: Array
    of_visit: Array  # by visit: the segment that it ends

    @property
    def lasts(self) -> Array:
        """Whether a segment has any length."""
        return self.exit > self.entry * (1 + TIE)

    def at(self, entered: Array, begin: Array | int, width: int) -> Array:
        """(width, subjects): the latest segment with `entered` <= begin, begin + 1, ..."""
        arrivals = jnp.zeros((width, len(self.first)), jnp.int32)
        arrivals = arrivals.at[jnp.maximum(entered - begin, 0), self.subject].add(1, mode="drop")
        return self.first + jnp.maximum(running_sum(arrivals) - 1, 0)


def cut_paths(
    visits: Visits, followup: Array, window: Array | None, by_subject: Array, by_visit: Array | None
) -> Paths:
    """A visit at s counts in the history at times in (s, s + window]."""
    n, rows = len(followup), len(visits.time)
    end = followup[visits.subject]
    breaks: list[tuple[Array, Array, Array]] = [
        (jnp.arange(n, dtype=jnp.int32), jnp.zeros(n), jnp.zeros(n))
    ]
    breaks.append((visits.subject, jnp.where(visits.mask, visits.time, end), 1.0 * visits.mask))
    if window is not None:
        expiry = jnp.where(visits.mask, jnp.minimum((visits.time + window) * (1 + TIE), end), end)
        breaks.append((visits.subject, expiry, -1.0 * visits.mask))
    subject, entry, change = map(jnp.concatenate, zip(*breaks))
    index = jnp.arange(len(subject))
    subject, entry, origin = lax.sort((subject, entry, index), num_keys=3)
    place = jnp.zeros_like(index).at[origin].set(index)
    first, change = place[:n], change[origin]
    last = jnp.append(first[1:], len(index)) - 1
    counted = running_sum(change)

    covariates = by_subject[subject]
    if by_visit is not None:
        # A row's covariates hold on the interval that it ends; the last row's hold from then on.
        row = origin - n
        later = -running_max(lagged(jnp.where(change > 0, -row, -rows)[::-1], -rows))[::-1]
        earlier = running_max(jnp.where(change > 0, row, -1))
        for candidate in (earlier, later):
            own = (candidate >= 0) & (candidate < rows) & (visits.subject[candidate] == subject)
            covariates = jnp.where(own[:, None], by_visit[candidate], covariates)
    return Paths(
        subject=subject,
        entry=entry,
        exit=jnp.roll(entry, -1).at[last].set(followup),
        past_visits=counted - counted[first][subject],
        covariates=covariates,
        first=first,
        last=last,
        of_visit=place[n : n + rows] - 1,
    )
