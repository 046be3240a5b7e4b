"""Weighted, differentiable survival estimators, which the methods for deaths are built on."""

from pcjax.survival._cox import RateModel, cox, visit_rate
from pcjax.survival._kaplan_meier import SurvivalCurve, kaplan_meier
from pcjax.survival._logrank import logrank

__all__ = ["RateModel", "SurvivalCurve", "cox", "kaplan_meier", "logrank", "visit_rate"]
