"""The effect within each level of each factor, and tests that it is the same in all."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import kernel, one_off
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, check_choice, errors_called, held_warnings, warn
from pcjax._core.limits import warn_if_few
from pcjax._core.names import Label, find_name
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, Axes, Flag, PyTree
from pcjax._numerics.distributions import hotelling_sf
from pcjax._numerics.linalg import inverse
from pcjax.data import Groups
from pcjax.results.base import Result, check_converged, draw
from pcjax.results.by_label import Results
from pcjax.results.estimates import Estimates
from pcjax.results.hypothesis import HypothesisTest
from pcjax.trials._factors import factor_of
from pcjax.trials._negative_binomial import ERRORS
from pcjax.trials._rates import warn_as_the_table_would
from pcjax.trials._subgroup_models import FEW_FOR_ROBUST, Analysis
from pcjax.trials._totals import RATE_TABLE, Counts, Formula, as_trial

_EVERYONE = "All subjects"
_FEW_EVENTS = 3  # in one group at one level
_METHODS = ("event_rates", "mean_ratio", "proportional_rates", "joint")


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


def _interaction(effects: Estimates, others: int, error_df: Array | None) -> HypothesisTest:
    statistic, df = to_host(_heterogeneity(effects.value, effects.cov, others))
    xp = namespace(statistic)
    # Between clusters the test is Hotelling's, as the intervals are Student's.
    tail = hotelling_sf(statistic, xp.maximum(df, 1), error_df)
    pvalue = xp.where(df > 0, tail, np.nan)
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
        factors: What defines subgroups, each on its own: columns of labels, or cuts such as
            "AGE >= 65". Write "C(site)" for categories that are many numbers.
        adjust: Covariates, as in `event_rates`. For "proportional_rates" it may hold strata().
        method: "event_rates", "proportional_rates" or "joint", for one such model with the factor
            and its interaction with the groups; or "mean_ratio", for that method in each subgroup.
        reference: The group to compare with. By default the first.
        se: For "event_rates", as there. The other methods have robust errors.
        cluster: The column of clusters. The errors are then robust ones.

    Returns:
        `Subgroups`.

    >>> import pcjax
    >>> found = subgroups(pcjax.datasets.infections(), "treatment", "sex")
    >>> found.estimates().names
    ('sex: female: log_ratio[interferon]', 'sex: male: log_ratio[interferon]')
    """
    check_choice("method", method, _METHODS)
    if cluster is not None and method == "mean_ratio":
        raise DataError(
            "Separate mean ratios have no covariance between clustered subgroups. Use "
            "method='proportional_rates' or 'event_rates'."
        )
    se = errors_called(se, ERRORS if method == "event_rates" else ("model", "robust"))
    corrected("the analysis of small subgroups", (0, 4))
    extras = method == "proportional_rates"
    trial = as_trial(_SUBGROUPS, data, by, adjust, reference, cluster, extras=extras)
    se = se if trial.totals.cluster is None else "robust"
    data, size = trial.data, trial.groups.size
    given = (factor_of(data, text) for text in ([factors] if isinstance(factors, str) else factors))
    each = {factor.name: factor for factor in given}
    if not each or find_name(by, data.columns) in each:
        raise DataError("factors needs one or more columns, other than that of the groups.")
    analysis = Analysis(trial, method, se, adjust, reference, cluster)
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
        finding = f"At one level of {name!r} a group has only {sizes.min():g} subjects"
        if se == "robust" and method == "event_rates":
            remedy = "That level has the model's errors in place of robust ones."
            warn_if_few(sizes.min(), FEW_FOR_ROBUST, finding, remedy)
        elif method in ("proportional_rates", "joint"):
            remedy = "Its robust interval is then too narrow. Merge small levels."
            warn_if_few(sizes.min(), FEW_FOR_ROBUST, finding, remedy)
    if method == "event_rates":
        warn_as_the_table_would(trial, se)
    error_df = None if method == "mean_ratio" else overall.error_df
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
            members=tuple(_interaction(own, size - 1, error_df) for own in effects),
        ),
        subjects=subjects,
        events=events,
        converged=converged,
    )
    return trial.ready.finish(result)
