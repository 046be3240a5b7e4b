"""Where the rate table's test is known to fail, and the mean ratio's is not."""

import numpy as np

from pcjax._core.errors import warn
from pcjax._core.types import Array
from pcjax._numerics.clusters import are_clustered
from pcjax.comparison import deaths_differ, model_for_deaths, nested_column
from pcjax.data import EventData
from pcjax.trials._totals import Trial

_DEATHS_DIFFER = "The groups differ in their deaths"
_NOT_NEGATIVE_BINOMIAL = (
    "The counts are not negative binomial: the robust error is far from the model's"
)
_LOWEST, _HIGHEST = 0.8, 1.1  # the robust standard error over the model's
_CLEAR = 3.0  # a z score
_FEW_WITH_EVENTS = 10


def followup_differs(trial: Trial) -> bool:
    """In the time watched. Time at risk also differs wherever episodes are more common."""
    totals, data = trial.totals, trial.data
    watched = data.while_watched() if isinstance(data, EventData) else data
    time, sizes = totals.padded(watched.rows.time_at_risk()), totals.by_cell(1.0)
    means = totals.by_cell(time) / sizes
    variances = totals.by_cell((time - means[totals.cell]) ** 2) / sizes**2
    gaps = np.abs(means - means[0])
    return bool(
        ((gaps > _CLEAR * np.sqrt(variances + variances[0])) & (gaps > 0.05 * means[0])).any()
    )


def _doubt(trial: Trial, model_based: Array | None, robust: Array) -> str | None:
    data, groups, totals = trial.data, trial.groups, trial.totals
    with_events = totals.counted(totals.events > 0)
    if with_events.min() < _FEW_WITH_EVENTS:
        label = groups.labels[with_events.argmin()]
        return f"Only {with_events.min():g} subjects in group {label!r} have events"
    if (
        groups.size > 1
        and not are_clustered(totals.cluster)
        and (name := nested_column(data, groups))
    ):
        return f"Each value of {name!r} lies in one group, as if those were randomised (cluster=)"
    ratios = np.ones(1) if model_based is None else robust / model_based
    if ((ratios < _LOWEST) | (ratios > _HIGHEST)).any():
        return _NOT_NEGATIVE_BINOMIAL
    if groups.size > 1 and deaths_differ(data, groups):
        return _DEATHS_DIFFER
    if followup_differs(trial):
        return "The groups differ in follow-up, which matters unless rates are constant"
    return None


def warn_if_unreliable(trial: Trial, model_based: Array | None, robust: Array) -> None:
    """The two are the standard errors of the log ratios."""
    if not (doubt := _doubt(trial, model_based, robust)):
        return
    if trial.groups.size > 1:
        remedy = model_for_deaths(trial.data) if doubt == _DEATHS_DIFFER else "mean_ratio"
        warn(f"{doubt}. Tests of constant rates can then mislead. Use {remedy}.")
    elif doubt == _NOT_NEGATIVE_BINOMIAL:
        warn(f"{doubt}. Give se='robust'.")
    elif trial.totals.by_cell(trial.totals.events).any():
        warn(f"{doubt}, so the model's limits are rough. Read the exact ones beside them.")
