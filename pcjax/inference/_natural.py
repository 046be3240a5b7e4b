"""From the solver's unknowns to the values that a user sees, and intervals within their ranges."""

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import namespace, to_host
from pcjax._core.types import Array, PyTree
from pcjax.inference._unknowns import Unknowns
from pcjax.parameters import Ranged

_LONGEST = 300.0  # a margin on the log scale, whose exponential is still finite


def _values(start: PyTree, curve: Array, rest: Array) -> Array:
    """The natural values after the step curve."""
    return Unknowns(Unknowns(start).tree(jnp.append(curve, rest))).vector()[len(curve) :]


@kernel()
def _slopes(start: PyTree, curve: Array, rest: Array) -> Array:
    return jax.jacfwd(_values, 2)(start, curve, rest)


@kernel()
def _element(start: PyTree, curve: Array, rest: Array, index: Array) -> tuple[Array, Array, Array]:
    def value(rest: Array) -> Array:
        return _values(start, curve, rest)[index]

    return value(rest), jax.jacfwd(value)(rest), jax.jacfwd(jax.jacfwd(value))(rest)


def natural_slopes(start: PyTree, x: Array) -> Array | None:
    """(values, unknowns) after the step curve, or None if the two are the same."""
    unknowns = Unknowns(start)
    if unknowns.are_natural:
        return None
    return to_host(_slopes(start, x[: unknowns.size], x[unknowns.size :]))


def natural_element(start: PyTree, x: Array, index: Array) -> tuple[Array, Array, Array]:
    """One natural value, with its gradient and its Hessian in the unknowns after the step curve."""
    unknowns = Unknowns(start)
    curve, rest = x[: unknowns.size], x[unknowns.size :]
    if unknowns.are_natural:
        return rest[index], 1.0 * (np.arange(len(rest)) == index), np.zeros(2 * rest.shape)
    return to_host(_element(start, curve, rest, index))


def natural_limits(start: PyTree, lower: Array, upper: Array) -> dict[str, Array]:
    """Of each natural value after the step curve, given those of the unknowns."""
    unknowns = Unknowns(start)
    natural, limits = Unknowns(unknowns.params()), {}
    for side, (name, bound) in enumerate({"lower": lower, "upper": upper}.items()):
        pairs = zip(unknowns.parts, unknowns.pieces(unknowns.without_traces(bound)))
        own = [
            part.limits()[side] if isinstance(part, Ranged) and not part.is_elementwise else piece
            for part, piece in pairs
        ]
        limits[name] = natural.spread(own)[unknowns.size :]
    return limits


def interval_in_range(
    value: Array, wald: tuple[Array, Array], lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Wald's interval for log(value - lower) - log(upper - value), mapped back.

    An infinite limit's term is left out, so a positive number has its interval on the log scale.
    """
    xp, margin = namespace(value, wald, lower, upper), (wald[1] - wald[0]) / 2
    is_bent = (lower < value) & (value < upper) & (xp.isfinite(lower) | xp.isfinite(upper))
    below, above = (1 / xp.where(is_bent, room, 1) for room in (value - lower, upper - value))
    reach = xp.minimum(margin * (below + above), _LONGEST)

    def end(factor: Array, plain: Array) -> Array:
        bent = value + (factor - 1) / (below + factor * above)
        return xp.clip(xp.where(is_bent, bent, plain), lower, upper)

    return end(xp.exp(-reach), wald[0]), end(xp.exp(reach), wald[1])
