"""The reverse mean model: events in the time before death."""

from pcjax._core.released import shown_names
from pcjax.reverse._deaths import Deaths, death_probabilities
from pcjax.reverse._fit import ReverseMeanFit, fit_reverse_mean
from pcjax.reverse._moments import reverse_moments
from pcjax.reverse._regression import fit_reverse_means

__all__ = [
    "Deaths",
    "ReverseMeanFit",
    "death_probabilities",
    "fit_reverse_mean",
    "fit_reverse_means",
    "reverse_moments",
]

__dir__ = shown_names(__name__)
