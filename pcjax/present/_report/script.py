"""An analysis that is both run and written out as Python, so that the two cannot differ."""

import importlib
import re
import threading
from collections.abc import Callable
from typing import NamedTuple

from pcjax._compiling.kernels import one_off
from pcjax._compiling.threads import side_by_side
from pcjax._core.errors import DataError, held_warnings
from pcjax._core.types import PyTree

_REFUSAL = re.compile(r"\w+ cannot take (.*?)(?:, as .*? has)?\. .*", re.DOTALL)
_ADVICE = re.compile(
    r"(?<=\. )(?:Use|Give|Try|Pass|Fit|For|To|If)\b[^.]*?(?:\w_\w|\w=).*?\.(?: |$)"
)


def for_a_reader(message: str) -> str:
    """An error or a warning, without what it tells a programmer to call."""
    if refusal := _REFUSAL.fullmatch(message):
        return f"It does not apply where the data have {refusal[1]}."
    return _ADVICE.sub("", message).strip()


class Code:
    """An expression. Using it as its value would be used gives a longer one; nothing runs yet."""

    def __init__(self, text: str, value: Callable[[], PyTree]) -> None:
        self._text, self._value = text, value

    def __getattr__(self, name: str) -> "Code":
        if name.startswith("_"):
            raise AttributeError(name)
        return Code(f"{self._text}.{name}", lambda: getattr(self._value(), name))

    def __call__(self, *arguments: object, **options: object) -> "Code":
        """Options that are None are left out."""
        given = [_code(argument) for argument in arguments]
        named = {name: _code(value) for name, value in options.items() if value is not None}
        texts = [c._text for c in given] + [f"{name}={c._text}" for name, c in named.items()]
        return Code(
            f"{self._text}({', '.join(texts)})",
            lambda: self._value()(
                *(c._value() for c in given), **{name: c._value() for name, c in named.items()}
            ),
        )

    def __getitem__(self, key: object) -> "Code":
        index = f":{key.stop}" if isinstance(key, slice) and key == slice(key.stop) else repr(key)
        return Code(f"{self._text}[{index}]", lambda: self._value()[key])


def _code(value: object) -> Code:
    return value if isinstance(value, Code) else Code(repr(value), lambda: value)


def module(name: str) -> Code:
    return Code(name, lambda: importlib.import_module(name))


class Outcome(NamedTuple):
    """A step's `value`, or None and the `reason`; and what it warned of."""

    value: PyTree
    reason: str
    warnings: list[tuple[str, type[Warning]]]

    @property
    def remarks(self) -> list[str]:
        """The warnings, to stand beside its numbers."""
        return [for_a_reader(message) for message, _ in self.warnings]


class _Step:
    def __init__(self, code: Code, essential: bool) -> None:
        self.code, self.essential, self.lock = code, essential, threading.Lock()
        self.outcome: Outcome | None = None
        self.error = ""  # in full, for a later step that is essential

    def run(self) -> Outcome:
        with self.lock, held_warnings() as held:
            if self.outcome is None:
                try:
                    self.outcome = Outcome(self.code._value(), "", held)
                except DataError as error:
                    if self.essential:
                        raise
                    self.error = str(error)
                    self.outcome = Outcome(None, for_a_reader(self.error), held)
        return self.outcome

    def value(self) -> PyTree:
        if (outcome := self.run()).reason:
            raise DataError(self.error)
        return outcome.value


class Script:
    """Named steps. Unless it is essential, one that the data do not allow is set aside."""

    def __init__(self) -> None:
        self.steps: dict[str, _Step] = {}

    def let(self, name: str, value: object, essential: bool = False) -> Code:
        self.steps[name] = _Step(_code(value), essential)
        return self.name(name)

    def name(self, name: str) -> Code:
        """A step, for use in later ones."""
        return Code(name, self.steps[name].value)

    def run(self, *meanwhile: Callable[[], object]) -> None:
        with one_off():
            side_by_side(*(step.run for step in self.steps.values()), *meanwhile)

    def __contains__(self, name: str) -> bool:
        return name in self.steps

    def __getitem__(self, name: str) -> Outcome:
        return self.steps[name].run()

    def text(self, opening: str) -> str:
        done = {name: step for name, step in self.steps.items() if not step.run().reason}
        lines = [f"{name} = {step.code._text}" for name, step in done.items()]
        return "\n".join(["import numpy", "import pcjax", "", opening, *lines]) + "\n"
