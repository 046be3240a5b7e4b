"""Running chunks of a study on a Dask cluster, whose workers must compute what the client would."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import jax

import pcjax
from pcjax._core import jax_internals
from pcjax._core.errors import DataWarning, missing_extra
from pcjax._core.installation import installation
from pcjax.studies._checking import Checks, program_for
from pcjax.studies._program import Program
from pcjax.studies._replicate import Chunk, Job
from pcjax.studies._sweep import Task

if TYPE_CHECKING:
    from distributed import Client

Cluster: TypeAlias = Union[str, "Client"]  # a Dask client, or a scheduler's address
_NOT_COMPARED = (
    "The workers' program could not be compared with this one, as it calls Python, or runs on "
    "another kind of device or an untested JAX. Make sure that they import the same code."
)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """What a process would compute a task with."""

    versions: str
    installation: str
    backend: str
    program: str | None  # None if its trace differs from process to process

    @classmethod
    def of(cls, program: Program | None) -> "_Origin":
        is_known = program is not None and program.outline.is_known_throughout
        return cls(
            versions=f"pcjax {pcjax.__version__} with JAX {jax.__version__}",
            installation=installation(),
            backend=jax.default_backend(),
            program=program.outline.digest if program and is_known else None,
        )


class _Order:
    """A task as a worker gets it. Dask would look inside a tuple or a dataclass."""

    def __init__(self, job: Job, task: Task, guarded: bool, origin: _Origin, nodes: dict) -> None:
        self.job, self.task, self.guarded = job, task, guarded
        self.origin, self.nodes = origin, nodes


def _run_remotely(order: _Order) -> tuple[list, bool]:
    """The arrays of its chunk, and whether its program could be compared with the client's."""
    from distributed import get_worker

    job, task, clients, worker = order.job, order.task, order.origin, get_worker().address
    if (own := _Origin.of(None)).installation != clients.installation:
        edited = ", and the source of pcjax differs" * (own.versions == clients.versions)
        raise RuntimeError(
            f"Worker {worker} runs {own.versions}, and the client {clients.versions}{edited}. "
            "Install the same on both, and start them again."
        )
    for name, value in job.jax_settings.items():
        jax.config.update(name, value)
    jax_internals.register_nodes(order.nodes)
    program = program_for(job, task, order.guarded)
    own = _Origin.of(program)
    is_compared = own.backend == clients.backend and clients.program is not None
    if is_compared and own.program != clients.program:
        modules = {str(getattr(f, "__module__", "")) for f in (job.design, job.analysis)}
        raise RuntimeError(
            f"Worker {worker} traces this study to another program than the client does, so it "
            f"has another copy of {sorted(modules)}, or of something that they import or read. "
            "Give it the same files, and call client.restart()."
        )
    return program.run(task.settings, task.start, task.stop), is_compared


def _own_nodes() -> dict:
    """A class from a script reaches a worker as a copy, which JAX there has not been told of."""
    from distributed.protocol.pickle import dumps

    nodes = {}
    for kind, rules in jax_internals.registered_nodes().items():
        if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
            with contextlib.suppress(Exception):  # what cannot travel is not part of this study
                dumps((kind, rules))
                nodes[kind] = rules
    return nodes


def run_on_cluster(
    checks: Checks, tasks: Sequence[Task], client: Cluster
) -> Iterator[tuple[Task, Chunk]]:
    """`client` is a Dask client or a scheduler's address. Dask reruns a lost worker's tasks."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("Running on a cluster", "dask") from None
    if isinstance(client, str):
        with distributed.Client(client, set_as_default=False) as connection:
            yield from run_on_cluster(checks, tasks, connection)
        return
    waiting, nodes = iter(tasks), _own_nodes()
    running: dict = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while True:
            window = 4 * max(sum(client.nthreads().values()), 1)
            for task in itertools.islice(waiting, max(window - len(running), 0)):
                checked = checks.of(task)
                origin = _Origin.of(checked.program)
                order = _Order(checks.job, task, checked.guarded, origin, nodes)
                future = client.submit(_run_remotely, order, pure=False)
                running[future] = task, checked
                finished.add(future)
            if not running:
                return
            future = next(finished)
            (task, checked), (arrays, is_compared) = running.pop(future), future.result()
            unsure = () if is_compared else ((_NOT_COMPARED, DataWarning),)
            yield task, checked.chunk(task, arrays, unsure)
    finally:
        client.cancel(list(running))
