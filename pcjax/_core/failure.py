"""Faults that raise when the values are known, and give NaN when they are traced."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, Flag

T = TypeVar("T")


def require(
    holds: Flag, message: str | Callable[[], str], kind: type[Exception] = DataError
) -> Array:
    """Raise if `holds` is known to be false. Otherwise return it, for `nan_unless`."""
    if not is_concrete(holds):
        return jnp.all(holds)
    if not np.all(holds):
        raise kind(message() if callable(message) else message)
    return np.asarray(True)


def nan_unless(ok: Flag, tree: T) -> T:
    """Under a trace, where nothing can warn, make all floats and derivatives NaN if not `ok`."""
    if is_concrete(ok) and (ok or is_concrete(tree)):
        return tree
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(
        lambda x: x * factor if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )
