"""Users' text, made safe to show, and to paste into their shell."""

import ast
import contextlib
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping

# Control characters but the line feed, and the marks that reorder a line or break it.
_ACTIVE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_QUOTED = "'[^']*'|\"[^\"]*\""
# An option as a message offers it, such as missing='skip'.
ARGUMENT = re.compile(
    rf"(?<![\w'\"-])([a-z_]+)=({_QUOTED}|\('[^']*', [^)]*\)|\['.*?'\]|\{{'.*?\}}|\d+\.\d+|\w+)?"
)
# Windows PowerShell 5.1 drops a double quote inside an argument, so commands take this for one.
QUOTE = "<quote>"
_MAY_BE_NONE = ("id", "event", "died", "opens")


def printable(text: object) -> str:
    """The text with whatever a terminal would act on spelled out, as in \\x1b."""
    return _ACTIVE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def _quoted_for_windows(word: str) -> str:
    """Double quotes serve cmd.exe, PowerShell and Git Bash alike, but for a few characters."""
    if re.fullmatch(r"\w[\w.:/-]*|--?[\w-]*|\./[\w./-]+", word):
        return word
    word = word.replace('"', QUOTE)
    if re.search(r"[$`%]|\\\\|\\$", word):
        if "MSYSTEM" in os.environ:  # Git Bash
            return shlex.quote(word)
        if "PROMPT" not in os.environ:  # which cmd.exe sets, and PowerShell does not
            return "'" + word.replace("'", "''") + "'"
    # A program reads backslashes before a quote in pairs. No quotes stop cmd.exe from expanding
    # %NAME%, but a caret outside them does.
    pieces = (re.sub(r"(\\+)$", r"\1\1", piece) for piece in word.split("%"))
    return "^%".join(f'"{piece}"' for piece in pieces)


def command_line(words: Iterable[str]) -> str:
    """The words, quoted as the user's shell needs them."""
    return " ".join(map(_quoted_for_windows if sys.platform == "win32" else shlex.quote, words))


def arguments_in(message: str) -> Iterator[tuple[str, object]]:
    """The options that a message offers with a value."""
    for name, value in ARGUMENT.findall(message):
        with contextlib.suppress(ValueError, SyntaxError):
            yield name, ast.literal_eval(value)


def flags_for(name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        denial = {"cumulative": "--no-cumulative", "inclusive": "--no-inclusive"}
        denial["dayfirst"] = "--monthfirst"
        return [flag] if value else [denial[name]] if name in denial else []
    if (
        isinstance(value, tuple)
        and name in ("event", "died", "count")
        and not isinstance(value[-1], str)
    ):
        values = value[1] if isinstance(value[1], list | tuple) else [value[1]]
        return [flag, f"{value[0]}={','.join(map(str, values))}"]
    if isinstance(value, Mapping):
        return [flag, ",".join(f"{column}={time:g}" for column, time in value.items())]
    if isinstance(value, list | tuple):
        return (
            [flag, ",".join(value)]
            if name == "wide"
            else [p for item in value for p in (flag, str(item))]
        )
    if name == "where" and isinstance(value, str) and not re.search("['`]", value):
        value = value.replace('"', "'")
    if value == "none" and name in _MAY_BE_NONE:  # a column of that name, in another case
        return [flag, "NONE"]
    return [flag, "none" if value is None else str(value)]
