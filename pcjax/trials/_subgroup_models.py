"""The groups' log ratios at each level of one factor, by each method of `subgroups`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import cluster_df
from pcjax.data import Column, Groups
from pcjax.formula import formula_extras
from pcjax.joint import fit_joint
from pcjax.ratio import mean_ratio
from pcjax.regression import fit_proportional_rates
from pcjax.results.estimates import Estimates, joined
from pcjax.trials._negative_binomial import Model, against_first, log_ratios, unbounded_log_ratios
from pcjax.trials._totals import Formula, Totals, Trial

FEW_FOR_ROBUST = 10  # subjects in one group at one level
_ABSORBED = 1e-9  # what is left of a scaled covariate that the factor determines


@kernel("arms", "errors")
def _one_model(totals: Totals, arms: int, errors: str) -> tuple[Array, Array, Array]:
    """The cells are each level's arms. So the model has the factor, and its interaction."""
    levels = totals.n_cells // arms
    member = 1.0 * (totals.cell[:, None] // arms == jnp.arange(levels))
    means = divide(
        (member.T * totals.weights) @ totals.covariates, (totals.weights @ member)[:, None]
    )
    within = (totals.covariates - member @ means) * (totals.weights[:, None] > 0)
    model = Model(
        totals._replace(covariates=jnp.where(jnp.abs(within).max(0) > _ABSORBED, within, 0))
    )
    fit = model.fit()
    contrasts = jnp.kron(jnp.eye(levels), against_first(arms))
    value, cov = log_ratios(fit, model.covariance(fit, errors), contrasts)
    subjects = totals.counted(1.0)
    if errors == "robust":
        # A cell's own fit takes up its few residuals, down to no variance at all for one subject.
        few = jnp.repeat(subjects.reshape(levels, arms).min(1) < FEW_FOR_ROBUST, arms - 1)
        by_model = log_ratios(fit, model.covariance(fit, "model"), contrasts)[1]
        cov = jnp.where(few | few[:, None], by_model * (few & few[:, None]), cov)
    return jnp.where((contrasts != 0) @ (subjects == 0), jnp.nan, value), cov, fit.converged


def _independent(columns: dict[str, Array], absorbing: Array, weights: Array) -> dict[str, Array]:
    """Those that follow neither from the `absorbing` matrix nor from earlier columns."""
    if not is_concrete(columns, absorbing):
        return columns
    rows = weights > 0 if is_concrete(weights) else slice(None)
    span, kept = absorbing[rows], {}
    for name, values in columns.items():
        wider = np.column_stack([span, values[rows]])
        if np.linalg.matrix_rank(wider) > np.linalg.matrix_rank(span):
            span, kept[name] = wider, values
    return kept


def _term(text: str) -> str:
    """A name that a formula can hold in backticks, and that messages can show."""
    return text.replace("`", "")


class Analysis(NamedTuple):
    trial: Trial
    method: str
    se: str
    adjust: Formula
    reference: Label | None
    cluster: str | None

    def cells(self, factor: Groups) -> Totals:
        totals = self.trial.totals
        cell = totals.padded(factor.codes) * totals.n_cells + totals.cell
        return totals._replace(cell=cell, n_cells=factor.size * totals.n_cells)

    def _mean_ratios(self, inside: Array) -> Estimates:
        data, groups = self.trial.data, self.trial.groups
        unknown = np.full(groups.size - 1, np.nan)
        missing = Estimates(
            names=self.trial.ratio_names, value=unknown, cov=np.outer(unknown, unknown)
        )
        own = data._replace(weights=data.weights * inside)
        if is_concrete(own) and not (
            own.weights @ own.events_by_subject()
            and all(part.frequencies @ part.observed > 1 for part in own.split(groups))
        ):
            return missing
        found = mean_ratio(own, groups.name, self.adjust, reference=self.reference, permutations=0)
        return found.estimates()

    def _regression(self, columns: dict[str, Array], weights: Array) -> Estimates:
        """The coefficients of those columns, and of the covariates, that can be told apart."""
        trial, data = self.trial, self.trial.data._replace(weights=weights)
        covariates = dict(zip(map(_term, trial.ready.names), trial.ready.scaled()[1].T))
        extras = formula_extras(trial.data, self.adjust or ())
        stratum = np.zeros(data.n_subjects, int) if extras.stratum is None else extras.stratum
        strata = 1.0 * (stratum[:, None] == np.arange(extras.strata))
        kept = _independent(columns | covariates, strata, weights * data.observed)
        terms, added = [f"`{name}`" for name in kept], dict[str, Column | Array](kept)
        if extras.stratum is not None:
            labels = tuple(range(extras.strata))
            added["(stratum)"] = Column(values=1.0 * stratum, levels=labels, text=True)
            terms.append("strata(`(stratum)`)")
        if extras.offset is not None:
            added["(offset)"] = extras.offset
            terms.append("offset(`(offset)`)")
        data, formula = data.with_covariates(added), " + ".join(terms)
        if self.method == "proportional_rates":
            fit = fit_proportional_rates(data, formula, cluster=self.cluster)
            return fit.estimates()._replace(names=tuple(kept))
        # Deaths are too few for an effect at each level, so they keep the whole trial's model.
        arms = {
            f"(group {code})": 1.0 * (trial.groups.codes == code)
            for code in range(1, trial.groups.size)
        }
        of_death = _independent(arms | covariates, strata, weights * data.observed)
        data = data.with_covariates(of_death)
        joint = fit_joint(data, formula, list(of_death), cluster=self.cluster)
        return joint.events._replace(names=tuple(kept))

    def _by_regression(self, factor: Groups, names: tuple[str, ...]) -> Estimates:
        """One model with the factor, and a term for each group but the first at each level."""
        groups, cells = self.trial.groups, self.cells(factor)
        levels = [1.0 * (factor.codes == code) for code in range(factor.size)]
        columns = {
            _term(f"{factor.name} is {label}"): x for label, x in [*zip(factor.labels, levels)][1:]
        }
        effects = [
            level * (groups.codes == code) for level in levels for code in range(1, groups.size)
        ]
        columns |= dict(zip(map(_term, names), effects))

        # A cell with no events has a rate of 0, at which its subjects say nothing of the others.
        # Under a trace they stay, and the fit fails.
        events, weights = cells.by_cell(cells.events), self.trial.data.weights
        empty = events == 0 if is_concrete(events) else np.zeros(cells.n_cells, bool)
        if empty.any():
            weights = weights * ~empty[cells.cell[: len(weights)]]
        contrasts = np.kron(np.eye(factor.size), np.eye(groups.size)[1:] - np.eye(groups.size)[0])
        size, finite = len(names), (contrasts != 0) @ empty == 0
        found = Estimates(names=names, value=np.zeros(size), cov=np.eye(size))
        if finite.any():
            found = self._regression(columns, weights)
        chosen = 1.0 * (np.array([*map(_term, names)])[:, None] == np.array(found.names))
        xp, known = namespace(found, cells), finite & chosen.any(1)
        value = xp.where(known, chosen @ found.value, unbounded_log_ratios(contrasts, empty))
        return found._replace(
            names=names,
            value=xp.where((contrasts != 0) @ (cells.counted(1.0) == 0), np.nan, value),
            cov=xp.where(known & known[:, None], chosen @ found.cov @ chosen.T, np.nan),
        )

    def effects(self, factor: Groups) -> Estimates:
        trial, size = self.trial, self.trial.groups.size
        names = tuple(
            f"{level}: {name}" if factor.name else name
            for level in factor.labels
            for name in trial.ratio_names
        )
        if self.method == "mean_ratio":
            each = {code: self._mean_ratios(factor.codes == code) for code in range(factor.size)}
            return joined(each, independent=True)._replace(names=names)  # type: ignore[arg-type]
        if self.method != "event_rates":
            return self._by_regression(factor, names)
        value, cov, converged = to_host(_one_model(self.cells(factor), size, self.se))
        df = cluster_df(trial.totals.weights, trial.totals.cluster)
        return Estimates(names=names, value=value, cov=cov, converged=converged, error_df=df)
