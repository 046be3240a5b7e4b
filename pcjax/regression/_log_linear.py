"""What the proportional means and rates models share: scaling, standard errors and the result."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from pcjax._core.draws import is_unweighted
from pcjax._core.errors import ConvergenceWarning, check_choice, warn
from pcjax._core.linalg import inverse, standard_errors
from pcjax._core.result import check_converged
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Seed
from pcjax.basis import Curve, PowerCurve, SmoothCurve
from pcjax.data import EventData, PanelData
from pcjax.formula import ModelColumns
from pcjax.inference import Scaling, bootstrap, check_bounded, covariance, linearize, unbounded
from pcjax.losses import gamma_frailty
from pcjax.mean import MeanSolution, Refit, solve_mean
from pcjax.regression._proportional_result import ProportionalMeans

R = TypeVar("R", bound=ProportionalMeans)


class Regression(Refit):
    """Covariates have a row per subject. A subclass may give them other rows."""

    covariates: Array

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        assert self.model is not None
        return solve_mean(self.model, self.visits, weights, scaled)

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

    def leverage(self, fit: MeanSolution) -> Array:
        """The share of its own residual that a subject's fit absorbs, in a Poisson regression."""
        scaling, scaled = self.scaled()
        information = self.exposure(fit.curve) * jnp.exp(scaled @ (fit.coef * scaling.spread))
        if self.model is not None and self.model.loss is gamma_frailty:
            information /= 1 + fit.params["dispersion"] * information
        rows = jnp.column_stack([jnp.ones(len(scaled)), scaled])
        spread = inverse((rows.T * self.by_row(self.weights) * information) @ rows)
        return jnp.minimum(self.by_subject(information * ((rows @ spread) * rows).sum(1)), 0.9)


class Errors(NamedTuple):
    """How to get the standard errors."""

    se: str
    draws: int
    seed: Seed
    strata: str | None

    def check(self) -> None:
        check_choice("se", self.se, ("sandwich", "uncorrected", "bootstrap"))
        if self.strata is not None and self.se != "bootstrap":
            raise ValueError("strata= applies to se='bootstrap' only.")


class _Fitted(NamedTuple):
    fit: MeanSolution
    cov: Array
    failed: Array
    converged: Array
    centre: Array


@functools.partial(jax.jit, static_argnames=("draws", "unweighted"))
def _fit(
    inputs: Regression,
    corrected: bool,
    draws: int | None,
    seed: Seed,
    strata: Array | None,
    unweighted: bool | None,
) -> _Fitted:
    def parameters(weights: Array) -> tuple[Array, MeanSolution]:
        fit = inputs.fit(weights)
        smooth = [fit.curve.coef] if isinstance(fit.curve, SmoothCurve) else []
        return jnp.concatenate([fit.coef, *smooth]), fit

    def resampled(weights: Array) -> tuple[Array, Array]:
        values, fit = parameters(weights)
        return values, fit.solution.converged

    if draws is None:
        _, effects, fit = linearize(parameters, inputs.weights, has_aux=True)
        effects /= 1 - corrected * inputs.leverage(fit)[:, None]
        cov, failed = covariance(effects, inputs.weights), jnp.asarray(0)
    else:
        fit = inputs.fit(inputs.weights)
        values, good = bootstrap(
            resampled, inputs.weights, draws=draws, seed=seed, strata=strata, unweighted=unweighted
        )
        values = jnp.where(good[:, None], values, 0)
        cov = covariance(values - values.sum(0) / good.sum(), good) / (good.sum() - 1)
        failed = draws - good.sum()
    converged = fit.solution.converged & jnp.isfinite(cov).all() & (failed <= (draws or 0) / 10)
    return _Fitted(fit, cov, failed, converged, inputs.scaled()[0].centre)


def regress(
    result: type[R],
    name: str,
    data: PanelData | EventData,
    design: ModelColumns,
    inputs: Regression,
    errors: Errors,
) -> R:
    """Fit the model called `name`, and turn the kernel's flags into errors and warnings."""
    size, resampled = len(design.names), errors.se == "bootstrap"
    if (
        is_concrete(data)
        and (with_events := data.weights @ (data.events_by_subject() > 0)) < 5 * size
    ):
        warn(
            f"Only {with_events:g} subjects have events, for {size} coefficients. "
            "The standard errors are then too small; use fewer terms."
        )
    codes = None if errors.strata is None else inputs.visits.pad(data.groups(errors.strata).codes)
    draws, unweighted = (errors.draws, is_unweighted(data.weights)) if resampled else (None, None)
    fitted = _fit(inputs, errors.se == "sandwich", draws, errors.seed, codes, unweighted)
    fit, cov, failed, converged, centre = to_host(fitted)
    check_bounded(fit.solution.params, design.names)
    if is_concrete(failed) and failed:
        warn(
            f"{failed} of {draws} bootstrap samples had no finite fit and were left out, which "
            "understates the errors. Merge rare levels, or use se='sandwich'.",
            ConvergenceWarning,
        )
    check_converged(converged, "The regression", fit.why_not(design.names))
    law = {}
    if isinstance(fit.curve, PowerCurve):
        law = {
            "scale": fit.curve.scale * namespace(fit).exp(-centre @ fit.coef),
            "shape": fit.curve.shape,
        }
    return result(
        names=design.names,
        coef=fit.coef,
        stderr=standard_errors(cov)[:size],
        cov=cov[:size, :size],
        converged=converged,
        loss=name,
        basis="step" if inputs.model is None else inputs.model.basis_name,
        se=errors.se,
        loglik=None if fit.solution.value is None else -fit.solution.value,
        params=law | fit.params,
        residual=fit.solution.residual,
        iterations=fit.solution.iterations,
        failed_draws=failed,
        _curve=fit.trimmed(data.rows),
        _centre=centre,
        _joint_cov=cov,
        _design=design,
        refit=inputs,
        data=data,
    )
