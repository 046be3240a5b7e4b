"""The size of every default test, and the coverage of every default interval, by simulation."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pcjax._core.errors import ConvergenceWarning, check_choice, held_warnings
from pcjax._core.files import FilePath
from pcjax.studies import Cluster, monte_carlo
from pcjax.validation._event_parts import EVENT_PARTS
from pcjax.validation._fleet_parts import FLEET_PARTS
from pcjax.validation._panel_parts import PANEL_PARTS
from pcjax.validation._trial_parts import TRIAL_PARTS

PARTS = TRIAL_PARTS | PANEL_PARTS | EVENT_PARTS | FLEET_PARTS


def calibrate(
    parts: Sequence[str] | None = None,
    *,
    sizes: Sequence[int] = (30, 100, 300),
    replicates: int | None = None,
    seed: int = 0,
    output: FilePath | None = None,
    client: Cluster | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the size of 5% tests and the coverage of 95% intervals, as the defaults give them.

    Args:
        parts: Which parts to run; an unknown name lists them. All, by default.
        sizes: The numbers of subjects a group.
        replicates: By default 2000, and fewer for the slow parts.
        seed: The study's seed.
        output: A folder for checkpoints, with a subfolder for each part and size.
        client: A Dask client or address, as in `monte_carlo`.
        progress: Whether to show a progress bar.

    Returns:
        A data frame with a row for each figure, and its Monte Carlo error.

    >>> calibrate(["current_status"], sizes=[30], replicates=20).metric.tolist()
    ['size', 'size']
    """
    tables = []
    for name in parts or ():
        check_choice("part", name, PARTS)
    for name, n in itertools.product(parts or PARTS, sizes):
        part = PARTS[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # counted in the table instead
            study = monte_carlo(
                part.design,
                part.analysis,
                replicates or part.replicates[(n > 50) + (n > 150)],
                seed,
                sweep={"n": [int(n)]} | part.sweep,
                output=None if output is None else Path(output, f"{name}-{n}"),
                client=client,
                progress=progress,
            )
        with held_warnings():  # tests have no use for the truth
            table = study.summary(0.0, null=True)
        tests = table.result[table.metric == "size"]
        table = table[
            (table.metric == "size") | ~table.result.isin(tests) & (table.metric != "rmse")
        ]
        design = table[list(part.sweep)].apply(
            lambda row: ", ".join(f"{k}={v}" for k, v in row.items()), axis=1
        )
        if part.names:
            design = table[next(iter(part.sweep))].astype(int).map(dict(enumerate(part.names)))
        tables.append(table.drop(columns=list(part.sweep)).assign(part=name, design=design))
    columns = [
        "part",
        "result",
        "term",
        "metric",
        "n",
        "design",
        "value",
        "mc_error",
        "replicates",
        "failures",
    ]
    return pd.concat(tables, ignore_index=True)[columns]
