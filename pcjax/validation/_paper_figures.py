"""The papers' plots of simulations, each with a few of its points beside its line of reference."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from pcjax._core.types import Array, Axes
from pcjax.results.base import draw
from pcjax.studies import Study
from pcjax.validation._scenarios import CRITICAL, setting_label

_SHARES = (0.025, 0.25, 0.5, 0.75, 0.975)
_TIMES = (2.0, 4.0, 6.0, 8.0)


def _quantiles(spec: dict, rows: list[list], study: Study, ax: Axes | None) -> Iterator[dict]:
    """A test's statistic under the null, against the normal law or, given `df`, the chi-square."""
    law, field = (stats.chi2(spec["df"]), "statistic") if "df" in spec else (stats.norm(), "z")
    series = {}
    for row, results in zip(rows, study.results):
        tests = results["test"]
        for test in tests.values():
            values = np.asarray(getattr(test, field))
            kept = values[np.isfinite(values) & np.asarray(test.converged)]
            label = f"{setting_label(spec, row)}, {test.weight} weight"
            series[label] = law.ppf((np.arange(len(kept)) + 0.5) / len(kept)), np.sort(kept)
            for share in _SHARES:
                # The standard error of a sample quantile.
                error = math.sqrt(share * (1 - share) / len(kept)) / law.pdf(law.ppf(share))
                yield {
                    "setting": label,
                    "quantity": f"{share:.1%} point",
                    "printed": law.ppf(share),
                    "ours": np.quantile(kept, share),
                    "allowed": CRITICAL * error,
                    "failures": len(values) - len(kept),
                }
    if ax is not None:
        name = f"chi-square law on {spec['df']} df" if "df" in spec else "normal law"
        draw("paper_plots.quantiles", series, ax, law=name)


def _true_mean(s: Array) -> Array:
    return s


def _curves(spec: dict, rows: list[list], study: Study, ax: Axes | None) -> Iterator[dict]:
    """The mean of the fitted curves, against the truth of Hu, Liu, Zhang and Zhao (2023)."""
    for row, (_, _, times, values) in zip(rows, study.curves(_TIMES)):
        for time, at_time in zip(times, values.T):
            yield {
                "setting": setting_label(spec, row),
                "quantity": f"mean at {time:g}",
                "printed": _true_mean(time),
                "ours": at_time.mean(),
                "allowed": CRITICAL * stats.sem(at_time),
                "failures": study.replicates - len(at_time),
            }
    if ax is not None:
        study.plot(ax, truth=_true_mean).set_xlabel("Time before death")


FIGURES: dict[str, Callable[[dict, list[list], Study, Axes | None], Iterator[dict]]] = {
    "quantiles": _quantiles,
    "curves": _curves,
}
