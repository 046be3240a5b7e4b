"""What a simulation needs, gathered from `designs`, `studies`, `planning` and `validation`."""

from pcjax._core.released import shown_names
from pcjax._numerics.samplers import gamma, poisson
from pcjax.designs import (
    ContinuousVisits,
    CurrentStatusDesign,
    EventDesign,
    GapDesign,
    GridVisits,
    PanelDesign,
    PoissonVisits,
    ReverseDesign,
    TerminalDesign,
    weibull,
)
from pcjax.planning import SampleSize, sample_size
from pcjax.studies import Study, load_study, monte_carlo, replicate_key
from pcjax.validation import calibrate, check_accelerator, reproduce, scenarios

__all__ = [
    "ContinuousVisits",
    "CurrentStatusDesign",
    "EventDesign",
    "GapDesign",
    "GridVisits",
    "PanelDesign",
    "PoissonVisits",
    "ReverseDesign",
    "SampleSize",
    "Study",
    "TerminalDesign",
    "calibrate",
    "check_accelerator",
    "gamma",
    "load_study",
    "monte_carlo",
    "poisson",
    "replicate_key",
    "reproduce",
    "sample_size",
    "scenarios",
    "weibull",
]

__dir__ = shown_names(__name__)
