"""A study's folder: study.json, and one NumPy archive for each finished chunk."""

import contextlib
import io
import itertools
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import jax
import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.files import FilePath, write_atomically
from pcjax._core.types import PyTree
from pcjax.storage.documents import decode, encode, read_document, write_document
from pcjax.storage.migrations import upgraded
from pcjax.storage.records import described, leaves_by_name, portable
from pcjax.studies._metrics import PARTS
from pcjax.studies._replicate import Chunk, Stamp
from pcjax.studies._study import Collector, Study
from pcjax.studies._workers import Task

FORMAT, VERSION = "pcjax-study", 2
_CHUNK = re.compile(r"cell(\d+)-from(\d+)\.npz")


def numbered(results: object) -> tuple[list[np.ndarray], str]:
    """The results' arrays, and their structure as JSON with each array's number in its place."""
    leaves, structure = jax.tree.flatten(portable(results, PARTS))
    return leaves, json.dumps(encode(jax.tree.unflatten(structure, range(len(leaves)))))


def shaped_like(results: object, like: object) -> PyTree:
    """Stored results in the containers of `like`: the user's own, or those of a later format."""
    stored, (wanted, structure) = leaves_by_name(results), jax.tree.flatten(like)
    arrays, names = jax.tree.leaves(results), leaves_by_name(like)
    if len(stored) == len(arrays) and len(names) == len(wanted):  # no two have one dotted name
        arrays = [stored[name] for name in names]
    return jax.tree.unflatten(structure, arrays)


def _comparable(value: object) -> object:
    """Format 1 kept only the leaves of a swept value, under their dotted names."""
    return {name: encode(leaf) for name, leaf in leaves_by_name(value).items()}


class Folder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.manifest = self.path / "study.json"
        self.ledger = self.path / "rechecked.json"

    def plan(self) -> dict:
        return read_document(self.manifest, FORMAT, VERSION)

    def release(self) -> tuple[int, ...]:
        """The version of pcjax that began the study."""
        version = str(json.loads(self.manifest.read_bytes()).get("pcjax", ""))
        return tuple(map(int, re.findall(r"\d+", version)))

    @contextlib.contextmanager
    def claimed(self, plan: dict) -> Iterator[dict]:
        """Lock the folder for this plan, or check that it holds it. Gives the stored plan."""
        self.path.mkdir(parents=True, exist_ok=True)
        others = any(not file.name.startswith(".") for file in self.path.iterdir())
        if others and not self.manifest.exists():
            raise DataError(f"{self.path} holds other files. Give a new or empty folder.")
        with contextlib.ExitStack() as stack:
            try:
                if os.access(self.path, os.W_OK):  # otherwise no run can write here
                    stack.enter_context(filelock.FileLock(self.path / ".lock", timeout=0))
            except filelock.Timeout:
                raise DataError(
                    f"Another run is using {self.path}. Wait for it to end, or give a new folder."
                ) from None
            plan = described(plan)
            if not self.manifest.exists():
                write_document(self.manifest, FORMAT, VERSION, plan)
            stored = self.plan()
            for name in ("seed", "replicates", "settings"):
                if _comparable(stored[name]) != _comparable(plan[name]):
                    raise self.foreign(
                        f"its {name} is {stored[name]!r:.300}, not {plan[name]!r:.300}"
                    )
            yield stored

    def foreign(self, reason: str) -> DataError:
        return DataError(f"{self.path} belongs to another study: {reason}. Give a new folder.")

    def finished(self) -> list[tuple[int, int]]:
        """The (cell, first replicate) of each stored chunk."""
        matches = (_CHUNK.fullmatch(file.name) for file in self.path.iterdir())
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def file(self, cell: int, start: int) -> Path:
        return self.path / f"cell{cell:04d}-from{start:09d}.npz"

    def write(self, task: Task, chunk: Chunk) -> None:
        leaves, structure = numbered(chunk.results)
        archive = io.BytesIO()
        np.savez(
            archive,
            *leaves,
            version=VERSION,
            structure=structure,
            simulated=chunk.simulated,
            checksum=chunk.checksum,
            stamp=np.array(chunk.stamp),
        )
        write_atomically(self.file(task.cell, task.start), archive.getvalue())

    def read(self, cell: int, start: int) -> Chunk:
        file = self.file(cell, start)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            structure = json.loads(str(arrays["structure"]))
            numbers = decode(upgraded(structure, int(arrays.get("version", 1))))
            results = jax.tree.map(lambda number: arrays[f"arr_{number}"], numbers)
            stamp = Stamp(*map(str, arrays.get("stamp", ())))
            return Chunk(results, arrays["simulated"], arrays["checksum"], stamp)
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(
                f"{file} is damaged ({error}). Delete it and run the study again."
            ) from None

    def rechecked(self) -> dict[str, tuple[str, str]]:
        """Stamps given to chunks after they were made. Losing them only costs another check."""
        try:
            return read_document(self.ledger, FORMAT, VERSION)
        except (OSError, DataError):
            return {}

    def note_rechecked(self, stamps: dict[str, tuple[str, str]]) -> None:
        with contextlib.suppress(OSError):
            write_document(self.ledger, FORMAT, VERSION, self.rechecked() | stamps)


def load_study(folder: FilePath) -> Study:
    """Open the `output` folder of a finished study, without its design or analysis.

    Args:
        folder: What `monte_carlo` was given as `output`.

    Returns:
        The `Study`.

    >>> import jax, pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pcjax.monte_carlo(jax.random.uniform, lambda u: u, replicates=10, output=folder)
    ...     load_study(folder).results.shape
    (10,)
    """
    source = Folder(folder)
    if not source.manifest.exists():
        raise DataError(f"{folder} has no study.json. Give the output folder of a study.")
    plan = source.plan()
    collector = Collector(plan["seed"], plan["replicates"], plan["settings"])
    for cell, places in itertools.groupby(source.finished(), key=lambda place: place[0]):
        chunks = {start: source.read(cell, start) for _, start in places}
        newest = max(chunks.values(), key=lambda chunk: chunk.stamp != Stamp()).results
        for start, chunk in chunks.items():
            if leaves_by_name(chunk.results).keys() == leaves_by_name(newest).keys():
                collector.add(
                    cell, start, chunk._replace(results=shaped_like(chunk.results, newest))
                )
    if collector.missing:
        raise DataError(
            f"The study in {folder} lacks {collector.missing:,} replicates. "
            "Run it again with the same output folder to finish it."
        )
    return collector.study()
