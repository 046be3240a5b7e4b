"""How long a planned trial's subjects are followed, and when their events are counted."""

import dataclasses

import jax
import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax.designs import GridVisits, Schedule, VisitScheme


@dataclasses.dataclass(frozen=True, eq=False)
class WithLastCount(VisitScheme):
    """The scheduled visits, and one more for a subject whose follow-up ends between them.

    Subjects enter evenly over `accrual`, and all who remain are counted when the trial closes,
    at the first one's last visit. With `exit_visit`, those who leave are counted as they go.
    """

    scheduled: GridVisits
    accrual: float
    exit_visit: bool

    def draw(self, key: Array, n: int) -> Schedule:
        of_visits, of_entry = jax.random.split(key)
        times, attended, leaving, faulty = self.scheduled.draw(of_visits, n)
        longest = max(self.scheduled.times)
        closing = longest - self.accrual * jax.random.uniform(of_entry, (n,))
        end = jnp.minimum(leaving, closing)
        counted = (end < longest) & (self.exit_visit | (closing < leaving))
        return Schedule(
            jnp.vstack([times, end]), jnp.vstack([attended & (times <= end), counted]), end, faulty
        )

    def visits_per_subject(self) -> tuple[float, float]:
        return self.scheduled.visits_per_subject()  # the last count takes a missed visit's place
