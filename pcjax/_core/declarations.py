"""What each method does with each feature that data can have.

A declaration has no defaults. So a new method, or a new feature, does not import until every cell
has been decided. `prepare` enforces it, and `pcjax.supported` shows it.
"""

import dataclasses
from typing import Literal, NamedTuple


class Handling(NamedTuple):
    """`words` are the remedy of a refusal, or else a note that is printed with the result."""

    verdict: Literal["uses", "refuses", "ignores"]
    words: str = ""


def uses(note: str) -> Handling:
    """For a feature that leaves in doubt what is estimated."""
    return Handling("uses", note)


def refuses(remedy: str) -> Handling:
    return Handling("refuses", remedy)


def ignores(note: str) -> Handling:
    return Handling("ignores", note)


def _feature(description: str) -> Handling:
    return dataclasses.field(metadata={"description": description})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Declaration:
    """`name` is the function's, and then in brackets the data or the option that this is for.

    It `takes` counts at "visits", exact "times", "either" of those, "gaps", or "anything" as given.
    """

    name: str
    takes: Literal["visits", "times", "either", "gaps", "anything"]
    frequency_weights: Handling = _feature("frequency weights other than 0 and 1")
    sampling_weights: Handling = _feature("sampling weights")
    late_entry: Handling = _feature("late entry")
    holes: Handling = _feature("holes in observation")
    time_off_risk: Handling = _feature("time off risk")
    deaths: Handling = _feature("deaths")
    clusters: Handling = _feature("clusters")
    event_types: Handling = _feature("several types of event")
    changing_covariates: Handling = _feature("covariates that change")
    costs: Handling = _feature("costs")
    tied_events: Handling = _feature("several events at one time or visit")
    totals_only: Handling = _feature("totals that have no times")
    never_seen: Handling = _feature("subjects who were never seen")
    window: Handling = _feature("a window of time")
    composite: Handling = _feature("deaths that are counted as events")

    def __post_init__(self) -> None:
        DECLARED[self.name] = self

    def variant(self, name: str, takes: str | None = None, **cells: Handling) -> "Declaration":
        """For a method that differs from this one in these cells alone."""
        return dataclasses.replace(self, name=name, takes=takes or self.takes, **cells)  # type: ignore[arg-type]


DECLARED: dict[str, Declaration] = {}
FEATURES = {
    f.name: f.metadata["description"] for f in dataclasses.fields(Declaration) if f.metadata
}

# The cells that many methods share.
USES = Handling("uses")
AMONG_THE_LIVING = ignores("A death only ends follow-up here, so this is among the living.")
TYPES_ADDED = ignores(
    "The types of event were added up. Pick one with select_type (--select-type)."
)
COUNTS_NOT_COSTS = ignores("This is of the number of events, and not of their cost.")
ADD_NOTHING = ignores("Subjects who were never seen add nothing.")
WITH_DEATHS = uses("The events include deaths.")
PER_TIME_AT_RISK = uses("Rates are per time at risk, which leaves out the episodes.")
TOTALS_FROM_ZERO = uses("Each total was taken as one visit, at the end of its exposure.")
CONSTANT_RATE = uses("Totals do not say when events came, so this assumes a constant rate.")
FIXED_COVARIATES = refuses("For a covariate that changes, use fit_proportional_rates.")
INDEPENDENT_SUBJECTS = refuses("It takes no cluster=. For clusters, use mean_ratio or compare.")
NEEDS_TIMES = refuses("Use event_rates or mean_ratio, or read the visits or the events' times.")
NEEDS_TOTALS = refuses(
    "It reads running totals, which are unknown where observation starts late or has holes. Use a "
    "method that reads increments: the likelihood, mean_ratio, compare with "
    "method='likelihood_score', or fit_proportional_rates."
)
# Only exact times have episodes and costs.
ONLY_AT_VISITS = refuses("It is for counts at visits. Count the events with data.at_visits.")
