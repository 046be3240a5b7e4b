"""The study runner."""

import contextlib
import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

from tqdm import tqdm

from pcjax._core.files import FilePath
from pcjax._core.limits import check_count
from pcjax._numerics.platforms import accelerator_memory
from pcjax.studies._checking import Checks
from pcjax.studies._checkpoint import Folder
from pcjax.studies._cluster import Cluster, run_on_cluster
from pcjax.studies._collecting import Collector
from pcjax.studies._replicate import Chunk, Job
from pcjax.studies._resume import resume
from pcjax.studies._study import Study
from pcjax.studies._sweep import Sweep, Task, expand, program_numbers
from pcjax.studies._workers import run_locally


def monte_carlo(
    design: Callable,
    analysis: Callable,
    replicates: int = 1000,
    seed: int = 0,
    *,
    sweep: Sweep | None = None,
    batch_size: int | None = None,
    output: FilePath | None = None,
    client: Cluster | None = None,
    progress: bool | None = None,
    cache: bool = True,
) -> Study:
    """Run `analysis(design(key))` many times, compiled, on all local cores and devices.

    Replicate i has the key `replicate_key(seed, i)` in every setting, so its result does not
    depend, beyond rounding, on the batch size or on where it runs.

    Args:
        design: A function from a key to data. With `sweep`, a function of the swept parameters that
            returns such a design.
        analysis: A JAX function from data to any pytree. If it has further parameters named `key`
            or after a swept parameter, it is given those too.
        replicates: The number of replicates in each setting.
        seed: An integer.
        sweep: {name: values}, for all combinations, or a list of settings. A parameter with any
            float among its values is traced, so sweeping it costs no compilation.
        batch_size: How many replicates to vmap at once on a device. Chosen from their size.
        output: A folder for checkpoints. The same call resumes from it, and one with more
            replicates or more settings computes only the new ones.
        client: A Dask client or a scheduler's address, to run on a cluster.
        progress: Whether to show a bar on stderr. By default, if that is a terminal.
        cache: False keeps the compiled study off the disk. pcjax's own cache holds no data in any
            case, but JAX's, if you use one, may hold arrays that your functions close over.

    Returns:
        A `Study`, which holds the results of all replicates.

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
    settings = expand(sweep, replicates)
    unit = batch_size or (min(replicates, 4096) if accelerator_memory() else 64)
    chunk = unit * -(-min(max(replicates // 64, 64), 4096) // unit)
    plan: dict = {
        "seed": int(seed),
        "replicates": int(replicates),
        "settings": settings,
        "chunk": chunk,
    }
    folder = None if output is None else Folder(output)
    job = Job(
        design, analysis, int(seed), batch_size, folder is not None, cache, uuid.uuid4().hex, chunk
    )

    checks = Checks(job, runs_here=client is None)

    def run(tasks: Sequence[Task]) -> Iterator[tuple[Task, Chunk]]:
        return (
            run_locally(checks, tasks) if client is None else run_on_cluster(checks, tasks, client)
        )

    collector, total = Collector(int(seed), int(replicates), settings), replicates * len(settings)
    with folder.claimed(plan) if folder else contextlib.nullcontext(plan) as stored:
        starts = sorted({*range(0, replicates, stored["chunk"]), *stored.get("ends", ())})
        tasks = {
            (cell, start): Task(cell, program, setting, start, stop)
            for cell, (program, setting) in enumerate(zip(program_numbers(settings), settings))
            for start, stop in itertools.pairwise([*starts, replicates])
        }
        if folder:
            finished = [tasks.pop(place) for place in folder.finished() if place in tasks]
            for task, outcome in resume(folder, checks, finished, run):
                collector.add(task.cell, task.start, outcome)
            folder.keep(stored)

        hidden = None if progress is None else not progress
        with tqdm(
            total=total, initial=total - collector.missing, disable=hidden, leave=False
        ) as bar:
            for task, outcome in run(list(tasks.values())):
                if folder:
                    folder.write(task, outcome)
                collector.add(task.cell, task.start, outcome)
                bar.update(task.stop - task.start)

    return collector.study()
