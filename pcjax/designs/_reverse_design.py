"""Simulated counts that rise towards death."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key, previous
from pcjax._numerics.samplers import frailty, poisson
from pcjax.data import PanelData
from pcjax.designs import _assemble as assemble
from pcjax.designs._schedules import ContinuousVisits, enough_rows


@dataclasses.dataclass(frozen=True, eq=False)
class ReverseDesign:
    """Counts with mean L_g(U) - L_g(U - t) for death at U (Hu, Liu, Zhang and Zhao 2023).

    Death and censoring each come an exponential time after `earliest`, and follow-up ends by `end`.
    There are 1 to `most_visits` uniform visits. The data have a column "group".

    Args:
        sizes: The number of subjects in each group.
        means: L_g, the mean events in the last s before death: one, or one per group.
        death_mean: The mean of the exponential wait for death: one, or one per group.
        censoring_mean: The same for censoring. The defaults censor 20%.
        frailty: The variance of a gamma multiplier of the counts.

    >>> ReverseDesign(sizes=(5, 5), means=lambda s: s)(0).n_subjects
    10
    """

    sizes: Sequence[int]
    means: Callable | Sequence[Callable]
    death_mean: Scalar | Sequence[Scalar] = 1.0
    censoring_mean: Scalar | Sequence[Scalar] = 4.125
    frailty: Scalar = 0.0
    earliest: Scalar = 6.0
    end: Scalar = 10.0
    most_visits: int = 6

    def __call__(self, key: Array) -> PanelData:
        sizes = assemble.checked_sizes(self.sizes)
        k, n = len(sizes), sum(sizes)
        life_key, visit_key, frailty_key, count_key = jax.random.split(as_key(key), 4)
        waits = [
            assemble.per_group(name, getattr(self, name), k)
            for name in ("death_mean", "censoring_mean")
        ]
        scales = jnp.asarray(waits, float)[:, np.repeat(np.arange(k), sizes)]
        death, censoring = self.earliest + scales * jax.random.exponential(life_key, (2, n))
        followup = jnp.minimum(jnp.minimum(death, censoring), self.end)

        scheme = ContinuousVisits(self.most_visits, lower=0.0, upper=1.0)
        shares, attended, *_ = scheme.draw(visit_key, n)
        times, means = shares * followup, assemble.per_group("means", self.means, k)
        earlier, later = (
            assemble.by_group(means, sizes, death - t) for t in (previous(times, attended), times)
        )
        counts = poisson(
            count_key,
            jnp.where(attended, frailty(frailty_key, self.frailty, n) * (earlier - later), 0),
        )
        visits, valid = assemble.flatten(
            times, attended, counts, enough_rows(*n * np.array(scheme.visits_per_subject()))
        )
        valid &= (scales >= 0).all() & (followup > 0).all()
        columns = {"group": assemble.group_column(sizes)}
        died = 1.0 * (death <= followup)
        return assemble.panel(
            {"count": visits}, valid, len(times), columns, followup=followup, died=died
        )
