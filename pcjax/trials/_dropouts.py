"""Sensitivity to dropout: what the trial would show under assumptions about those who left."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, check_choice, warn
from pcjax._core.failure import require
from pcjax._core.limits import TIE, check_count
from pcjax._core.names import Label, as_label, find_name
from pcjax._core.tree import is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, Axes, Flag, Scalar, Seed
from pcjax._numerics.arrays import as_key
from pcjax._numerics.padding import coarse_padding
from pcjax.data import last_known, life_of, time_off_risk_per_event, times_by_subject
from pcjax.results.base import Result, check_converged, draw, nan_if_failed
from pcjax.results.estimates import Estimates, only_variances
from pcjax.results.margins import hypothesis
from pcjax.trials._imputing import Dropouts, impute
from pcjax.trials._rates import warn_as_the_table_would
from pcjax.trials._tests import RatioTest, tested
from pcjax.trials._totals import RATE_TABLE, Counts, Formula, Trial, as_trial

# Whether the reference's rate holds before leaving, and after.
ASSUMPTIONS = {
    "missing_at_random": (False, False),
    "jump_to_reference": (False, True),
    "copy_reference": (True, True),
}
_MOSTLY_IMPUTED = 0.5  # of the planned time


_IMPUTED = RATE_TABLE.variant(
    "impute_dropouts",
    frequency_weights=declare.refuses(
        "Each subject is imputed on its own, so this needs weights of 0 or 1. Repeat the rows."
    ),
    sampling_weights=declare.refuses("Rubin's rules rest on the model's errors. Use event_rates."),
    deaths=declare.uses("Nothing is imputed after a death, so this is among the living."),
    clusters=declare.INDEPENDENT_SUBJECTS,
    never_seen=declare.USES,
)


class TippingPoint(Result):
    """One group's ratio, as the rates after leaving are multiplied in it and in the reference.

    Attributes:
        reference_factors: The multipliers in the reference group, one for each row of the grid.
        factors: Those in `group`, one for each column.
        ratios: The log ratios as `Estimates`, row by row.
        pvalues: The grid of p-values.

    >>> import pcjax
    >>> found = impute_dropouts(pcjax.datasets.infections(), "treatment", 365, imputations=20)
    >>> found.tipping_point([1, 8], [1]).pvalues.shape
    (1, 2)
    """

    groups: tuple[Label, Label] = static()
    alternative: str = static()
    reference_factors: Array
    factors: Array
    ratios: Estimates
    pvalues: Array
    converged: Flag

    def estimates(self) -> Estimates:
        """The log ratios."""
        return self.ratios

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each point of the grid, with intervals at this `level`."""
        index = pd.MultiIndex.from_product(
            [self.reference_factors, self.factors], names=["reference_factor", "factor"]
        )
        table = np.exp(self.ratios.summary(level)[["estimate", "lower", "upper"]])
        return (
            table.rename(columns={"estimate": "ratio"})
            .set_axis(index)
            .assign(pvalue=self.pvalues.ravel())
        )

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the grid on `ax`, shaded where the test still rejects, as an interval at `level`."""
        return draw("trial_plots.tipping_point", self, ax, level=level)

    def _heading(self) -> str:
        return "Ratio of {1} to {0}, with the rates after leaving multiplied".format(*self.groups)


class ImputedRates(RatioTest):
    """The rate ratios after multiple imputation.

    Attributes:
        ratios: Their logarithms, as `Estimates`, by Rubin's rules.
        pvalues: For each, the test against the `margin`.
        dropouts: The number in each group whose events were imputed.
        time_imputed: Their planned time that was left.
        missing_information: For each ratio, the share of its variance that is between imputations.

    >>> import pcjax
    >>> found = impute_dropouts(pcjax.datasets.infections(), "treatment", 365, imputations=20)
    >>> found.dropouts.tolist()
    [60.0, 53.0]
    """

    imputations: int = static()
    dropouts: Array
    time_imputed: Array
    missing_information: Array
    _inputs: Dropouts | None = transient()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group but the first, with its interval at this `level`."""
        return self._ratio_table(level).assign(missing_information=self.missing_information)

    def tipping_point(
        self,
        factors: Sequence[float] = (1, 1.5, 2, 3, 5, 8),
        reference_factors: Sequence[float] = (1, 0.75, 0.5, 0.25),
        group: Label | None = None,
    ) -> TippingPoint:
        """How far the rates after leaving must depart from this assumption to undo the result.

        Args:
            factors: Multipliers of that rate in `group`.
            reference_factors: Those in the reference group.
            group: The group to compare with the reference, if there are several.

        Returns:
            A `TippingPoint`, with every pair of the two.
        """
        if self._inputs is None:
            raise ValueError("A saved result does not keep its data. Call impute_dropouts again.")
        others = [str(label) for label in self.groups[1:]]
        if group is None and len(others) > 1:
            raise ValueError(f"Name one of {others} with group=.")
        index = 0 if group is None else others.index(find_name(as_label(group), others, "group"))
        grid = np.array(list(itertools.product(reference_factors, factors)), float)
        require(
            len(grid) > 0 and bool((np.isfinite(grid) & (grid >= 0)).all()),
            "Give factors of 0 or more.",
            ValueError,
        )
        multipliers = np.ones((len(grid), len(self.groups)))
        multipliers[:, [0, index + 1]] = grid
        pooled = to_host(impute(self._inputs, multipliers, self.imputations))
        check_converged(pooled.converged, "A fit to the completed data", "Use smaller factors.")
        ratios = Estimates(
            names=tuple(f"log_ratio[{a:g}, {b:g}]" for a, b in grid),
            value=pooled.value[:, index],
            cov=only_variances(pooled.cov[:, index, index] ** 0.5),
            converged=pooled.converged.all(),
            error_df=pooled.df[:, index],
        )
        pvalues = tested(ratios, self.margin, self.alternative)["pvalues"]
        result = TippingPoint(
            groups=(self.groups[0], self.groups[index + 1]),
            alternative=self.alternative,
            reference_factors=np.asarray(reference_factors, float),
            factors=np.asarray(factors, float),
            ratios=ratios,
            pvalues=pvalues.reshape(len(reference_factors), -1),
            converged=ratios.converged,
        )
        return nan_if_failed(result, self.converged)

    def _heading(self) -> str:
        return (
            f"Rate ratio against {self.by} {self.groups[0]}, with {self.dropouts.sum():g} dropouts "
            f"imputed {self.imputations} times ({self.method.replace('_', ' ')})"
            + hypothesis(self.margin, self.alternative)
        )


