"""Looking a file over: its account, every problem at once, and the call that would read it."""

import dataclasses
import importlib
import io
import os
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from pcjax._core.account import Reading
from pcjax._core.errors import DataError
from pcjax._core.terminal import command_line, flags_for, printable
from pcjax.reading.checking._account import Understood, understood
from pcjax.reading.checking._candidates import Candidate
from pcjax.reading.checking._names import KNOWN_NAMES
from pcjax.reading.checking._proposing import propose
from pcjax.reading.formats._ledger import Ledger
from pcjax.reading.formats._options import Options, Source
from pcjax.reading.formats._sources import bounded
from pcjax.reading.formats._tidying import tidy
from pcjax.reading.layouts._event_records import read_event_records
from pcjax.reading.layouts._gap_records import read_gap_records
from pcjax.reading.layouts._opening import filter_rows, load_table
from pcjax.reading.layouts._visit_records import read_visits

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_READERS: dict[str, Callable] = {
    "panel": read_visits,
    "totals": read_visits,
    "events": read_event_records,
    "gaps": read_gap_records,
}
# A reading is certain if it leads every other that gives other totals by so many points.
_CLEAR_LEAD = 2.4
_MOST_TRIED, _MOST_SHOWN = 8, 3


@dataclasses.dataclass(repr=False)
class FileCheck:
    """What `check` found. Print it.

    Attributes:
        looks_like: The likeliest layout, such as "counts at visits" or "event times".
        reader: The name of the function that would read it so.
        options: Its arguments.
        command: The same as a command; empty if another reading fits too.
        problems: Everything that stops that reading, or leaves it in doubt.
        reading: Its account, as far as it got.
        totals: Its subjects, events and time at risk, in words.
        history: One subject's history, as it was understood.
        evidence: Why each column was given its role.
        alternatives: If several readings fit, a `FileCheck` for each.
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

    @property
    def certain(self) -> bool:
        """Whether one reading fits, with no problem and no doubt."""
        return not self.problems

    def read(self) -> "PyTree":
        """The data, if the reading is `certain`. Otherwise it raises a `DataError`."""
        if not self.certain or self._source is None:
            raise DataError(f"The reading is not certain. {' '.join(self.problems)}")
        reader = getattr(importlib.import_module("pcjax.reading"), self.reader)
        return reader(self._source(), **self.options)

    def _described(self) -> list[str]:
        lines = [self.totals and f"{self.totals}.", self.history, *self.evidence]
        return [f"  {line}" for line in lines if line]

    def __repr__(self) -> str:
        text = []
        for number, other in enumerate(self.alternatives, 1):
            text += [f"\nReading {number}: {other.looks_like}.", *other._described()]
            text += [f"  But: {problem}" for problem in other.problems]
            text.append(f"  To read it that way: {other.command}")
        if not self.alternatives:
            text += [f"\nIt looks like: {self.looks_like}.", *self._described()]
        text.append(f"\nProblems: {len(self.problems) or 'none'}")
        text += [f"  {number}. {problem}" for number, problem in enumerate(self.problems, 1)]
        text += [f"\nTo read it that way:\n  {self.command}"] * bool(self.command)
        return "\n".join([repr(self.reading), *map(printable, text)])


def _candidates(options: Options, given: Mapping[str, object], ledger: Ledger) -> list[Candidate]:
    named = [value for name, value in given.items() if isinstance(value, str) and name != "source"]
    table = load_table(options.source, options, [*KNOWN_NAMES, *named], ledger)
    try:
        tidy(table)
    finally:
        table.close()
    table.ledger = Ledger([])  # from here on it is only looked at
    subjects = None
    if options.subjects is not None:
        theirs = dataclasses.replace(options, sheet=options.subject_sheet, header=None)
        subjects = load_table(options.subjects, theirs, KNOWN_NAMES, ledger.for_subjects())
    if options.where:
        filter_rows(table, options.where, subjects.columns if subjects else ())
    if not len(table):
        raise DataError(f"No row meets where={options.where!r}. Check its values.")
    with np.errstate(all="ignore"):
        return propose(table, subjects, given)


def _command(file: str, candidate: Candidate) -> str:
    file = f"./{file}" if file.startswith("-") and file != "-" else file
    words = ["pcjax", "gaps" if candidate.reader == "gaps" else "fit", file]
    words += [word for name, value in candidate.options.items() for word in flags_for(name, value)]
    if candidate.kind.startswith("current"):
        words += ["--model", "current_status"]
    return command_line(words)


class _Tried(NamedTuple):
    found: FileCheck
    understood: Understood | None  # None if it was refused


def _try(candidate: Candidate, source: Callable[[], Source], file: str) -> _Tried:
    """Read the table so, with any options that the reader's own warnings offer."""
    problems: list[str] = []
    implied: dict[str, PyTree] = {} if candidate.reader == "gaps" else {"time": "time"}
    implied |= {"count": ""} if candidate.reader == "events" else {}
    options: dict[str, PyTree] = dict(candidate.options)
    ledger, account, notes = Ledger(problems), None, []
    try:
        for _ in range(3):
            ledger = Ledger(problems)
            records = _READERS[candidate.reader](Options(source(), **implied | options), ledger)
            if problems or not ledger.mends or candidate.doubts:
                break
            notes += [
                note
                for note in ledger.reading.notes
                if any(f"give {n}=" in note for n in ledger.mends)
            ]
            options |= ledger.mends
        account = None if problems else understood(records, ledger.reading)
    except DataError as error:
        ledger.refuse(str(error))
    except (ValueError, IndexError, TypeError):
        if not problems:  # otherwise it follows from one of them, as reading went on regardless
            raise
    ledger.reading.notes = [*notes, *(n for n in ledger.reading.notes if n not in ledger.doubts)]
    if account is None:
        ledger.reading.totals = {}
    found = FileCheck(
        looks_like=candidate.kind,
        reader=f"read_{candidate.reader}",
        options=options,
        command=_command(file, candidate._replace(options=options)),
        problems=problems or list(dict.fromkeys([*ledger.doubts, *candidate.doubts])),
        reading=ledger.reading,
        totals=account.totals if account else "",
        history=account.history if account else "",
        evidence=candidate.evidence,
        _source=source,
    )
    return _Tried(found, account)


