"""Simulated panel counts."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key, pad, previous
from pcjax._numerics.samplers import frailty, poisson
from pcjax.data import Column, PanelData, Visits, changing_column, flat_by_type
from pcjax.designs import _assemble as assemble
from pcjax.designs._own_visits import Scheme, as_scheme
from pcjax.designs._schedules import GridVisits, Schedule, VisitScheme, enough_rows, require

_Means: TypeAlias = Callable | Sequence[Callable]


@dataclasses.dataclass(frozen=True, eq=False)
class PanelDesign:
    """Mixed Poisson counts with mean $v e^{b'z} L_g(t)$. `design(key)` draws one data set.

    The data have a column "group", numbered from 0. Any number but a size may be traced.

    Args:
        sizes: The number of subjects in each group.
        means: The mean function L_g, a JAX function that is 0 at time 0: one, or one per group. For
            several types of event, a dict of those. The types share their visits and their v.
        visits: The visit scheme: one, or one per group. Your own is a JAX function of (key, n) that
            returns times of shape (n, visits), or (times, mask), or (times, mask, followup).
        frailty: The variance of the gamma multiplier v: one, or one per group.
        covariates: By name, functions of (key, n) that draw the covariates z.
        coef: By name, their coefficients b; 0 if left out. Each may be a dict by type of event.
        visit_covariates: By name, functions of (key, times) that draw a value for each of the
            possible visits, where `times` has a row per subject. It holds since the visit before.
            With no coefficient, it can be a visit's weight.
        yes_no: The chance that a visit records only whether anything happened. Its count is then
            0 or 1, and the column "yes_no" marks it, for a loss of your own to read.

    >>> design = PanelDesign(sizes=(3, 2), means=(lambda t: t, lambda t: 2 * t))
    >>> design(0)["group"].tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0]
    """

    sizes: Sequence[int]
    means: _Means | Mapping[str, _Means]
    visits: Scheme | Sequence[Scheme] = GridVisits(range(1, 11))
    frailty: Scalar | Sequence[Scalar] = 0.0
    covariates: Mapping[str, Callable] = dataclasses.field(default_factory=dict)
    coef: Mapping[str, Scalar | Mapping[str, Scalar]] = dataclasses.field(default_factory=dict)
    visit_covariates: Mapping[str, Callable] = dataclasses.field(default_factory=dict)
    yes_no: Scalar | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", assemble.checked_sizes(self.sizes))
        require(bool(self._types), "means needs at least one type of event.")
        for means in self._types.values():
            assemble.per_group("means", means, len(self.sizes))
        assemble.per_group("visits", self.visits, len(self.sizes))
        for variance in assemble.per_group("frailty", self.frailty, len(self.sizes)):
            require(cast(Scalar, variance) >= 0, "frailty is a variance, so it cannot be negative.")
        names = {*self.covariates, *self.visit_covariates}
        require(set(self.coef) <= names, "Each name in coef needs a covariate.")
        taken = {"group", *self.covariates} | (set() if self.yes_no is None else {"yes_no"})
        require(
            taken.isdisjoint(self.visit_covariates),
            f"A visit covariate has the name of another column, among {sorted(taken)}. Rename it.",
        )
        for name, coef in self.coef.items():
            require(
                not isinstance(coef, Mapping) or set(coef) <= set(self._types),
                f"The coef of {name!r} must be a number, or a dict by {list(self._types)}.",
            )
        self._checked_chance()

    @property
    def _types(self) -> Mapping[str, _Means]:
        return self.means if isinstance(self.means, Mapping) else {"count": self.means}

    def _checked_chance(self) -> Array:
        chance = 0 if self.yes_no is None else self.yes_no
        return require((chance >= 0) & (chance <= 1), "yes_no is a chance, from 0 to 1.")

    def _tables_by_visit(self, key: Array, schedule: Schedule) -> dict[str, Array]:
        """By (visit, subject), as the schedule is."""
        tables: dict[str, Array] = {}
        times = schedule.times.T
        # Their keys come after those of the other covariates, whose draws so stay the same.
        for index, (name, draw) in enumerate(self.visit_covariates.items(), len(self.covariates)):
            values = jnp.asarray(draw(jax.random.fold_in(key, index), times), float)
            require(
                values.shape == times.shape,
                f"Visit covariate {name!r} must have the shape of its times, {times.shape}, not "
                f"{values.shape}.",
            )
            tables[name] = values.T
        if self.yes_no is not None:
            own = jax.random.fold_in(key, len(self.covariates) + len(tables))
            tables["yes_no"] = 1.0 * (jax.random.uniform(own, times.T.shape) < self.yes_no)
        return tables

    def _counts(
        self, key: Array, schedule: Schedule, frailties: Array, covariates: Mapping[str, Array]
    ) -> dict[str, Array]:
        """For each type of event, a table by (visit, subject)."""
        counts = {}
        for index, (kind, means) in enumerate(self._types.items()):
            multiplier = frailties
            for name, values in covariates.items():
                coef = self.coef.get(name, 0.0)
                coef = coef.get(kind, 0.0) if isinstance(coef, Mapping) else coef
                multiplier = multiplier * jnp.exp(coef * values)
            each = assemble.per_group("means", means, len(self.sizes))
            expected = assemble.by_group(each, self.sizes, schedule.times)
            rises = expected - previous(expected, schedule.attended)
            # The sampler folds its rounds into its key from 0 up, so types count down from the top.
            own = jax.random.fold_in(key, 2**32 - index) if index else key
            drawn = poisson(own, jnp.where(schedule.attended, multiplier * rises, 0))
            if self.yes_no is not None:
                drawn = jnp.where(covariates["yes_no"], jnp.minimum(drawn, 1), drawn)
            counts[kind] = drawn
        return counts

    def __call__(self, key: Array) -> PanelData:
        sizes, k, n = self.sizes, len(self.sizes), sum(self.sizes)
        visit_key, frailty_key, count_key, covariate_key = jax.random.split(as_key(key), 4)
        given = assemble.per_group("visits", self.visits, k)
        schemes = [as_scheme(scheme) for scheme in given]
        if all(scheme is given[0] for scheme in given):
            schedule = assemble.joined([schemes[0].draw(visit_key, n)])
        else:
            keys = jax.random.split(visit_key, k)
            schedule = assemble.joined(
                [s.draw(own, size) for s, own, size in zip(schemes, keys, sizes)]
            )
        if any(scheme.may_tie for scheme in schemes):
            schedule = assemble.distinct(schedule)

        variance = self.frailty
        if isinstance(variance, list | tuple):
            variance = jnp.asarray(variance, float)[np.repeat(np.arange(k), sizes)]
        frailties = frailty(frailty_key, cast(Scalar, variance), n)
        fixed = {
            name: jnp.asarray(draw(jax.random.fold_in(covariate_key, index), n), float)
            for index, (name, draw) in enumerate(self.covariates.items())
        }
        tables = self._tables_by_visit(covariate_key, schedule)
        counts = self._counts(count_key, schedule, frailties, fixed | tables)

        depth = len(schedule.times)
        each = [scheme.visits_per_subject() or (depth, 0) for scheme in schemes]
        rows = enough_rows(*np.asarray(sizes) @ np.array(each))
        times = _fixed_times(schemes, sizes, depth)
        valid = ~schedule.faulty & self._checked_chance()

        def flat(table: Array) -> Visits:
            nonlocal valid
            known = schedule.times if times is None else times
            visits, fitted = assemble.flatten(known, schedule.attended, table, rows)
            valid &= fitted
            return visits

        types, summed = flat_by_type(counts, flat)
        columns = {"group": assemble.group_column(sizes)}
        columns |= {name: Column(values=values) for name, values in fixed.items()}
        for name, table in tables.items():
            columns[name] = changing_column(name, table.T, schedule.attended.T, flat(table))
        return assemble.panel(types, valid, depth, columns, schedule.followup, summed=summed)


def _fixed_times(schemes: Sequence[VisitScheme], sizes: Sequence[int], depth: int) -> Array | None:
    """The time of each possible visit, which is known before the draw if all schemes are grids."""
    grids = [np.array(scheme.times) for scheme in schemes if isinstance(scheme, GridVisits)]
    if len(grids) < len(schemes):
        return None
    return np.repeat(np.array([pad(times, depth) for times in grids]).T, sizes, axis=1)
