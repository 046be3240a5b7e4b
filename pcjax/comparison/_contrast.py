"""A test of a user's own contrast."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax.numpy as jnp
from jax import lax

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.kernels import kernel
from pcjax._core.failure import require
from pcjax._core.names import Label, find_name
from pcjax._core.tree import Tree, to_host
from pcjax._core.types import Array, ArrayLike, PyTree, Seed
from pcjax._preparing import prepare
from pcjax.comparison._checks import check_permutations
from pcjax.comparison._result import Comparison
from pcjax.comparison._sample import Contrasts, Sample
from pcjax.comparison._statistic import run_tests
from pcjax.data import Column, Subjects
from pcjax.inference import OWN_MODEL

Contrast: TypeAlias = Callable[[PyTree, Array], ArrayLike]


_CONTRAST = OWN_MODEL.variant("contrast_test")


class _Settings(Tree):
    contrast: TracedFunction
    data: Subjects


def _evaluate(sample: Sample[_Settings], weights: Array, codes: Array) -> Array:
    return sample.settings.contrast(sample.settings.data._replace(weights=weights), codes)


def _test(sample: Sample[_Settings]) -> Contrasts:
    def contrasts(w: Array) -> tuple[Array, tuple[Array, Array]]:
        value = _evaluate(sample, w, sample.codes)
        return value[None], (jnp.abs(value).min()[None], jnp.isfinite(value).all())

    return sample.by_influence(contrasts)


@kernel()
def _heeds_weights(sample: Sample[_Settings]) -> Array:
    """Whether the group of a subject of weight 0 makes no difference, as the variance assumes."""
    absent = jnp.zeros(len(sample.codes), bool).at[jnp.argmax(sample.weights)].set(True)
    weights, moved = sample.weights * ~absent, (sample.codes + absent) % sample.k
    here, there = lax.map(
        functools.partial(_evaluate, sample, weights), jnp.stack([sample.codes, moved])
    )
    return ~(jnp.abs(here - there) > 1e-7 * (jnp.abs(here) + jnp.abs(there))).any()


def contrast_test(
    data: Subjects,
    by: str,
    contrast: Contrast,
    permutations: int = 0,
    *,
    order: Sequence[Label] | None = None,
    seed: Seed = 0,
    cluster: str | None = None,
) -> Comparison:
    """Test that a contrast c is 0, by $c'V^{-1}c$ on len(c) degrees of freedom.

    V is the sandwich, from the derivative of c in the subjects' weights.

    Args:
        data: Panel, gap or event data.
        by: The column of groups.
        contrast: A JAX function of the data and of each subject's group, numbered from 0. It gives
            a number or a vector that is 0 under the null. Every sum over subjects in it must be
            weighted by `data.weights`, as in pcjax's own fits.
        permutations: How many permutations of the labels to base the p-value on, if any.
        order: The order of the groups, which is otherwise that of their sorted labels.
        seed: For the permutations: an integer or a JAX key.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `Comparison`.

    >>> import pcjax
    >>> def larger(data, groups):
    ...     shares = [data.weights * (groups == g) for g in (0, 2)]
    ...     return data["size"] @ (shares[1] / shares[1].sum() - shares[0] / shares[0].sum())
    >>> round(contrast_test(pcjax.datasets.bladder(), "treatment", larger).z, 2)
    -0.53
    """
    ready = prepare(_CONTRAST, data, by=by, order=order, cluster=cluster, needs_events=False)
    data, groups = ready.data, ready.groups
    valid, is_text = check_permutations(data, permutations, cluster), data.column(by).text

    def vector(data: Subjects, codes: Array) -> Array:
        """The column `by` follows the groups, so that it too is permuted."""
        numbers = 1.0 * codes if is_text else jnp.asarray(groups.labels, float)[codes]
        levels = groups.labels if is_text else tuple(sorted(groups.labels))
        column = Column(values=numbers, levels=levels, text=is_text)
        data = data.with_covariates({find_name(by, data.columns): column})
        return jnp.ravel(jnp.asarray(contrast(data, codes), float))

    settings = _Settings(contrast=TracedFunction.of(vector, data, groups.codes), data=data)
    sample = Sample(
        types=(),
        weights=data.weights,
        codes=groups.codes,
        k=groups.size,
        time_weights=None,
        settings=settings,
        cluster=ready.clusters,
    )
    remedy = "Weight every sum over subjects by data.weights, the sizes of the groups too."
    valid &= require(
        _heeds_weights(sample), f"The contrast counts a subject of weight 0. {remedy}", ValueError
    )
    (outcome,) = to_host(run_tests(_test, sample, None, ((0,),), permutations, seed))
    name = getattr(contrast, "__name__", "<lambda>")
    test = Comparison(
        method="contrast" if name == "<lambda>" else name,
        by=by,
        groups=groups.labels,
        weight="constant",
        permutations=permutations,
        **cast(PyTree, outcome),
    )
    valid &= require(test.converged, "The contrast is not finite, as when a fit in it fails.")
    valid &= require(
        test.pvalue >= 0,
        f"The contrast has no variance, or one of its entries follows from the others. {remedy}",
    )
    return ready.finish(test, valid)
