"""The ratio of the groups' mean numbers of events, with its interval and its test."""

from pcjax._core.released import shown_names
from pcjax.ratio._mean_ratio import mean_ratio
from pcjax.ratio._proportionality import proportionality_test
from pcjax.ratio._result import MeanRatio
from pcjax.ratio._result import as_printed as as_printed

__all__ = ["MeanRatio", "mean_ratio", "proportionality_test"]

__dir__ = shown_names(__name__)
