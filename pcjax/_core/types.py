"""The types that the whole package shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    from matplotlib import axes

    Axes: TypeAlias = axes.Axes
else:  # matplotlib takes most of a second to import
    Axes = type("Axes", (), {})

# One function serves NumPy arrays, JAX arrays and tracers alike. A known result with no axes is
# handed to users as a Python number.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | float
Flag: TypeAlias = Array | np.bool_ | bool
Seed: TypeAlias = Array | int


class HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


ArrayLike: TypeAlias = Scalar | HasArray | Sequence["ArrayLike"]

# Nested containers that are the user's own: parameters, data, results and stored content. Python
# has no way to say that one tree is shaped like another.
PyTree: TypeAlias = Any
