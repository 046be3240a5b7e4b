"""`GapFitTest.estimates()` was released as a data frame, so it is one, and `Estimates` too."""

from typing import ClassVar

import pandas as pd

from pcjax._core.types import Array, PyTree
from pcjax.results.estimates import Estimates


@Estimates.register
class TabledEstimates(pd.DataFrame):
    """What a data frame lacks comes from the estimates. Frames made from this one are plain."""

    _metadata: ClassVar = ["_estimates"]
    _estimates: Estimates

    @classmethod
    def of(cls, estimates: Estimates, level: float) -> "TabledEstimates":
        table = cls(estimates.summary(level).rename(columns={"estimate": "coef"}))
        table._estimates = estimates
        return table

    def __copy__(self) -> "TabledEstimates":  # type: ignore[override]
        table = TabledEstimates(self.copy())
        table._estimates = self._estimates
        return table

    def __deepcopy__(self, memo: object = None) -> "TabledEstimates":
        return self.__copy__()

    @property
    def cov(self) -> Array:
        return self._estimates.cov

    def __getattr__(self, name: str) -> PyTree:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("__") or "_estimates" not in vars(self):
                raise
            return getattr(self._estimates, name)
