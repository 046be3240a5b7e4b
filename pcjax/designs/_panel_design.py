"""Simulated panel counts."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key, pad, previous
from pcjax._numerics.samplers import frailty, poisson
from pcjax.data import Column, PanelData
from pcjax.designs import _assemble as assemble
from pcjax.designs._own_visits import Scheme, as_scheme
from pcjax.designs._schedules import GridVisits, VisitScheme, enough_rows, require


@dataclasses.dataclass(frozen=True, eq=False)
class PanelDesign:
    """Mixed Poisson counts with mean $v e^{b'z} L_g(t)$. `design(key)` draws one data set.

    The data have a column "group", numbered from 0. Any number but a size may be traced.

    Args:
        sizes: The number of subjects in each group.
        means: The mean function L_g, a JAX function that is 0 at time 0: one, or one per group.
        visits: The visit scheme: one, or one per group. Your own is a JAX function of (key, n) that
            returns times of shape (n, visits), or (times, mask), or (times, mask, followup).
        frailty: The variance of the gamma multiplier v: one, or one per group.
        covariates: By name, functions of (key, n) that draw the covariates z.
        coef: By name, their coefficients b; 0 if left out.

    >>> design = PanelDesign(sizes=(3, 2), means=(lambda t: t, lambda t: 2 * t))
    >>> design(0)["group"].tolist()
    [0.0, 0.0, 0.0, 1.0, 1.0]
    """

    sizes: Sequence[int]
    means: Callable | Sequence[Callable]
    visits: Scheme | Sequence[Scheme] = GridVisits(range(1, 11))
    frailty: Scalar | Sequence[Scalar] = 0.0
    covariates: Mapping[str, Callable] = dataclasses.field(default_factory=dict)
    coef: Mapping[str, Scalar] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", assemble.checked_sizes(self.sizes))
        for name in ("means", "visits", "frailty"):
            assemble.per_group(name, getattr(self, name), len(self.sizes))
        for variance in assemble.per_group("frailty", self.frailty, len(self.sizes)):
            require(cast(Scalar, variance) >= 0, "frailty is a variance, so it cannot be negative.")
        require(set(self.coef) <= set(self.covariates), "Each name in coef needs a covariate.")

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
        multiplier = frailty(frailty_key, cast(Scalar, variance), n)
        columns = {"group": assemble.group_column(sizes)}
        for index, (name, draw) in enumerate(self.covariates.items()):
            values = jnp.asarray(draw(jax.random.fold_in(covariate_key, index), n), float)
            columns[name] = Column(values=values)
            multiplier *= jnp.exp(self.coef.get(name, 0.0) * values)

        expected = assemble.by_group(
            assemble.per_group("means", self.means, k), sizes, schedule.times
        )
        rises = expected - previous(expected, schedule.attended)
        counts = poisson(count_key, jnp.where(schedule.attended, multiplier * rises, 0))
        depth = len(schedule.times)
        each = [scheme.visits_per_subject() or (depth, 0) for scheme in schemes]
        rows = enough_rows(*np.asarray(sizes) @ np.array(each))
        times = _fixed_times(schemes, sizes, depth)
        visits, valid = assemble.flatten(
            schedule.times if times is None else times, schedule.attended, counts, rows
        )
        valid &= ~schedule.faulty
        return assemble.panel({"count": visits}, valid, depth, columns, followup=schedule.followup)


def _fixed_times(schemes: Sequence[VisitScheme], sizes: Sequence[int], depth: int) -> Array | None:
    """The time of each possible visit, which is known before the draw if all schemes are grids."""
    grids = [np.array(scheme.times) for scheme in schemes if isinstance(scheme, GridVisits)]
    if len(grids) < len(schemes):
        return None
    return np.repeat(np.array([pad(times, depth) for times in grids]).T, sizes, axis=1)
