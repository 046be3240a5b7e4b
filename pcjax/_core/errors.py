"""The exceptions and warnings that users can catch."""

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import TypeVar

from pcjax._core.terminal import command_line, printable

T = TypeVar("T")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataError(ValueError):
    """The data cannot be analysed as given. The message says where, and what to do."""

    def __str__(self) -> str:
        return printable(super().__str__())


class WrongKindOfData(DataError, TypeError):
    """The method is for another kind of data."""


class DataWarning(UserWarning):
    """The data were read, but may not mean what the call says they mean."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance, so the result should not be trusted."""


class AssumptionWarning(UserWarning):
    """The data fall where the chosen method is known to be unreliable."""


_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings from pcjax, in place of showing them."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = AssumptionWarning) -> None:
    """Warn, blaming the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, and lists the others."""
    names = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    shown = [repr(item[:40]) for item in list(names.values())[:20]]
    listing = ", ".join(shown) + (", ..." if len(names) > 20 else "")
    hint = f"Did you mean {names[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {listing or '(none)'}."


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"Unknown {option} {value!r}. {suggestion(value, choices)}")


def errors_called(se: str, choices: Collection[str]) -> str:
    """The choice that se= names. "robust" and "sandwich" are two names for one thing."""
    other_name = {"robust": "sandwich", "sandwich": "robust"}.get(str(se), se)
    se = other_name if other_name in choices else se
    check_choice("se", se, choices)
    return se


def check_probability(option: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{option} must lie strictly between 0 and 1, not {value!r}.")


def missing_extra(purpose: str, extra: str) -> ImportError:
    return ImportError(
        f"{purpose} needs the {extra!r} extra of pcjax. "
        f"In the pcjax folder, run: {command_line(['pip', 'install', f'.[{extra}]'])}"
    )


def chosen(option: str, value: str | None, choices: Mapping[str, T]) -> T:
    """What this value of the option stands for. The first choice is the default."""
    value = next(iter(choices)) if value is None else value
    check_choice(option, value, choices)
    return choices[value]
