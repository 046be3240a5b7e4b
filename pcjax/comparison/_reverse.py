"""Comparing reverse mean functions (Hu, Liu, Zhang and Zhao 2023, Theorems 4 and 5).

Each contrast is c'(a_l - a_1): a are a group's spline coefficients, and c is the mean over all
subjects of the basis's differences times those of a weight function h.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import elementwise
from pcjax._core.errors import check_choice, chosen, warn
from pcjax._core.limits import check_count, warn_if_long
from pcjax._core.tree import Tree, is_concrete, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, slot_of, sum_by
from pcjax._numerics.running import running_sum
from pcjax.basis import ISpline
from pcjax.comparison._sample import Contrasts, Plan, Request, Sample
from pcjax.data import PanelData
from pcjax.inference import influence
from pcjax.reverse import Deaths, reverse_moments
from pcjax.solvers import nonnegative_qp

_STEPS_PER_PAIR = 70  # of a visit and a time of death
_WEIGHTS = {"constant": "constant", "visits": "visits", "mean": "mean"}
_WEIGHTS |= {"h1": "constant", "h2": "visits", "h3": "mean"}


class Settings(Tree):
    deaths: Deaths
    basis: ISpline
    edges: Array | None
    weights: tuple = static()


def _bin_mass(edges: Array, times: Array, mass: Array) -> tuple[Array, Array]:
    index = jnp.minimum(slot_of(edges, times), len(edges) - 2)
    return index, sum_by(index, mass, len(edges) - 1)


def _features(sample: Sample[Settings]) -> Callable[[Array], Array]:
    """The basis, followed by each weight function that is not a combination of it."""
    visits, settings = sample.visits, sample.settings
    weights = lax.stop_gradient(sample.weights)
    finished = (
        running_sum(sum_by(visits.last_slot, weights, len(visits.distinct_times))) / weights.sum()
    )
    extra = [w for w in settings.weights if w not in ("constant", "mean")]
    if not extra:
        return settings.basis

    def features(s: Array) -> Array:
        more = [
            finished[slot_of(visits.distinct_times, s)] if w == "visits" else w.value(s)
            for w in extra
        ]
        return jnp.concatenate([settings.basis(s), *(h[..., None] for h in more)], -1)

    return features


def _directions(settings: Settings, mean: Array, size: int) -> Array:
    """Each weight function as a combination of the features."""
    in_basis = {"constant": settings.basis.linear_coef(), "mean": mean}
    others = iter(jnp.eye(size)[len(mean) :])
    rows = [
        jnp.pad(in_basis[w], (0, size - len(mean))) if w in in_basis else next(others)
        for w in settings.weights
    ]
    return lax.stop_gradient(jnp.stack(rows))


class _Fits(NamedTuple):
    estimate: Array
    scale: Array
    converged: Array
    directions: Array
    coef: Array  # each group's
    mean: Array  # the curve under the null

    def with_covariance(self, cov: Array) -> Contrasts:
        return Contrasts(
            estimate=self.estimate, cov=cov, scale=self.scale, converged=self.converged
        )


def _products(
    sample: Sample[Settings], w: Array, for_deaths: Array, tilt: Array | None = None
) -> Array:
    """Each group's sums for the loss (2.2). `for_deaths` weights its Kaplan-Meier estimate."""
    deaths = sample.settings.deaths
    return reverse_moments(
        _features(sample), sample.visits, deaths, w, sample.codes, for_deaths, tilt
    )


def _estimate(sample: Sample[Settings], w: Array, shared: bool) -> _Fits:
    """U / sqrt(n): with one Kaplan-Meier estimate in Theorem 4, and one a group in Theorem 5."""
    settings, size = sample.settings, sample.settings.basis.size
    for_deaths = (jnp.ones((sample.k, 1)) if shared else sample.member) * w
    by_group = _products(sample, w, for_deaths)
    pooled = by_group.sum(0)
    fits = jax.vmap(lambda m: nonnegative_qp(m[:size, :size], m[:size, -1]))(
        jnp.concatenate([pooled[None], by_group])
    )
    coef = fits.params[1:]
    mean = fits.params[0] if shared else coef.mean(0)
    directions = _directions(settings, mean, len(pooled))
    c = directions @ pooled[:, :size] / w.sum()
    identified = (by_group[:, 0, 0] > 0).all() & (
        for_deaths @ settings.deaths.lives.event > 0
    ).all()
    estimate, converged = c @ (sample.against_first() @ coef).T, fits.converged.all() & identified
    return _Fits(estimate, jnp.abs(c @ mean), converged, directions, coef, mean)


