"""What a report is asked for, and what kind of study its data are."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from pcjax._core.names import Label
from pcjax._numerics.arrays import weighted_quantile
from pcjax.comparison import Weight
from pcjax.data import EventData, GapData, PanelData, Visits
from pcjax.present._words import time_unit

_IN_A_YEAR = {"hours": 8766, "days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
_FEW_TIMES, _MOST_TICKS = 12, 7


def round_times(end: float) -> list[float]:
    """0, and up to six multiples of a round step that do not pass `end`."""
    scale = 10.0 ** math.floor(math.log10(end / 6))
    step = next(size * scale for size in (1, 2, 5, 10, 20) if end / (size * scale) < _MOST_TICKS)
    return [float(f"{step * n:.6g}") for n in range(int(end / step + 1e-9) + 1)]


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `report`."""

    data: PanelData | EventData | GapData
    by: str | None
    formula: str | Sequence[str] | None
    method: str | None
    weight: Weight
    seed: int
    reference: Label | None
    adjust: str | Sequence[str] | None
    strata: str | Sequence[str] | None
    cluster: str | None
    unit: str | None
    per: float | None
    subgroups: str | Sequence[str]
    margin: float | None
    alternative: str
    planned: float | str | None
    horizon: float | None
    in_service: str | None

    @functools.cached_property
    def ahead(self) -> float:
        """The horizon: by default a year, or if that is unknown or too long, a round time."""
        oldest, year = (
            float(self.watched.last.max()),
            _IN_A_YEAR.get(time_unit(self.data, self.unit), np.inf),
        )
        return self.horizon or (year if year <= oldest else round_times(oldest)[1])

    @functools.cached_property
    def period(self) -> tuple[float, str]:
        """The time that rates are given for, and its name."""
        unit = time_unit(self.data, self.unit)
        if self.per is None and unit in _IN_A_YEAR:
            return _IN_A_YEAR[unit], "year"
        return self.per or 1, f"{self.per or 1:g} {unit}" if self.per else unit.replace(
            "units", "unit", 1
        )

    @property
    def covariates(self) -> str | None:
        """What the rate table is adjusted for: the strata too."""
        strata = [self.strata] if isinstance(self.strata, str) else self.strata or ()
        terms = (
            [self.adjust] if isinstance(self.adjust, str) else [f"`{n}`" for n in self.adjust or ()]
        )
        return " + ".join([*terms, *(f"C(`{name}`)" for name in strata)]) or None

    @functools.cached_property
    def timed(self) -> PanelData | EventData:
        """The data in calendar time."""
        return self.data if isinstance(self.data, PanelData) else EventData.of(self.data)

    @functools.cached_property
    def watched(self) -> Visits:
        """Its rows, with any time off risk."""
        return (
            self.timed.while_watched() if isinstance(self.timed, EventData) else self.timed
        ).rows

    @functools.cached_property
    def kind(self) -> str:
        """'panel', 'status', 'events' or 'gaps'."""
        data = self.data
        if not isinstance(data, PanelData):
            return "gaps" if isinstance(data, GapData) else "events"
        visits = data.visits
        once = np.bincount(visits.subject, visits.mask).max() == 1
        return "status" if once and visits.whole and visits.count.max() <= 1 else "panel"

    @property
    def at_visits(self) -> bool:
        return isinstance(self.data, PanelData)

    @property
    def has_deaths(self) -> bool:
        return self.timed.died is not None and bool(self.timed.weights @ self.timed.died > 0)

    @property
    def followed_alike(self) -> bool:
        """Whether all who did not die were followed for the same time."""
        data = self.timed
        living = (data.weights > 0) & (True if data.died is None else data.died == 0)
        return len(np.unique(data.followup[living])) <= 1

    @property
    def picks_test(self) -> bool:
        return self.method not in (None, "mean_ratio") or self.weight != "constant"

    @functools.cached_property
    def weights(self) -> list[np.ndarray]:
        """The subjects' weights in each group."""
        data = self.timed
        parts = [data] if self.by is None else data.split(data.groups(self.by))
        return [np.asarray(part.weights * data.observed) for part in parts]

    @functools.cached_property
    def schedule(self) -> list[float] | None:
        """The visit times, with 0, if they are few and every group was seen at each."""
        if not isinstance(self.data, PanelData):
            return None
        seen = np.array([self.data.visits.visited(weights) for weights in self.weights])
        if seen.any(0).sum() > _FEW_TIMES or (seen != seen[0]).any():
            return None
        return [0.0, *self.data.visits.distinct_times[seen[0]].tolist()]

    def followed(self, share: float) -> list[float]:
        """By group, the time after which only this share is still observed."""
        last = np.asarray(self.watched.last)
        order = np.argsort(last)
        return [float(weighted_quantile(last[order], w[order], 1 - share)) for w in self.weights]

    @property
    def adjusted(self) -> str:
        """What the mean ratio is adjusted for, as text."""
        return self.adjust if isinstance(self.adjust, str) else " + ".join(self.adjust or ())

    def named(self, label: Label) -> str:
        return "All subjects" if self.by is None else f"{self.by} = {label}"
