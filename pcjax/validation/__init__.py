"""The papers' tables, and the calibration study."""

from pcjax.validation._calibration import calibrate
from pcjax.validation._reproduce import reproduce, scenarios

__all__ = ["calibrate", "reproduce", "scenarios"]
