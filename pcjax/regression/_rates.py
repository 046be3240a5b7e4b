"""The proportional rates model, E dN(t) = exp(b'z(t)) dL(t), for event times or panel counts."""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import TIE
from pcjax._core.tree import namespace, static
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.arrays import pad, sum_by
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.basis import Curve, ISpline, StepCurve
from pcjax.data import Changes, EventData, GapData, PanelData
from pcjax.events import Processes
from pcjax.formula import formula_extras
from pcjax.mean import MeanSolution, Refit, at_changing_rates, mean_model, solve_mean, with_knots
from pcjax.regression._log_linear import Regression
from pcjax.regression._log_linear_fit import Errors, regress
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.regression._strata import check_contrasts, end_to_end
from pcjax.survival import fit_rates

RATES = declare.Declaration(
    name="fit_proportional_rates",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.PER_TIME_AT_RISK,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.USES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)
_UNBROKEN = declare.refuses(
    "Its weights for the dead need everyone to be followed from time 0 without a break. "
    "Leave estimator= out, to compare rates among survivors."
)
_GHOSH_LIN = RATES.variant(
    "fit_proportional_rates (estimator='ghosh_lin')",
    "times",
    late_entry=_UNBROKEN,
    holes=_UNBROKEN,
    time_off_risk=_UNBROKEN,
    deaths=declare.uses("The ratios are of the mean numbers of events, with none after death."),
    totals_only=declare.NEEDS_TIMES,
)


class _ByInterval(Regression):
    """Covariates have a row per interval, and then one per change between visits."""

    changes: Changes

    def _spread(self, by_interval: Array) -> Array:
        return jnp.append(by_interval, by_interval[self.changes.visit])

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        assert self.model is not None
        return solve_mean(self.model, self.visits, weights, scaled, self.changes, self.offset)

    def by_row(self, by_subject: Array) -> Array:
        return self._spread(by_subject[self.visits.subject] * self.visits.mask)

    def by_subject(self, by_row: Array) -> Array:
        return sum_by(self._spread(self.visits.subject), by_row, self.visits.n_subjects)

    def events(self) -> Array:
        return self._spread(self.visits.count)

    def exposure(self, curve: Curve) -> Array:
        rows, changes = self.visits, self.changes
        at = curve.values if isinstance(curve, StepCurve) else curve(rows.distinct_times)
        own, between = (
            (at[rows.slot] - at[rows.start_slot]) * rows.mask,
            curve(changes.time) - curve(changes.start),
        )
        return jnp.append(own - sum_by(changes.visit, between, len(own)), between)


class _AtEvents(_ByInterval):
    died: Array | None
    keep_dead: bool = static()
    stratum: Array | None = None  # of each distinct time

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        processes = Processes(self.visits, self.died, weights)
        equation = processes.rate_equation(scaled, self.keep_dead, self.stratum)
        if self.offset is not None:
            equation = equation._replace(weights=equation.weights * jnp.exp(self.offset))
        found = fit_rates([equation])
        values = running_sum(equation.baseline_jumps(found.params))
        return MeanSolution(
            curve=StepCurve(times=self.visits.distinct_times, values=values),
            coef=found.params,
            params={},
            solution=found._replace(params=None, value=None, undetermined=None),
        )

    def is_root_n(self) -> bool:
        return True


class ProportionalRates(ProportionalMeans):
    r"""$E\,dN(t) = e^{\text{coef}'z(t)} d\,\text{baseline}(t)$, so exp(coef) is a ratio of current
    rates.

    `baseline` and `predict` give the cumulative rate of a subject whose covariates stay fixed.
    It is the mean number of events, unless deaths were taken as censoring.

    >>> import pcjax
    >>> fit_proportional_rates(pcjax.datasets.infections(), "treatment").names
    ('treatment[T.interferon]',)
    """

    def _expected(self, refit: Refit) -> Array:
        if not isinstance(refit, _ByInterval):
            return super()._expected(refit)
        rises = self._curve(refit.visits.time) - self._curve(refit.visits.start)
        ratios = self._ratios(refit.covariates, refit.offset)
        return at_changing_rates(self._curve, rises, ratios, refit.changes)

    def _heading(self) -> str:
        return f"Proportional rates ({self.loss}, {self.basis} baseline, {self.se} errors)"