def _residual_terms(
    sample: Sample[Settings], fits: _Fits, coef: Array, products: Callable[[Array], Array]
) -> Array:
    """Each subject's influence on the weighted residuals from the curves `coef`."""

    def residual_sums(w: Array) -> Array:
        m = products(w)
        fitted = jnp.einsum("gfq,gq->gf", m[:, :, : coef.shape[1]], coef)
        return fits.directions @ (m[:, :, -1] - fitted).sum(0)

    return influence(residual_sums, sample.weights)[:, :, None]


def _shared(sample: Sample[Settings]) -> Contrasts:
    """Theorem 4. The Kaplan-Meier estimate's error cancels between groups, so it is held fixed."""
    fits, pooled = _estimate(sample, sample.weights, True), jnp.tile(sample.weights, (sample.k, 1))
    coef = jnp.tile(fits.mean, (sample.k, 1))
    terms = _residual_terms(sample, fits, coef, lambda w: _products(sample, w, pooled))
    return fits.with_covariance(sample.pooled_covariance(sample.against_first(), terms))


def _histogram(sample: Sample[Settings]) -> Contrasts:
    """Theorem 5 as printed: its ratio of the groups' densities of death comes from histograms."""
    settings, members = sample.settings, sample.member * sample.weights
    assert settings.edges is not None
    fits, edges = _estimate(sample, sample.weights, False), settings.edges
    mass = jax.vmap(lambda w: settings.deaths.distribution(w)[0])(members)
    index, binned = jax.vmap(lambda m: _bin_mass(edges, settings.deaths.times, m))(mass)
    tilt = divide(members.sum(1) @ binned / sample.weights.sum(), binned)[:, index[0]]
    terms = _residual_terms(
        sample, fits, fits.coef, lambda w: _products(sample, w, sample.member * w, tilt)
    )
    return fits.with_covariance(sample.group_covariance(sample.against_first(), terms))


def _jackknife(sample: Sample[Settings]) -> Contrasts:
    """Theorem 5 repaired: the variance is the derivative in the weights, and needs no densities."""

    def differences(w: Array) -> tuple[Array, tuple[Array, Array]]:
        fits = _estimate(sample, w, False)
        return fits.estimate, (fits.scale, fits.converged)

    return sample.by_influence(differences)


def _edges(bins: int | Sequence[float] | None, upper: Array) -> Array:
    if not isinstance(bins, Sequence | np.ndarray):
        check_count("bins", 5 if bins is None else bins, "cells")
        return np.linspace(0, 1, (bins or 5) + 1) * upper
    if len(edges := np.asarray(bins, float)) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError("bins must be a number, or edges in increasing order.")
    return edges


def _review(request: Request[PanelData], settings: Settings, shared: bool) -> None:
    data, groups = request.data, request.groups
    parts = {f"group {g!r}": part for g, part in zip(groups.labels, data.split(groups))}
    found = [
        settings.deaths.review(data.pad(part.weights), who)
        for who, part in ({"the subjects": data} if shared else parts).items()
    ]
    if settings.edges is not None:
        filled = np.array([_bin_mass(settings.edges, times, mass)[1] for times, mass in found]) > 0
        if (filled.any(0) & ~filled.all(0)).any():
            warn(
                "A bin holds deaths of one group and none of another, so the histogram "
                "variance is too small. Use fewer bins, or the default jackknife."
            )


def reverse(
    request: Request[PanelData],
    form: str | None = None,
    variance: str | None = None,
    basis: str | ISpline | None = None,
    tail: str = "drop",
    bins: int | Sequence[float] | None = None,
) -> Plan[Settings]:
    shared = chosen("form", form, {"separate": False, "shared": True})
    contrasts = chosen("variance", variance, {"jackknife": _jackknife, "histogram": _histogram})
    if shared and variance is not None:
        raise ValueError("form='shared' has one variance, that of Theorem 4. Leave variance= out.")
    if bins is not None and contrasts is not _histogram:
        raise ValueError("bins= applies to variance='histogram' only.")
    for weight in request.asked:
        if not callable(weight):
            check_choice("weight for method='reverse'", weight, _WEIGHTS)
    deaths, placed = Deaths.of(request.data, basis, tail)
    settings = Settings(
        deaths=deaths,
        basis=placed,
        edges=_edges(bins, deaths.end) if contrasts is _histogram else None,
        weights=tuple(elementwise(w) if callable(w) else _WEIGHTS[str(w)] for w in request.weights),
    )
    if is_concrete(request.data, placed):
        _review(request, settings, shared)
        if set(settings.weights) - {"constant", "mean"}:
            data = request.data
            warn_if_long(
                _STEPS_PER_PAIR * len(data.visits.time) * len(np.unique(data.followup)),
                "This weight sums over every pair of a visit and a time of death",
                "Use weight='constant' or 'mean', round the times, or use fit_reverse_means.",
            )
    sample = request.sample([request.data.visits.padded], None, settings)
    return Plan(_shared if shared else contrasts, sample)
