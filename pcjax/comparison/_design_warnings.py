"""Designs on which the default test is known to miss its size, and the mean ratio to hold it."""

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, warn
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.distributions import chi2_sf
from pcjax.comparison._history import dropout_test
from pcjax.data import EventData, Groups, PanelData, Subjects, feature_of


def _differs(values: Array, data: Subjects, groups: Groups) -> bool:
    """By an analysis of variance, at 5%."""
    weights = data.weights
    sizes, centred = np.bincount(groups.codes, weights), values - weights @ values / weights.sum()
    between = divide(np.bincount(groups.codes, weights * centred) ** 2, sizes).sum()
    variance = weights @ centred**2 / weights.sum()
    return bool(
        variance > 1e-18 * values.max() ** 2 and chi2_sf(between / variance, groups.size - 1) < 0.05
    )


def deaths_differ(data: PanelData | EventData, groups: Groups) -> bool:
    """Whether the shares who died differ between the groups, at 5%. The data must be known.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> deaths_differ(data, data.groups("treatment"))
    False
    """
    return data.died is not None and _differs(data.died, data, groups)


def model_for_deaths(data: Subjects) -> str:
    """What to use where deaths differ. The joint model refuses a composite."""
    is_composite = np.any(feature_of(data, "composite"))
    return "fit_joint without with_deaths_as_events" if is_composite else "fit_joint"


def nested_column(data: Subjects, groups: Groups) -> str | None:
    """A column with several values in each group, none in two, as randomised clusters have.

    Args:
        data: Panel, event or gap data.
        groups: The groups, from `data.groups(by)`.

    Returns:
        The column's name, or None.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> nested_column(data, data.groups("treatment")) is None
    True
    """
    used = data.weights > 0
    for name in data.columns:
        try:
            values = np.asarray(data.column(name).values)
        except DataError:
            continue
        if values.ndim == 1:
            own = [pd.unique(values[used & (groups.codes == g)]) for g in range(groups.size)]
            count = sum(map(len, own))
            if (
                min(map(len, own)) > 1
                and 3 * count <= used.sum()
                and len(pd.unique(np.concatenate(own))) == count
            ):
                return name
    return None


def _finding(data: PanelData, groups: Groups, clustered: bool) -> tuple[str, str] | None:
    sizes = np.bincount(groups.codes, data.weights * data.observed)
    if not clustered and (name := nested_column(data, groups)):
        return (
            f"Each value of column {name!r} lies in one group, as if those were randomised",
            f"mean_ratio, with cluster={name!r}",
        )
    if deaths_differ(data, groups):
        return "The groups differ in their deaths", model_for_deaths(data)
    if _differs(data.visits.last, data, groups) and dropout_test(data, groups.name).pvalue < 0.01:
        return "The groups differ in follow-up, and leaving follows past events", "mean_ratio"
    if sizes.max() >= 3.5 * sizes.min() and sizes.min() < 100:
        return (
            f"The groups are unequal, of {sizes.min():g} against {sizes.max():g} subjects",
            "mean_ratio",
        )
    return None


def warn_of_design(data: PanelData, groups: Groups, clustered: bool) -> None:
    if found := _finding(data, groups, clustered):
        warn(f"{found[0]}. This test can then reject a true null too often. Use {found[1]}.")
    events = data.weights * data.events_by_subject()
    if (
        (top := data.events_by_subject()[data.weights > 0].max())
        > max(0.1, 20 / data.weights.sum()) * events.sum()
        > 20
    ):
        warn(
            f"One subject has {top / events.sum():.0%} of all events, which leaves this test "
            "little power. Use mean_ratio."
        )
