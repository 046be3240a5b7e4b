"""Running chunks of a study on local threads."""

import os
from collections.abc import Iterator, Sequence
from concurrent import futures

import jax

from pcjax.studies._checking import Checked, Checks
from pcjax.studies._replicate import Chunk
from pcjax.studies._sweep import Task

# So many are queued that the next setting is checked and compiled while this one runs.
_QUEUED_BY_THREAD = 32


def _run_here(checked: Checked, task: Task) -> Chunk:
    return checked.chunk(task, checked.program.run(task.settings, task.start, task.stop))


def run_locally(checks: Checks, tasks: Sequence[Task]) -> Iterator[tuple[Task, Chunk]]:
    """A lone CPU device runs small programs on one core, so each core gets a thread."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    lone_cpu = jax.local_device_count() == 1 and jax.default_backend() == "cpu"
    threads = (cores or 1) if lone_cpu else 1
    pool, running = futures.ThreadPoolExecutor(threads), dict[futures.Future, Task]()

    def finished(most_left: int) -> Iterator[tuple[Task, Chunk]]:
        """Those that are done, after waiting until no more than so many are left."""
        while True:
            timeout = None if len(running) > most_left else 0
            done = futures.wait(running, timeout, futures.FIRST_COMPLETED).done
            if not done:
                return
            yield from ((running.pop(future), future.result()) for future in done)

    try:
        for task in tasks:
            # Traced and compiled here, as JAX's settings may hold in this thread alone.
            checked = checks.of(task)
            checked.program.ready()
            running[pool.submit(_run_here, checked, task)] = task
            yield from finished(_QUEUED_BY_THREAD * threads)
        yield from finished(0)
    finally:
        pool.shutdown(cancel_futures=True)
