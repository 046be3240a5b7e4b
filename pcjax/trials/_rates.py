"""The rate table: each arm's rate of events, with rate ratios and rate differences."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from pcjax._compiling.kernels import kernel
from pcjax._core.account import AS_GIVEN
from pcjax._core.errors import DataError, check_choice, errors_called, warn
from pcjax._core.names import Label, fold
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Scalar
from pcjax._numerics.clusters import cluster_df
from pcjax._numerics.linalg import standard_errors
from pcjax.data import boolean_columns
from pcjax.inference import unbounded
from pcjax.losses import xlogy
from pcjax.results.base import check_converged
from pcjax.results.estimates import Estimates
from pcjax.results.multiplicity import ADJUSTMENTS, adjusted
from pcjax.trials._exact_limits import WithEmptyGroups
from pcjax.trials._negative_binomial import ERRORS, Fit, Model, against_first, log_ratios
from pcjax.trials._rate_table import EventRates
from pcjax.trials._tests import tested
from pcjax.trials._totals import RATE_TABLE, Counts, Formula, Totals, Trial, as_trial
from pcjax.trials._warnings import warn_if_unreliable

MODELS = ("negative_binomial", "poisson")
_DAYS_IN_A_YEAR = 365.25
_FEW_DAYS = 100  # a longest follow-up below this is more likely in weeks, months or years


class _Table(NamedTuple):
    fit: Fit
    log_rates: tuple[Array, Array]  # each with its covariance
    log_ratios: tuple[Array, Array]
    differences: tuple[Array, Array]
    robust_stderr: Array  # of the log ratios, or of a single group's log rate
    dispersion_stderr: Array
    loglik: Array
    infinite: Array  # by covariate


@kernel("errors")
def _fit(totals: Totals, profile: Array | None, poisson: bool, errors: str) -> _Table:
    """Rates are those at the covariates' `profile`, or if that is None their mean over subjects."""
    model, size = Model(totals), totals.n_cells
    fit, contrasts = model.fit(poisson), against_first(size)
    cov, robust = model.covariance(fit, errors), model.covariance(fit, "robust")

    def log_rates(coef: Array) -> Array:
        if profile is not None:
            return coef[:size] + profile @ coef[size:]
        relative = totals.weights @ jnp.exp(totals.covariates @ coef[size:]) / totals.weights.sum()
        return coef[:size] + jnp.log(relative)

    slopes, unknown = jax.jacfwd(log_rates)(fit.coef), fit.empty | fit.empty[:, None]
    logs, of_logs = jnp.where(fit.empty, -jnp.inf, log_rates(fit.coef)), slopes @ cov @ slopes.T
    ratios, rates = log_ratios(fit, cov, contrasts), jnp.exp(logs)
    of_differences = (contrasts * rates) @ of_logs @ (contrasts * rates).T
    n = totals.events
    terms = xlogy(n, totals.exposure) - gammaln(n + 1) - model.loss(fit.coef, fit.dispersion)
    with_events = model.weights * (n > 0)
    return _Table(
        fit=fit,
        log_rates=(logs, jnp.where(unknown, jnp.nan, of_logs)),
        log_ratios=ratios,
        differences=(contrasts @ rates, jnp.where(jnp.isnan(ratios[1]), jnp.nan, of_differences)),
        robust_stderr=standard_errors(
            log_ratios(fit, robust, contrasts)[1] if size > 1 else slopes @ robust @ slopes.T
        ),
        dispersion_stderr=standard_errors(model.joint_covariance(fit))[-1],
        loglik=model.weights @ terms,
        infinite=unbounded(totals.covariates, with_events, fit.coef[size:])
        if len(fit.coef) > size
        else jnp.zeros(0, bool),
    )


def _profile(trial: Trial, average: str) -> Array | None:
    """The scaled covariates at which rates are given."""
    columns, (centre, spread) = trial.ready.columns, trial.scaling
    if average != "balanced" or columns is None:
        return None if average == "subjects" else np.zeros(len(centre))
    factors = dict(columns.levels)
    shares = {f"{name}[T.{level}]": 1 / len(own) for name, own in factors.items() for level in own}
    flags = {fold(name) for name in boolean_columns(trial.data)}
    shares |= {name: 0.5 for name in columns.names if fold(name) in flags}
    in_products = {text for term in columns.terms if len(term) > 1 for text, _ in term}
    if any(text in factors or fold(text) in flags for text in in_products):
        raise DataError("average='balanced' takes no interaction with a factor. Use 'means'.")
    at = np.array([shares.get(name, np.nan) for name in columns.names])
    return namespace(centre).where(np.isnan(at), 0, (np.nan_to_num(at) - centre) / spread)