def _time_left(trial: Trial, planned: Scalar | str) -> tuple[Array, Array]:
    """After the last time at which events were known. The dead have none."""
    data, (ends, valid) = trial.data, times_by_subject(trial.data, "planned", planned)
    valid &= require((ends > 0) & (ends < np.inf), "planned= must be a positive time for everyone.")
    life, xp = life_of(data), namespace(ends, data)
    known = xp.maximum(last_known(data), life.entry)  # no time before a window is imputed
    left = xp.where(ends > known * (1 + TIE), ends - known, 0)
    return left * (1 - life.dead), valid


def _uses_reference(
    trial: Trial, assumption: str | Mapping[Label, str], reason: str | None, left: Array
) -> tuple[Array, Array]:
    """By subject: whether the reference's rate holds before leaving, and after."""
    data = trial.data
    if isinstance(assumption, str) != (reason is None):
        raise ValueError(
            "With reason=, give assumption= as {its label: assumption}, and only then."
        )
    chosen = {"": assumption} if isinstance(assumption, str) else assumption
    for name in chosen.values():
        check_choice("assumption", name, ASSUMPTIONS)
    members = namespace(data).stack(
        [
            np.ones(data.n_subjects) if reason is None else data.indicator(reason, label)
            for label in chosen
        ]
    )
    unnamed = (left * data.weights > 0) & (members.sum(0) == 0)
    if is_concrete(unnamed) and unnamed.any():
        raise DataError(
            f"{data.describe(unnamed.argmax()).capitalize()} left early with {reason!r} of "
            f"{data[str(reason)][unnamed.argmax()]!r}. Give that label an assumption too."
        )
    before, after = np.array([ASSUMPTIONS[name] for name in chosen.values()], float).T @ members > 0
    return before, after


