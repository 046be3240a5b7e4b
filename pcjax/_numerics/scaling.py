"""The scale on which covariates are fitted."""

from typing import NamedTuple

from jax import lax

from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide


class Scaling(NamedTuple):
    """Covariates are fitted centred and of unit variance, whatever their units.

    >>> import numpy as np
    >>> Scaling.of(np.array([[1.0], [5.0]]), np.ones(2)).spread.tolist()
    [2.0]
    """

    centre: Array
    spread: Array

    @classmethod
    def of(cls, covariates: Array, weights: Array) -> "Scaling":
        shares = weights / weights.sum()
        if not is_concrete(covariates, shares):  # no result depends on the scale
            covariates, shares = lax.stop_gradient((covariates, shares))
        centre = shares @ covariates
        return cls(centre, (shares @ (covariates - centre) ** 2) ** 0.5)

    def __call__(self, covariates: Array, weights: Array) -> Array:
        """Rows of weight 0 go to the centre, where no exponential can overflow."""
        xp = namespace(self, covariates, weights)
        return xp.where(weights[:, None] > 0, divide(covariates - self.centre, self.spread), 0)
