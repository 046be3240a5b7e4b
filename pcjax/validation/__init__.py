"""The papers' tables, the calibration study, and the check of an accelerator."""

from pcjax._core.released import shown_names
from pcjax.validation._accelerator import check_accelerator
from pcjax.validation._calibration import calibrate
from pcjax.validation._reproduce import reproduce
from pcjax.validation._scenarios import scenarios

__all__ = ["calibrate", "check_accelerator", "reproduce", "scenarios"]

__dir__ = shown_names(__name__)
