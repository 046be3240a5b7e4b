"""Whether an accelerator gives the CPU's answers, and how much sooner."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from pcjax import designs
from pcjax._core.errors import check_choice
from pcjax._core.limits import check_count
from pcjax._core.progress import working
from pcjax.comparison import compare
from pcjax.gaps import fit_gap_distribution
from pcjax.mean import fit_mean
from pcjax.ratio import mean_ratio
from pcjax.regression import fit_proportional_means, fit_transformation
from pcjax.reverse import fit_reverse_mean
from pcjax.studies import monte_carlo

_AGREEMENT = 1e-6
_CONTINUOUS = designs.PanelDesign((100, 100), lambda t: t, designs.ContinuousVisits())
_GRID = designs.PanelDesign((100, 100), lambda t: t, designs.GridVisits(range(1, 11)))
_WORK: dict[str, tuple[Callable, Callable]] = {
    "npmle": (_CONTINUOUS, lambda d: fit_mean(d).loglik),
    "rate_test": (_GRID, lambda d: compare(d, "group", "rate").statistic),
    "mean_ratio": (_GRID, lambda d: mean_ratio(d, "group", permutations=0).ratio),
    "spline_regression": (
        _CONTINUOUS,
        lambda d: fit_proportional_means(d, "group", basis="spline").stderr,
    ),
    "gaps": (designs.GapDesign.koziol_green(100, 0.5), lambda d: fit_gap_distribution(d)(1.0)),
    "reverse": (designs.ReverseDesign((100,), lambda s: s), lambda d: fit_reverse_mean(d)(1.0)),
    "transformation": (
        designs.TerminalDesign(200, 0.5, 0.1),
        lambda d: fit_transformation(d, "z").stderr,
    ),
}


def _measure(path: str, replicates: str, *names: str) -> None:
    found = {}
    for name in names:
        seconds = []
        for _ in range(2):  # the first run compiles
            start = time.perf_counter()
            study = monte_carlo(*_WORK[name], int(replicates), progress=False)
            seconds.append(time.perf_counter() - start)
        found[name] = np.ravel(study.results).tolist(), seconds[-1]
    Path(path).write_text(json.dumps([jax.devices()[0].device_kind, found]))


def _in_process(settings: dict[str, str], replicates: int, names: Sequence[str]) -> list:
    """JAX chooses its platform once, so each side needs a process of its own."""
    script = f"import sys; from {__name__} import _measure; _measure(*sys.argv[1:])"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "measured.json")
        command = [sys.executable, "-c", script, str(path), str(replicates), *names]
        run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
        if run.returncode:
            raise OSError(f"The run with {settings} failed:\n{run.stderr[-2000:]}")
        return json.loads(path.read_text())


def _largest_difference(ours: list, reference: list) -> float:
    """A replicate that fails on both sides agrees, unless all do."""
    found, expected = np.array(ours), np.array(reference)
    compared = ~(np.isnan(found) & np.isnan(expected))
    differences = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    return float(differences[compared].max()) if compared.any() else np.nan


def check_accelerator(work: Sequence[str] | None = None, *, replicates: int = 512) -> pd.DataFrame:
    """Run the same studies on the CPU and on JAX's default device, and compare every replicate.

    They agree if no result differs by over 1e-6 of its size, or 1e-6 if that is more. The times
    leave out compilation. With no accelerator, the second side runs the parallel forms on the CPU.

    Args:
        work: Which studies to run; an unknown name lists them. All, by default.
        replicates: For each study.

    Returns:
        A data frame: whether the answers agree, and the times.

    >>> check_accelerator(["gaps"], replicates=8).agrees.tolist()
    [True]
    """
    names = list(work or _WORK)
    for name in names:
        check_choice("work", name, _WORK)
    check_count("replicates", replicates, "replicates")
    with working("Running on the CPU"):
        serial = {"JAX_PLATFORMS": "cpu", "PCJAX_PARALLEL": "0"}
        reference = _in_process(serial, replicates, names)[1]
    with working("Running on the device"):
        device, found = _in_process({"PCJAX_PARALLEL": "1"}, replicates, names)
    table = pd.DataFrame(
        {
            "device": device,
            "difference": [_largest_difference(found[n][0], reference[n][0]) for n in names],
            "cpu_seconds": [reference[name][1] for name in names],
            "device_seconds": [found[name][1] for name in names],
        },
        pd.Index(names, name="work"),
    )
    return table.assign(
        faster_by=table.cpu_seconds / table.device_seconds, agrees=table.difference <= _AGREEMENT
    )
