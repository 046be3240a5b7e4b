"""What each k-sample method takes, and what it returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pcjax._core.arrays import divide
from pcjax._core.tree import Array, Tree, static
from pcjax.data import Visits
from pcjax.inference import covariance, linearize
from pcjax.mean._estimate import estimate
from pcjax.mean._model import Model


class Contrasts(Tree):
    """k - 1 differences between groups for each of J weights, which are 0 under the null."""

    estimate: Array  # (J, k - 1)
    cov: Array  # (J (k - 1), J (k - 1))
    scale: Array  # (J,): the size of what is compared, against which a variance counts as 0
    converged: Array


class Sample(Tree):
    types: tuple[Visits, ...]
    weights: Array
    codes: Array
    k: int = static()
    form: str | None = static()
    variance: str | None = static()
    time_weights: Any
    settings: Any  # whatever else the method needs

    @property
    def visits(self) -> Visits:
        return self.types[0]

    @property
    def member(self) -> Array:
        """(k, n): 1 where the subject is in the group."""
        return 1.0 * (self.codes == jnp.arange(self.k)[:, None])

    def against_first(self) -> Array:
        """(k - 1, k): the contrasts of each group with the first."""
        return jnp.eye(self.k)[1:] - jnp.eye(self.k)[0]

    def curves(self, weights: Array, pooled: bool, groups: bool) -> tuple[Array, Array]:
        """Fits on the distinct times, the pooled one first, and whether all converged."""
        model: Model = self.settings
        rows = jnp.concatenate(
            [weights[None][: int(pooled)], (self.member * weights)[: self.k * groups]]
        )
        fits = jax.vmap(lambda w: estimate(model, self.visits, w))(rows)
        curve: Any = fits.curve
        values = (
            curve.values if model.basis is None else curve.coef @ model.basis(self.visits._grid).T
        )
        return values, fits.solution.converged.all()

    def group_covariance(self, contrast: Array, terms: Array) -> Array:
        """The covariance of contrasts of group means of `terms` (n, J, k - 1), Welch's way."""
        per_member = divide(contrast, self.member @ self.weights).T[self.codes]
        return covariance(terms * per_member[:, None, :], self.weights)

    def pooled_covariance(self, contrast: Array, terms: Array) -> Array:
        """The same, if the terms have one variance in all groups."""
        n_weights = terms.shape[1]
        terms = jnp.broadcast_to(terms, (len(terms), n_weights, self.k - 1))
        between = divide(contrast, self.member @ self.weights) @ contrast.T
        within = covariance(terms, self.weights) / self.weights.sum()
        return within * jnp.tile(between, (n_weights, n_weights))

    def by_influence(self, contrasts: Callable[[Array], tuple[Array, tuple]]) -> Contrasts:
        """From a function of the weights that returns (estimate, (scale, converged))."""
        value, effects, (scale, converged) = linearize(contrasts, self.weights, has_aux=True)
        cov = covariance(effects, self.weights)
        return Contrasts(estimate=value, cov=cov, scale=scale, converged=converged)


def rows_for(table: Array, groups: slice) -> Array:
    """The part of a table by (weight, group, ...) for some groups. One row serves them all."""
    return table if table.shape[1] == 1 else table[:, groups]
