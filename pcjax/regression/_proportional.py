"""The proportional means model, E N(t) = L(t) exp(b'z)."""

from collections.abc import Mapping, Sequence
from typing import cast

from pcjax._core import declarations as declare
from pcjax._core.errors import check_choice
from pcjax._core.failure import require
from pcjax._core.tree import namespace, static
from pcjax._core.types import Array, PyTree, Seed
from pcjax._preparing import prepare
from pcjax.basis import ISpline
from pcjax.data import Changes, PanelData
from pcjax.formula import formula_extras
from pcjax.mean import Loss, MeanSolution, mean_model, review_own_loss, with_knots
from pcjax.regression._huang_wang_zhang import TwoStages, warn_if_carried
from pcjax.regression._log_linear import Regression
from pcjax.regression._log_linear_fit import Errors, regress
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.regression._strata import check_contrasts, end_to_end
from pcjax.regression._visit_dependent import ESTIMATORS, solve_equations
from pcjax.results.base import nan_if_failed
from pcjax.solvers import Solver

_TWO_STAGES = "huang_wang_zhang"


PROPORTIONAL_MEANS = declare.Declaration(
    name="fit_proportional_means",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)
_BY_VISITS = PROPORTIONAL_MEANS.variant(
    "fit_proportional_means (estimator='sun_wei')",
    late_entry=declare.NEEDS_TOTALS,
    holes=declare.NEEDS_TOTALS,
    never_seen=declare.USES,
)


class _ByEquations(Regression):
    estimator: str = static()
    followup: Array

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        return solve_equations(self.estimator, self.visits, weights, scaled, self.followup)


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
    cluster: str | None = None,
) -> ProportionalMeans:
    """Fit $E N(t) = L(t) e^{b'z}$ (Wellner and Zhang 2007; Lu, Zhang and Huang 2009).

    The standard errors do not assume that counts are Poisson.

    Args:
        data: Panel data.
        formula: Such as "age + C(site) + treatment * log(size)", or a list of column names. It may
            have offset() and strata().
        loss: As in `fit_mean`.
        basis: The baseline's, as in `fit_mean`.
        se: "sandwich" (or "robust"), in which each subject's influence is divided by 1 - leverage
            (MacKinnon and White 1985); "uncorrected", without that; "bootstrap"; or "model", the
            inverse of a likelihood's information, which trusts that likelihood.
        draws: The number of bootstrap samples.
        seed: For the bootstrap: an integer or a JAX key.
        strata: A column within whose groups to resample.
        estimator: In place of a loss, the estimating equations "sun_wei" (Sun and Wei 2000),
            "hu_sun_wei" or "hu_sun_wei_conditional" (Hu, Sun and Wei 2003); or "huang_wang_zhang"
            (2006), which lets visits and dropout depend on a frailty.
        params: Starting values for the loss's own parameters.
        solver: As in `pcjax.solvers.minimize`.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        `ProportionalMeans`, in which exp(coef) is a ratio of mean counts.

    >>> import pcjax
    >>> model = fit_proportional_means(pcjax.datasets.bladder(), "number + size + treatment")
    >>> model.names[-1], round(float(model.coef[-1]), 4)
    ('treatment[T.thiotepa]', -0.7972)
    """
    errors = Errors(se, draws, seed, strata, cluster).checked()
    check_choice("estimator", estimator, (None, *ESTIMATORS, _TWO_STAGES))
    smooth = estimator == _TWO_STAGES and (basis == "spline" or isinstance(basis, ISpline))
    if estimator and ((loss, params) != ("likelihood", None) or not (basis == "step" or smooth)):
        raise ValueError("An estimator= replaces the loss and the basis. Leave those out.")
    declaration = _BY_VISITS if estimator in ESTIMATORS else PROPORTIONAL_MEANS
    ready = prepare(declaration, data, formula=formula, extras=True, cluster=cluster)
    data, matrix, valid = ready.data, ready.matrix, ready.valid
    extras = formula_extras(data, formula)
    own, changes, strata_of = end_to_end(data.visits, Changes.none(), extras, data.weights)
    if strata_of:
        if (
            estimator
            or basis != "step"
            or loss not in ("likelihood", "gamma_frailty", "least_squares")
        ):
            raise ValueError(
                "strata() needs the step basis, and a loss that reads increments, such as the "
                "default. Otherwise adjust for the strata with C()."
            )
        xp = namespace(data)
        counted = xp.asarray(data.weights)[own.subject] * own.mask
        check_contrasts(ready.names, xp.asarray(matrix)[own.subject], counted, own, changes)
    model = with_knots(mean_model(data, loss, basis, params, solver, True), data, matrix)
    visits = model.view(own)
    shared: dict[str, PyTree] = {
        "visits": visits,
        "weights": visits.pad(data.weights),
        "covariates": visits.pad(matrix),
        "offset": None if extras.offset is None else visits.pad(extras.offset),
    }
    inputs = (TwoStages if estimator else Regression)(model=model, **shared)
    if estimator in ESTIMATORS:
        if extras.offset is not None:
            raise ValueError("This estimator takes no offset(). Leave estimator= out.")
        if estimator == "hu_sun_wei_conditional":
            valid = _require_ties(data)
        inputs = _ByEquations(
            model=None, estimator=cast(str, estimator), followup=visits.pad(data.followup), **shared
        )
    name = estimator or model.loss_name
    result = regress(ProportionalMeans, name, ready, inputs, errors, extras, strata_of)
    if estimator == _TWO_STAGES:
        warn_if_carried(result.params)
    if not (estimator or model.is_builtin):
        review_own_loss(
            model,
            cast(PanelData, data),
            result._curve,
            {name: result.params[name] for name in model.params},
            result.cov if model.basis is None else result._joint_cov,
            coef=result.coef,
            covariates=matrix - result._centre,
            offset=extras.offset,
        )
    return nan_if_failed(result, valid)


def _require_ties(data: PanelData) -> Array:
    visits = data.visits
    seen = (namespace(data).asarray(data.weights)[visits.subject] > 0) & visits.mask
    return require(
        visits.visited(data.weights).sum() <= 0.9 * seen.sum(),
        "The conditional estimator compares subjects who were seen at the same time, and "
        "these visit times are nearly all distinct. Use estimator='hu_sun_wei'.",
    )
