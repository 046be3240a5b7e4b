"""Generalised least squares on the cumulative counts."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.errors import DataError, check_choice
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.linalg import eliminate
from pcjax._numerics.running import running_sum
from pcjax.data import Visits
from pcjax.losses._panel import increments


@dataclasses.dataclass(frozen=True)
class GeneralisedLeastSquares:
    """The loss $r'V^{-1}r$, with $r_j = N(t_j) - L(t_j)$ (Hu, Lagakos and Lockhart 2009).

    Args:
        covariance: The working covariance V of a subject's cumulative counts. "poisson" is
            min(s, t), "independence" is the identity, or give a function of (s, t).
        most_visits: For a function, a bound on one subject's visits. A fit fills it in.

    >>> import pcjax
    >>> GeneralisedLeastSquares()(lambda t: t, pcjax.datasets.bladder().visits)[:2].tolist()
    [1.0, 4.0]
    """

    covariance: str | Callable = "poisson"
    most_visits: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.covariance):
            check_choice("covariance", self.covariance, ("poisson", "independence"))

    def __call__(self, mean: Callable, visits: Visits) -> Array:
        return self._bound(visits)(mean, visits)

    def _bound(self, visits: Visits) -> Callable:
        """The loss for these visits, with V inverted once rather than at every step."""
        if self.covariance == "poisson":
            return lambda mean, v: v.per_subject(
                (v.count - increments(mean, v)) ** 2 / (v.time - v.start)
            )
        if not callable(self.covariance):
            return lambda mean, v: v.per_subject((v.total - mean(v.time)) ** 2)

        width = self.most_visits
        if width is None:
            if not is_concrete(visits):
                raise ValueError("Give most_visits= to use this loss on traced visits.")
            width = int(np.bincount(visits.subject, visits.mask).max())
        if visits.n_subjects * width**2 > 100_000_000:
            raise DataError(
                f"A covariance function needs a {width} by {width} matrix for every subject, "
                "which is too much here. Use covariance='poisson' or 'independence'."
            )
        mask = jnp.asarray(visits.mask).astype(int)
        own = visits.per_subject(mask)
        position = running_sum(mask) - 1 - (running_sum(own) - own)[visits.subject]
        position = jnp.where(visits.mask, position, width)

        def table(values: Array) -> Array:
            empty = jnp.zeros((visits.n_subjects, width))
            return empty.at[visits.subject, position].set(values, mode="drop")

        times, used = table(visits.time), table(mask) > 0
        covariance = self.covariance(times[:, :, None], times[:, None, :])
        covariance = jnp.where(used[:, :, None] & used[:, None, :], covariance, jnp.eye(width))
        precision, pivots = jax.vmap(lambda v: eliminate(v, jnp.eye(width)))(covariance)
        lopsided = jnp.abs(covariance - covariance.mT) > 1e-9 * jnp.abs(covariance).max()
        valid = (pivots > 0).all(1) & (own <= width) & ~lopsided.any((1, 2))

        def loss(mean: Callable, v: Visits) -> Array:
            residual = table(v.total - mean(v.time))
            return jnp.where(
                valid, jnp.einsum("ij,ijk,ik->i", residual, precision, residual), jnp.nan
            )

        return loss
