"""One likelihood for exact times and panel counts (Lawless 1987).

Subject i has the mean u_i exp(b'z_i) M(t), where u_i is a gamma frailty of mean 1 and variance k.
The parameters are those of M, then b, and then k, which is held at 0 if there is no frailty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import inverse, redundant
from pcjax.inference import covariance, unbounded
from pcjax.losses import frailty_totals
from pcjax.processes._history import History, Spells
from pcjax.processes._shapes import Baseline
from pcjax.solvers import Problem, solve

_TOLERANCE = 1e-7  # the step that is then taken squares it


class Model(Tree):
    baseline: Baseline
    history: History
    frailty: bool = static()
    robust: bool = static()

    def parts(self, params: Array) -> tuple[Array, Array, Array]:
        size = len(self.baseline.names)
        return params[:size], params[size:-1], params[-1] if self.frailty else jnp.zeros(())

    def lowest(self) -> Array:
        free = np.full(self.history.covariates.shape[1], -np.inf)
        return np.concatenate([self.baseline.lowest(), free, [0.0]])

    def growth(self, params: Array, spells: Spells) -> Array:
        """By spell, the expected events at a frailty of 1."""
        own, coef, _ = self.parts(params)
        rise = self.baseline.mean(own, spells.stop) - self.baseline.mean(own, spells.start)
        return rise * spells.own(jnp.exp(self.history.covariates @ coef))

    def expected(self, params: Array, spells: Spells) -> Array:
        """The same by subject."""
        return spells.summed(self.growth(params, spells), self.history.size)

    def frailties(self, params: Array) -> tuple[Array, Array]:
        """Each one's mean and variance, given the subject's history. It is still gamma."""
        k, history = self.parts(params)[2], self.history
        if not self.frailty:
            return jnp.ones(history.size), jnp.zeros(history.size)
        exposure = 1 + k * self.expected(params, history.watched())
        mean = (1 + k * history.events) / exposure
        return mean, k * mean / exposure

    def to_come(self, params: Array, spells: Spells) -> tuple[Array, Array]:
        """Each subject's expected events: their mean and variance over its frailty.

        If each event brings the time d off risk, a rate r at risk gives r / (1 + r d) in the long
        run. That is concave in the frailty, so its mean takes a term of the second order.
        """
        (frailty, variance), growth = self.frailties(params), self.expected(params, spells)
        if spells.off_risk is None:
            return frailty * growth, variance * growth**2
        load = divide(growth, spells.stop - spells.start) * spells.off_risk
        slowing = 1 + frailty * load
        concavity = variance * load / (frailty * slowing**2)
        return frailty * growth / slowing / (1 + concavity), variance * (growth / slowing**2) ** 2

    def of_rows(self, params: Array) -> Array:
        """What each row's events add to the log-likelihood, at covariates of 0."""
        rows, baseline, own = self.history.rows, self.baseline, self.parts(params)[0]
        seen = (rows.count > 0) & (rows.own(self.history.weights) > 0)
        # Other rows take the ages of one with events, so that no slope is infinite.
        start, stop = (
            jnp.where(seen, x, jnp.asarray(x)[seen.argmax()]) for x in (rows.start, rows.stop)
        )
        if self.history.exact:
            return seen * rows.count * baseline.log_rate(own, stop)
        return seen * rows.count * jnp.log(baseline.mean(own, stop) - baseline.mean(own, start))

    def of_totals(self, params: Array) -> Array:
        """The rest of each subject's log-likelihood."""
        history, (_, coef, k) = self.history, self.parts(params)
        expected = self.expected(params, history.watched())
        lost = frailty_totals(history.events, expected, k) if self.frailty else expected
        return history.events * (history.covariates @ coef) - lost

    def loglik(self, params: Array) -> Array:
        weights = self.history.weights
        return self.history.rows.own(weights) @ self.of_rows(params) + weights @ self.of_totals(
            params
        )

    def scores(self, params: Array) -> Array:
        def by_subject(p: Array) -> Array:
            return self.history.rows.summed(self.of_rows(p), self.history.size) + self.of_totals(p)

        return jax.jacfwd(by_subject)(params)

    def start(self) -> Array:
        history, watched = self.history, self.history.watched()
        time = watched.own(history.weights) @ (watched.stop - watched.start)
        own = self.baseline.start(history.weights @ history.events / time)
        params = jnp.append(own, jnp.zeros(history.covariates.shape[1] + 1))
        excess, spread = self.overdispersion(params)
        return lax.stop_gradient(params.at[-1].set(self.frailty * jnp.clip(excess / spread, 0, 2)))

    def overdispersion(self, params: Array) -> tuple[Array, Array]:
        """Twice the score for k at 0, and half of its variance (Dean and Lawless 1989)."""
        history = self.history
        n, mean = history.events, self.expected(params, history.watched())
        return history.weights @ ((n - mean) ** 2 - n), history.weights @ mean**2


class Fitted(NamedTuple):
    params: Array
    cov: Array
    converged: Array


class Findings(NamedTuple):
    fitted: Fitted
    loglik: Array
    overdispersion: Array  # as a normal deviate
    infinite: Array  # by covariate
    log_rate: tuple[Array, Array]  # the current one, with its error


def fit(model: Model) -> Fitted:
    """A parameter that ends at its bound is taken as known."""
    lowest, history = model.lowest(), model.history

    def objective(params: Array) -> Array:
        return -model.loglik(params) + (not model.frailty) * params[-1] ** 2

    found = solve(
        Problem(start=model.start(), objective=objective, lower=lowest), tolerance=_TOLERANCE
    )
    free = (found.params > lowest) & (np.arange(len(lowest)) < len(lowest) - (not model.frailty))
    information = jnp.where(
        free & free[:, None], jax.hessian(objective)(found.params), np.eye(len(free))
    )
    cov = inverse(information) * free
    if model.robust:
        cov = covariance(model.scores(found.params) @ cov, history.weights, history.cluster)
    return Fitted(found.params, cov, found.converged & ~redundant(information).any())


def _log_current_rate(model: Model, params: Array, in_service: Array) -> Array:
    (own, coef, _), history = model.parts(params), model.history
    rates = model.baseline.rate(own, jnp.where(history.age > 0, history.age, model.baseline.oldest))
    counted = history.weights * in_service * (history.age > 0)
    factors = model.frailties(params)[0] * jnp.exp(history.covariates @ coef)
    return jnp.log(counted @ (rates * factors) / counted.sum())


@kernel()
def findings(model: Model, in_service: Array) -> Findings:
    fitted, history = fit(model), model.history
    params, rows = fitted.params, history.rows
    factorials = 0 if history.exact else rows.own(history.weights) @ gammaln(rows.count + 1)
    excess, spread = model.overdispersion(params)
    slope = jax.jacfwd(_log_current_rate, 1)(model, params, in_service)
    coef = model.parts(params)[1]
    return Findings(
        fitted=fitted,
        loglik=model.loglik(params) - factorials,
        overdispersion=divide(excess, jnp.sqrt(2 * spread)),
        infinite=unbounded(history.covariates, history.weights * (history.events > 0), coef)
        if len(coef)
        else jnp.zeros(0, bool),
        log_rate=(
            _log_current_rate(model, params, in_service),
            jnp.sqrt(slope @ fitted.cov @ slope),
        ),
    )
