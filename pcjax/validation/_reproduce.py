"""The papers' tables and examples, rerun from the declarative files in scenarios/."""

import functools
import importlib
import math
import operator
import tomllib
import warnings
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from pcjax._core.errors import AssumptionWarning, ConvergenceWarning, DataError, check_choice
from pcjax._core.files import FilePath
from pcjax._core.types import PyTree
from pcjax.data import Subjects
from pcjax.studies import Cluster, monte_carlo
from pcjax.validation._paper_designs import DESIGNS

# Figures agree within this many standard errors of their difference, so 1% differ by chance.
_CRITICAL = 2.576


@functools.cache
def _catalogue() -> dict[str, dict]:
    files = sorted(resources.files("pcjax.validation").joinpath("scenarios").iterdir(), key=str)
    return {
        name: spec
        for file in files
        for name, spec in tomllib.loads(file.read_text("utf-8")).items()
    }


def scenarios() -> pd.DataFrame:
    """The scenarios that `reproduce` knows: their source, and the data file if they need one.

    Returns:
        A data frame, by name.

    >>> scenarios().loc["zhao-4.1", "source"]
    'Zhao (2008), Table 4.1'
    """
    rows = {
        name: {"source": spec["source"], "file": spec.get("file", ""), "note": spec.get("note", "")}
        for name, spec in _catalogue().items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")


def _public(path: str) -> Callable[..., PyTree]:
    return operator.attrgetter(path)(importlib.import_module("pcjax"))


def _call(data: Subjects, function: str, **options: PyTree) -> PyTree:
    if isinstance(options.get("test"), str):
        options["test"] = _public(options["test"])
    return _public(function)(data, **options)


def _simulated(
    spec: dict, replicates: int | None, quick: bool, output: FilePath | None, **run: PyTree
) -> Iterator[dict]:
    names, count = spec["parameters"], len(spec["parameters"])
    rows = [spec["rows"][index] for index in spec["quick"]] if quick else spec["rows"]
    settings = [spec.get("fixed", {}) | dict(zip(names, row)) for row in rows]
    design = DESIGNS[spec["design"]]
    if spec["design"] == "gaps":  # swept distributions need their rows from the start
        needs = [(s["n"], math.ceil(design(**s).rows / s["n"])) for s in settings]
        settings = [s | {"rows": max(r for n, r in needs if n == s["n"])} for s in settings]

    def analysis(data: Subjects, key: jax.Array) -> dict:
        seeded: dict = {"seed": key}
        return {
            name: _call(data, **options, **(seeded if "draws" in options else {}))
            for name, options in spec["analyses"].items()
        }

    study = monte_carlo(
        design, analysis, replicates or spec["replicates"], sweep=settings, output=output, **run
    )
    truth = (lambda **s: [s[name] for name in spec["truth"]]) if "truth" in spec else None
    table = study.summary(truth)
    for row, start in zip(rows, range(0, len(table), len(table) // len(rows))):
        found = table[start : start + len(table) // len(rows)].set_index(
            ["result", "term", "metric"]
        )
        for column, printed in zip(spec["columns"], row[count:]):
            ours = found.loc[
                tuple(column.split(":")) if ":" in column else (column, "", "rejection_rate")
            ]
            here, there = ours["replicates"], spec["replicates"]
            error = ours["mc_error"] * math.sqrt(1 + here / there)
            if ours.name[2] in ("rejection_rate", "coverage") and here:
                pooled = (ours["value"] * here + printed * there) / (here + there)
                error = math.sqrt(pooled * (1 - pooled) * (1 / here + 1 / there))
            yield {
                "setting": ", ".join(f"{name}={value:g}" for name, value in zip(names, row)),
                "quantity": column,
                "printed": printed,
                "ours": ours["value"],
                "allowed": _CRITICAL * error + 0.5 * 10.0 ** -spec.get("decimals", 3),
                "failures": ours["failures"],
            }


def _observed(spec: dict, folder: FilePath | None) -> Iterator[dict]:
    options = spec.get("read", {})
    if "file" not in spec:
        data = _public(spec["reader"])(**options)
    elif folder is None or not Path(folder, spec["file"]).exists():
        raise DataError(
            f"This scenario needs {spec['file']}, which pcjax does not ship. "
            "Give its folder as data=."
        )
    else:
        data = _public(spec["reader"])(Path(folder, spec["file"]), **options)
    for case in spec["results"]:
        result = _call(data.select_type(case["type"]) if "type" in case else data, **case["call"])
        if "then" in case:
            result = getattr(result, case["then"])()
        for attribute, figures in case["printed"].items():
            for index, (text, ours) in enumerate(
                zip(figures, np.ravel(getattr(result, attribute)))
            ):
                yield {
                    "setting": case["label"],
                    "quantity": attribute if len(figures) == 1 else f"{attribute}[{index}]",
                    "printed": float(text),
                    "ours": ours,
                    # One unit of the last digit, as authors both round and truncate.
                    "allowed": 10.0 ** -len(text.partition(".")[2])
                    + _CRITICAL * case.get("mc_error", 0),
                    "failures": 0,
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
) -> pd.DataFrame:
    """Rerun a table or example from a paper: one row per printed figure, with ours beside it.

    They agree if they differ by no more than `allowed`: the printed rounding plus 2.58 standard
    errors, counting the Monte Carlo error of both sides.

    Args:
        name: One of `scenarios()`.
        replicates: By default, as many as the paper used.
        quick: Run only a null and an alternative row.
        data: The folder with the real data sets that pcjax does not ship.
        seed: The study's seed.
        output: A folder for checkpoints, to resume from.
        client: A Dask client or address, as in `monte_carlo`.
        progress: Whether to show a progress bar.

    Returns:
        That data frame.

    >>> reproduce("zhang-2006-bladder").agrees.tolist()
    [True, True, True]
    """
    check_choice("scenario", name, _catalogue())
    spec = _catalogue()[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)  # the paper chose the method
        if "design" in spec:
            warnings.simplefilter("ignore", ConvergenceWarning)  # counted in the table instead
            rows = list(
                _simulated(
                    spec, replicates, quick, output, seed=seed, client=client, progress=progress
                )
            )
        else:
            rows = list(_observed(spec, data))
    table = pd.DataFrame(rows)
    table.insert(0, "scenario", name)
    return table.assign(agrees=(table["ours"] - table["printed"]).abs() <= table["allowed"])
