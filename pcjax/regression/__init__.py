"""Regression models for panel counts."""

from pcjax.regression._proportional import fit_proportional_means
from pcjax.regression._proportional_result import ProportionalMeans

__all__ = ["ProportionalMeans", "fit_proportional_means"]
