"""The proportional means model, E N(t) = L(t) exp(b'z)."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from pcjax._core.draws import is_unweighted
from pcjax._core.errors import ConvergenceWarning, check_choice, warn
from pcjax._core.failure import require
from pcjax._core.linalg import inverse, standard_errors
from pcjax._core.result import check_converged, settled
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, PyTree, Seed
from pcjax.basis import ISpline, PowerCurve, SmoothCurve
from pcjax.data import PanelData
from pcjax.formula import check_rank, for_outcome, model_matrix
from pcjax.inference import Scaling, bootstrap, check_bounded, covariance, linearize, unbounded
from pcjax.losses import gamma_frailty
from pcjax.mean import Loss, MeanSolution, Refit, mean_model, solve_mean, with_knots
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.regression._visit_dependent import ESTIMATORS, solve_equations
from pcjax.solvers import Solver


class _Regression(Refit):
    estimator: str | None = static()
    followup: Array
    covariates: Array

    def fit(self, weights: Array) -> MeanSolution:
        """The baseline is that of the mean covariates, and the coefficients are on their scale."""
        scaling = Scaling.of(self.covariates, self.weights)
        scaled = scaling(self.covariates, self.weights)
        if self.estimator:
            fit = solve_equations(self.estimator, self.visits, weights, scaled, self.followup)
        else:
            assert self.model is not None
            fit = solve_mean(self.model, self.visits, weights, scaled)
        with_events = weights * (self.visits.per_subject(self.visits.count) > 0)
        infinite = unbounded(scaled, with_events, fit.coef)
        solution = fit.solution._replace(
            params=infinite, converged=fit.solution.converged & ~infinite.any()
        )
        return fit._replace(coef=fit.coef / scaling.spread, solution=solution)


def _leverage(inputs: _Regression, fit: MeanSolution) -> Array:
    """The share of its own residual that a subject's fit absorbs, in a regression of the totals."""
    weights = inputs.weights
    scaling = Scaling.of(inputs.covariates, weights)
    scaled = scaling(inputs.covariates, weights)
    mean = fit.curve(inputs.visits.last) * jnp.exp(scaled @ (fit.coef * scaling.spread))
    information = mean
    if inputs.model is not None and inputs.model.loss is gamma_frailty:
        information = mean / (1 + fit.params["dispersion"] * mean)
    rows = jnp.column_stack([jnp.ones(len(weights)), scaled])
    spread = inverse((rows.T * weights * information) @ rows)
    return jnp.minimum(information * ((rows @ spread) * rows).sum(1), 0.9)


@functools.partial(jax.jit, static_argnames=("draws", "unweighted"))
def _fit(
    inputs: _Regression,
    corrected: Array,
    draws: int | None,
    seed: Seed,
    strata: Array,
    unweighted: bool | None,
) -> tuple:
    def parameters(weights: Array) -> tuple[Array, MeanSolution]:
        fit = inputs.fit(weights)
        spline = [fit.curve.coef] if isinstance(fit.curve, SmoothCurve) else []
        return jnp.concatenate([fit.coef, *spline]), fit

    def resampled(weights: Array) -> tuple[Array, Array]:
        values, fit = parameters(weights)
        return values, fit.solution.converged

    if draws is None:
        _, effects, fit = linearize(parameters, inputs.weights, has_aux=True)
        effects /= 1 - corrected * _leverage(inputs, fit)[:, None]
        cov, failed = covariance(effects, inputs.weights), 0
    else:
        fit = inputs.fit(inputs.weights)
        values, good = bootstrap(
            resampled, inputs.weights, draws=draws, seed=seed, strata=strata, unweighted=unweighted
        )
        values = jnp.where(good[:, None], values, 0)
        cov = covariance(values - values.sum(0) / good.sum(), good) / (good.sum() - 1)
        failed = draws - good.sum()
    converged = fit.solution.converged & jnp.isfinite(cov).all() & (failed <= (draws or 0) / 10)
    return fit, cov, failed, converged, Scaling.of(inputs.covariates, inputs.weights).centre


