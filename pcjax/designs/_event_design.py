"""Simulated event times."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import staged
from pcjax._core.limits import check_limit
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, Scalar, Seed
from pcjax._numerics.arrays import as_key, lagged, sums_within
from pcjax._numerics.running import running_sum
from pcjax._numerics.samplers import frailty, poisson
from pcjax.data import Column, EventData, Visits
from pcjax.designs._assemble import (
    by_group,
    checked_sizes,
    flagged_weights,
    group_column,
    per_group,
)
from pcjax.designs._schedules import enough_rows, require

_PILOT = 4096


class _Subjects(NamedTuple):
    end: Array
    died: Array
    expected: Array
    columns: dict[str, Column]


@dataclasses.dataclass(frozen=True, eq=False)
class EventDesign:
    """A mixed Poisson process with mean $v e^{b'z} L_g(t)$, until follow-up ends or death comes.

    The data have a column "group". `data.at_visits(times)` counts the same events at visits.

    Args:
        sizes: The number of subjects in each group.
        means: L_g, a JAX function that rises from 0: one, or one per group.
        followup: Its length, or the (shortest, longest) of a uniform one.
        frailty: The variance of the gamma multiplier v.
        death_rate: The hazard of death, which v multiplies too: one, or one per group.
        covariates: As in `PanelDesign`, and likewise `coef`.
        events_per_subject: Room for this many on average. It is worked out, unless something that
            it depends on is swept.
        alpha: The power of v in the hazard of death, as in `fit_joint`.
        death_coef: By name, the covariates' coefficients in that hazard; 0 if left out.

    >>> EventDesign((20, 20), lambda t: t, followup=(1, 5))(0).n_subjects
    40
    """

    sizes: Sequence[int]
    means: Callable[[Array], Array] | Sequence[Callable[[Array], Array]]
    followup: Scalar | tuple[Scalar, Scalar] = 10.0
    frailty: Scalar = 0.0
    death_rate: Scalar | Sequence[Scalar] | None = None
    covariates: Mapping[str, Callable[[Array, int], Array]] = dataclasses.field(
        default_factory=dict
    )
    coef: Mapping[str, Scalar] = dataclasses.field(default_factory=dict)
    events_per_subject: float | None = None
    alpha: Scalar = 1.0
    death_coef: Mapping[str, Scalar] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", checked_sizes(self.sizes))
        for name in ("coef", "death_coef"):
            named = set(getattr(self, name))
            require(named <= set(self.covariates), f"Each name in {name} needs a covariate.")

    def _subjects(self, key: Array, sizes: Sequence[int]) -> _Subjects:
        n, k = sum(sizes), len(sizes)
        end_key, frailty_key, covariate_key = jax.random.split(key, 3)
        u, v = jax.random.uniform(end_key, (2, n)), frailty(frailty_key, self.frailty, n)
        shortest, longest = (
            self.followup if isinstance(self.followup, tuple | list) else 2 * [self.followup]
        )
        end = shortest + (longest - shortest) * u[0]
        rates = jnp.asarray(
            per_group("death_rate", 0.0 if self.death_rate is None else self.death_rate, k), float
        )
        hazard = v**self.alpha * rates[np.repeat(np.arange(k), sizes)]
        columns = {"group": group_column(sizes)}
        for index, (name, draw) in enumerate(self.covariates.items()):
            values = jnp.asarray(draw(jax.random.fold_in(covariate_key, index), n), float)
            columns[name], v = Column(values=values), v * jnp.exp(self.coef.get(name, 0.0) * values)
            hazard = hazard * jnp.exp(self.death_coef.get(name, 0.0) * values)
        death = -jnp.log1p(-u[1]) / hazard
        end, died = jnp.minimum(end, death), death < end
        expected = v * by_group(per_group("means", self.means, k), sizes, end)
        return _Subjects(end, 1.0 * died, expected, columns)

    @functools.cached_property
    def _rows(self) -> int:
        n, k = sum(self.sizes), len(self.sizes)
        if self.events_per_subject is not None:
            return n + math.ceil(n * self.events_per_subject)
        with jax.ensure_compile_time_eval():
            expected = self._subjects(jax.random.key(0), (_PILOT,) * k).expected
        require(
            is_concrete(expected), "Swept parameters need events_per_subject= to size the arrays."
        )
        pilot = np.asarray(expected).reshape(k, _PILOT)
        require(
            np.all((pilot >= 0) & (pilot < np.inf)), "A mean, rate or follow-up is out of range."
        )
        mean = np.array(self.sizes) @ (pilot.mean(1) + 4 * pilot.std(1) / _PILOT**0.5)
        return n + enough_rows(mean, mean + np.array(self.sizes) @ pilot.var(1))

    def __call__(self, key: Seed) -> EventData:
        n, rows = sum(self.sizes), self._rows
        check_limit("rows", rows, "Use fewer subjects, or a shorter follow-up.")
        subject_key, count_key, time_key = jax.random.split(as_key(key), 3)
        drawn = self._subjects(subject_key, self.sizes)
        counts, group = poisson(count_key, drawn.expected), drawn.columns["group"].values
        subject, mask, closes, shares = _deal(time_key, counts, rows)
        means = per_group("means", self.means, len(self.sizes))

        def times(end: Array, group: Array) -> Array:
            def mean(t: Array) -> Array:
                return jnp.select([group == g for g in range(len(means))], [f(t) for f in means])

            return jnp.where(closes, end, _inverse(mean, shares * mean(end), end))

        time = staged(lambda: times(drawn.end[subject], jnp.asarray(group)[subject]))
        start = jnp.where(subject == lagged(subject, -1), lagged(time), 0)
        intervals = Visits.from_intervals(subject, start, time, 1.0 * ~closes, mask, n)
        valid = (counts.sum() + n <= rows) & (drawn.end > 0).all()
        died = None if self.death_rate is None else drawn.died
        data = EventData.from_rows(intervals, flagged_weights(valid, n), died)
        return to_host(data.with_covariates(drawn.columns))


@kernel("rows")
def _deal(key: Array, counts: Array, rows: int) -> tuple[Array, Array, Array, Array]:
    """A row for each event and one to close each subject, with sorted uniforms that end at 1."""
    ends, index = running_sum(jnp.nan_to_num(counts).astype(int) + 1), jnp.arange(rows)
    closes = jnp.zeros(rows, bool).at[ends - 1].set(True, mode="drop")
    subject = jnp.minimum(lagged(running_sum(closes.astype(jnp.int32))), len(counts) - 1)
    sums = sums_within(subject, jax.random.exponential(key, (rows,)))
    return subject, index < ends[-1], closes, sums / sums[jnp.minimum(ends - 1, rows - 1)][subject]


def _inverse(mean: Callable[[Array], Array], target: Array, end: Array) -> Array:
    """By bisection, to the precision of `end`."""

    def halve(step: Array, low: jax.Array) -> jax.Array:
        middle = low + end * 0.5 ** (step + 1)
        return jnp.where(mean(middle) < target, middle, low)

    return lax.fori_loop(0, 52, halve, jnp.zeros_like(end)) + end * 0.5**53