def fit_proportional_rates(
    data: EventData | GapData | PanelData,
    formula: str | Sequence[str],
    basis: str | ISpline = "step",
    *,
    se: str = "sandwich",
    draws: int = 200,
    seed: Seed = 0,
    strata: str | None = None,
    estimator: str | None = None,
    cluster: str | None = None,
) -> ProportionalRates:
    r"""Fit $E\,dN(t) = e^{b'z(t)} dL(t)$, with covariates that may change.

    For event times it solves $\sum (z - \bar z) dN = 0$, with Breslow's ties (Lin, Wei, Yang and
    Ying 2000). For panel counts it maximises the Poisson likelihood (Sun, Guo, Li, Tu and Sun
    2024).

    Args:
        data: Event, gap or panel data. A row's covariates hold on the interval that it ends, so
            they must have been known at its start.
        formula: The covariates, as in `fit_proportional_means`.
        basis: For panel data, the baseline's: "step", "spline" or an `ISpline`.
        se: As there. "uncorrected" gives the plain robust errors, as R's coxph does.
        draws: The number of bootstrap samples.
        seed: For the random draws: an integer or a JAX key.
        strata: A column within whose groups to resample.
        estimator: For event data with deaths, "ghosh_lin" compares mean numbers of events (Ghosh
            and Lin 2002). By default deaths are censoring, and the rates are among survivors.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        `ProportionalRates`, in which exp(coef) is a ratio of current rates.

    >>> import pcjax
    >>> model = fit_proportional_rates(pcjax.datasets.infections(), "treatment", se="uncorrected")
    >>> round(float(model.coef[0]), 6), round(float(model.stderr[0]), 6)
    (-1.097081, 0.311158)
    """
    errors = Errors(se, draws, seed, strata, cluster).checked()
    check_choice("estimator", estimator, (None, "ghosh_lin"))
    if estimator and not (isinstance(data, EventData) and data.died is not None):
        raise DataError(
            "estimator='ghosh_lin' needs event times with deaths. Read them with died=."
        )
    if not isinstance(basis, ISpline):
        check_choice("basis", basis, ("step", "spline"))
    declaration = _GHOSH_LIN if estimator else RATES
    ready = prepare(declaration, data, formula=formula, extras=True, cluster=cluster)
    data, by_subject, by_row = cast(PanelData | EventData, ready.data), ready.matrix, ready.by_row
    extras, xp = formula_extras(data, formula, may_vary=True), namespace(data, by_subject)
    changes = data.changes if isinstance(data, PanelData) and by_row is not None else None
    own, changes, strata_of = end_to_end(data.rows, changes or Changes.none(), extras, data.weights)
    rows, size = own.padded, len(own.time)
    owners = xp.append(own.subject, xp.asarray(own.subject)[changes.visit])

    def by_interval(values: Array, changing: Array | None) -> Array:
        values = xp.asarray(values)[owners] if changing is None else changing
        return xp.concatenate([pad(values[:size], len(rows.time)), values[size:]])

    counted = xp.asarray(data.weights)[owners] * xp.append(own.mask, np.ones(len(changes.time)))
    if by_row is not None or strata_of:
        matrix = xp.asarray(by_subject)[owners] if by_row is None else by_row
        check_contrasts(ready.names, matrix, counted, own, changes)
    shared: dict[str, PyTree] = {"visits": rows, "weights": rows.pad(data.weights)}
    if by_row is None and isinstance(data, PanelData):
        shared |= {"covariates": rows.pad(by_subject)}
        shared |= {} if extras.offset is None else {"offset": rows.pad(extras.offset)}
    else:
        shared |= {"covariates": by_interval(by_subject, by_row), "changes": changes}
        shared |= (
            {}
            if extras.offset is None
            else {"offset": by_interval(extras.offset, extras.offset_by_row)}
        )

    if basis != "step" and (strata_of or isinstance(data, EventData)):
        raise ValueError(
            "With event times or strata() the baseline is a step function. Leave basis= out."
        )
    inputs: Regression
    if isinstance(data, EventData):
        if estimator and strata_of:
            lengths = rows.distinct_times / strata_of.length  # a stratum's last time is a whole one
            shared["stratum"] = namespace(lengths).floor(lengths * (1 - TIE)).astype(int)
        died = rows.pad(data.died) if estimator and data.died is not None else None
        inputs = _AtEvents(model=None, died=died, keep_dead=bool(estimator), **shared)
        name = estimator or "lwyy" + ", among survivors" * (data.died is not None)
    else:
        model = with_knots(mean_model(data, "likelihood", basis, None, "newton"), data)
        name, inputs = (
            "likelihood",
            (Regression if by_row is None else _ByInterval)(model=model, **shared),
        )
    return regress(ProportionalRates, name, ready, inputs, errors, extras, strata_of)
