"""Estimates of any parameters, and the uncertainty of any function of the subject weights.

Weights are frequencies. The function should not change when all weights are scaled alike, as an
estimator does not, or else be a sum of terms whose mean is 0, as a score is.
"""

from pcjax._core.released import shown_names
from pcjax._numerics.scaling import Scaling
from pcjax.inference._bands import normal_band, subsample_band
from pcjax.inference._coefficients import Coefficients
from pcjax.inference._cross_validation import CrossValidation, cross_validate
from pcjax.inference._derived import Derived
from pcjax.inference._differences import curve_table, difference_band
from pcjax.inference._estimate import OWN_MODEL as OWN_MODEL
from pcjax.inference._estimate import estimate
from pcjax.inference._estimates import Estimate
from pcjax.inference._independence import warn_if_visits_coupled as warn_if_visits_coupled
from pcjax.inference._influence import influence, linearize
from pcjax.inference._likelihood import inverse_information as inverse_information
from pcjax.inference._likelihood import maximum_by_line_search as maximum_by_line_search
from pcjax.inference._likelihood import maximum_likelihood as maximum_likelihood
from pcjax.inference._marginal import marginal
from pcjax.inference._profile import Profile
from pcjax.inference._random_effects import RandomEffects
from pcjax.inference._resampling import bootstrap, multiplier_bootstrap, subsample
from pcjax.inference._smoothness import warn_if_loss_rough as warn_if_loss_rough
from pcjax.inference._unbounded import check_bounded, unbounded
from pcjax.inference._variance import covariance, effective_df, sandwich
from pcjax.results.hypothesis import HypothesisTest, holm

__all__ = [
    "Coefficients",
    "CrossValidation",
    "Derived",
    "Estimate",
    "HypothesisTest",
    "Profile",
    "RandomEffects",
    "Scaling",
    "bootstrap",
    "check_bounded",
    "covariance",
    "cross_validate",
    "curve_table",
    "difference_band",
    "effective_df",
    "estimate",
    "holm",
    "influence",
    "linearize",
    "marginal",
    "multiplier_bootstrap",
    "normal_band",
    "sandwich",
    "subsample",
    "subsample_band",
    "unbounded",
]

__dir__ = shown_names(__name__)