def _unlike_emmeans(trial: Trial, average: str) -> list[str]:
    """emmeans transforms a covariate's mean, and takes one with two values as a factor."""
    columns, data = trial.ready.columns, trial.data
    if average == "subjects" or columns is None:
        return []
    plain = {fold(name): name for name in data.columns}
    terms = []
    for text in dict.fromkeys(text for term in columns.terms for text, _ in term):
        column = data.column(plain[fold(text)]) if fold(text) in plain else None
        two_valued = column is not None and len(column.levels or ()) == 2 and not column.boolean
        if text not in dict(columns.levels) and (column is None or two_valued):
            terms.append(text)
    note = (
        f"Rates are at the mean of {terms} over the subjects. emmeans would transform the mean "
        "of a covariate, and give the two values of a 0/1 covariate equal weight, as C() does here."
    )
    return [note] * bool(terms)


def _warn_if_not_days(trial: Trial) -> None:
    """The default `per` gives rates a year only if times are in days."""
    reading, longest = trial.data.reading, trial.data.followup.max()
    unit = AS_GIVEN if reading is None else reading.unit
    if unit not in ("days", AS_GIVEN) or (unit == AS_GIVEN and longest < _FEW_DAYS):
        warn(
            f"Rates are per {_DAYS_IN_A_YEAR} units of time, which is a year only if times are in "
            f"days, and the longest follow-up is {longest:g}. Give per=, such as per=1 for rates "
            "in the data's own unit."
        )


def _review(trial: Trial, table: _Table, model: str, se: str) -> None:
    check_converged(table.fit.converged, "The negative binomial model", "Adjust for less.")
    if model != "poisson" and table.fit.dispersion == 0 and not table.fit.empty.all():
        warn("The dispersion is estimated as 0, so this is a Poisson model.")
    if table.infinite.any() and not table.fit.empty.all():
        names = [name for name, flag in zip(trial.ready.names, table.infinite) if flag]
        warn(f"A level of {names} has no events, so rates at the covariates' means are near 0.")
    _compare_errors(trial, table, se)


def _compare_errors(trial: Trial, table: _Table, se: str) -> None:
    own = standard_errors((table.log_ratios if trial.groups.size > 1 else table.log_rates)[1])
    warn_if_unreliable(trial, None if se == "robust" else own, table.robust_stderr)


def warn_as_the_table_would(trial: Trial, se: str) -> None:
    """For the analyses that rest on the same model."""
    if is_concrete(trial.totals):
        _compare_errors(trial, to_host(_fit(trial.totals, None, False, se)), se)


def _with_exact_limits(table: EventRates) -> EventRates:
    """Wald's limits do not exist for a group with no events."""
    if not is_concrete(table) or table.events.all():
        return table
    labels = [repr(label) for label, events in zip(table.groups, table.events) if not events]
    empty = "There are no events" + f" in {' or '.join(labels)}" * (len(table.groups) > 1)
    if not table._independent:
        reason = "exact ones hold for neither clusters nor sampling weights"
        return table._noting([f"{empty}, and so no limits: {reason}."])
    time = table.time_at_risk / table.per
    limits = WithEmptyGroups(table.events, time, table.rates, table.ratios, table.differences)
    note = (
        f"{empty}. The limits for that are exact ones, which take the "
        "counts to be Poisson and adjust for nothing."
    )
    return table._replace(
        rates=table.rates._with_interval(limits.of_log_rates),
        ratios=table.ratios._with_interval(limits.of_log_ratios),
        differences=table.differences._with_interval(limits.of_differences),
    )._noting([note])


