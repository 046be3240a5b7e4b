"""Mean functions: E N(t)."""

from pcjax._core.released import shown_names
from pcjax.mean._estimate import isotonic_mean, solve_mean
from pcjax.mean._fit import fit_mean
from pcjax.mean._knots import with_knots
from pcjax.mean._likelihood import LIKELIHOODS as LIKELIHOODS
from pcjax.mean._likelihood import LikelihoodFit as LikelihoodFit
from pcjax.mean._likelihood import frailty_table as frailty_table
from pcjax.mean._likelihood import log_factorials as log_factorials
from pcjax.mean._likelihood import ratio_test as ratio_test
from pcjax.mean._means import Mean as Mean
from pcjax.mean._means import at_changing_rates
from pcjax.mean._model import Loss, MeanModel, MeanSolution, mean_model
from pcjax.mean._model import loss_by_subject as loss_by_subject
from pcjax.mean._own_loss import review_own_loss as review_own_loss
from pcjax.mean._rate_average import fit_rate_average
from pcjax.mean._refit import Refit
from pcjax.mean._result import CurveFit, MeanFit, curve_df
from pcjax.mean._trend import trend_test

__all__ = [
    "CurveFit",
    "Loss",
    "MeanFit",
    "MeanModel",
    "MeanSolution",
    "Refit",
    "at_changing_rates",
    "curve_df",
    "fit_mean",
    "fit_rate_average",
    "isotonic_mean",
    "mean_model",
    "solve_mean",
    "trend_test",
    "with_knots",
]

__dir__ = shown_names(__name__)
