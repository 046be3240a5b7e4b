"""Simulated data, and studies of how a method behaves on it."""

from pcjax._core.samplers import gamma, poisson
from pcjax.simulate._calibration import calibrate
from pcjax.simulate._checkpoint import load_study
from pcjax.simulate._current_status_design import CurrentStatusDesign
from pcjax.simulate._gap_design import GapDesign, weibull
from pcjax.simulate._monte_carlo import monte_carlo
from pcjax.simulate._panel_design import PanelDesign
from pcjax.simulate._program import replicate_key
from pcjax.simulate._reproduce import reproduce, scenarios
from pcjax.simulate._reverse_design import ReverseDesign
from pcjax.simulate._sample_size import SampleSize, sample_size
from pcjax.simulate._schedules import ContinuousVisits, GridVisits, PoissonVisits
from pcjax.simulate._study import Study
from pcjax.simulate._terminal_design import TerminalDesign

__all__ = [
    "ContinuousVisits",
    "CurrentStatusDesign",
    "GapDesign",
    "GridVisits",
    "PanelDesign",
    "PoissonVisits",
    "ReverseDesign",
    "SampleSize",
    "Study",
    "TerminalDesign",
    "calibrate",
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
