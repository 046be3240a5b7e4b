"""The `mean` that a loss is handed: a baseline curve times each subject's rate ratio."""

from collections.abc import Callable

import jax.numpy as jnp

from pcjax._core.tree import Array
from pcjax.data import Visits


class Mean:
    """`baseline(t, name)` gets the name of the visits' own array if t is one, to skip a search."""

    def __init__(
        self, visits: Visits, baseline: Callable, ratio: Array | None, rise: Array | None = None
    ) -> None:
        self.visits, self.baseline, self.ratio, self.rise = visits, baseline, ratio, rise

    def __call__(self, t: Array) -> Array:
        name = next((n for n in ("time", "start", "last") if t is getattr(self.visits, n)), None)
        values = self.baseline(t, name)
        if self.ratio is None:
            return values
        if name != "last" and values.shape == self.visits.time.shape:
            return values * self.ratio[self.visits.subject]
        if values.shape in (self.ratio.shape, ()):
            return values * self.ratio
        raise ValueError(
            "With covariates, mean() needs one time per visit or per subject, "
            f"but got shape {jnp.shape(t)}."
        )

    def increments(self) -> Array:
        visits, rise = self.visits, self.rise
        if rise is None:
            rise = self.baseline(visits.time, "time") - self.baseline(visits.start, "start")
        return rise if self.ratio is None else rise * self.ratio[visits.subject]
