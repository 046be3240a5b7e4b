"""The declarative files in scenarios/, and how to run what they name.

A scenario has a `source`, and is one of three kinds. A "table" holds a paper's printed figures. A
"cause" departs from our methods or data, to show why some of those differ. A "figure" is a plot.
A scenario that is `like` another takes from it whatever it does not give itself.
"""

import functools
import importlib
import math
import operator
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import jax
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.files import FilePath
from pcjax._core.types import PyTree
from pcjax.data import Subjects
from pcjax.studies import Study, monte_carlo
from pcjax.validation._paper_analyses import ANALYSES
from pcjax.validation._paper_designs import DESIGNS

# Figures agree within this many standard errors of their difference, so 1% differ by chance.
CRITICAL = 2.576


@functools.cache
def catalogue() -> dict[str, dict]:
    files = sorted(resources.files("pcjax.validation").joinpath("scenarios").iterdir(), key=str)
    specs: dict[str, dict] = {}
    for file in files:
        for name, spec in tomllib.loads(file.read_text("utf-8")).items():
            specs[name] = {"kind": "table"} | (specs[spec["like"]] if "like" in spec else {}) | spec
    return specs


def scenarios() -> pd.DataFrame:
    """The scenarios that `reproduce` knows: their source, and the data file if they need one.

    Returns:
        A data frame, by name. The `kind` is "table" for a paper's printed figures, "cause" for a
        run that shows why some of those differ from ours, and "figure" for a paper's plot.

    >>> scenarios().loc["zhao-4.1", "source"]
    'Zhao (2008), Table 4.1'
    """
    rows = {
        name: {column: spec.get(column, "") for column in ("source", "file", "note", "kind")}
        for name, spec in catalogue().items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")


def _function(name: str) -> Callable[..., PyTree]:
    return ANALYSES.get(name) or operator.attrgetter(name)(importlib.import_module("pcjax"))


def call(data: Subjects | None, function: str, **options: PyTree) -> PyTree:
    if isinstance(options.get("test"), str):
        options["test"] = _function(options["test"])
    return _function(function)(*([] if data is None else [data]), **options)


def real_data(spec: dict, folder: FilePath | None) -> Subjects | None:
    """None for a scenario that works from printed figures alone."""
    options = spec.get("read", {})
    if "file" not in spec:
        return _function(spec["reader"])(**options) if "reader" in spec else None
    if folder is None or not Path(folder, spec["file"]).exists():
        raise DataError(
            f"This scenario needs {spec['file']}, which pcjax does not ship. "
            "Give its folder as data=."
        )
    return _function(spec["reader"])(Path(folder, spec["file"]), **options)


def simulated(spec: dict, rows: list[list], replicates: int | None, **run: PyTree) -> Study:
    """One setting for each of these rows."""
    settings = [spec.get("fixed", {}) | dict(zip(spec["parameters"], row)) for row in rows]
    design = DESIGNS[spec["design"]]
    if spec["design"] == "gaps":  # swept distributions need their rows from the start
        needs = [(s["n"], math.ceil(design(**s).rows / s["n"])) for s in settings]
        settings = [s | {"rows": max(r for n, r in needs if n == s["n"])} for s in settings]

    def analysis(data: Subjects, key: jax.Array) -> dict:
        seeded: dict = {"seed": key}
        return {
            name: call(data, **options, **(seeded if "draws" in options else {}))
            for name, options in spec["analyses"].items()
        }

    return monte_carlo(design, analysis, replicates or spec["replicates"], sweep=settings, **run)


def setting_label(spec: dict, row: list) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in zip(spec["parameters"], row))
