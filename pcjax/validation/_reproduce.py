"""A paper's printed figures, with ours beside them."""

import math
import warnings
from collections.abc import Iterator
from decimal import Decimal

import numpy as np
import pandas as pd

from pcjax._core.errors import AssumptionWarning, ConvergenceWarning, check_choice
from pcjax._core.files import FilePath
from pcjax._core.types import Axes
from pcjax.data import PanelData, Subjects
from pcjax.results.base import draw
from pcjax.studies import Cluster, Study
from pcjax.validation._paper_figures import FIGURES
from pcjax.validation._scenarios import (
    CRITICAL,
    call,
    catalogue,
    real_data,
    setting_label,
    simulated,
)


def _simulated_table(spec: dict, rows: list[list], study: Study) -> Iterator[dict]:
    truth = (lambda **s: [s[name] for name in spec["truth"]]) if "truth" in spec else None
    table = study.summary(truth)
    for row, start in zip(rows, range(0, len(table), len(table) // len(rows))):
        found = table[start : start + len(table) // len(rows)].set_index(
            ["result", "term", "metric"]
        )
        for column, printed in zip(spec["columns"], row[len(spec["parameters"]) :]):
            ours = found.loc[
                tuple(column.split(":")) if ":" in column else (column, "", "rejection_rate")
            ]
            here, there = ours["replicates"], spec["replicates"]
            error = ours["mc_error"] * math.sqrt(1 + here / there)
            if ours.name[2] in ("rejection_rate", "coverage") and here:
                pooled = (ours["value"] * here + printed * there) / (here + there)
                error = math.sqrt(pooled * (1 - pooled) * (1 / here + 1 / there))
            yield {
                "setting": setting_label(spec, row),
                "quantity": column,
                "printed": printed,
                "ours": ours["value"],
                "allowed": CRITICAL * error + 0.5 * 10.0 ** -spec.get("decimals", 3),
                "failures": ours["failures"],
            }


def _observed_table(spec: dict, data: Subjects | None) -> Iterator[dict]:
    for case in spec["results"]:
        part = (
            data.select_type(case["type"])
            if "type" in case and isinstance(data, PanelData)
            else data
        )
        result = call(part, **spec.get("call", {}) | case["call"])
        if "then" in case:
            result = getattr(result, case["then"])()
        for name, figures in case["printed"].items():
            values = result[name] if isinstance(result, dict) else getattr(result, name)
            for index, (text, ours) in enumerate(zip(figures, np.ravel(values), strict=True)):
                # One unit of the last digit, as authors both round and truncate.
                rounding = 10.0 ** int(Decimal(text).as_tuple().exponent)
                yield {
                    "setting": case["label"],
                    "quantity": name if len(figures) == 1 else f"{name}[{index}]",
                    "printed": float(text),
                    "ours": ours,
                    "allowed": rounding + CRITICAL * (spec | case).get("mc_error", 0),
                    "failures": int(np.isnan(ours)),
                }


def reproduce(
    name: str,
    *,
    replicates: int | None = None,
    quick: bool = False,
    data: FilePath | None = None,
    seed: int = 0,
    output: FilePath | None = None,
    client: Cluster | None = None,
    progress: bool | None = None,
    ax: Axes | None = None,
) -> pd.DataFrame:
    """Rerun a table or example from a paper: one row per printed figure, with ours beside it.

    They agree if they differ by no more than `allowed`: the printed rounding plus 2.58 standard
    errors, counting the Monte Carlo error of both sides. A plot prints no numbers, so there
    `printed` holds points of its line of reference: the true mean, or the law's quantiles.

    Args:
        name: One of `scenarios()`.
        replicates: By default, as many as the paper used.
        quick: Run only a null and an alternative row.
        data: The folder with the real data sets that pcjax does not ship.
        seed: The study's seed.
        output: A folder for checkpoints, to resume from.
        client: A Dask client or address, as in `monte_carlo`.
        progress: Whether to show a progress bar.
        ax: Matplotlib axes to draw on, for a paper's figure or for Li's intervals.

    Returns:
        That data frame.

    >>> reproduce("zhang-2006-bladder").agrees.tolist()
    [True, True, True]
    """
    check_choice("scenario", name, catalogue())
    spec = catalogue()[name]
    if ax is not None and "draws" not in spec:
        drawn = [other for other, its in catalogue().items() if "draws" in its]
        raise ValueError(f"{name} has no plot. These have one: {', '.join(drawn)}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)  # the paper chose the method
        if "design" in spec:
            warnings.simplefilter("ignore", ConvergenceWarning)  # counted in the table instead
            rows = [spec["rows"][index] for index in spec["quick"]] if quick else spec["rows"]
            study = simulated(
                spec, rows, replicates, seed=seed, output=output, client=client, progress=progress
            )
            if "draws" in spec:
                figures = list(FIGURES[spec["draws"]](spec, rows, study, ax))
            else:
                figures = list(_simulated_table(spec, rows, study))
        else:
            figures = list(_observed_table(spec, real_data(spec, data)))
    table = pd.DataFrame(figures)
    if ax is not None and spec["draws"] == "intervals":
        draw("paper_plots.intervals", table, ax, terms=spec["terms"])
    if ax is not None:
        ax.set_title(spec["source"])
    table.insert(0, "scenario", name)
    return table.assign(agrees=(table["ours"] - table["printed"]).abs() <= table["allowed"])
