"""Keeping the account while a source is read."""

from typing import NoReturn

import numpy as np

from pcjax._core.account import Reading
from pcjax._core.errors import DataError, DataWarning, warn


class Ledger:
    """Raises at the first problem, unless it was given a list of `problems` to fill."""

    def __init__(self, problems: list[str] | None = None) -> None:
        self.reading, self.problems, self.parent = Reading(), problems, self
        self.doubts: dict[str, dict[str, object]] = {}

    def for_subjects(self) -> "Ledger":
        other = Ledger(self.problems)
        other.parent, self.reading.subjects = self, other.reading
        return other

    def refuse(self, message: str) -> None:
        if self.problems is None:
            raise DataError(message)
        if message not in self.problems:
            self.problems.append(message)

    def note(self, message: str) -> bool:
        """Whether the note is new."""
        notes = self.parent.reading.notes
        if message in notes:
            return False
        notes.append(message)
        return True

    def stop(self, message: str) -> NoReturn:
        """For a fault that leaves nothing to read, and that any earlier problem may have caused."""
        raise (ValueError if self.problems else DataError)(message)

    def warn(self, message: str) -> None:
        if self.note(message) and self.problems is None:
            warn(message, DataWarning)

    def doubt(self, message: str, **otherwise: object) -> None:
        """A warning that the table may mean something else, which a check asks about.

        The message names the options for that meaning, and `otherwise` has those that deny it.
        """
        self.parent.doubts[message] = otherwise
        self.warn(message)

    def no_effect(self, option: str, reason: str) -> None:
        self.warn(f"{option} has no effect, as {reason}.")

    def enter(self, fate: str, rows: np.ndarray) -> None:
        if len(rows):
            lines = self.reading.lines
            lines[fate] = np.concatenate([lines[fate], rows]) if fate in lines else rows
