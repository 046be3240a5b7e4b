"""The uncertainty of any function of the subject weights.

Weights are frequencies. The function should not change when all weights are scaled alike, as an
estimator does not, or else be a sum of terms whose mean is 0, as a score is.
"""

from pcjax.inference._coefficients import Coefficients
from pcjax.inference._hypothesis import HypothesisTest
from pcjax.inference._influence import covariance, influence, linearize, sandwich
from pcjax.inference._resampling import bootstrap, multiplier_bootstrap, subsample

__all__ = [
    "Coefficients",
    "HypothesisTest",
    "bootstrap",
    "covariance",
    "influence",
    "linearize",
    "multiplier_bootstrap",
    "sandwich",
    "subsample",
]
