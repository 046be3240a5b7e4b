"""`GapFitTest.estimates()` was released as a data frame, so its `Estimates` also read as one."""

from collections.abc import Iterator

import pandas as pd

from pcjax._core.tree import is_concrete, static
from pcjax._core.types import PyTree
from pcjax.results.estimates import Estimates


class TabledEstimates(Estimates):
    _level: float = static(0.95)

    def _frame(self) -> pd.DataFrame:
        return self.summary(self._level).rename(columns={"estimate": "coef"})

    def _is_table(self) -> bool:
        return is_concrete(self) and self._is_single()

    @property
    def stderr(self) -> PyTree:
        errors = super().stderr
        return pd.Series(errors, pd.Index(self.names, name="term")) if self._is_table() else errors

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return Estimates(names=self.names, value=self.value, cov=self.cov).summary(level)

    def interval(self, level: float = 0.95) -> PyTree:
        return Estimates(names=self.names, value=self.value, cov=self.cov).interval(level)

    def __getattr__(self, name: str) -> PyTree:
        private = name.startswith("_") and name != "__array__"
        if private or "value" not in vars(self) or not self._is_table():
            raise AttributeError(name)
        return getattr(self._frame(), name)

    def __getitem__(self, key: object) -> PyTree:
        return self._frame()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._frame())

    def __len__(self) -> int:
        return len(self.names)
