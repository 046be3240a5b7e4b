"""Weighted, differentiable survival estimators, which the methods for deaths are built on."""

from pcjax._core.released import shown_names
from pcjax.survival._cox import RateModel, cox, visit_rate
from pcjax.survival._kaplan_meier import SurvivalCurve, kaplan_meier, product_limit
from pcjax.survival._logrank import logrank
from pcjax.survival._rates import Stratum, fit_rates
from pcjax.survival._risk_sets import Lifetimes, at_risk

__all__ = [
    "Lifetimes",
    "RateModel",
    "Stratum",
    "SurvivalCurve",
    "at_risk",
    "cox",
    "fit_rates",
    "kaplan_meier",
    "logrank",
    "product_limit",
    "visit_rate",
]

__dir__ = shown_names(__name__)
