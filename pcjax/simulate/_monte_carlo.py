"""The study runner."""

import itertools
import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from tqdm import tqdm

from pcjax._core.errors import ConvergenceWarning, warn
from pcjax._core.limits import check_count, check_limit
from pcjax.simulate._checkpoint import Folder
from pcjax.simulate._program import Chunk, Job
from pcjax.simulate._study import Collector, Study
from pcjax.simulate._workers import Task, run_locally, run_on_cluster


def monte_carlo(
    design: Callable,
    analysis: Callable,
    replicates: int = 1000,
    seed: int = 0,
    *,
    sweep: Mapping[str, Sequence] | Sequence[Mapping[str, Any]] | None = None,
    batch_size: int | None = None,
    output: str | os.PathLike | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Study:
    """Run `analysis(design(key))` many times, compiled, on all local cores and devices.

    Replicate i has the key `replicate_key(seed, i)` in every setting, so its result does not
    depend, beyond rounding, on the batch size or on where it runs.

    Args:
        design: A function from a key to data. With `sweep`, a function of the swept parameters
            that returns such a design.
        analysis: A JAX function from data to any pytree. If it has further parameters named
            `key` or after a swept parameter, it is given those too.
        replicates: The number of replicates in each setting.
        seed: An integer.
        sweep: {name: values}, for all combinations, or a list of settings. A parameter with any
            float among its values is traced, so sweeping it costs no compilation.
        batch_size: How many replicates to vmap at once on a device. Chosen from their size.
        output: A folder for checkpoints. The same call resumes from it.
        client: A Dask client or a scheduler's address, to run on a cluster.
        progress: Whether to show a bar on stderr. By default, if that is a terminal.

    >>> import pcjax
    >>> design = pcjax.simulate.PanelDesign(sizes=(30, 30), means=(lambda t: t, lambda t: 3 * t))
    >>> study = monte_carlo(design, lambda d: pcjax.compare(d, by="group"), replicates=20)
    >>> study.rejection_rate(0.05), study.failures
    (1.0, 0)
    """
    check_count("replicates", replicates, "replicates")
    if batch_size is not None:
        check_count("batch_size", batch_size, "draws")
    if not isinstance(seed, Integral):
        raise ValueError(f"seed must be an integer, not {seed!r}.")
    settings = _settings(sweep)
    check_limit("replicates", replicates * len(settings), "Sweep fewer settings.")
    unit = batch_size or 64
    chunk = unit * -(-min(max(replicates // 64, 64), 4096) // unit)
    plan: dict = {
        "seed": int(seed),
        "replicates": int(replicates),
        "settings": settings,
        "chunk": chunk,
    }
    folder = None if output is None else Folder(output)
    if folder:
        chunk = folder.open(plan)["chunk"]
    job = Job(design, analysis, int(seed), batch_size, folder is not None, uuid.uuid4().hex)

    def run(tasks: Sequence[Task]) -> Iterator[tuple[Task, Chunk]]:
        return run_locally(job, tasks) if client is None else run_on_cluster(job, tasks, client)

    tasks = {
        (cell, start): Task(cell, setting, start, min(start + chunk, replicates))
        for cell, setting in enumerate(settings)
        for start in range(0, replicates, chunk)
    }
    collector = Collector(int(seed), int(replicates), settings)
    if folder:
        stored = [tasks.pop(place) for place in folder.finished()]
        for probe, fresh in run(list({task.cell: task for task in reversed(stored)}.values())):
            folder.verify(probe, fresh)
            for task in (task for task in stored if task.cell == probe.cell):
                collector.add(task.cell, task.start, folder.read(task.cell, task.start, fresh))

    total = replicates * len(settings)
    hidden = None if progress is None else not progress
    with tqdm(total=total, initial=total - collector.missing, disable=hidden, leave=False) as bar:
        for task, outcome in run(list(tasks.values())):
            if folder:
                folder.write(task, outcome)
            collector.add(task.cell, task.start, outcome)
            bar.update(task.stop - task.start)

    study = collector.study()
    if study.failures:
        warn(
            f"{study.failures:,} of {total:,} replicates failed: a fit did not converge, a result "
            "was not finite, or the design gave invalid data. Summaries leave them out and count "
            "them; study.failed says which they are.",
            ConvergenceWarning,
        )
    return study


def _settings(sweep: Any) -> list[dict]:
    if sweep is None:
        return [{}]
    if isinstance(sweep, Mapping):
        sweep = [dict(zip(sweep, values)) for values in itertools.product(*sweep.values())]
    settings = [
        {n: v.item() if isinstance(v, np.generic) else v for n, v in s.items()} for s in sweep
    ]
    if not settings or not settings[0] or any(s.keys() != settings[0].keys() for s in settings):
        raise ValueError("sweep needs at least one setting, and the same names in every setting.")
    for name in settings[0]:
        values = [setting[name] for setting in settings]
        if all(isinstance(v, Real) for v in values) and any(isinstance(v, float) for v in values):
            for setting in settings:
                setting[name] = float(setting[name])
    return settings
