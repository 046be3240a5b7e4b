"""A study's folder: study.json, and one NumPy archive for each finished chunk."""

import io
import json
import os
import re
import zipfile
from pathlib import Path

import jax
import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.files import write_atomically
from pcjax._core.storage import decode, encode, read_document, write_document
from pcjax.simulate._program import Chunk
from pcjax.simulate._study import Collector, Study
from pcjax.simulate._workers import Task

FORMAT, VERSION = "pcjax-study", 1
_CHUNK = re.compile(r"cell(\d+)-from(\d+)\.npz")


def _numbered(chunk: Chunk) -> tuple[list, str]:
    """The results' arrays, and their structure as JSON with each array's number in its place."""
    leaves, structure = jax.tree.flatten(chunk.results)
    return leaves, json.dumps(encode(jax.tree.unflatten(structure, range(len(leaves)))))


class Folder:
    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path)
        self.manifest = self.path / "study.json"

    def plan(self) -> dict:
        return read_document(self.manifest, FORMAT, VERSION)

    def open(self, plan: dict) -> dict:
        """Claim the folder for this plan, or check that it holds it. Returns the stored plan."""
        if not self.manifest.exists():
            self.path.mkdir(parents=True, exist_ok=True)
            if any(not file.name.startswith(".") for file in self.path.iterdir()):
                raise DataError(f"{self.path} holds other files. Give a new or empty folder.")
            write_document(self.manifest, FORMAT, VERSION, plan)
        stored = self.plan()
        for name in ("seed", "replicates", "settings"):
            if encode(stored[name]) != encode(plan[name]):
                raise self.foreign(f"its {name} is {stored[name]!r}, not {plan[name]!r}")
        return stored

    def foreign(self, reason: str) -> DataError:
        return DataError(f"{self.path} belongs to another study: {reason}. Give a new folder.")

    def finished(self) -> list[tuple[int, int]]:
        """The (cell, first replicate) of each stored chunk."""
        matches = (_CHUNK.fullmatch(file.name) for file in self.path.iterdir())
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def _file(self, cell: int, start: int) -> Path:
        return self.path / f"cell{cell:04d}-from{start:09d}.npz"

    def write(self, task: Task, chunk: Chunk) -> None:
        leaves, structure = _numbered(chunk)
        archive = io.BytesIO()
        np.savez(
            archive,
            *leaves,
            structure=structure,
            simulated=chunk.simulated,
            checksum=chunk.checksum,
        )
        write_atomically(self._file(task.cell, task.start), archive.getvalue())

    def _arrays(self, cell: int, start: int) -> dict:
        file = self._file(cell, start)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return dict(archive)
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(
                f"{file} is damaged ({error}). Delete it and run the study again."
            ) from None

    def read(self, cell: int, start: int, like: Chunk | None = None) -> Chunk:
        arrays = self._arrays(cell, start)
        if like is None:
            numbers = decode(json.loads(str(arrays["structure"])))
        else:  # a user's own result types come back as themselves
            leaves, structure = jax.tree.flatten(like.results)
            numbers = jax.tree.unflatten(structure, range(len(leaves)))
        results = jax.tree.map(lambda number: arrays[f"arr_{number}"], numbers)
        return Chunk(results, arrays["simulated"], arrays["checksum"])

    def verify(self, task: Task, fresh: Chunk) -> None:
        """Code cannot be compared, so a stored chunk is compared with the same chunk rerun."""
        arrays = self._arrays(task.cell, task.start)
        leaves, structure = _numbered(fresh)
        pairs = [(arrays.get(f"arr_{i}"), leaf) for i, leaf in enumerate(leaves)]

        def agree(old: np.ndarray | None, new: np.ndarray) -> bool:
            if old is None or old.shape != new.shape:
                return False
            return np.allclose(old, new, rtol=1e-6, atol=1e-9, equal_nan=True)

        if not np.allclose(arrays["checksum"], fresh.checksum, rtol=1e-10):
            raise self.foreign("its design gave other data")
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(fresh.results)]
        # A solver's step count and final residual can change with rounding, and are not results.
        compared = (
            p for p, path in zip(pairs, paths) if not path.endswith((".iterations", ".residual"))
        )
        if str(arrays["structure"]) != structure or not all(agree(*p) for p in compared):
            raise self.foreign("its analysis gave other results")


def load_study(folder: str | os.PathLike) -> Study:
    """Open the `output` folder of a finished study, without its design or analysis.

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
    for cell, start in source.finished():
        collector.add(cell, start, source.read(cell, start))
    if collector.missing:
        raise DataError(
            f"The study in {folder} lacks {collector.missing:,} replicates. "
            "Run it again with the same output folder to finish it."
        )
    return collector.study()