def event_rates(
    data: Counts,
    by: str | None = None,
    adjust: Formula = None,
    *,
    per: float = _DAYS_IN_A_YEAR,
    reference: Label | None = None,
    model: str = "negative_binomial",
    average: str = "subjects",
    se: str = "model",
    margin: Scalar = 1.0,
    alternative: str = "two-sided",
    cluster: str | None = None,
    multiplicity: str | None = None,
) -> EventRates:
    r"""The rate table of a trial, by negative binomial regression of the totals (Lawless 1987b).

    A subject's count has the mean $m = t e^{b'x}$ over its time at risk t, and the variance
    $m + k m^2$. It assumes that rates are constant; `mean_ratio` does not. A group with no events
    has exact Poisson limits. For a table by type of event, see `data.by_type`.

    Args:
        data: Panel, event or gap data.
        by: The column of groups. Without it there is one group, with a rate and no ratio.
        adjust: Covariates that do not change, as a formula of `fit_proportional_means`.
        per: The time to give rates for, in the data's unit. The default is a year of days.
        reference: The group to compare with. By default the first.
        model: "negative_binomial" or "poisson".
        average: Where adjusted rates are taken. "subjects" is their mean over all subjects;
            "means" is at the covariates' means, as LS-means with observed margins are; and
            "balanced" is the same with each factor's levels weighted equally.
        se: "model", from the expected information with k held fixed, as in R's glm.nb;
            "observed", from the observed information in b and k together; or "robust" (or
            "sandwich").
        margin: The ratio under the null, such as 1.2 for non-inferiority.
        alternative: "two-sided"; or "less" or "greater", for a ratio below or above the margin.
        cluster: The column of clusters, if subjects within one are not independent. The errors
            are then robust.
        multiplicity: "dunnett", "holm" or "sequence", for a column of p-values that are adjusted
            as in `Estimates.adjusted_pvalues`. The sequence is that of the groups.

    Returns:
        `EventRates`.

    >>> import pcjax
    >>> table = event_rates(pcjax.datasets.infections(), "treatment", adjust="sex + age")
    >>> table.summary()[["events", "crude_rate", "rate", "ratio"]].round(3).values.tolist()
    [[56.0, 1.104, 1.079, nan], [20.0, 0.385, 0.38, 0.352]]
    """
    check_choice("model", model, MODELS)
    check_choice("average", average, ("subjects", "means", "balanced"))
    se = errors_called(se, ERRORS)
    check_choice("multiplicity", multiplicity, (None, *ADJUSTMENTS))
    if not 0 < per < np.inf:
        raise ValueError(f"per must be a length of time, not {per!r}.")
    two_sided = alternative == "two-sided"
    if by is None and (reference is not None or multiplicity or not two_sided or margin != 1):
        raise ValueError(
            "reference=, margin=, alternative= and multiplicity= need groups. Name their column "
            "with by=."
        )
    trial = as_trial(RATE_TABLE, data, by, adjust, reference, cluster, needs_events=False)
    se = se if trial.totals.cluster is None else "robust"
    totals, labels = trial.totals, trial.groups.labels
    in_units = totals._replace(exposure=totals.exposure / per)
    table = to_host(_fit(in_units, _profile(trial, average), model == "poisson", se))
    if is_concrete(table):
        _review(trial, table, model, se)
        if per is _DAYS_IN_A_YEAR:  # the default itself, and not that number given on purpose
            _warn_if_not_days(trial)
    estimates = functools.partial(
        Estimates,
        converged=table.fit.converged,
        error_df=cluster_df(totals.weights, totals.cluster),
    )

    def named(what: str, groups: tuple, pair: tuple[Array, Array]) -> Estimates:
        return estimates(names=tuple(f"{what}[{g}]" for g in groups), value=pair[0], cov=pair[1])

    result = EventRates(
        method=model,
        by=by or trial.groups.name,
        groups=labels,
        se=se,
        per=per,
        rates=named("log_rate", labels, table.log_rates),
        differences=named("difference", labels[1:], table.differences),
        dispersion=table.fit.dispersion,
        dispersion_stderr=table.dispersion_stderr,
        loglik=table.loglik,
        subjects=totals.counted(1.0),
        events=totals.by_cell(totals.events),
        time_at_risk=totals.by_cell(totals.exposure),
        _independent=totals.cluster is None,
        **tested(named("log_ratio", labels[1:], table.log_ratios), margin, alternative),
    )
    if multiplicity:
        each = adjusted(result.pvalues, result.ratios.cov, multiplicity, two_sided)
        least = functools.reduce(namespace(each).fmin, each)
        result = result._replace(multiplicity=multiplicity, adjusted_pvalues=each, pvalue=least)
    return trial.ready.finish(_with_exact_limits(result), notes=_unlike_emmeans(trial, average))
