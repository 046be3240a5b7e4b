"""Comparing reverse mean functions (Hu, Liu, Zhang and Zhao 2023, Theorems 4 and 5).

Each contrast is c'(a_l - a_1): a are a group's spline coefficients, and c is the mean over all
subjects of the basis's differences times those of a weight function h.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.arrays import divide, running_sum, slot_of, sum_by
from pcjax._core.compiling import elementwise
from pcjax._core.errors import check_choice, warn
from pcjax._core.limits import check_count
from pcjax._core.tree import Array, Tree, is_concrete, static
from pcjax.basis import ISpline
from pcjax.comparison._sample import Contrasts, Sample
from pcjax.data import PanelData
from pcjax.data._subjects import Groups
from pcjax.inference import influence
from pcjax.reverse._deaths import Deaths, prepare, review
from pcjax.reverse._moments import least_squares, moments

_WEIGHTS = {"constant": "constant", "visits": "visits", "mean": "mean"}
_WEIGHTS |= {"h1": "constant", "h2": "visits", "h3": "mean"}


class Settings(Tree):
    deaths: Deaths
    basis: ISpline
    edges: Array | None
    weights: tuple = static()


def settings(
    data: PanelData,
    groups: Groups,
    weights: list,
    basis: Any,
    tail: Any,
    bins: Any,
    form: Any,
    variance: Any,
) -> Settings:
    if form == "shared" and variance is not None:
        raise ValueError("form='shared' has one variance, that of Theorem 4. Leave variance= out.")
    if bins is not None and variance != "histogram":
        raise ValueError("bins= applies to variance='histogram' only.")
    for weight in weights:
        if not callable(weight):
            check_choice("weight for method='reverse'", weight, _WEIGHTS)
    deaths, basis = prepare(data, basis, tail or "drop")
    edges = None
    if variance == "histogram":
        if np.ndim(bins) == 0:
            check_count("bins", 5 if bins is None else bins, "cells")
            edges = np.linspace(0, 1, (bins or 5) + 1) * basis.upper
        elif len(edges := np.asarray(bins, float)) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError("bins must be a number, or edges in increasing order.")
    if is_concrete(data, basis):
        parts = {"the subjects": data}
        if form != "shared":
            parts = {f"group {g!r}": part for g, part in zip(groups.labels, data._split(groups))}
        found = [review(deaths, data._pad(part.weights), who) for who, part in parts.items()]
        if edges is not None:
            filled = np.array([_bin_mass(edges, times, mass)[1] for times, mass in found]) > 0
            if (filled.any(0) & ~filled.all(0)).any():
                warn(
                    "A bin holds deaths of one group and none of another, so the histogram "
                    "variance is too small. Use fewer bins, or the default jackknife."
                )
    named = tuple(elementwise(w) if callable(w) else _WEIGHTS[w] for w in dict.fromkeys(weights))
    return Settings(deaths=deaths, basis=basis, edges=edges, weights=named)


def _bin_mass(edges: Array, times: Array, mass: Array) -> tuple[Array, Array]:
    index = jnp.minimum(slot_of(edges, times), len(edges) - 2)
    return index, sum_by(index, mass, len(edges) - 1)


def _features(sample: Sample) -> Callable:
    """The basis, followed by each weight function that is not a combination of it."""
    visits, chosen = sample.visits, sample.settings
    weights = lax.stop_gradient(sample.weights)
    finished = running_sum(sum_by(visits._last_slot, weights, len(visits._grid))) / weights.sum()
    extra = [w for w in chosen.weights if w not in ("constant", "mean")]

    def features(s: Array) -> Array:
        more = [finished[slot_of(visits._grid, s)] if w == "visits" else w.value(s) for w in extra]
        return jnp.concatenate([chosen.basis(s), *(h[..., None] for h in more)], -1)

    return features


def _directions(chosen: Settings, mean: Array, size: int) -> Array:
    """Each weight function as a combination of the features."""
    in_basis = {"constant": chosen.basis._linear(), "mean": mean}
    others = iter(jnp.eye(size)[len(mean) :])
    rows = [
        jnp.pad(in_basis[w], (0, size - len(mean))) if w in in_basis else next(others)
        for w in chosen.weights
    ]
    return lax.stop_gradient(jnp.stack(rows))


def reverse(sample: Sample) -> Contrasts:
    chosen, k, shared = sample.settings, sample.k, sample.form == "shared"
    size, contrast, features = chosen.basis.size, sample.against_first(), _features(sample)

    def products(w: Array, for_deaths: Array, tilt: Array | None = None) -> Array:
        death_weights = (jnp.ones((k, 1)) if shared else sample.member) * for_deaths
        return moments(features, sample.visits, chosen.deaths, w, sample.codes, death_weights, tilt)

    def differences(w: Array) -> tuple[Array, tuple, tuple]:
        by_group = products(w, w)
        pooled = by_group.sum(0)
        fits = jax.vmap(lambda m: least_squares(m, size))(jnp.concatenate([pooled[None], by_group]))
        coef = fits.params[1:]
        mean = fits.params[0] if shared else coef.mean(0)
        directions = _directions(chosen, mean, len(pooled))
        c = directions @ pooled[:, :size] / w.sum()
        died = (sample.member * w) @ chosen.deaths.lives.event > 0
        identified = (by_group[:, 0, 0] > 0).all() & (died.any() if shared else died.all())
        aux = jnp.abs(c @ mean), fits.converged.all() & identified
        return (
            c @ (contrast @ coef).T,
            aux,
            (directions, jnp.tile(mean, (k, 1)) if shared else coef),
        )

    if not shared and sample.variance == "jackknife":
        return sample.by_influence(lambda w: differences(w)[:2])

    weights, tilt = sample.weights, None
    estimate, (scale, converged), (directions, coef) = differences(weights)
    if not shared:
        members = sample.member * weights
        mass = jax.vmap(lambda w: chosen.deaths.distribution(w)[0])(members)
        index, binned = jax.vmap(lambda m: _bin_mass(chosen.edges, chosen.deaths.times, m))(mass)
        tilt = divide(members.sum(1) @ binned / weights.sum(), binned)[:, index[0]]

    def residual_sums(w: Array) -> Array:
        """A shared Kaplan-Meier estimate's error cancels between groups, so it is held fixed."""
        m = products(w, weights if shared else w, tilt)
        return directions @ (m[:, :, -1] - jnp.einsum("gfq,gq->gf", m[:, :, :size], coef)).sum(0)

    terms = influence(residual_sums, weights)[:, :, None]
    cov = (sample.pooled_covariance if shared else sample.group_covariance)(contrast, terms)
    return Contrasts(estimate=estimate, cov=cov, scale=scale, converged=converged)
