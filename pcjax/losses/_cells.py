"""Distances between observed and expected cell probabilities (De Mel 2014, section 5)."""

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, safe_sqrt
from pcjax._numerics.linalg import inverse


def hellinger(observed: Array, expected: Array) -> Array:
    r"""$\sum (\sqrt{\text{observed}} - \sqrt{\text{expected}})^2$

    Args:
        observed: The observed probability of each cell.
        expected: The expected ones.

    Returns:
        The distance, one number.

    >>> float(hellinger(jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])))
    2.0
    """
    # In an empty cell the term is the other probability, which keeps its slope of 1.
    empty = (observed <= 0) | (expected <= 0)
    terms = (safe_sqrt(observed) - safe_sqrt(expected)) ** 2
    return jnp.sum(jnp.where(empty, observed + expected, terms))


def identity_form(observed: Array, expected: Array) -> Array:
    r"""$\sum (\text{observed} - \text{expected})^2$

    Args:
        observed: The observed probability of each cell.
        expected: The expected ones.

    Returns:
        The distance, one number.

    >>> float(identity_form(jnp.array([1.0, 0.0]), jnp.array([0.5, 0.5])))
    0.5
    """
    return jnp.sum((observed - expected) ** 2)


def pearson_form(observed: Array, expected: Array) -> Array:
    r"""$\sum (\text{observed} - \text{expected})^2 / \text{expected}$. A cell that is empty in both
    counts 0.

    Args:
        observed: The observed probability of each cell.
        expected: The expected ones.

    Returns:
        The distance, one number.

    >>> float(pearson_form(jnp.array([1.0, 0.0]), jnp.array([0.5, 0.5])))
    1.0
    """
    terms = jnp.where(expected == 0, expected, divide((observed - expected) ** 2, expected))
    return jnp.sum(jnp.where((expected <= 0) & (observed > 0), jnp.inf, terms))


def generalised_inverse_form(observed: Array, expected: Array, cov: Array) -> Array:
    r"""$u' \text{cov}^+ u$ for u = observed - expected, where the cells' sum is fixed and so has no
    variance.

    Args:
        observed: The observed probability of each cell.
        expected: The expected ones.
        cov: The covariance of the observed ones.

    Returns:
        The distance, one number.

    >>> cov = jnp.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> round(float(generalised_inverse_form(jnp.array([1.0, 0.0]), jnp.array([0.5, 0.5]), cov)), 9)
    0.25
    """
    difference, varies = observed - expected, jnp.diagonal(cov) > 0
    return difference @ inverse(cov + jnp.trace(cov) * jnp.outer(varies, varies)) @ difference
