"""The outcome of a simulation study."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from pcjax._core.errors import DataWarning, check_choice, check_probability, chosen, warn
from pcjax._core.files import FilePath
from pcjax._core.tree import static
from pcjax._core.types import Array, ArrayLike, Axes, PyTree
from pcjax.results.base import Result, draw
from pcjax.results.estimates import USUAL_LEVEL
from pcjax.storage.documents import is_value
from pcjax.storage.records import described, portable
from pcjax.studies._curves import (
    as_estimates,
    curve_columns,
    for_setting,
    is_curve,
    typical_end,
    values_at,
)
from pcjax.studies._failures import failed_replicates, reasons_for_failure
from pcjax.studies._metrics import (
    PARTS,
    by_replicate,
    efficiency,
    errors_by_term,
    metrics,
    named_results,
    part,
    proportion,
)
from pcjax.studies._table import paper_table

_COLUMNS = ("result", "term", "metric", "value", "mc_error", "replicates", "failures")

_EFFICIENCY_COLUMNS = ("term", "efficiency", "mc_error", "replicates", "failures")


def _by_label(truth: PyTree) -> PyTree:
    labelled = isinstance(truth, pd.Series) and not pd.api.types.is_numeric_dtype(truth.index)
    return truth.to_dict() if labelled else truth


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _headings(swept: Iterable[str], taken: Iterable[str]) -> list[str]:
    headings: list[str] = []
    for name in swept:
        headings.append(_unused(name, (*taken, *headings)))
    return headings


def _beside_truth(
    result: PyTree,
    kept: np.ndarray,
    truth: PyTree,
    setting: dict,
    times: ArrayLike | None,
    level: float,
) -> tuple[PyTree, np.ndarray, PyTree]:
    """A curve and its truth as their values at the times. Any other result stays as it is."""
    if is_curve(result):
        shown = as_estimates(result, kept, times, level)
        return shown, kept[kept], np.asarray(truth(shown["times"])) if callable(truth) else truth
    if callable(truth):
        raise ValueError(
            f"A function for truth takes any of the swept parameters, {list(setting)}."
        )
    return result, kept, truth


class Study(Result):
    """What `monte_carlo` returns. After a sweep, `results` and `failed` have one entry per setting.

    >>> import jax, pcjax
    >>> study = pcjax.monte_carlo(jax.random.uniform, lambda u: {"pvalue": u}, replicates=10)
    >>> study.results["pvalue"].shape, list(study.summary().metric)
    ((10,), ['rejection_rate'])
    """

    seed: int = static()
    replicates: int = static()
    _settings: tuple = static()
    _results: tuple
    _simulated: tuple

    @property
    def settings(self) -> list[dict]:
        """The swept parameters of each setting; empty if there was no sweep."""
        return [dict(setting) for setting in self._settings if setting]

    @property
    def results(self) -> PyTree:
        """What the analysis returned, with the replicates along the first axis of every array."""
        return list(self._results) if self.settings else self._results[0]

    @property
    def failed(self) -> Array:
        """For each replicate: did a fit not converge, or was any result not finite?"""
        flags = np.array(list(map(failed_replicates, self._portable(), self._simulated)))
        return flags if self.settings else flags[0]

    @property
    def failures(self) -> int:
        """The number of failed replicates."""
        return int(self.failed.sum())

    @property
    def failure_reasons(self) -> dict[str, int]:
        """How many replicates failed for each reason, the commonest first.

        They add up to `failures`. A fit that has a `status` gives its reason.
        """
        counts = map(reasons_for_failure, self._portable(), self._simulated)
        return dict(sum(counts, Counter[str]()).most_common())

    def _portable(self) -> tuple:
        """Everything is summarised from the form that is saved, so reloading changes nothing."""
        return portable(self._results, PARTS)

    def save(self, path: FilePath) -> None:
        """Write the study as versioned JSON. Swept objects are kept as descriptions."""
        Result.save(
            self._replace(_settings=described(self._settings), _results=self._portable()), path
        )

    def _parts(self) -> Iterator[tuple[dict, str, PyTree, np.ndarray]]:
        for setting, results, simulated in zip(self._settings, self._portable(), self._simulated):
            for name, result in named_results(results):
                yield dict(setting), name, result, ~failed_replicates(result, simulated)

    def tests(self) -> Iterator[tuple[dict, str, np.ndarray]]:
        """Each setting and test's name, with its p-values in the replicates that did not fail."""
        parts = list(self._parts())
        tests = [(s, n, part(result, "pvalue"), kept) for s, n, result, kept in parts]
        if all(pvalues is None for _, _, pvalues, _ in tests):
            tests = [entry for entry in parts if isinstance(entry[2], np.ndarray)]
            if not tests or any(((p[kept] < 0) | (p[kept] > 1)).any() for _, _, p, kept in tests):
                raise ValueError("The analysis returned no test or p-value. See study.summary().")
        return ((s, n, pvalues[kept]) for s, n, pvalues, kept in tests if pvalues is not None)

    def rejection_rate(self, alpha: float = 0.05) -> PyTree:
        """The share of p-values at or below `alpha`, among the replicates that did not fail.

        A number; after a sweep, an array by setting; for several tests, a dict of those.
        """
        check_probability("alpha", alpha)
        rates: dict[str, list] = {}
        for _, name, pvalues in self.tests():
            hits = pvalues <= alpha
            rates.setdefault(name, []).append(
                hits.mean(0) if hits.ndim > 1 else proportion(hits)[0]
            )
        shaped = {name: np.array(r) if self.settings else r[0] for name, r in rates.items()}
        return shaped.get("", shaped)

    def summary(
        self,
        truth: PyTree = None,
        *,
        null: Mapping[str, object] | bool | None = None,
        alpha: float = 0.05,
        level: float = 0.95,
        times: ArrayLike | None = None,
        relative_bias: bool = False,
    ) -> pd.DataFrame:
        """One row per setting, result, term and metric, with its Monte Carlo error.

        A test gives its rejection rate. Any result's `estimates()`, an array, or a dict with
        "estimate" and "stderr" (or "lower" and "upper") gives bias, sd, rmse, mean_stderr and
        coverage (Morris, White and Crowther 2019). So does a fitted curve, at `times`. A swept
        name that is also one of the table's own columns gets an underscore, as in `value_`.

        Args:
            truth: The true values: an array, a dict by term or by result, or a function of any
                swept parameters that returns one of those. Without it, means replace biases.
                They are on the scale of `estimates()`, so for a ratio give its logarithm.
                For a curve, a function of time, which may also name the swept parameters.
            null: The swept values at which the null holds, as in {"beta": 0}, or True or False.
                The rejection rates are then labelled size and power.
            alpha: The level of tests.
            level: The level of intervals that are made from a standard error.
            times: Where to summarise curves. By default, five times within the data.
            relative_bias: Whether to add the bias over the truth, where that is not 0.
        """
        check_probability("alpha", alpha)
        swept = dict(self._settings[0])
        for name in null if isinstance(null, Mapping) else ():
            check_choice("swept parameter in null=", name, swept)
        headings, rows, offered, used = _headings(swept, _COLUMNS), [], set(), set()
        for setting, name, result, kept in self._parts():
            true = _by_label(for_setting(truth, setting))
            if isinstance(true, Mapping) and name in true:
                offered |= set(true)
                used.add(name)
                true = _by_label(true[name])
            offered |= set(true) if isinstance(true, Mapping) else set()
            holds, (shown, valid, true) = (
                null,
                _beside_truth(result, kept, true, setting, times, level),
            )
            if isinstance(null, Mapping):
                holds = all(is_value(value, setting[key]) for key, value in null.items())
            for term, metric, value, error in metrics(shown, valid, true, alpha, level):
                if metric == "relative_bias" and not relative_bias:
                    continue
                if metric == "rejection_rate" and null is not None:
                    metric = "size" if holds else "power"
                used |= {term, term.partition(".")[0].partition("[")[0]}
                figures = name, term, metric, value, error, kept.sum(), (~kept).sum()
                rows.append(dict(zip((*headings, *_COLUMNS), (*setting.values(), *figures))))
        scored = any(row["metric"] in ("bias", "coverage") for row in rows)
        if truth is not None and not (scored or offered - used):
            warn(
                "truth= was not used, as the analysis returns no estimate that it fits.",
                DataWarning,
            )
        if offered - used:
            warn(
                f"truth names {sorted(map(str, offered - used))}, but the results and terms are "
                f"{sorted({row[key] for row in rows for key in ('result', 'term')} - {''})}.",
                DataWarning,
            )
        return pd.DataFrame(rows)

    def table(
        self,
        truth: PyTree = None,
        *,
        null: Mapping[str, object] | bool | None = None,
        alpha: float = 0.05,
        level: float = 0.95,
        times: ArrayLike | None = None,
        relative_bias: bool = False,
        mc_error: bool = False,
    ) -> pd.DataFrame:
        """The paper's table: a row for each setting and term, and a column for each metric.

        The arguments are those of `summary`. With `mc_error`, each metric is followed by its Monte
        Carlo error, as in `bias_mc_error`. Any failures get a column. The table's
        `to_latex(digits=3)` and `to_markdown(digits=3)` escape all text.

        >>> import jax, pcjax
        >>> study = pcjax.monte_carlo(jax.random.uniform, lambda u: {"pvalue": u / 100}, 10)
        >>> print(study.table(null=False).to_markdown())
        | power |
        | ---: |
        | 1.000 |
        """
        summary = self.summary(
            truth, null=null, alpha=alpha, level=level, times=times, relative_bias=relative_bias
        )
        return paper_table(summary, mc_error)

    def efficiency(
        self, first: str, second: str, truth: PyTree, *, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        r"""The efficiency of one estimator relative to another on the same draws.

        It is $R = MSE_2 / MSE_1$, so above 1 the first is the better. For errors e, its Monte Carlo
        error is that of the mean of $(e_2^2 - R e_1^2) / MSE_1$. For unbiased normal estimators
        that is $2R \sqrt{(1 - r^2) / (n - 1)}$ at the correlation r (Morris, White and
        Crowther 2019).

        Args:
            first: The name of one result of the analysis, as in the column `result` of `summary`.
            second: That of another, with the same terms or some of them.
            truth: As in `summary`.
            times: Where to compare curves.

        Returns:
            A row for each setting and term, with `efficiency` and its `mc_error`. A replicate in
            which either result failed is left out of both, and counted in `failures`.

        >>> import jax, jax.numpy as jnp, pcjax
        >>> both = lambda x: {"mean": x.mean(), "median": jnp.median(x)}
        >>> study = pcjax.monte_carlo(lambda key: jax.random.normal(key, (99,)), both, 4000)
        >>> round(study.efficiency("median", "mean", 0.0).efficiency.item(), 1)
        0.6
        """
        rows = []
        for swept, results, simulated in zip(self._settings, self._portable(), self._simulated):
            setting, named = dict(swept), dict(named_results(results))
            pair = {name: chosen("result", name, named) for name in (first, second)}
            kept = ~np.any([failed_replicates(result, simulated) for result in pair.values()], 0)
            given, errors, at = _by_label(for_setting(truth, setting)), {}, times
            for name, result in pair.items():
                is_by_result = isinstance(given, Mapping) and name in given
                true = _by_label(given[name]) if is_by_result else given
                shown, valid, true = _beside_truth(result, kept, true, setting, at, USUAL_LEVEL)
                errors[name] = errors_by_term(shown, valid, true)
                at = shown["times"] if is_curve(result) else at
            own, other = errors[first], errors[second]
            if len(own) == len(other) == 1:  # two names for one estimate
                other = dict(zip(own, other.values()))
            terms = [
                term
                for term in own
                if term in other and not np.isnan(own[term] + other[term]).any()
            ]
            if not terms:
                raise ValueError(
                    f"{first!r} has the terms {list(own)}, and {second!r} has {list(other)}. "
                    "Return the same terms in both, and give truth= for at least one of them."
                )
            headings = *_headings(setting, _EFFICIENCY_COLUMNS), *_EFFICIENCY_COLUMNS
            for term in terms:
                figures = term, *efficiency(own[term], other[term]), kept.sum(), (~kept).sum()
                rows.append(dict(zip(headings, (*setting.values(), *figures))))
        return pd.DataFrame(rows)

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """One row per replicate: its setting, its number, whether it `failed`, and its results.

        A model gives each term's estimate and error, and a curve its values at `times`.

        >>> import jax, pcjax
        >>> list(pcjax.monte_carlo(jax.random.uniform, lambda u: {"u": u}, 10).to_frame())
        ['replicate', 'failed', 'u']
        """
        tables = []
        for setting, results, simulated in zip(self._settings, self._portable(), self._simulated):
            failed = failed_replicates(results, simulated)
            found = {"replicate": np.arange(len(failed)), "failed": failed}
            for name, result in named_results(results):
                if is_curve(result):
                    kept = ~failed_replicates(result, simulated)
                    times = (
                        as_estimates(result, kept, None, 0.95)["times"] if times is None else times
                    )
                    result = curve_columns(result, kept, times)
                for heading, values in by_replicate(name, result):
                    found[_unused(heading, found)] = values
            swept = {_unused(name, found): [value] * len(failed) for name, value in setting}
            tables.append(pd.DataFrame(swept | found))
        return pd.concat(tables, ignore_index=True)

    def curves(self, times: ArrayLike | None = None) -> Iterator[tuple[dict, str, Array, Array]]:
        """Each setting and curve's name, with times and its values in the replicates that held."""
        for setting, name, result, kept in self._parts():
            if is_curve(result):
                t = np.linspace(0, typical_end(result, kept), 101) if times is None else times
                t = np.atleast_1d(np.asarray(t, float))
                yield setting, name, t, values_at(result, kept, t)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        x: str | None = None,
        alpha: float = 0.05,
        truth: PyTree = None,
    ) -> Axes:
        """For tests, the power curves against `x` after a sweep, and otherwise `plot_qq`.

        For curves, their mean and the range of 95% of them, with any `truth` as in `summary`.
        """
        results = [result for _, _, result, _ in self._parts()]
        untested = all(part(result, "pvalue") is None for result in results)
        if any(map(is_curve, results)) and (untested or truth is not None):
            truths = [
                for_setting(truth, setting) for setting, _, r, _ in self._parts() if is_curve(r)
            ]
            return draw("study_plots.curves", self, ax, truths=truths)
        if truth is not None:
            raise ValueError("truth= is drawn beside curves, and this study has none.")
        if not self.settings:
            return self.plot_qq(ax)
        return draw("study_plots.power", self, ax, x=x, alpha=alpha)

    def plot_qq(self, ax: Axes | None = None) -> Axes:
        """The p-values against uniform quantiles, on a scale that shows the small ones."""
        return draw("study_plots.qq", self, ax)

    def _heading(self) -> str:
        return f"Study of {self.replicates} replicates (seed {self.seed}), {self.failures} failed"
