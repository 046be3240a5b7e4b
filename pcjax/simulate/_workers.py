"""Running chunks of a study, on local threads or on a Dask cluster."""

import itertools
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax

from pcjax._core.errors import missing_extra
from pcjax.simulate._program import Chunk, Job, Program

_prepared: OrderedDict = OrderedDict()
_preparing = threading.Lock()


class Task(NamedTuple):
    cell: int
    settings: dict
    start: int
    stop: int


def run_task(job: Job, task: Task) -> Chunk:
    """Floats are arguments of the program; any other setting is built into it."""
    traced = tuple(name for name, value in task.settings.items() if isinstance(value, float))
    fixed = {name: value for name, value in task.settings.items() if name not in traced}
    key = job.token, repr(fixed), traced
    with _preparing:
        if key not in _prepared:
            _prepared[key] = Program(job, fixed, traced)
        _prepared.move_to_end(key)
        program = _prepared[key]
        if len(_prepared) > 8:
            _prepared.popitem(last=False)
    return program.run(task.settings, task.start, task.stop)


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
                running[pool.submit(run_task, job, task)] = task
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_remotely(job: Job, task: Task) -> Chunk:
    jax.config.update("jax_enable_x64", True)  # a worker may have loaded JAX before pcjax
    return run_task(job, task)


def run_on_cluster(job: Job, tasks: Sequence[Task], client: Any) -> Iterator[tuple[Task, Chunk]]:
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
