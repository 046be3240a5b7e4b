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
from typing import cast

import filelock
import jax
import numpy as np

from pcjax._core.errors import AssumptionWarning, ConvergenceWarning, DataError, DataWarning
from pcjax._core.files import FilePath, write_atomically
from pcjax._core.types import PyTree
from pcjax.storage.documents import decode, encode, read_document, write_document
from pcjax.storage.migrations import upgraded
from pcjax.storage.records import described, leaves_by_name, portable
from pcjax.studies._collecting import Collector
from pcjax.studies._metrics import PARTS
from pcjax.studies._replicate import Chunk, Stamp
from pcjax.studies._study import Study
from pcjax.studies._sweep import Task

FORMAT, VERSION = "pcjax-study", 2
# A plan that has grown has files in another order, which a reader of version 2 would mistake.
_GROWN_VERSION = 3
_CATEGORIES = {kind.__name__: kind for kind in (AssumptionWarning, ConvergenceWarning, DataWarning)}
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


def _comparable(setting: object) -> str:
    """Format 1 kept only the leaves of a swept value, under their dotted names."""
    # One float among a parameter's values turns its whole numbers into floats too.
    leaves = {
        name: int(leaf) if isinstance(leaf, float) and leaf.is_integer() else leaf
        for name, leaf in leaves_by_name(setting).items()
    }
    return json.dumps({name: encode(leaf) for name, leaf in leaves.items()}, sort_keys=True)


class Folder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.manifest = self.path / "study.json"
        self.ledger = self.path / "rechecked.json"
        self.numbers: list[int] = []  # by setting: the number in its files' names

    def plan(self) -> dict:
        """`ends` are the numbers of replicates that it had before it grew."""
        stored = read_document(self.manifest, FORMAT, _GROWN_VERSION)
        plan = {"ends": [], "numbers": list(range(len(stored["settings"])))} | stored
        self.numbers = plan["numbers"]
        return cast(dict, plan)

    def _grown(self, stored: dict, plan: dict) -> dict:
        """The stored plan, with the replicates and the settings that this one adds."""
        if stored["seed"] != plan["seed"]:
            raise self.foreign(f"its seed is {stored['seed']}, not {plan['seed']}")
        if stored["replicates"] > plan["replicates"]:
            raise self.foreign(
                f"its replicates are {stored['replicates']}, which can grow but not fall to "
                f"{plan['replicates']}"
            )
        unmatched: dict[str, list[int]] = {}
        for number, setting in zip(stored["numbers"], stored["settings"]):
            unmatched.setdefault(_comparable(setting), []).append(number)
        fresh = itertools.count(len(stored["settings"]))
        matches = (unmatched.get(_comparable(setting)) for setting in plan["settings"])
        self.numbers = [match.pop(0) if match else next(fresh) for match in matches]
        if any(unmatched.values()):
            raise self.foreign(
                f"its settings are {stored['settings']!r:.300}, which are not all among "
                f"{plan['settings']!r:.300}"
            )
        ends = stored["ends"] + [stored["replicates"]] * (stored["replicates"] < plan["replicates"])
        return plan | {"chunk": stored["chunk"], "ends": ends, "numbers": self.numbers}

    def keep(self, plan: dict) -> None:
        """Store the `claimed` plan if it has grown. Call it once the chunks are known to fit it."""
        stored, self.numbers = self.plan(), plan["numbers"]
        if (stored["ends"], stored["numbers"]) != (plan["ends"], plan["numbers"]):
            write_document(self.manifest, FORMAT, _GROWN_VERSION, plan)

    def release(self) -> tuple[int, ...]:
        """The version of pcjax that began the study."""
        version = str(json.loads(self.manifest.read_bytes()).get("pcjax", ""))
        return tuple(map(int, re.findall(r"\d+", version)))

    @contextlib.contextmanager
    def claimed(self, plan: dict) -> Iterator[dict]:
        """Lock the folder for this plan, which may add to the one that it holds."""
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
            yield self._grown(self.plan(), plan)

    def foreign(self, reason: str) -> DataError:
        return DataError(f"{self.path} belongs to another study: {reason}. Give a new folder.")

    def finished(self) -> list[tuple[int, int]]:
        """The (cell, first replicate) of each stored chunk."""
        matches = (_CHUNK.fullmatch(file.name) for file in self.path.iterdir())
        cells = {number: cell for cell, number in enumerate(self.numbers)}
        places = ((int(match[1]), int(match[2])) for match in matches if match)
        return sorted((cells[number], start) for number, start in places if number in cells)

    def file(self, cell: int, start: int) -> Path:
        return self.path / f"cell{self.numbers[cell]:04d}-from{start:09d}.npz"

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
            warnings=json.dumps([[text, kind.__name__] for text, kind in chunk.warnings]),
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
            named = json.loads(str(arrays.get("warnings", [])))
            warnings = tuple((text, _CATEGORIES.get(kind, UserWarning)) for text, kind in named)
            return Chunk(results, arrays["simulated"], arrays["checksum"], stamp, warnings)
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

    It repeats the warnings that the study gave.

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
