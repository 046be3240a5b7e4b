"""The proportional rates model, E dN(t) = exp(b'z(t)) dL(t), for event times or panel counts."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from pcjax._core.arrays import divide, pad, running_sum, slot_of, sum_by
from pcjax._core.errors import DataError, check_choice
from pcjax._core.result import settled
from pcjax._core.tree import is_concrete, namespace, static
from pcjax._core.types import Array, Seed
from pcjax.basis import Curve, ISpline, StepCurve
from pcjax.data import Changes, EventData, GapData, PanelData, Visits
from pcjax.events import Processes
from pcjax.formula import check_rank, for_outcome, model_matrix
from pcjax.mean import MeanSolution, Refit, at_changing_rates, mean_model, solve_mean, with_knots
from pcjax.regression._log_linear import Errors, Regression, regress
from pcjax.regression._proportional_result import ProportionalMeans
from pcjax.survival import fit_rates


class _ByInterval(Regression):
    """Covariates have a row per interval, and then one per change between visits."""

    changes: Changes

    def _spread(self, by_interval: Array) -> Array:
        return jnp.append(by_interval, by_interval[self.changes.visit])

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        assert self.model is not None
        return solve_mean(self.model, self.visits, weights, scaled, self.changes)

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

    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        equation = Processes(self.visits, self.died, weights).rate_equation(scaled, self.keep_dead)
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
    """E dN(t) = exp(coef'z(t)) d baseline(t), so exp(coef) is a ratio of current rates.

    `baseline` and `predict` give the cumulative rate of a subject whose covariates stay fixed.
    It is the mean number of events, unless deaths were taken as censoring.

    >>> import pcjax
    >>> fit_proportional_rates(pcjax.datasets.infections(), "treatment").names
    ('treatment[T.interferon]',)
    """

    def _expected(self, rows: Visits, refit: Refit) -> Array:
        if not isinstance(refit, _ByInterval):
            return super()._expected(rows, refit)
        rises = self._curve(refit.visits.time) - self._curve(refit.visits.start)
        expected = at_changing_rates(
            self._curve, rises, self._ratios(refit.covariates), refit.changes
        )
        return np.asarray(expected)[: len(rows.time)]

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
) -> ProportionalRates:
    """Fit E dN(t) = exp(b'z(t)) dL(t), with covariates that may change.

    For event times it solves sum (z - mean z) dN = 0, with Breslow's ties (Lin, Wei, Yang and Ying
    2000). For panel counts it maximises the Poisson likelihood (Sun, Guo, Li, Tu and Sun 2024).

    Args:
        data: Event, gap or panel data. A row's covariates hold on the interval that it ends, so
            they must have been known at its start.
        formula: As in `fit_proportional_means`, and likewise `se`, `draws`, `seed` and `strata`.
            se="uncorrected" gives the plain robust errors, as R's coxph does.
        basis: For panel data, the baseline's: "step", "spline" or an `ISpline`.
        estimator: For event data with deaths, "ghosh_lin" compares mean numbers of events (Ghosh
            and Lin 2002). By default deaths are censoring, and the rates are among survivors.

    >>> import pcjax
    >>> model = fit_proportional_rates(pcjax.datasets.infections(), "treatment", se="uncorrected")
    >>> round(float(model.coef[0]), 6), round(float(model.stderr[0]), 6)
    (-1.097081, 0.311158)
    """
    errors = Errors(se, draws, seed, strata)
    errors.check()
    check_choice("estimator", estimator, (None, "ghosh_lin"))
    data = (
        for_outcome(data, formula)
        if isinstance(data, PanelData)
        else for_outcome(EventData.of(data), formula)
    )
    if estimator and (isinstance(data, PanelData) or data.died is None):
        raise ValueError(
            "estimator='ghosh_lin' needs event times with deaths. Read them with died=."
        )
    if not isinstance(basis, ISpline):
        check_choice("basis", basis, ("step", "spline"))
    sound = data.require_events() & data.valid
    design, by_subject, by_row = model_matrix(data, formula, may_vary=True)
    rows, size = data.rows.padded, len(data.rows.time)
    weights, xp = rows.pad(data.weights), namespace(data, by_subject)
    changes = (
        data.changes
        if isinstance(data, PanelData) and data.changes and by_row is not None
        else Changes.none()
    )
    if by_row is None:
        sound &= check_rank(design.names, by_subject, data.weights * data.observed)
        covariates = xp.asarray(rows.pad(by_subject))[rows.subject]
    else:
        counted = xp.asarray(data.weights)[data.rows.subject] * data.rows.mask
        counted = xp.append(counted, counted[changes.visit])
        sound &= check_rank(design.names, by_row, counted)
        _check_contrasts(design.names, by_row, counted, data.rows, changes)
        covariates = xp.concatenate([pad(by_row[:size], len(rows.time)), by_row[size:]])

    inputs: Regression
    if isinstance(data, EventData):
        if basis != "step":
            raise ValueError("For event times the baseline is Breslow's. Leave basis= out.")
        if estimator and not rows.whole:
            raise DataError(
                "Ghosh and Lin's weights for the dead need everyone to be followed from time 0 "
                "without a break. Leave estimator= out, to compare rates among survivors."
            )
        died = rows.pad(data.died) if estimator and data.died is not None else None
        inputs = _AtEvents(
            model=None,
            visits=rows,
            weights=weights,
            covariates=covariates,
            changes=changes,
            died=died,
            keep_dead=bool(estimator),
        )
        survivors = ", among survivors" if data.died is not None else ""
        name = estimator or f"lwyy{survivors}"
    else:
        name, model = (
            "likelihood",
            with_knots(mean_model(data, "likelihood", basis, None, "newton"), data),
        )
        inputs = _ByInterval(
            model=model, visits=rows, weights=weights, covariates=covariates, changes=changes
        )
        if by_row is None:
            inputs = Regression(
                model=model, visits=rows, weights=weights, covariates=rows.pad(by_subject)
            )
    return settled(regress(ProportionalRates, name, data, design, inputs, errors), sound)


def _check_contrasts(
    names: Sequence[str], matrix: Array, weights: Array, rows: Visits, changes: Changes
) -> None:
    """Refuse terms that do not differ between the subjects who are observed at one time."""
    if not is_concrete(matrix, weights, rows):
        return
    grid, inner = rows.distinct_times, np.array(rows.start_slot)
    np.maximum.at(inner, changes.visit, slot_of(grid, changes.time))
    first, last = (
        np.append(inner, slot_of(grid, changes.start)),
        np.append(rows.slot, slot_of(grid, changes.time)),
    )
    z = matrix - weights @ matrix / weights.sum()
    z = z / np.sqrt(weights @ z**2 / weights.sum())

    def at_each_time(values: Array) -> Array:
        leaving = np.bincount(last, values, len(grid)) - np.bincount(first, values, len(grid))
        return np.cumsum(leaving[::-1])[::-1]

    total, sums = (
        at_each_time(weights),
        np.array([at_each_time(weights * column) for column in z.T]),
    )
    overall = (z.T * weights * (last - first)) @ z
    within = overall - divide(sums, np.where(total > 1e-9 * weights.max(), total, 0)) @ sums.T
    values, directions = np.linalg.eigh(within / (weights @ (last - first)))
    if values[0] < 1e-9:
        involved = [name for name, share in zip(names, directions[:, 0]) if abs(share) > 1e-3]
        raise DataError(
            f"The terms {involved} depend on time alone, so the baseline absorbs them. Remove "
            "them, or keep only their interactions."
        )
