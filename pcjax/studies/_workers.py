"""Running chunks of a study, on local threads or on a Dask cluster."""

import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import TYPE_CHECKING, TypeAlias, Union

import jax

from pcjax._compiling.staging import LruCache
from pcjax._core.errors import missing_extra
from pcjax.studies._program import Program
from pcjax.studies._replicate import Chunk, Job
from pcjax.studies._sweep import Setting

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = Union[str, "Client"]  # a Dask client, or a scheduler's address
_prepared: LruCache[Program] = LruCache(8)


class Task:
    """A range of one setting's replicates. Dask would look inside a tuple or a dataclass."""

    def __init__(self, cell: int, program: int, settings: Setting, start: int, stop: int) -> None:
        self.cell, self.program, self.settings = cell, program, settings
        self.start, self.stop = start, stop


def program_for(job: Job, task: Task) -> Program:
    return _prepared.get((job.token, task.program), lambda: Program(job, task.settings))


def run_locally(job: Job, tasks: Sequence[Task]) -> Iterator[tuple[Task, Chunk]]:
    """A lone CPU device runs small programs on one core, so each core gets a thread."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    lone_cpu = jax.local_device_count() == 1 and jax.default_backend() == "cpu"
    threads = (cores or 1) if lone_cpu else 1
    waiting = iter(tasks)
    pool = futures.ThreadPoolExecutor(threads)
    running: dict = {}
    try:
        while True:
            for task in itertools.islice(waiting, 2 * threads - len(running)):
                # Traced and compiled here, as JAX's settings may hold in this thread alone.
                program = program_for(job, task).ready()
                running[pool.submit(program.run, task.settings, task.start, task.stop)] = task
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_remotely(job: Job, task: Task) -> Chunk:
    for name, value in job.jax_settings.items():
        jax.config.update(name, value)
    return program_for(job, task).run(task.settings, task.start, task.stop)


def run_on_cluster(
    job: Job, tasks: Sequence[Task], client: Cluster
) -> Iterator[tuple[Task, Chunk]]:
    """`client` is a Dask client or a scheduler's address. Dask reruns a lost worker's tasks."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("Running on a cluster", "dask") from None
    if isinstance(client, str):
        with distributed.Client(client, set_as_default=False) as connection:
            yield from run_on_cluster(job, tasks, connection)
        return
    waiting = iter(tasks)
    running: dict = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            window = 4 * max(sum(client.nthreads().values()), 1)
            for task in itertools.islice(waiting, max(window - len(running), 0)):
                future = client.submit(_run_remotely, job, task, pure=False)
                running[future] = task
                finished.add(future)
            if not running:
                return
            future = next(finished)
            yield running.pop(future), future.result()
    finally:
        client.cancel(list(running))
