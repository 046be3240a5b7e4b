"""Simulated current status data."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key
from pcjax.data import PanelData
from pcjax.designs import _assemble as assemble
from pcjax.designs._gap_design import weibull


@dataclasses.dataclass(frozen=True, eq=False)
class CurrentStatusDesign:
    """Weibull onsets, each examined once at a uniform time (Zhao 2008, section 5.3).

    `shapes`, `scales` and `latest`, the end of the examinations, are each one number or one per
    group. The data have a column "group".

    >>> CurrentStatusDesign(sizes=(4, 6), latest=(2, 5))(0).n_subjects
    10
    """

    sizes: Sequence[int]
    shapes: Scalar | Sequence[Scalar] = 1.0
    scales: Scalar | Sequence[Scalar] = 1.0
    latest: Scalar | Sequence[Scalar] = 2.0

    def __call__(self, key: Array) -> PanelData:
        sizes = assemble.checked_sizes(self.sizes)
        rows = [
            assemble.per_group(n, getattr(self, n), len(sizes))
            for n in ("shapes", "scales", "latest")
        ]
        shape, scale, latest = jnp.asarray(rows, float)[:, np.repeat(np.arange(len(sizes)), sizes)]
        u = jax.random.uniform(as_key(key), (2, sum(sizes)))
        times = latest * (1 - u[:1])
        status = 1.0 * (weibull(shape, 1 / scale)(u[1]) <= times)
        visits, _ = assemble.flatten(times, jnp.ones(times.shape, bool), status, sum(sizes))
        valid = ((shape > 0) & (scale > 0) & (latest > 0)).all()
        return assemble.panel(
            {"count": visits}, valid, 1, {"group": assemble.group_column(sizes)}, followup=times[0]
        )