def impute_dropouts(
    data: Counts,
    by: str,
    planned: Scalar | str,
    assumption: str | Mapping[Label, str] = "missing_at_random",
    *,
    adjust: Formula = None,
    reference: Label | None = None,
    reason: str | None = None,
    imputations: int = 1000,
    seed: Seed = 0,
    margin: Scalar = 1.0,
    alternative: str = "two-sided",
) -> ImputedRates:
    """The rate ratios with the events after withdrawal imputed (Keene, Roger, Hartley and Kenward
    2014).

    Each imputation draws the parameters of `event_rates`, then each subject's frailty given its
    events, and then its events in the planned time that is left. The dead are not imputed. The
    refits are combined by Rubin's (1987) rules, whose variance is conservative under the two
    assumptions that use the reference.

    Args:
        data: Panel, event or gap data, with weights of 0 or 1.
        by: The column of groups.
        planned: The planned follow-up: a time, or a column. Any longer follow-up is kept.
        assumption: The rate after leaving. "missing_at_random" is that of the subject's own group;
            "jump_to_reference" is the reference's; and under "copy_reference" the subject had the
            reference's rate all along. With `reason`, one of those for each of its labels.
        adjust: Covariates, as in `event_rates`.
        reference: The group to compare with, and to jump to. By default the first.
        reason: A column that says why each subject left.
        imputations: How many times to complete the data.
        seed: For the imputations: an integer or a JAX key.
        margin: The ratio under the null.
        alternative: "two-sided", "less" or "greater".

    Returns:
        `ImputedRates`, whose `tipping_point` varies the assumption further.

    >>> import pcjax
    >>> data = pcjax.datasets.infections()
    >>> found = impute_dropouts(data, "treatment", 365, "jump_to_reference", imputations=20)
    >>> bool(0.4 < found.summary().ratio["interferon"] < 0.55)
    True
    """
    check_count("imputations", imputations, "draws", least=2)
    corrected("impute_dropouts with a level of no events", (0, 4))
    with coarse_padding(False):  # the samplers' draws for a seed depend on the padded length
        trial = as_trial(_IMPUTED, data, by, adjust, reference)
    totals, weights = trial.totals, trial.data.weights
    valid = require(
        totals.by_cell(totals.events) > 0,
        "A group has no events, so there is no rate to impute from. Use mean_ratio.",
    )
    left, has_ends = _time_left(trial, planned)
    past, future = (
        totals.padded(trial.groups.codes * ~own)
        for own in _uses_reference(trial, assumption, reason, left)
    )
    # Those who were never seen add nothing to the fit, but all their planned time is imputed.
    totals, left = totals._replace(weights=totals.padded(weights)), totals.padded(left)
    inputs = Dropouts(
        totals=totals,
        left=left,
        past_arm=past,
        future_arm=future,
        off_risk=time_off_risk_per_event(trial.data),
        key=as_key(seed),
    )
    if (
        is_concrete(totals, left)
        and (share := totals.weights @ left / (totals.weights @ (left + totals.exposure)))
        > _MOSTLY_IMPUTED
    ):
        warn(f"{share:.0%} of all time is imputed. Check that planned= is in the data's unit.")
    warn_as_the_table_would(trial, "model")
    pooled = to_host(impute(inputs, np.ones((1, totals.n_cells)), imputations))
    value, cov, df, missing, converged = jax.tree.map(lambda x: x[0], pooled)
    check_converged(converged, "A fit to the completed data", "Adjust for less.")
    ratios = Estimates(
        names=trial.ratio_names, value=value, cov=cov, converged=converged, error_df=df
    )
    result = ImputedRates(
        method=assumption if isinstance(assumption, str) else f"by {reason}",
        by=by,
        groups=trial.groups.labels,
        imputations=imputations,
        dropouts=totals.by_cell(left > 0),
        time_imputed=totals.by_cell(left),
        missing_information=missing,
        _inputs=inputs,
        **tested(ratios, margin, alternative),
    )
    return trial.ready.finish(result, valid, has_ends)
