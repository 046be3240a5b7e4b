"""Regression models for panel counts."""

from pcjax._core.released import shown_names
from pcjax.regression._accelerated import AcceleratedMeans, fit_accelerated_means
from pcjax.regression._event_order import EventOrderModel, fit_event_order
from pcjax.regression._goodness_of_fit import ResidualTest
from pcjax.regression._proportional import fit_proportional_means
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.regression._rates import ProportionalRates, fit_proportional_rates
from pcjax.regression._strata import Strata
from pcjax.regression._transformation import fit_additive, fit_transformation
from pcjax.regression._transformation_result import TransformationModel

__all__ = [
    "AcceleratedMeans",
    "EventOrderModel",
    "ProportionalMeans",
    "ProportionalRates",
    "ResidualTest",
    "Strata",
    "TransformationModel",
    "fit_accelerated_means",
    "fit_additive",
    "fit_event_order",
    "fit_proportional_means",
    "fit_proportional_rates",
    "fit_transformation",
]

__dir__ = shown_names(__name__)
