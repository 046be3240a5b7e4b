"""The best of the solutions from several starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import namespace
from pcjax._core.types import Array, PyTree
from pcjax.inference._own_model import OwnModel
from pcjax.inference._searching import Options, Turn, scan, solved_from
from pcjax.inference._unknowns import Unknowns
from pcjax.parameters import Ranged, UnitVector
from pcjax.solvers import Solution

_REACHES = np.array([4, 0.5, 1, 2])  # of the starts in turn, as multiples of the spread
_AS_LOW = 1e-10  # of the loss's magnitude. Relabelled classes give minima that tie.
_SAME_PLACE = 1e-3  # of a parameter's size and error


class Tried(NamedTuple):
    """A row for each start. One that failed has zeros, as a study takes NaN for a failure."""

    succeeded: Array
    value: Array
    coef: Array
    went_lower: Array  # whether it failed at a loss below the best minimum's


@kernel("shape")
def noise_for_starts(key: Array, shape: tuple[int, int]) -> Array:
    """The first row is 0, for the user's own start. More starts leave the earlier rows alone."""
    numbers = jnp.arange(shape[0])
    normal = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(key, i), shape[1:]))(numbers)
    return normal * (np.resize(_REACHES, shape[0]) * (numbers > 0))[:, None]


def _spread(model: OwnModel, start: Array, found: Solution, last: Turn) -> Array:
    """How far apart to put the starts, from the first fit, and so in each unknown's own units.

    It is the largest of the unknown's size, of how far it went, and of the move that would change
    the loss by as much as its own size.
    """
    unknowns, here, xp = Unknowns(model.start), last.search.here, namespace(found, start)
    by_curvature = xp.pad(here.scale * xp.sqrt(here.magnitude), (unknowns.size, 0))
    by_fit = xp.where(found.converged, xp.maximum(by_curvature, xp.abs(found.params - start)), 0)
    spread = xp.maximum(xp.abs(start), by_fit)
    on_sphere = unknowns.are(lambda p: isinstance(p, Ranged) and isinstance(p.range, UnitVector))
    spread = xp.where((spread > 0) & ~on_sphere, spread, 1)
    # A step curve is fitted afresh at each point, so its start is of no account.
    return xp.minimum(spread, model.upper - model.lower) * (np.arange(len(start)) >= unknowns.size)


def _moved(model: OwnModel, start: Array, spread: Array, noise: Array) -> Array:
    """A move that would pass a bound ends between it and the start, the nearer the longer it is."""
    xp, point = namespace(start, spread, noise, model.lower), start + spread * noise
    bound = xp.clip(point, model.lower, model.upper)
    return xp.where(bound == point, point, bound + (start - bound) / (1 + xp.abs(noise)) ** 2)


def best_of_starts(
    model: OwnModel, options: Options, noise: Array | None, errors: bool, known: bool
) -> tuple[Solution, Turn, Tried | None]:
    """The lowest minimum, or the first root. If every start fails, it is the user's own."""
    unknowns, xp = Unknowns(model.start), np if known else jnp
    if noise is None:
        return *solved_from(model, unknowns.vector(), options, errors, known), None
    start = xp.clip(unknowns.vector(), model.lower, model.upper)

    def attempt(spread: Array, row: tuple[Array, Array]) -> tuple[Array, PyTree]:
        is_first, point = row[0], _moved(model, start, spread, row[1])
        found, last = solved_from(model, point, options, errors, known)
        coef = Unknowns(unknowns.reported(found.params)).vector()[unknowns.size :]
        return xp.where(is_first, _spread(model, start, found, last), spread), (found, last, coef)

    found, last, coef = scan(known)(attempt, 0 * start, (np.arange(len(noise)) == 0, noise))[1]
    succeeded, rounding = found.converged, _AS_LOW * last.search.here.magnitude
    height = 0 * found.value if model.form == "equations" else found.value
    lowest = xp.where(succeeded, height, np.inf).min()
    best = xp.argmax(succeeded & (height <= lowest + rounding))
    tried = Tried(
        succeeded=succeeded,
        value=xp.where(succeeded, found.value, 0),
        coef=xp.where(succeeded[:, None], coef, 0),
        went_lower=succeeded.any() & ~succeeded & (height < lowest - rounding),
    )
    found, last = jax.tree.map(lambda stack: stack[best], (found, last))
    return found, last, tried


def distinct_minima(
    values: Array, coef: Array, stderr: Array, names: tuple[str, ...]
) -> pd.DataFrame:
    """From the starts that converged, each with a row of `coef`."""
    spread = np.ptp(coef, axis=0) if len(coef) else 0
    unit = _SAME_PLACE * np.where(np.isfinite(stderr), stderr, 0) + 1e-6 * spread
    counts: dict[int, int] = {}
    for row in np.argsort(values, kind="stable"):
        near = (abs(coef[row] - coef[list(counts)]) <= unit + 1e-6 * abs(coef[row])).all(1)
        first = list(counts)[near.argmax()] if near.any() else row
        counts[first] = counts.get(first, 0) + 1
    found = pd.DataFrame({"value": values[list(counts)], "starts": list(counts.values())})
    table = pd.concat([found, pd.DataFrame(coef[list(counts)], columns=list(names))], axis=1)
    return table.rename_axis("minimum")
