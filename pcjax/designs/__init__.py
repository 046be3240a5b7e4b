"""Data generators. A design is a function from a key to data."""

from pcjax._core.released import shown_names
from pcjax._numerics.samplers import gamma, poisson
from pcjax.designs._current_status_design import CurrentStatusDesign
from pcjax.designs._event_design import EventDesign
from pcjax.designs._gap_design import GapDesign, weibull
from pcjax.designs._own_visits import Scheme
from pcjax.designs._panel_design import PanelDesign
from pcjax.designs._reverse_design import ReverseDesign
from pcjax.designs._schedules import (
    ContinuousVisits,
    GridVisits,
    PoissonVisits,
    ResampledVisits,
    Schedule,
    VisitScheme,
)
from pcjax.designs._terminal_design import TerminalDesign

__all__ = [
    "ContinuousVisits",
    "CurrentStatusDesign",
    "EventDesign",
    "GapDesign",
    "GridVisits",
    "PanelDesign",
    "PoissonVisits",
    "ResampledVisits",
    "ReverseDesign",
    "Schedule",
    "Scheme",
    "TerminalDesign",
    "VisitScheme",
    "gamma",
    "poisson",
    "weibull",
]

__dir__ = shown_names(__name__)
