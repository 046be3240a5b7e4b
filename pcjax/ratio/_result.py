"""An estimated mean ratio."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import check_probability
from pcjax._core.failure import nan_unless, require
from pcjax._core.files import FilePath
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide
from pcjax._numerics.distributions import normal_critical
from pcjax.inference import HypothesisTest
from pcjax.ratio._interval import limits
from pcjax.ratio._kernels import Inputs, Pair
from pcjax.ratio._score_test import USUAL_SHUFFLES
from pcjax.results.base import Result, as_frame, check_converged
from pcjax.results.estimates import Estimates, only_variances
from pcjax.results.margins import hypothesis


class Kept(NamedTuple):
    """What the interval and the influences are worked out from, when they are asked for."""

    inputs: Inputs
    pairs: Pair
    names: Array | None  # of the subjects, or of the clusters


class MeanRatio(HypothesisTest):
    """Each group's mean number of events over the first group's. With two groups, one number.

    Attributes:
        ratio: The estimates. 0 or infinity if a group had no events.
        pvalue: For the test that all groups are alike; or if one-sided, that any passes `margin`.
        pvalues: For each group against the first, and `adjusted_pvalues` after Holm's correction.
        z: Their studentised scores, positive for more events than in the first group.
        dispersion: The working model's frailty variance under the null.
        permutations: The shuffles behind `pvalue`, or 0 if it is from the corrected normal law.

    >>> import pcjax
    >>> pcjax.mean_ratio(pcjax.datasets.bladder(), "treatment").ratio.shape
    (2,)
    """

    by: str = static()
    groups: tuple[Label, ...] = static()
    ratio: Array
    pvalues: Array
    adjusted_pvalues: Array
    z: Array
    dispersion: Array
    permutations: Array
    margin: Scalar = 1.0
    alternative: str = static("two-sided")
    _saved_limits: Array | None = None
    _log_cov: Array | None = None
    _kept: Kept | None = transient()

    def _data(self) -> Kept:
        if self._kept is None:
            raise ValueError(
                "This refits the data, which a saved result, or one returned from jit or a study, "
                "does not keep. Call it right after mean_ratio."
            )
        return self._kept

    def interval(self, level: float = 0.95, *, adjusted: bool = False) -> tuple[Array, Array]:
        """(lower, upper): the ratios that the test accepts. An open end is 0 or infinity.

        `adjusted` makes them hold for all groups at once, by Bonferroni's rule.
        """
        check_probability("level", level)
        level = 1 - (1 - level) / (len(self.groups) - 1) if adjusted else level
        found = self._saved_limits if level == 0.95 else None
        if found is None:
            kept = self._data()
            draws = kept.pairs.outcome.permutations
            message = f"The shuffles are too few for a level of {level:g}. Raise permutations=."
            valid = require((draws == 0) | ((1 - level) * (draws + 1) >= 2), message, ValueError)
            found = to_host(limits(kept.inputs, kept.pairs, np.asarray(normal_critical(level))))
            check_converged(found >= 0, "A fit behind the interval", "Adjust for less.")
            found = nan_unless(valid & self.converged, found)
        lower, upper = found[:, 0] if len(self.groups) == 2 else found
        return lower, upper

    def estimates(self) -> Estimates:
        """The logarithms of the ratios, with the interval that inverts the test.

        A result that a study or `jit` returned keeps no data for that, and has Wald's interval.
        To keep its own, call this within the function.
        """
        xp, size = namespace(self), len(self.groups) - 1

        def logarithms(ratios: Array) -> Array:
            with np.errstate(divide="ignore"):
                return xp.log(xp.asarray(ratios)[..., None] if size == 1 else ratios)

        def interval(level: float) -> tuple[Array, Array]:
            lower, upper = self.interval(level)
            return logarithms(lower), logarithms(upper)

        value = logarithms(self.ratio)
        found = Estimates(
            names=tuple(f"log_ratio[{label}]" for label in self.groups[1:]),
            value=value,
            cov=only_variances(value * np.nan) if self._log_cov is None else self._log_cov,
            converged=self.converged,
        )
        if self._kept is not None:
            return found._with_interval(interval, costly=is_concrete(self))
        return found if self._saved_limits is None else found._replace(_limits=interval(0.95))

    def influence(self) -> pd.DataFrame:
        """Which subjects, or clusters, carry each ratio: largest first.

        `share` is the share of its variance, and `ratio_without` a first-order estimate of the
        ratio if that one were left out.
        """
        kept = self._data()
        effects, weights = kept.pairs.influences, kept.pairs.weights
        tables = []
        for ratio, effect, weight in zip(np.ravel(self.ratio), effects, weights):
            used = np.flatnonzero(weight)
            columns = {"share": divide(effect[used] ** 2, weight @ effect**2)}
            columns["ratio_without"] = ratio * np.exp(-effect[used])
            unit = "id" if kept.inputs.units.cluster is None else "cluster"
            table = as_frame(columns, used if kept.names is None else kept.names[used], unit)
            tables.append(table.sort_values("share", ascending=False))
        return pd.concat(tables, keys=self.groups[1:], names=[self.by])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each group but the first, with its interval if that can be had."""
        columns = {"ratio": self.ratio}
        if self._kept is not None or self._saved_limits is not None:
            columns["lower"], columns["upper"] = self.interval(level)
        columns["pvalue"] = self.pvalues
        if len(self.groups) > 2:
            columns["adjusted_pvalue"] = self.adjusted_pvalues
        return as_frame({n: np.ravel(x) for n, x in columns.items()}, self.groups[1:], self.by)

    def save(self, path: FilePath) -> None:
        """As for any result. The 95% interval is saved with it."""
        known = self._saved_limits if self._kept is None else np.reshape(self.interval(), (2, -1))
        Result.save(self._replace(_saved_limits=known), path)

    def _tables(self) -> dict[str, pd.DataFrame]:
        ((heading, table),) = super()._tables().items()
        return {heading: as_printed(self, table, 0.95)}

    def _heading(self) -> str:
        test = hypothesis(self.margin, self.alternative)
        heading = f"Mean ratio against {self.by} {self.groups[0]}{test}"
        if len(self.groups) > 2:
            heading += f"; {'overall' if test else 'all groups alike'}: p = {self.pvalue:.3g}"
        if not self.permutations:
            return heading
        least = np.min([self.pvalue, *np.ravel(self.pvalues)]) <= 1.001 / (self.permutations + 1)
        floor = ", which can show no smaller p-value" * int(least)
        return f"{heading} ({self.permutations} shuffles{floor}; more would give more digits)"


