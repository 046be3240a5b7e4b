"""Looking a file over: its account, every problem at once, and the call that would read it."""

import dataclasses
import io
import os
import shlex
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

from pcjax._core.account import Reading
from pcjax._core.errors import DataError
from pcjax._core.flags import flags_for
from pcjax._core.terminal import printable
from pcjax.reading.checking._proposing import KNOWN_NAMES, Proposal, propose
from pcjax.reading.formats._ledger import Ledger
from pcjax.reading.formats._options import Options, Source
from pcjax.reading.formats._sources import bounded
from pcjax.reading.formats._tidying import tidy
from pcjax.reading.layouts._event_records import read_event_records
from pcjax.reading.layouts._gap_records import read_gap_records
from pcjax.reading.layouts._opening import load_table
from pcjax.reading.layouts._visit_records import read_visits

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_READERS = {"panel": read_visits, "events": read_event_records, "gaps": read_gap_records}


@dataclasses.dataclass(repr=False)
class FileCheck:
    """What `check` found. Print it.

    Attributes:
        looks_like: The layout, such as "counts at visits" or "event times".
        reader: The name of the function that would read it, and `options` its arguments.
        command: The same as a command.
        problems: Everything that stops that reading.
        reading: Its account, as far as it got.
    """

    looks_like: str
    reader: str
    options: dict[str, object]
    command: str
    problems: list[str]
    reading: Reading

    def __repr__(self) -> str:
        text = [f"\nIt looks like: {self.looks_like}."]
        text.append(f"Problems: {len(self.problems) or 'none'}")
        text += [f"  {number}. {problem}" for number, problem in enumerate(self.problems, 1)]
        text += [f"\nTo read it that way:\n  {self.command}"] * bool(self.command)
        return "\n".join([repr(self.reading), *map(printable, text)])


def _look(options: Options, given: Mapping[str, object], ledger: Ledger) -> Proposal:
    named = [value for name, value in given.items() if isinstance(value, str) and name != "source"]
    table = load_table(options.source, options, [*KNOWN_NAMES, *named], ledger)
    try:
        tidy(table)
    finally:
        table.close()
    subjects = None
    if options.subjects is not None:
        theirs = dataclasses.replace(options, sheet=options.subject_sheet, header=None)
        subjects = load_table(options.subjects, theirs, KNOWN_NAMES, ledger.for_subjects())
    return propose(table, subjects, given)


def check(source: Source, **options: "PyTree") -> FileCheck:
    """Say what a file looks like, and list all that would stop it from being read so.

    It takes any reader's options, and proposes the rest from the columns' names and contents. That
    is a guess, for you to confirm: the readers themselves make none. It does not load JAX.

    Args:
        source: A path or a data frame.
        **options: Any reader's options that you are sure of.

    Returns:
        A `FileCheck`.

    >>> found = check({"patient": [1, 1, 2], "week": [2, 4, -2], "count": [0, "two", 1]})
    >>> found.looks_like, found.options, len(found.problems)
    ('counts at visits', {'id': 'patient', 'time': 'week'}, 2)
    """
    shown = source if isinstance(source, str | os.PathLike) else "FILE"
    stream = sys.stdin.buffer if isinstance(source, str) and source == "-" else source
    content = (
        bounded(cast(io.BytesIO, stream))
        if hasattr(stream, "read") and not hasattr(stream, "columns")
        else None
    )

    def afresh(chosen: Mapping[str, "PyTree"]) -> Options:
        again = (
            source
            if content is None
            else io.StringIO(content)
            if isinstance(content, str)
            else io.BytesIO(content)
        )
        return Options(again, **chosen)

    problems: list[str] = []
    ledger, proposal = Ledger(problems), Proposal("no table that pcjax can read", "", {}, [])
    try:
        proposal = _look(afresh(options), options, ledger)
        notes, time = proposal.doubts, {} if proposal.reader == "gaps" else {"time": "time"}
        for _ in range(3):
            ledger = Ledger(problems)
            ledger.reading.notes += notes
            _READERS[proposal.reader](afresh(time | proposal.options), ledger)
            notes = [
                note
                for note in ledger.reading.notes
                if any(f"give {n}=" in note for n in ledger.mends)
            ] + notes
            if problems or not ledger.mends:
                break
            proposal.options.update(ledger.mends)
    except DataError as error:
        ledger.refuse(str(error))
    except (ValueError, IndexError, TypeError):
        if not problems:  # otherwise it follows from one of them, as reading went on regardless
            raise
    if problems:
        ledger.reading.totals = {}
    words = ["pcjax", "gaps" if proposal.reader == "gaps" else "fit", str(shown)]
    words += [word for name, value in proposal.options.items() for word in flags_for(name, value)]
    words += ["--model", "current_status"] * proposal.kind.startswith("current status")
    command = shlex.join(words) if proposal.reader else ""
    return FileCheck(
        proposal.kind,
        proposal.reader and f"read_{proposal.reader}",
        proposal.options,
        command,
        problems,
        ledger.reading,
    )
