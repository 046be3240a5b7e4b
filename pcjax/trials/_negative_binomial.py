"""Negative binomial regression of the totals (Lawless 1987b).

Subject i has the mean m_i = exposure_i exp(level of its cell + b'x_i), and the variance
m_i + k m_i^2. That is the gamma frailty's likelihood, at a constant rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import inverse
from pcjax.inference import covariance, inverse_information
from pcjax.losses import frailty_derivatives, frailty_totals
from pcjax.solvers import Problem, solve
from pcjax.trials._totals import Totals

ERRORS = ("model", "observed", "robust")
# Keeps finite the coefficient of a covariate's level that has no events.
_RIDGE = 1e-9
_TOLERANCE = 1e-7  # the step that is then taken squares it


class Fit(NamedTuple):
    coef: Array  # the log rate in each cell, which is 0 if it is empty; and then b
    dispersion: Array
    empty: Array  # by cell: whether it has no events
    converged: Array


class Model:
    """A cell with no events has a rate of 0 and says nothing of the rest, so it is left out."""

    def __init__(self, totals: Totals) -> None:
        self.totals, self.events = totals, totals.events
        self.empty = totals.by_cell(totals.events) == 0
        self.weights = totals.weights * ~jnp.asarray(self.empty)[totals.cell]
        self.x = jnp.hstack([totals.indicators(), totals.covariates])
        self.ridge = jnp.append(1.0 * self.empty, jnp.full(totals.covariates.shape[1], _RIDGE))

    def means(self, coef: Array) -> Array:
        return self.totals.exposure * jnp.exp(self.x @ coef)

    def loss(self, coef: Array, dispersion: Array) -> Array:
        """Minus each subject's log-likelihood, less the terms that have no parameter."""
        of_totals = frailty_totals(self.events, self.means(coef), dispersion)
        return of_totals - self.events * (self.x @ coef)

    def _objective(self, params: Array) -> Array:
        coef = params[:-1]
        return self.weights @ self.loss(coef, params[-1]) + self.ridge @ coef**2 / 2

    def derivatives(self, params: Array) -> tuple[Array, Array, Array]:
        """That value, its gradient and its Hessian. By hand they make imputation the quicker."""
        coef, k, n, x = params[:-1], params[-1], self.events, self.x
        mean = self.means(coef)
        of_totals, by_k, k_k = frailty_derivatives(n, mean, k, self.weights)
        value = of_totals - (self.weights * n) @ x @ coef + self.ridge @ coef**2 / 2
        shrink = 1 / (1 + k * mean)
        residual = self.weights * (n - mean) * shrink  # the score in the log mean
        by_coef = self.ridge * coef - residual @ x

        # Minus the residual's slopes, in k and in the log mean, give the other blocks.
        coef_k = (residual * mean * shrink) @ x
        observed_information = self.weights * (1 + k * n) * mean * shrink**2
        coef_coef = (x.T * observed_information) @ x + jnp.diag(self.ridge)
        hessian = jnp.vstack([jnp.column_stack([coef_coef, coef_k]), jnp.append(coef_k, k_k)])
        return value, jnp.append(by_coef, by_k), hessian

    def _start(self) -> Array:
        """The crude rates, and the moment estimate of the dispersion."""
        totals = self.totals
        crude = divide(totals.by_cell(totals.events), totals.by_cell(totals.exposure))
        coef = jnp.append(
            jnp.log(jnp.where(self.empty, 1, crude)), jnp.zeros(totals.covariates.shape[1])
        )
        mean = self.means(coef)
        beyond_poisson = (self.events - mean) ** 2 - self.events
        excess = divide(self.weights @ beyond_poisson, self.weights @ mean**2)
        return lax.stop_gradient(jnp.append(coef, jnp.clip(excess, 0, 2)))

    def fit(self, poisson: Array | bool = False) -> Fit:
        # With no events at all, nothing tells the dispersion.
        most = jnp.where(poisson | self.empty.all(), 0, jnp.inf)
        free = jnp.full(self.x.shape[1], jnp.inf)
        problem = Problem(
            start=jnp.minimum(self._start(), jnp.append(free, most)),
            objective=self._objective,
            derivatives=self.derivatives,
            lower=jnp.append(-free, 0),
            upper=jnp.append(free, most),
        )
        found = solve(problem, tolerance=_TOLERANCE)
        return Fit(found.params[:-1], found.params[-1], self.empty, found.converged)

    def joint_covariance(self, fit: Fit) -> Array:
        """Of (coef, dispersion), from the observed information. A dispersion of 0 is held there."""
        hessian = self.derivatives(jnp.append(fit.coef, fit.dispersion))[2]
        free = jnp.append(jnp.ones(len(fit.coef), bool), fit.dispersion > 0)
        return inverse_information(hessian, free)

    def covariance(self, fit: Fit, errors: str) -> Array:
        """Of the coefficients. "model" and "robust" hold the dispersion fixed, as R does."""
        if errors == "observed":
            return self.joint_covariance(fit)[:-1, :-1]
        mean = self.means(fit.coef)
        shrink = 1 / (1 + fit.dispersion * mean)
        bread = inverse((self.x.T * self.weights * mean * shrink) @ self.x + jnp.diag(self.ridge))
        if errors == "model":
            return bread
        scores = self.x * ((self.events - mean) * shrink)[:, None]
        return covariance(scores @ bread, self.weights, self.totals.cluster)


def unbounded_log_ratios(contrasts: Array, empty: Array) -> Array:
    """The differences of log rates that take in one empty cell. With two, or none, NaN."""
    above, below = (contrasts > 0) @ empty, (contrasts < 0) @ empty
    xp = namespace(above)
    return xp.where(above == below, np.nan, xp.where(above, -np.inf, np.inf))


def log_ratios(fit: Fit, cov: Array, contrasts: Array) -> tuple[Array, Array]:
    """These differences of the cells' log rates, and their covariance.

    One that takes in an empty cell has no error.
    """
    size, unknown = contrasts.shape[1], (contrasts != 0) @ fit.empty
    value = jnp.where(
        unknown, unbounded_log_ratios(contrasts, fit.empty), contrasts @ fit.coef[:size]
    )
    return value, jnp.where(
        unknown | unknown[:, None], jnp.nan, contrasts @ cov[:size, :size] @ contrasts.T
    )


def against_first(size: int) -> Array:
    return jnp.eye(size)[1:] - jnp.eye(size)[0]