def _digits_that_hold(value: float, error: float, edge: float) -> str:
    """Down to the last place that is worth two of its errors, and never rounded onto the `edge`."""
    if not (0 < value < np.inf and 0 < error < np.inf):
        return f"{value:.6g}"
    places = max(math.floor(-math.log10(2 * error)), -math.floor(math.log10(value)), 0)
    while round(value, places) == edge != value:
        places += 1
    return f"{value:.{places}f}"


def as_printed(effect: MeanRatio, table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Its `summary`, without the digits that another seed would change."""
    draws: Array = np.full(len(table), min(effect.permutations, USUAL_SHUFFLES))
    draws = draws if effect._kept is None else effect._kept.pairs.outcome.permutations
    if not np.all(draws):
        return table
    # A limit is where a tail of the shuffles holds its share, so it has a quantile's error.
    tail, z = (1 - level) / 2, normal_critical(level)
    of_quantile = np.sqrt(tail * (1 - tail) / draws) / (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    relative, shown = of_quantile * effect.estimates().stderr, table.astype(object)
    for name in table.columns.drop("ratio"):
        values = table[name].to_numpy()
        is_limit = name in ("lower", "upper")
        errors = values * relative if is_limit else np.sqrt(values * (2 - values) / draws)
        edge = 1 if is_limit else round(1 - level, 12)
        shown[name] = [_digits_that_hold(*pair, edge) for pair in zip(values, errors)]
    return shown.astype({"ratio": float})
