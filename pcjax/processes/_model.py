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
from pcjax.inference import maximum_by_line_search, unbounded
from pcjax.losses import frailty_totals
from pcjax.processes._history import History, Spells
from pcjax.processes._shapes import Baseline


class Model(Tree):
    baseline: Baseline
    history: History
    frailty: bool = static()
    robust: bool = static()

    def parts(self, params: Array) -> tuple[Array, Array, Array]:
        size = len(self.baseline.names)
        return params[:size], params[size:-1], params[-1] if self.frailty else jnp.zeros(())

    def bounds(self) -> tuple[Array, Array]:
        free = np.full(self.history.covariates.shape[1], -np.inf)
        lower = np.concatenate([self.baseline.lowest(), free, [0.0]])
        return lower, np.append(np.full(len(lower) - 1, np.inf), np.inf if self.frailty else 0)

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

    def loss(self, params: Array) -> Array:
        """Minus each subject's log-likelihood, without the factorials of counts."""
        history, rows, (own, coef, k) = self.history, self.history.rows, self.parts(params)
        count = rows.count * (rows.own(history.weights) > 0)
        at_events = self.baseline.at_events(own, rows.start, rows.stop, count, history.exact)
        expected = self.expected(params, history.watched())
        of_totals = frailty_totals(history.events, expected, k) if self.frailty else expected
        linear = history.covariates @ coef
        return of_totals - history.events * linear - rows.summed(at_events, history.size)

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
    loss: Array
    converged: Array


class Findings(NamedTuple):
    fitted: Fitted
    loglik: Array
    overdispersion: Array  # as a normal deviate
    infinite: Array  # by covariate
    log_rate: tuple[Array, Array]  # the current one, with its error


def fit(model: Model) -> Fitted:
    """A parameter that ends at its bound is taken as known."""
    history = model.history
    found = maximum_by_line_search(
        model.loss, history.weights, model.start(), model.bounds(), history.cluster
    )
    cov = found.sandwich if model.robust else found.inverse_information
    return Fitted(found.vector, cov, found.loss, found.converged)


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
        loglik=-fitted.loss - factorials,
        overdispersion=divide(excess, jnp.sqrt(2 * spread)),
        infinite=unbounded(history.covariates, history.weights * (history.events > 0), coef)
        if len(coef)
        else jnp.zeros(0, bool),
        log_rate=(
            _log_current_rate(model, params, in_service),
            jnp.sqrt(slope @ fitted.cov @ slope),
        ),
    )
