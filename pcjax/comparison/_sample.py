"""What each k-sample method takes, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp

from pcjax._core.names import Label
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import Clusters
from pcjax.data import Groups, Subjects, Visits
from pcjax.inference import covariance, linearize


class Contrasts(Tree):
    """k - 1 differences between groups for each of J weights, which are 0 under the null."""

    estimate: Array  # (J, k - 1)
    cov: Array  # (J (k - 1), J (k - 1))
    scale: Array  # (J,): the size of what is compared, against which a variance counts as 0
    converged: Array


class TimeWeights(Tree):
    """J weights, each common or by group. Being arrays, another choice needs no compilation."""

    choice: Array  # (J, 1 or k): an index into the named weights, or -1 for a user's function
    given: tuple[Array, ...]  # per event type, (J, 1 or k, times): the user's functions


S = TypeVar("S")


class Sample(Tree, Generic[S]):
    types: tuple[Visits, ...]
    weights: Array
    codes: Array
    k: int = static()
    time_weights: TimeWeights | None
    settings: S  # whatever else the method needs
    cluster: Clusters | None = None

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

    def group_covariance(self, contrast: Array, terms: Array) -> Array:
        """The covariance of contrasts of group means of `terms` (n, J, k - 1), Welch's way."""
        per_member = divide(contrast, self.member @ self.weights).T[self.codes]
        return covariance(terms * per_member[:, None, :], self.weights, self.cluster)

    def pooled_covariance(self, contrast: Array, terms: Array) -> Array:
        """The same, if the terms have one variance in all groups."""
        n_weights = terms.shape[1]
        terms = jnp.broadcast_to(terms, (len(terms), n_weights, self.k - 1))
        if self.cluster is not None:
            return self.group_covariance(contrast, terms)
        between = divide(contrast, self.member @ self.weights) @ contrast.T
        within = covariance(terms, self.weights) / self.weights.sum()
        return within * jnp.tile(between, (n_weights, n_weights))

    def by_influence(
        self, contrasts: Callable[[Array], tuple[Array, tuple[Array, Array]]]
    ) -> Contrasts:
        """From a function of the weights that returns (estimate, (scale, converged))."""
        value, effects, (scale, converged) = linearize(contrasts, self.weights, has_aux=True)
        cov = covariance(effects, self.weights, self.cluster)
        return Contrasts(estimate=value, cov=cov, scale=scale, converged=converged)


def rows_for(table: Array, groups: slice) -> Array:
    """The part of a table by (weight, group, ...) for some groups. One row serves them all."""
    return table if table.shape[1] == 1 else table[:, groups]


Weight: TypeAlias = str | Callable[[Array], ArrayLike] | Mapping[Label, "Weight"]
Rerun: TypeAlias = Callable[[Sample[PyTree]], Array]  # gives the first p-value for other data


D = TypeVar("D", bound=Subjects)


class Request(NamedTuple, Generic[D]):
    """What every method is asked. Its own options come as keywords."""

    data: D
    groups: Groups
    asked: list[Weight]
    weights: list[Weight]  # the distinct ones that those are made of

    def sample(
        self, types: Sequence[Visits], time_weights: TimeWeights | None, settings: S
    ) -> Sample[S]:
        return Sample(
            types=tuple(types),
            weights=types[0].pad(self.data.weights),
            codes=types[0].pad(self.groups.codes),
            k=self.groups.size,
            time_weights=time_weights,
            settings=settings,
        )


def of_differences(scores: Array) -> Array:
    """A trend's multipliers, where the contrasts are each group less the first."""
    return (scores - scores.mean())[1:]


def of_indicators(scores: Array) -> Array:
    """The same, where they are the scores of the groups' indicators."""
    return (scores - scores[0])[1:]


class Plan(NamedTuple, Generic[S]):
    """A method's answer to a request."""

    contrasts: Callable[[Sample[S]], Contrasts]
    sample: Sample[S]
    trend: Callable[[Array], Array] = of_differences
    review: Callable[[Rerun], None] = lambda rerun: None  # warns where the chi-square law is poor
