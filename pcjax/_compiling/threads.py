"""Independent pieces of one analysis at once. XLA compiles one while Python traces the next."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pcjax._compiling.kernels import runs_directly
from pcjax._core.errors import held_warnings, warn
from pcjax._core.jax_internals import current_settings

T = TypeVar("T")
_MOST = 4


def side_by_side(*jobs: Callable[[], T]) -> list[T]:
    """Each job's result. Warnings and the first error come as if they had run in turn."""
    if len(jobs) < 2 or not runs_directly():
        return [job() for job in jobs]

    def holding(job: Callable[[], T]) -> tuple[T, list]:
        with held_warnings() as held:
            return job(), held

    pool, results = ThreadPoolExecutor(_MOST), []
    try:
        if pool.submit(current_settings).result() != current_settings():
            return [job() for job in jobs]  # other threads would miss the caller's `with` block
        for future in [pool.submit(contextvars.copy_context().run, holding, job) for job in jobs]:
            result, held = future.result()
            results.append(result)
            for message, category in held:
                warn(message, category)
    finally:
        pool.shutdown(cancel_futures=True)
    return results
