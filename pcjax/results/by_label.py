"""Several results of one kind."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self, TypeVar

import pandas as pd

from pcjax._core.errors import suggestion
from pcjax._core.names import Label
from pcjax._core.tree import static
from pcjax._core.types import Axes, Flag
from pcjax.results.base import Result, draw
from pcjax.results.estimates import Estimates, joined

R = TypeVar("R")


class Results(Result, Mapping[Label, R]):
    """Results by group or by weight. It reads like a dict, in a fixed order."""

    name: str = static()
    labels: tuple[Label, ...] = static()
    members: tuple[R, ...]
    _independent: bool = static(False)  # whether no subject or cluster is in two of them

    @property
    def converged(self) -> Flag:
        flags = [getattr(member, "converged", True) for member in self.members]
        total = flags[0]
        for flag in flags[1:]:
            total = total & flag
        return total

    def __getitem__(self, label: Label) -> R:
        for known in (self.labels, tuple(str(item) for item in self.labels)):
            if label in known:
                return self.members[known.index(label)]
        raise KeyError(f"No {self.name} {label!r}. {suggestion(label, self.labels)}")

    def _noting(self, notes: Sequence[str]) -> Self:
        if not notes:
            return self
        members = tuple(m._noting(notes) if isinstance(m, Result) else m for m in self.members)
        return super()._noting(notes)._replace(members=members)

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def summary(self, *args: object, **options: object) -> pd.DataFrame:
        """The members' summaries, stacked under their labels."""
        tables = [member.summary(*args, **options) for member in self.members]  # type: ignore[attr-defined]
        return pd.concat(tables, keys=list(self.labels), names=[self.name])

    def estimates(self, *args: object) -> Estimates:
        """The members' `estimates`, to which any arguments go, under their labels."""
        parts = {label: member.estimates(*args) for label, member in self.items()}  # type: ignore[attr-defined]
        return joined(parts, self._independent)

    def plot(self, ax: Axes | None = None, **options: object) -> Axes:
        """Draw the members' curves on one set of axes."""
        return draw("curves", self, ax, **options)

    def _heading(self) -> str:
        return f"{self.members[0]._heading()}, by {self.name}"  # type: ignore[attr-defined]
