"""The reverse mean model: events in the time before death."""

from pcjax.reverse._deaths import death_probabilities
from pcjax.reverse._fit import ReverseMeanFit, fit_reverse_mean

__all__ = ["ReverseMeanFit", "death_probabilities", "fit_reverse_mean"]