def _in_doubt(rivals: list[FileCheck]) -> FileCheck:
    names = dict.fromkeys(name for rival in rivals for name in rival.options)
    differing = [
        n
        for n in names
        if any(r.options.get(n, ...) != rivals[0].options.get(n, ...) for r in rivals)
    ]
    problem = (
        f"{len(rivals)} readings fit, which differ in {' and '.join(differing) or 'their layout'}: "
        f"{'; or '.join(rival.totals or rival.looks_like for rival in rivals)}. "
        "Choose one, and give its options."
    )
    return dataclasses.replace(
        rivals[0], command="", problems=[problem, *rivals[0].problems], alternatives=tuple(rivals)
    )


def check(source: Source, **options: "PyTree") -> FileCheck:
    """Say what a file holds, and list all that would stop it from being read so.

    Each possible reading is judged by the contents, and names break ties. Where two readings fit,
    both are given. The readers themselves never guess. It does not load JAX.

    Args:
        source: A path or a data frame.
        **options: Any reader's options that you are sure of.

    Returns:
        A `FileCheck`. If it is `certain`, its `read()` gives the data.

    >>> found = check({"patient": [1, 1, 2], "week": [2, 4, -2], "count": [0, "two", 1]})
    >>> found.looks_like, found.options, len(found.problems)
    ('counts at visits', {'id': 'patient', 'time': 'week'}, 2)
    """
    file = str(source) if isinstance(source, str | os.PathLike) else "FILE"
    stream = sys.stdin.buffer if isinstance(source, str) and source == "-" else source
    is_stream = hasattr(stream, "read") and not hasattr(stream, "columns")
    content = bounded(cast(io.BytesIO, stream)) if is_stream else None

    def afresh() -> Source:
        if content is None:
            return source
        return io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)

    problems: list[str] = []
    ledger = Ledger(problems)
    try:
        best, *others = _candidates(Options(afresh(), **options), options, ledger)
    except DataError as error:
        ledger.refuse(str(error))
        return FileCheck("no table that pcjax can read", "", {}, "", problems, ledger.reading)
    first = _try(best, afresh, file)
    rivals = {first.understood and first.understood[:2]: first.found}
    for other in others[:_MOST_TRIED]:
        if other.points > best.points - _CLEAR_LEAD and len(rivals) < _MOST_SHOWN:
            found, account = _try(other, afresh, file)
            if account is not None:
                rivals.setdefault(account[:2], found)
    return first.found if len(rivals) == 1 else _in_doubt(list(rivals.values()))
