"""When each subject dies: known, or spread over later deaths by Kaplan-Meier."""

from typing import Self, cast

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError, check_choice, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, is_concrete, namespace, static, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged
from pcjax.basis import ISpline
from pcjax.data import PanelData
from pcjax.survival import Lifetimes, product_limit

_MUCH_LEFT_OVER = 0.2


class Deaths(Tree):
    """The possible times of death: the observed ones, and then the end of the basis."""

    lives: Lifetimes
    slots: Array
    end: Array
    tail: str = static()

    @property
    def times(self) -> Array:
        return jnp.append(jnp.append(self.lives.grid, 0)[self.slots], self.end)

    def distribution(self, weights: Array) -> tuple[Array, Array]:
        """The mass at each of `times`, and the survival function on the grid of follow-ups."""
        survival = product_limit(*self.lives._replace(weights=weights).counts())
        mass = jnp.append(lagged(survival, 1) - survival, 0)[self.slots]
        return jnp.append(mass, survival[-1] * (self.tail == "tau")), survival

    def after(self, slot: Array) -> Array:
        """Which of `times` are open to a subject censored at each of these places."""
        return jnp.append(self.slots, len(self.lives.grid)) > slot[..., None]

    @classmethod
    def of(cls, data: PanelData, basis: ISpline | str | None, tail: str) -> tuple[Self, ISpline]:
        """The deaths, and the basis: by default with knots at the quartiles of time left."""
        PanelData.check(data)
        check_choice("tail", tail, ("drop", "tau"))
        if data.died is None:
            raise DataError("The reverse mean model needs deaths. Name their column with died=.")
        if not isinstance(basis, ISpline):
            check_choice("basis", basis, (None, "spline"))
            basis = ISpline()
        if basis.n_knots == "cv":
            raise ValueError("The reverse mean model takes a number of knots, not 'cv'.")
        xp, visits = namespace(data), data.visits
        followup, weights = xp.asarray(data.followup), xp.asarray(data.weights)
        before = followup[visits.subject] - visits.time
        counted = weights[visits.subject] * (visits.mask & (before > TIE * visits.time))
        order = xp.argsort(before)
        longest = (followup * (weights > 0)).max()
        valid = require(
            weights @ data.died > 0,
            "No subject died, so time before death is undefined. Use fit_mean.",
        )
        if basis.knots is None and basis.placement == "quantile":
            valid &= require(
                counted.any(), "Every visit is at the end of follow-up. Give the basis its knots."
            )
        if (upper := basis.upper) is not None:
            valid &= require(
                upper >= longest * (1 - 1e-9),
                lambda: (
                    f"The basis ends at {upper}, before follow-up does ({longest}). Raise upper."
                ),
            )
        basis = nan_unless(valid, basis.placed(before[order], counted[order], longest, 3))
        lives = Lifetimes.of_panel(data)
        return cls(
            lives=lives, slots=lives.event_slots(), end=cast(Array, basis.upper), tail=tail
        ), basis

    def review(self, weights: Array, who: str) -> tuple[Array, Array]:
        """Warn if known data say little about late deaths. Returns the times and their mass."""
        times, mass, survival = to_host(_distribution(self, weights))
        if not mass[:-1].any():
            raise DataError(f"No subject in {who} died, so time before death is undefined there.")
        if survival[-1] > _MUCH_LEFT_OVER:
            fate = "leaves them out" if self.tail == "drop" else "takes them to die at its end"
            warn(
                f"Kaplan-Meier leaves {survival[-1]:.0%} of {who} alive after the last death, and "
                f"tail={self.tail!r} {fate}. The result leans on that choice; compare the rules."
            )
        return times, mass


@kernel()
def _distribution(deaths: Deaths, weights: Array) -> tuple[Array, Array, Array]:
    return deaths.times, *deaths.distribution(weights)


def death_probabilities(data: PanelData, *, tail: str = "drop") -> tuple[Array, Array]:
    """The times $u_k$, and $W_{ik}$: 1 at a subject's own death, or $p_k / S(Y_i)$ after censoring.

    The table is subjects by deaths, for use with `losses.reverse_least_squares` on small data.

    Args:
        data: Panel data with `followup` and `died`.
        tail: As in `fit_reverse_mean`.

    Returns:
        (times, table).

    >>> import pcjax
    >>> times, chances = death_probabilities(pcjax.datasets.bladder(), tail="tau")
    >>> bool(abs(chances.sum(1) - 1).max() < 1e-12)
    True
    """
    deaths, _ = Deaths.of(data, ISpline(knots=np.zeros(0)), tail)
    lives = deaths.lives
    mass, survival = deaths.distribution(lives.weights)
    spread = divide(mass * deaths.after(lives.slot), survival[lives.slot, None])
    own = jnp.append(deaths.slots, -1) == lives.slot[:, None]
    table = jnp.where(lives.event[:, None] > 0, own, spread)[: data.n_subjects]
    kept = np.asarray(mass > 0) if is_concrete(mass) else slice(None)
    return to_host(nan_unless(jnp.isfinite(deaths.end), (deaths.times[kept], table[:, kept])))
