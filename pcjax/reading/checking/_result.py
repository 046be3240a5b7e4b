"""What `check` found, and how it is printed."""

import dataclasses
import importlib
import string
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from pcjax._core.account import Reading
from pcjax._core.errors import DataError
from pcjax._core.terminal import command_line, flags_for, printable
from pcjax._parsing.formats._options import Source
from pcjax.reading.checking._draft import Question

if TYPE_CHECKING:
    from pcjax._core.types import PyTree


LETTERS = string.ascii_lowercase


def flags_of(options: Mapping[str, object]) -> list[str]:
    return [word for name, value in options.items() for word in flags_for(name, value)]


def in_full(question: Question) -> str:
    """With each answer, its flags, and what comes of them."""
    lines = [question.text]
    for letter, answer in zip(LETTERS, question.answers):
        parts = answer.text and f"{answer.text}.", command_line(flags_of(answer.options))
        lines.append(f"   {letter}) " + "\n      ".join(filter(None, (*parts, answer.outcome))))
    if others := question.answers[len(LETTERS) :]:
        lines.append(f"   Or: {'; '.join(command_line(flags_of(a.options)) for a in others)}")
    return "\n".join(lines)


@dataclasses.dataclass(repr=False)
class FileCheck:
    """What `check` found. Print it.

    While there are `questions`, the other fields show what the first answer to each would give.

    Attributes:
        looks_like: The layout, such as "counts at visits" or "event times".
        reader: The name of the function that would read it so.
        options: Its arguments.
        command: The same as a command; empty while a question is open.
        problems: Everything that stops that reading, or leaves it in doubt.
        reading: Its account, as far as it got.
        totals: Its subjects, events and time at risk, in words.
        history: One subject's history, as it was understood.
        evidence: Why each column was given its role without a question.
        alternatives: A `FileCheck` for each answer to the first question.
        questions: What only you can know. Each has a `text` and `answers`, and each answer has a
            `text`, the `options` to check the file again with, and the `outcome` of those.
        layouts: If more than two questions are open, a `FileCheck` for each layout that could fit.
    """

    looks_like: str
    reader: str
    options: dict[str, object]
    command: str
    problems: list[str]
    reading: Reading
    totals: str = ""
    history: str = ""
    evidence: tuple[str, ...] = ()
    alternatives: tuple["FileCheck", ...] = ()
    _source: Callable[[], Source] | None = None
    questions: tuple[Question, ...] = ()
    layouts: tuple["FileCheck", ...] = ()
    _rows: Callable[[], list[str]] = list

    @property
    def certain(self) -> bool:
        """Whether nothing is left to guess, and nothing stops the reading."""
        return not self.problems

    def read(self) -> "PyTree":
        """The data, if the reading is `certain`. Otherwise it raises a `DataError`."""
        if not self.certain or self._source is None:
            raise DataError(f"The reading is not certain. {' '.join(self.problems)}")
        reader = getattr(importlib.import_module("pcjax.reading"), self.reader)
        return reader(self._source(), **self.options)

    def _with_layouts(self) -> list[str]:
        """Later questions rest on the first answers to the earlier, so only the first is shown."""
        text = [
            f"Problems: {len(self.problems)}",
            "Too much is open to guess. These layouts could fit.",
        ]
        for layout in self.layouts:
            text += [f"\n  {layout.looks_like.capitalize()}: {layout.totals}."]
            text += [f"    {line}" for line in (*layout._rows(), layout.command)]
        text += [
            "\nIf one is right, correct any flag in its command. Or answer the first question:"
        ]
        text += [f"  1. {self.problems[0]}".replace("\n", "\n  ")]
        for number, problem in enumerate(self.problems[1:], 2):
            text += ["\nWith its first answer, these are still open:"] * (number == 2)
            text += [f"  {number}. " + problem.partition("\n")[0]]
        return [*text, "\nCheck again with the flags of your answers, or with your own."]

    def __repr__(self) -> str:
        if self.layouts:
            return "\n".join(map(printable, self._with_layouts()))
        described = [self.totals and f"{self.totals}.", self.history, *self.evidence]
        described = [f"  {line}" for line in described if line]
        problems = [f"\nProblems: {len(self.problems) or 'none'}"]
        for number, problem in enumerate(self.problems, 1):
            problems.append(f"  {number}. {problem}".replace("\n", "\n  "))
        if self.alternatives:
            text = [*problems, "\nCheck again with the flags of your answers, or with your own."]
            if self.totals:
                text += [f"\nIf each first answer is right, it is: {self.looks_like}.", *described]
                text.append(f"  {self.alternatives[0].command}")
        else:
            text = [repr(self.reading), f"\nIt looks like: {self.looks_like}.", *described]
            text += problems
            text += [f"\nTo read it that way:\n  {self.command}"] * bool(self.command)
        return "\n".join(map(printable, text)).lstrip()
