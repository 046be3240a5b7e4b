"""Small array helpers that are safe under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.limits import TIE
from pcjax._core.tree import namespace
from pcjax._core.types import Array, Scalar, Seed
from pcjax._numerics.running import running_max, running_sum


def divide(top: Scalar, bottom: Scalar) -> Array:
    """top / bottom with x / 0 = 0, and a finite derivative there."""
    xp = namespace(top, bottom)
    nonzero = bottom != 0
    return xp.where(nonzero, top / xp.where(nonzero, bottom, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """The root of the positive part, with a finite derivative at 0. NaN stays NaN."""
    xp = namespace(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def like_rows(values: Array, rows: Array) -> Array:
    """Shape one value per row so that it broadcasts against `rows`."""
    return values.reshape(values.shape + (1,) * (rows.ndim - values.ndim))


def lagged(x: Array, first: float = 0) -> Array:
    """x moved one row down."""
    xp = namespace(x)
    return xp.concatenate([xp.full_like(x[:1], first), x[:-1]])


def sum_by(index: Array, values: Array, size: int) -> jax.Array:
    """Sums of the rows of `values` by `index`. Indices past `size` are left out."""
    return jax.ops.segment_sum(values, index, size)


def weighted_quantile(values: Array, weights: Array, probabilities: Scalar) -> Array:
    """Linearly interpolated (type 7) quantiles of sorted values, repeated `weights` times."""
    xp = namespace(values, weights, probabilities)
    reached = xp.cumsum(weights)
    position = xp.round(xp.maximum(reached[-1] - 1, 0) * xp.asarray(probabilities), 9)
    below = xp.floor(position)
    ranks = xp.minimum(xp.stack([below, below + 1]), reached[-1] * (1 - TIE))
    index = xp.minimum(xp.searchsorted(reached, ranks, side="right"), len(values) - 1)
    low, high = xp.asarray(values)[index]
    return low + (position - below) * (high - low)


def pad(x: Array, size: int, value: Scalar = 0) -> Array:
    """Lengthen the first axis to `size`."""
    xp = namespace(x, value)
    x = xp.asarray(x)
    if len(x) == size:
        return x
    return xp.concatenate([x, xp.full((size - len(x), *x.shape[1:]), value, x.dtype)])


def index_times(times: Array) -> tuple[Array, Array]:
    """A sorted grid that starts at 0, and each time's place on it.

    Traced times keep one grid point each; the spare ones repeat the last time.
    """
    if namespace(times) is np:
        distinct, place = np.unique(np.append(0.0, times), return_inverse=True)
        fresh = np.append(True, np.diff(distinct) > TIE * distinct[1:])
        return distinct[fresh], (np.cumsum(fresh) - 1)[place[1:]].astype(np.int32)
    ordered, order = lax.sort_key_val(jnp.asarray(times), jnp.arange(len(times), dtype=jnp.int32))
    rank = running_sum((ordered - lagged(ordered) > TIE * ordered).astype(jnp.int32))
    grid = jnp.full(len(times) + 1, ordered[-1]).at[0].set(0.0).at[rank].min(ordered)
    return grid, jnp.zeros_like(rank).at[order].set(rank)


def slot_of(grid: Array, t: Array) -> Array:
    """The index of the last grid point at or before t; 0 for earlier times."""
    xp = namespace(grid, t)
    return xp.maximum(xp.searchsorted(grid, xp.asarray(t) * (1 + TIE), side="right") - 1, 0)


def as_key(seed: Seed) -> Array:
    """A JAX key from an integer, or from a key of either style."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if isinstance(seed, int) and 0 <= seed < 1 << 63 and _plain_threefry():
        seed = np.array(divmod(seed, 1 << 32), np.uint32)  # the same key, with nothing to compile
    return (
        jax.random.wrap_key_data(jax.device_put(seed)) if jnp.ndim(seed) else jax.random.key(seed)
    )


def _plain_threefry() -> bool:
    names = "jax_default_prng_impl", "jax_enable_x64", "jax_random_seed_offset"
    return [getattr(jax.config, name, None) for name in names] == ["threefry2x32", True, 0]


def piece_heads(jumps: Array) -> Array:
    """For each point of a step function, the index at which its flat piece begins."""
    return running_max(jnp.where(jumps, jnp.arange(len(jumps), dtype=jnp.int32), 0))


@jax.jit
def previous(values: Array, attended: Array) -> Array:
    """Each row's value at the subject's previous attended visit, or 0."""

    def step(held: jax.Array, row: tuple[Array, Array]) -> tuple[jax.Array, Array]:
        return jnp.where(row[1], row[0], held), held

    return lax.scan(step, jnp.zeros_like(values[0]), (values, attended))[1]


def sums_within(owner: Array, values: Array) -> Array:
    """Running sums of the rows of `values` that begin afresh with each owner."""
    running = running_sum(values)
    return running - lagged(running)[piece_heads(owner != lagged(owner, -1))]
