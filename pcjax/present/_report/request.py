"""What a report is asked for, and what kind of study its data are."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcjax._core.names import Label
from pcjax._numerics.arrays import weighted_quantile
from pcjax.comparison import Weight
from pcjax.data import EventData, GapData, PanelData, Visits
from pcjax.present._labels import column_label, formula_in_words, group_name, in_order
from pcjax.present._report.primary import PRIMARIES, Primary
from pcjax.present._words import time_unit

_IN_A_YEAR = {"hours": 8766, "days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
_FEW_TIMES, _MOST_TICKS = 12, 7
_OF_A_FLEET = {"an event": "a failure", "event": "failure", "subject": "unit"}
_QUOTED = r"""(?<!\w)'[^']*'|"[^"]*\""""


class Period(NamedTuple):
    """The time that rates are given for."""

    length: float
    name: str
    plural: str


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
    primary: str
    order: Sequence[Label] | None
    fleet: bool | None

    @property
    def main(self) -> Primary:
        return PRIMARIES[self.primary]

    @functools.cached_property
    def ahead(self) -> float:
        """The horizon: by default a year, or if that is unknown or too long, a round time."""
        oldest, year = (
            float(self.watched.last.max()),
            _IN_A_YEAR.get(time_unit(self.data, self.unit), np.inf),
        )
        return self.horizon or (year if year <= oldest else round_times(oldest)[1])

    @functools.cached_property
    def period(self) -> Period:
        unit = time_unit(self.data, self.unit)
        if self.per is None and unit in _IN_A_YEAR:
            return Period(_IN_A_YEAR[unit], "year", "years")
        if self.per in (None, 1):
            singular = unit[:-1] if unit in _IN_A_YEAR else unit.replace("units", "unit", 1)
            return Period(1, singular, unit)
        return Period(self.per, f"{self.per:g} {unit}", f"periods of {self.per:g} {unit}")

    @property
    def strata_columns(self) -> list[str]:
        return [self.strata] if isinstance(self.strata, str) else list(self.strata or ())

    def terms(self, strata_as: str) -> str | None:
        """The formula of `adjust`, with each column of strata in a call of this name."""
        terms = (
            [self.adjust] if isinstance(self.adjust, str) else [f"`{n}`" for n in self.adjust or ()]
        )
        strata = (f"{strata_as}(`{name}`)" for name in self.strata_columns)
        return " + ".join([*terms, *strata]) or None

    @property
    def covariates(self) -> str | None:
        """What a model without baselines by stratum is adjusted for: the strata too."""
        return self.terms("C")

    @functools.cached_property
    def reordered(self) -> list[Label] | None:
        """The groups in the order to show them, unless they have it. The reference stays."""
        if self.order is not None:
            return list(self.order)
        labels = list(self.data.groups(str(self.by)).labels)
        shown = [labels[0], *(label for label in in_order(labels) if label != labels[0])]
        if self.reference is not None:
            shown = in_order(labels)
        return None if shown == labels else shown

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
    def is_fleet(self) -> bool:
        if self.fleet is not None:
            return self.fleet
        plans_ahead = self.horizon is not None or self.in_service is not None
        return self.by is None and not self.has_deaths and (plans_ahead or not self.at_visits)

    def worded(self, text: str) -> str:
        """Our own text in a fleet's words, if this is one. A user's text in it must be quoted."""

        def for_a_fleet(match: re.Match) -> str:
            word = _OF_A_FLEET.get(match[0].lower(), match[0])
            return word.capitalize() if match[0][0].isupper() else word

        pattern = rf"{_QUOTED}|\b({'|'.join(_OF_A_FLEET)})(?=s?\b)"
        return re.sub(pattern, for_a_fleet, text, flags=re.IGNORECASE) if self.is_fleet else text

    def label(self, column: str) -> str:
        return column_label(self.data, column)

    def in_words(self, formula: str | Sequence[str] | None) -> str:
        return formula_in_words(self.data, formula or ())

    def named(self, label: Label) -> str:
        return (
            self.worded("All subjects")
            if self.by is None
            else group_name(self.data, self.by, label)
        )
