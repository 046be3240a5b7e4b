"""The analyses that a report may lead with, in words."""

from typing import NamedTuple


class Primary(NamedTuple):
    title: str
    ratio: str  # what its estimate is called
    outcome: str  # what that is a ratio of
    assumes: str  # what sets its p-value apart from the others
    model: str  # for the methods and for footnotes
    unequal_follow_up: str = "The main analysis allows for that if leaving is unrelated to events."
    unequal_deaths: str = (
        "Fewer events may only mean that the frailest died, so read the ratio beside survival."
    )


PRIMARIES = {
    "mean_ratio": Primary(
        "mean ratio",
        "mean ratio",
        "mean number of events",
        "lets rates change with time and uses a robust score test",
        "a negative binomial working model with piecewise constant rates (Lawless 1987)",
    ),
    "event_rates": Primary(
        "negative binomial model",
        "rate ratio",
        "rate of events",
        "assumes constant rates and negative binomial counts",
        "a negative binomial regression of each subject's total on its group, with the logarithm "
        "of its time at risk as an offset (Lawless 1987b)",
        "The main analysis allows for that only if rates do not change with time.",
    ),
    "proportional_rates": Primary(
        "proportional rates model",
        "rate ratio",
        "rate of events",
        "gives more weight to subjects with many events",
        "a proportional rates model with a step baseline and robust errors (Lin, Wei, Yang and "
        "Ying 2000)",
    ),
    "joint": Primary(
        "joint frailty model",
        "rate ratio",
        "rate of events among subjects of equal frailty",
        "lets the frailest die first",
        "a joint model of events and death with a gamma frailty, spline baselines and robust "
        "errors (Liu, Wolfe and Huang 2004)",
        unequal_deaths="The joint model allows for that, as far as one frailty explains it.",
    ),
}
