"""From a log-linear model to its result: the standard errors, the checks and the warnings."""

from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import ConvergenceWarning, DataError, errors_called, warn
from pcjax._core.failure import require
from pcjax._core.limits import warn_if_few
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Seed
from pcjax._numerics.clusters import are_clustered, cluster_df, padded_clusters
from pcjax._numerics.draws import is_unweighted
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import Prepared
from pcjax.basis import PowerCurve, SmoothCurve
from pcjax.formula import Extras, ModelColumns
from pcjax.inference import bootstrap, check_bounded, covariance, linearize
from pcjax.mean import LIKELIHOODS, MeanSolution
from pcjax.regression._information import model_covariance
from pcjax.regression._log_linear import Regression
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.regression._strata import Strata, small_strata_as_clusters
from pcjax.results.base import check_converged

R = TypeVar("R", bound=ProportionalMeans)
_PER_COEFFICIENT = 5  # subjects with events


class Errors(NamedTuple):
    """How to get the standard errors."""

    se: str
    draws: int
    seed: Seed
    strata: str | None
    cluster: str | None

    def checked(self) -> "Errors":
        se = errors_called(self.se, ("sandwich", "uncorrected", "bootstrap", "model"))
        if self.strata is not None and self.se != "bootstrap":
            raise ValueError("strata= applies to se='bootstrap' only.")
        return self._replace(se=se)


class _Fitted(NamedTuple):
    fit: MeanSolution
    cov: Array
    failed: Array
    converged: Array
    centre: Array
    influence: tuple[Array, Array] | None


@kernel("by_model", "draws", "unweighted", refits="draws")
def _fit(
    inputs: Regression,
    corrected: bool,
    by_model: bool,
    draws: int | None,
    seed: Seed,
    strata: Array | None,
    unweighted: bool | None,
) -> _Fitted:
    def parameters(weights: Array) -> tuple[Array, MeanSolution]:
        fit = inputs.fit(weights)
        smooth = [fit.curve.coef] if isinstance(fit.curve, SmoothCurve) else []
        frail = [fit.params["dispersion"]] if inputs.has_frailty else []
        return jnp.hstack([fit.coef, *smooth, *frail]), fit

    def resampled(weights: Array) -> tuple[Array, Array]:
        values, fit = parameters(weights)
        return values, fit.solution.converged

    if by_model:
        fit, influence, failed = inputs.fit(inputs.weights), None, jnp.asarray(0)
        cov = model_covariance(inputs, fit)
    elif draws is None:
        _, effects, fit = linearize(parameters, inputs.weights, has_aux=True)
        kept, weights = 1 - inputs.leverage(fit)[:, None], inputs.weights
        both: Array = jnp.stack(
            [effects / jnp.where(corrected, kept, 1), effects / jnp.sqrt(kept)], 1
        )
        if inputs.cluster is not None:
            both, weights = inputs.cluster.sums(both, weights), inputs.cluster.present(weights)
        cov, failed = covariance(both[:, 0], weights), jnp.asarray(0)
        influence = jnp.where(weights[:, None] > 0, both[:, 1, : len(fit.coef)], 0), weights
    else:
        fit, influence = inputs.fit(inputs.weights), None
        values, good = bootstrap(
            resampled,
            inputs.weights,
            draws=draws,
            seed=seed,
            strata=strata,
            unweighted=unweighted,
            cluster=inputs.cluster,
        )
        values = jnp.where(good[:, None], values, 0)
        cov = covariance(values - values.sum(0) / good.sum(), good) / (good.sum() - 1)
        cov *= 1 if inputs.cluster is None else inputs.cluster.inflation(inputs.weights)
        failed = draws - good.sum()
    converged = fit.solution.converged & jnp.isfinite(cov).all() & (failed <= (draws or 0) / 10)
    return _Fitted(fit, cov, failed, converged, inputs.scaled()[0].centre, influence)


def regress(
    result: type[R],
    name: str,
    ready: Prepared,
    inputs: Regression,
    errors: Errors,
    extras: Extras,
    strata: Strata | None,
) -> R:
    """Fit the model called `name`, and turn the kernel's flags into errors and warnings."""
    data, design = ready.data, cast(ModelColumns, ready.columns)
    size, resampled, notes = len(design.names), errors.se == "bootstrap", []
    if is_concrete(data):
        with_events = data.frequencies @ (data.events_by_subject() > 0)
        finding = f"Only {with_events:g} subjects have events, for {size} coefficients"
        warn_if_few(with_events, _PER_COEFFICIENT * size, finding, "Use fewer terms.")
    codes = None if errors.strata is None else inputs.visits.pad(data.groups(errors.strata).codes)
    clusters = small_strata_as_clusters(data, extras, ready.clusters)
    if are_clustered(clusters) and errors.cluster is None:
        errors, codes = errors._replace(strata=None), None  # whole strata are resampled
    if clusters is not ready.clusters and is_concrete(clusters):
        notes.append("The strata are small, so the errors take them as clusters.")
    inputs = inputs._replace(cluster=padded_clusters(clusters, inputs.visits.n_subjects))
    if clusters is not None and errors.strata is not None:
        nested = clusters.lie_within(data.groups(errors.strata).codes, data.weights)
        require(nested, "A cluster lies in two strata. Leave strata= out.")
    draws, unweighted = (errors.draws, is_unweighted(data.weights)) if resampled else (None, None)
    by_model = errors.se == "model"
    if by_model and not (name in LIKELIHOODS and type(inputs) is Regression and clusters is None):
        raise DataError(
            "se='model' needs a likelihood for panel counts, with covariates that do not change, "
            "and no clusters, small strata or sampling weights. Leave it out."
        )
    fitted = _fit(inputs, errors.se == "sandwich", by_model, draws, errors.seed, codes, unweighted)
    fit, cov, failed, converged, centre, influence = to_host(fitted)
    check_bounded(fit.solution.params, design.names)
    if is_concrete(failed) and failed:
        warn(
            f"{failed} of {draws} bootstrap samples had no finite fit and were left out, which "
            "understates the errors. Merge rare levels, or use se='sandwich'.",
            ConvergenceWarning,
        )
    check_converged(converged, "The regression", fit.why_not(design.names))
    law, own_errors = {}, None
    if inputs.has_frailty:
        own_errors, cov = {"dispersion": standard_errors(cov)[-1]}, cov[:-1, :-1]
    if isinstance(fit.curve, PowerCurve):
        law = {
            "scale": fit.curve.scale
            * namespace(fit).exp(
                -centre @ fit.coef - (0 if extras.centre is None else extras.centre)
            ),
            "shape": fit.curve.shape,
        }
    model = result(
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
        error_df=cluster_df(data.weights * data.observed, clusters),
        influences=influence,
        _offset=extras.offset_columns,
        _offset_centre=extras.centre,
        _strata=strata,
        _curve=fit.curve if strata else fit.trimmed(data.rows),
        _centre=centre,
        _joint_cov=cov,
        _design=design,
        _end=(data.rows.last * (data.weights > 0)).max(),
        refit=inputs,
        data=data,
        params_stderr=own_errors,
    ).of_data(data)
    if by_model:
        model.warn_if_overdispersed("these errors are")
    return ready.finish(model, notes=notes)
