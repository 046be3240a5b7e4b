"""The log-linear model that the proportional means and rates regressions share."""

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import inverse
from pcjax.basis import Curve
from pcjax.inference import Scaling, unbounded
from pcjax.losses import gamma_frailty
from pcjax.mean import MeanSolution, Refit, solve_mean


class Regression(Refit):
    """Covariates have a row per subject. A subclass may give them other rows."""

    covariates: Array

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        assert self.model is not None
        return solve_mean(self.model, self.visits, weights, scaled, offset=self.offset)

    @property
    def has_frailty(self) -> bool:
        return self.model is not None and self.model.loss is gamma_frailty

    def by_row(self, by_subject: Array) -> Array:
        return by_subject

    def by_subject(self, by_row: Array) -> Array:
        return by_row

    def events(self) -> Array:
        return self.visits.per_subject(self.visits.count)

    def exposure(self, curve: Curve) -> Array:
        return self.visits.per_subject(curve(self.visits.time) - curve(self.visits.start))

    def scaled(self) -> tuple[Scaling, Array]:
        scaling = Scaling.of(self.covariates, self.by_row(self.weights))
        return scaling, scaling(self.covariates, self.by_row(self.weights))

    def fit(self, weights: Array) -> MeanSolution:
        """The baseline is that of the mean covariates, and the coefficients are on their scale."""
        scaling, scaled = self.scaled()
        fit = self.solve(weights, scaled)
        infinite = unbounded(scaled, self.by_row(weights) * (self.events() > 0), fit.coef)
        solution = fit.solution._replace(
            params=infinite, converged=fit.solution.converged & ~infinite.any()
        )
        return fit._replace(coef=fit.coef / scaling.spread, solution=solution)

    def linear(self, scaled: Array, coef: Array) -> Array:
        return scaled @ coef + (0 if self.offset is None else self.offset)

    def leverage(self, fit: MeanSolution) -> Array:
        """The share of its residual that a subject's fit, or its cluster's, absorbs.

        It is that of a Poisson regression.
        """
        scaling, scaled = self.scaled()
        linear = self.linear(scaled, fit.coef * scaling.spread)
        information = self.exposure(fit.curve) * jnp.exp(linear)
        if self.has_frailty:
            information /= 1 + fit.params["dispersion"] * information
        rows = jnp.column_stack([jnp.ones(len(scaled)), scaled])
        spread = inverse((rows.T * self.by_row(self.weights) * information) @ rows)
        if self.cluster is None:
            return jnp.minimum(self.by_subject(information * ((rows @ spread) * rows).sum(1)), 0.9)
        sums = self.cluster.sums(self.by_subject(rows * information[:, None]), self.weights)
        return jnp.minimum(divide(((sums @ spread) * sums).sum(1), sums[:, 0]), 0.9)[
            self.cluster.codes
        ]