def fit_proportional_means(
    data: PanelData,
    formula: str | Sequence[str],
    loss: str | Loss = "likelihood",
    basis: str | ISpline = "step",
    *,
    se: str = "sandwich",
    draws: int = 200,
    seed: Seed = 0,
    strata: str | None = None,
    estimator: str | None = None,
    params: Mapping[str, PyTree] | None = None,
    solver: Solver = "newton",
) -> ProportionalMeans:
    """Fit E N(t) = L(t) exp(b'z) (Wellner and Zhang 2007; Lu, Zhang and Huang 2009).

    The standard errors do not assume that counts are Poisson.

    Args:
        data: Panel data.
        formula: Such as "age + C(site) + treatment * log(size)", or a list of column names.
        loss: As in `fit_mean`.
        basis: The baseline's, as in `fit_mean`.
        se: "sandwich", in which each subject's influence is divided by 1 - leverage (as in
            MacKinnon and White 1985); "uncorrected", without that; or "bootstrap".
        draws: The number of bootstrap samples.
        seed: For the bootstrap: an integer or a JAX key.
        strata: A column within whose groups to resample.
        estimator: In place of a loss, the estimating equations "sun_wei" (Sun and Wei 2000),
            "hu_sun_wei" or "hu_sun_wei_conditional" (Hu, Sun and Wei 2003).
        params: Starting values for the loss's own parameters.
        solver: As in `pcjax.solvers.minimize`.

    >>> import pcjax
    >>> model = fit_proportional_means(pcjax.datasets.bladder(), "number + size + treatment")
    >>> model.names[-1], round(float(model.coef[-1]), 4)
    ('treatment[T.thiotepa]', -0.7972)
    """
    PanelData.check(data)
    check_choice("se", se, ("sandwich", "uncorrected", "bootstrap"))
    check_choice("estimator", estimator, (None, *ESTIMATORS))
    if estimator and (loss, basis, params) != ("likelihood", "step", None):
        raise ValueError("An estimator= replaces the loss and the basis. Leave those out.")
    if strata is not None and se != "bootstrap":
        raise ValueError("strata= applies to se='bootstrap' only.")
    data = for_outcome(data, formula)
    sound = data.require_events()
    design, matrix, _ = model_matrix(data, formula)
    sound &= check_rank(design.names, matrix, data.weights * (data.visits.last > 0))
    if estimator == "hu_sun_wei_conditional":
        sound &= _require_ties(data)
    if is_concrete(data):
        _warn_if_few_events(data, len(design.names))
    model = with_knots(mean_model(data, loss, basis, params, solver, True), data, matrix)
    visits = model.view(data.visits)
    inputs = _Regression(
        model=model,
        estimator=estimator,
        visits=visits,
        weights=visits.pad(data.weights),
        covariates=visits.pad(matrix),
        followup=visits.pad(data.followup),
    )
    codes = None if strata is None else visits.pad(data.groups(strata).codes)
    samples, unweighted = (
        (draws, is_unweighted(data.weights)) if se == "bootstrap" else (None, None)
    )
    fitted = _fit(inputs, se == "sandwich", samples, seed, codes, unweighted)
    fit, cov, failed, converged, centre = to_host(fitted)
    check_bounded(fit.solution.params, design.names)
    if is_concrete(failed) and failed:
        warn(
            f"{failed} of {draws} bootstrap samples had no finite fit and were left out, which "
            "understates the errors. Merge rare levels, or use se='sandwich'.",
            ConvergenceWarning,
        )
    check_converged(converged, "The regression", fit.why_not(design.names))
    size, law = len(design.names), {}
    if isinstance(fit.curve, PowerCurve):
        scale = fit.curve.scale * namespace(fit).exp(-centre @ fit.coef)
        law = {"scale": scale, "shape": fit.curve.shape}
    result = ProportionalMeans(
        names=design.names,
        coef=fit.coef,
        stderr=standard_errors(cov)[:size],
        cov=cov[:size, :size],
        converged=converged,
        loss=estimator or model.loss_name,
        basis=model.basis_name,
        se=se,
        loglik=None if estimator else -fit.solution.value,
        params=law | fit.params,
        residual=fit.solution.residual,
        iterations=fit.solution.iterations,
        failed_draws=failed,
        _curve=fit.trimmed(data.visits),
        _centre=centre,
        _joint_cov=cov,
        _design=design,
        refit=inputs,
        _data=data,
    )
    return settled(result, sound, data.valid)


def _warn_if_few_events(data: PanelData, columns: int) -> None:
    with_events = data.weights @ (data.events_by_subject() > 0)
    if with_events < 5 * columns:
        warn(
            f"Only {with_events:g} subjects have events, for {columns} coefficients. "
            "The standard errors are then too small; use fewer terms."
        )


def _require_ties(data: PanelData) -> Array:
    visits = data.visits
    seen = (namespace(data).asarray(data.weights)[visits.subject] > 0) & visits.mask
    return require(
        visits.visited(data.weights).sum() <= 0.9 * seen.sum(),
        "The conditional estimator compares subjects who were seen at the same time, and "
        "these visit times are nearly all distinct. Use estimator='hu_sun_wei'.",
    )
