"""Losses. A panel loss is `loss(mean, visits)` and returns one value per subject."""

from pcjax._core.released import shown_names
from pcjax.losses._cells import generalised_inverse_form, hellinger, identity_form, pearson_form
from pcjax.losses._frailty import frailty_derivatives as frailty_derivatives
from pcjax.losses._frailty import frailty_totals
from pcjax.losses._generalised import GeneralisedLeastSquares
from pcjax.losses._panel import gamma_frailty, increments, least_squares, likelihood, pseudo, xlogy
from pcjax.losses._reverse import reverse_least_squares
from pcjax.parameters import NonNegative

__all__ = [
    "GeneralisedLeastSquares",
    "NonNegative",
    "frailty_totals",
    "gamma_frailty",
    "generalised_inverse_form",
    "hellinger",
    "identity_form",
    "increments",
    "least_squares",
    "likelihood",
    "pearson_form",
    "pseudo",
    "reverse_least_squares",
    "xlogy",
]

__dir__ = shown_names(__name__)
