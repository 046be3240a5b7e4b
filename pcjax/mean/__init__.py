"""Mean functions: E N(t)."""

from pcjax.mean._fit import fit_mean
from pcjax.mean._rate_average import fit_rate_average
from pcjax.mean._result import MeanFit

__all__ = ["MeanFit", "fit_mean", "fit_rate_average"]
