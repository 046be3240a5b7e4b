"""Estimates on the edge of a parameter's range, such as a standard deviation of 0."""

import numpy as np

from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.parameters import Ranged
from pcjax.solvers import Local, Search, Status

_STILL_FALLING = 1e-3  # of one subject's loss, over the trace that is left to the edge
_NEAR, _FLAT, _UNSEEN = 1e-4, 1e-6, 1e-14  # of the start's distance, a curvature and the loss
_FADED = 1e-9  # of a curvature, or of the loss. A trace's own effect is 1e-12.


def on_edge(model: OwnModel, x: Array) -> Array:
    """Which unknowns the loss has brought there. A root can lie there only by chance."""
    unknowns = Unknowns(model.start)
    lower, upper = unknowns.box()
    has_range = unknowns.are(lambda part: isinstance(part, Ranged)) & (model.form != "equations")
    return has_range & (model.lower < model.upper) & ((x <= lower) | (x >= upper))


def pressed_where_flat(model: OwnModel, x: Array, local: Local, sharpest: Array) -> Local:
    """With a slight slope towards any edge at which the loss has neither a slope nor a curvature.

    Counts can tie so that the loss is a fourth power of an SD. Newton's steps would never arrive.
    """
    unknowns, xp = Unknowns(model.start), namespace(x, local, model)
    has_range, size = unknowns.are(lambda part: isinstance(part, Ranged)), unknowns.size
    left, at_first = (
        xp.where(has_range, unknowns.over_ranges(Ranged.distance_to_edge, y), np.inf)[size:]
        for y in (x, unknowns.vector())
    )
    near, curvature = (
        xp.where(at_first < np.inf, _NEAR * at_first, 0),
        xp.abs(local.matrix.diagonal()),
    )
    is_flat = (left < near) & (curvature < _FLAT * sharpest)
    is_flat &= xp.abs(local.equations) * near + curvature * near**2 < _UNSEEN * local.magnitude
    slight = _UNSEEN * local.magnitude / xp.where(is_flat, near, 1) ** 2
    lower, upper = unknowns.box()
    push = xp.where(x - lower < upper - x, 1, -1)[size:] * slight * near
    return local._replace(
        equations=xp.where(is_flat, push, local.equations),
        matrix=xp.where(is_flat | is_flat[:, None], xp.diag(slight), local.matrix),
    )


def verdict_on_edges(
    model: OwnModel, x: Array, search: Search, sharpest: Array, status: Array, culprits: Array
) -> tuple[Array, Array]:
    """The status and its culprits, after two faults that the trace inside an edge would hide.

    The loss may fall without end there, as when a normal class shrinks onto one point. Or it may
    no longer depend on another unknown, as on the mean of a class whose share is 0.
    """
    unknowns, here, xp = Unknowns(model.start), search.here, namespace(x, search)
    edge, size = on_edge(model, x), unknowns.size
    left = xp.where(edge, unknowns.over_ranges(Ranged.distance_to_edge, x), 0)[size:]
    one_subject = here.magnitude / model.data.weights.sum()
    falling = xp.abs(here.gradient) * left > _STILL_FALLING * one_subject

    def with_its_part(part: Ranged, flags: Array) -> Array:
        """Other coordinates may well be idle, as a correlation is when a variance is 0."""
        return flags if part.is_elementwise else xp.any(flags)

    curvature = xp.abs(xp.diagonal(here.hessian))
    faded = edge.any() & (model.lower < model.upper) & ~unknowns.over_ranges(with_its_part, edge)
    faded = faded[size:] & (curvature < _FADED * sharpest)
    faded &= curvature * search.extent**2 < _FADED * here.magnitude
    for flags, fault in ((falling, Status.UNBOUNDED), (faded, Status.UNDETERMINED)):
        fails = (status == Status.CONVERGED) & flags.any()
        status, culprits = xp.where(fails, int(fault), status), xp.where(fails, flags, culprits)
    return status, culprits
