"""Putting a study together from its chunks, with its warnings."""

import jax
import numpy as np

from pcjax._core.errors import ConvergenceWarning, warn
from pcjax._core.types import PyTree
from pcjax.storage.records import described
from pcjax.studies._replicate import Chunk, Warned
from pcjax.studies._study import Study

_REASONS_SHOWN = _SETTINGS_SHOWN = 3


class Collector:
    """Copies chunks into arrays of their final size, so that nothing else accumulates."""

    def __init__(self, seed: int, replicates: int, settings: list[dict]) -> None:
        self.seed, self.replicates, self.settings = seed, replicates, settings
        self.cells: list[PyTree] = [None] * len(settings)
        self.missing = replicates * len(settings)
        self.warned: dict[Warned, set[int]] = {}  # with the settings that gave each

    def add(self, cell: int, start: int, chunk: Chunk) -> None:
        kept = chunk.results, chunk.simulated
        if self.cells[cell] is None:
            self.cells[cell] = jax.tree.map(
                lambda x: np.empty((self.replicates, *x.shape[1:]), x.dtype), kept
            )
        for whole, piece in zip(jax.tree.leaves(self.cells[cell]), jax.tree.leaves(kept)):
            whole[start : start + len(piece)] = piece
        self.missing -= len(chunk.simulated)
        for warning in chunk.warnings:
            self.warned.setdefault(warning, set()).add(cell)

    def _where(self, cells: set[int]) -> str:
        if len(cells) == len(self.settings):
            return ""
        shown = (
            f"{described(self.settings[cell])!r:.200}" for cell in sorted(cells)[:_SETTINGS_SHOWN]
        )
        more = ", and others" * (len(cells) > _SETTINGS_SHOWN)
        return f" That is in {len(cells)} of the settings: {', '.join(shown)}{more}."

    def study(self) -> Study:
        """It gives its warnings."""
        for (message, category), cells in sorted(self.warned.items(), key=lambda w: min(w[1])):
            warn(message + self._where(cells), category)
        results, simulated = zip(*self.cells)
        study = Study(
            seed=self.seed,
            replicates=self.replicates,
            _settings=tuple(tuple(setting.items()) for setting in self.settings),
            _results=results,
            _simulated=simulated,
        )
        _warn_of_failures(study, self.replicates * len(self.settings))
        return study


def _warn_of_failures(study: Study, total: int) -> None:
    if study.failures:
        commonest = list(study.failure_reasons.items())[:_REASONS_SHOWN]
        reasons = " ".join(f"In {count:,}: {reason}" for reason, count in commonest)
        warn(
            f"{study.failures:,} of {total:,} replicates failed. {reasons} Summaries leave them "
            "out and count them; see study.failed and study.failure_reasons. To look at one, run "
            "the analysis on design(pcjax.studies.replicate_key(seed, index)).",
            ConvergenceWarning,
        )
