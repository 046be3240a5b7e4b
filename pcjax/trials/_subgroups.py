"""The effect within each level of each factor, and tests that it is the same in all."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import kernel, one_off
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, check_choice, held_warnings, warn
from pcjax._core.limits import warn_if_few
from pcjax._core.names import Label, find_name
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, Axes, Flag, PyTree
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import cluster_df
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import inverse
from pcjax.data import Groups
from pcjax.ratio import mean_ratio
from pcjax.results.base import Result, check_converged, draw
from pcjax.results.by_label import Results
from pcjax.results.estimates import Estimates, joined
from pcjax.results.hypothesis import HypothesisTest
from pcjax.trials._negative_binomial import ERRORS, Model, against_first, log_ratios
from pcjax.trials._rates import warn_as_the_table_would
from pcjax.trials._totals import RATE_TABLE, Counts, Formula, Totals, Trial, as_trial

_EVERYONE = "All subjects"
_FEW_EVENTS, _FEW_FOR_ROBUST = 3, 10  # events, and subjects, in one group at one level
_ABSORBED = 1e-9  # what is left of a scaled covariate that the factor determines


_SUBGROUPS = RATE_TABLE.variant("subgroups")


def _note(subjects: Array, events: Array) -> str:
    if not subjects.all():
        return "no subjects in one group"
    return "" if events.all() else "no events" + " in one group" * bool(events.any())


class Subgroups(Result):
    """The ratios of the groups' rates within subgroups.

    Attributes:
        effects: By factor, the log ratios as `Estimates`: level by level, and group by group.
        overall: The same for all subjects.
        interaction: By factor, the test that the ratios are the same at all its levels.
        levels: Each factor's levels.
        subjects: By factor, a table of the numbers by level and group.
        events: The same for their events.

    >>> import pcjax
    >>> found = subgroups(pcjax.datasets.infections(), "treatment", ["sex"])
    >>> found.interaction["sex"].df, found.summary().events.tolist()
    (1, [20.0, 3.0, 17.0])
    """

    method: str = static()
    by: str = static()
    groups: tuple[Label, ...] = static()
    levels: tuple[tuple[Label, ...], ...] = static()
    overall: Estimates
    effects: Results[Estimates]
    interaction: Results[HypothesisTest]
    subjects: tuple[Array, ...]
    events: tuple[Array, ...]
    converged: Flag

    def estimates(self) -> Estimates:
        """The log ratios in all subgroups. Between factors their covariance is not known."""
        return self.effects.estimates()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each subgroup and group but the first, with intervals at this `level`."""
        everyone = (x[0].sum(0, keepdims=True) for x in (self.subjects, self.events))
        parts: list[PyTree] = [(_EVERYONE, ("",), self.overall, *everyone, np.nan)]
        pvalues = [test.pvalue for test in self.interaction.values()]
        parts += zip(
            self.effects, self.levels, self.effects.values(), self.subjects, self.events, pvalues
        )
        rows = {}
        for factor, levels, effects, subjects, events, pvalue in parts:
            ratios = np.exp([effects.value, *effects.interval(level)]).reshape(3, len(levels), -1)
            for (i, j), _ in np.ndenumerate(ratios[0]):
                rows[factor, levels[i], self.groups[j + 1]] = {
                    "subjects": subjects[i, j + 1],
                    "events": events[i, j + 1],
                    "reference_subjects": subjects[i, 0],
                    "reference_events": events[i, 0],
                    **dict(zip(("ratio", "lower", "upper"), ratios[:, i, j])),
                    "interaction_pvalue": pvalue,
                    "note": _note(subjects[i, [0, j + 1]], events[i, [0, j + 1]]),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(
            ["factor", "level", self.by]
        )

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw a forest plot on `ax`, with the counts, and intervals at this `level`."""
        return draw("trial_plots.subgroups", self, ax, level=level)

    def _heading(self) -> str:
        return f"Ratios against {self.by} {self.groups[0]}, within subgroups ({self.method})"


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
        few = jnp.repeat(subjects.reshape(levels, arms).min(1) < _FEW_FOR_ROBUST, arms - 1)
        by_model = log_ratios(fit, model.covariance(fit, "model"), contrasts)[1]
        cov = jnp.where(few | few[:, None], by_model * (few & few[:, None]), cov)
    return jnp.where((contrasts != 0) @ (subjects == 0), jnp.nan, value), cov, fit.converged


@kernel("others")
def _heterogeneity(value: Array, cov: Array, others: int) -> tuple[Array, Array]:
    """Wald's statistic for each of the `others` arms having one log ratio at all levels; and df."""
    known = jnp.isfinite(value) & jnp.isfinite(jnp.diagonal(cov))
    both, value = known & known[:, None], jnp.where(known, value, 0)
    precision = inverse(jnp.where(both, cov, jnp.eye(len(value)))) * both
    common = jnp.tile(jnp.eye(others), (len(value) // others, 1))
    pooled = common @ inverse(common.T @ precision @ common) @ common.T @ precision @ value
    df = known.sum() - (known @ common > 0).sum()
    return jnp.abs((value - pooled) @ precision @ (value - pooled)), df


class _Analysis(NamedTuple):
    trial: Trial
    method: str
    se: str
    options: dict[str, PyTree]  # of mean_ratio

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
        return mean_ratio(own, groups.name, permutations=0, **self.options).estimates()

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
        value, cov, converged = to_host(_one_model(self.cells(factor), size, self.se))
        df = cluster_df(trial.totals.weights, trial.totals.cluster)
        return Estimates(names=names, value=value, cov=cov, converged=converged, error_df=df)


def _interaction(effects: Estimates, others: int) -> HypothesisTest:
    statistic, df = to_host(_heterogeneity(effects.value, effects.cov, others))
    xp = namespace(statistic)
    pvalue = xp.where(df > 0, chi2_sf(statistic, xp.maximum(df, 1)), np.nan)
    return to_host(
        HypothesisTest(
            method="interaction",
            statistic=statistic,
            df=df,
            pvalue=pvalue,
            converged=effects.converged,
        )
    )


def subgroups(
    data: Counts,
    by: str,
    factors: str | Sequence[str],
    adjust: Formula = None,
    *,
    method: str = "event_rates",
    reference: Label | None = None,
    se: str = "model",
    cluster: str | None = None,
) -> Subgroups:
    """The ratio of the groups' rates at each level of each factor, with tests of interaction.

    A subgroup in which a group has no events has no finite ratio. It is shown as such, and left
    out of its factor's test, which is Wald's.

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        factors: The columns that define subgroups, each on its own.
        adjust: Covariates, as in `event_rates`.
        method: "event_rates", for one negative binomial model with the factor and its interaction
            with the groups; or "mean_ratio", for that method in each subgroup.
        reference: The group to compare with. By default the first.
        se: For "event_rates", as there.
        cluster: The column of clusters. The errors are then robust ones.

    Returns:
        `Subgroups`.

    >>> import pcjax
    >>> found = subgroups(pcjax.datasets.infections(), "treatment", "sex")
    >>> found.estimates().names
    ('sex: female: log_ratio[interferon]', 'sex: male: log_ratio[interferon]')
    """
    check_choice("method", method, ("event_rates", "mean_ratio"))
    if cluster is not None and method == "mean_ratio":
        raise DataError("Between clustered subgroups only method='event_rates' has a covariance.")
    check_choice("se", se, ERRORS if method == "event_rates" else ("model",))
    corrected("the analysis of small subgroups", (0, 4))
    trial = as_trial(_SUBGROUPS, data, by, adjust, reference, cluster)
    se = se if trial.totals.cluster is None else "robust"
    data, size = trial.data, trial.groups.size
    names = [
        find_name(name, data.columns)
        for name in ([factors] if isinstance(factors, str) else factors)
    ]
    if not names or find_name(by, data.columns) in names:
        raise DataError("factors needs one or more columns, other than that of the groups.")
    analysis = _Analysis(trial, method, se, {"adjust": adjust, "reference": reference})
    each = {name: data.groups(name) for name in names}
    with one_off(), held_warnings() as held:
        overall = analysis.effects(Groups("", ("",), np.zeros(data.n_subjects, np.int32)))
        effects = tuple(map(analysis.effects, each.values()))
    for message, category in dict.fromkeys(held):
        warn(message, category)
    cells = [analysis.cells(factor) for factor in each.values()]
    events = tuple(own.by_cell(own.events).reshape(-1, size) for own in cells)
    converged = namespace(effects).asarray([part.converged for part in (overall, *effects)]).all()
    check_converged(converged, "A subgroup's model", "Merge small levels, or adjust for less.")
    subjects = tuple(own.counted(1.0).reshape(-1, size) for own in cells)
    for name, table, sizes in zip(each, events, subjects) if is_concrete(events) else ():
        if table.min() < _FEW_EVENTS:
            warn(
                f"A group has {table.min():g} events at one level of {name!r}, so that ratio and "
                "the test of interaction say little. Merge small levels."
            )
        if se == "robust" and method == "event_rates":
            remedy = "That level has the model's errors in place of robust ones."
            finding = f"At one level of {name!r} a group has only {sizes.min():g} subjects"
            warn_if_few(sizes.min(), _FEW_FOR_ROBUST, finding, remedy)
    if method == "event_rates":
        warn_as_the_table_would(trial, se)
    result = Subgroups(
        method=method,
        by=by,
        groups=trial.groups.labels,
        levels=tuple(factor.labels for factor in each.values()),
        overall=overall,
        effects=Results(name="factor", labels=tuple(each), members=effects),
        interaction=Results(
            name="factor",
            labels=tuple(each),
            members=tuple(_interaction(own, size - 1) for own in effects),
        ),
        subjects=subjects,
        events=events,
        converged=converged,
    )
    return trial.ready.finish(result)
