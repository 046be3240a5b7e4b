"""Looking a file over: its account, every problem at once, and what it cannot tell by itself."""

import dataclasses
import functools
import io
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import amended
from pcjax._core.terminal import arguments_in
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Source
from pcjax._parsing.formats._sources import bounded
from pcjax._parsing.formats._tidying import tidy
from pcjax._parsing.layouts._opening import filter_rows, load_table
from pcjax.reading.checking._account import example_rows, read_as
from pcjax.reading.checking._draft import Answer, Draft, Question, Sheets
from pcjax.reading.checking._ids import which_subjects
from pcjax.reading.checking._layouts import times_or_spans, which_layout, which_times
from pcjax.reading.checking._names import KNOWN_NAMES
from pcjax.reading.checking._other_roles import ROLES, what_else_changes, which_column
from pcjax.reading.checking._outcomes import which_codes, which_events
from pcjax.reading.checking._result import LETTERS, FileCheck, in_full
from pcjax.reading.checking._rule import needs_no_asking

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_MOST_QUESTIONS, _MOST_TRIES, _MOST_LAYOUTS = 8, 6, 4
_LIKELY = 3  # answers to a question, of which a layout is shown
_MOST_GUESSES = 2  # open questions, past which first answers to all are too often wrong
_MOST_RUN, _ROWS_TO_RUN = 6, 200_000  # answers to one question; more while the rows allow
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)} | {"time": "time"}
# On the command line these choose the reader, so they are given even at their defaults.
_TELLING = {"events": ("event", "count"), "totals": ("exposure",), "gaps": ("gap",)}
# These change the table itself, and not only the roles of its columns.
_OF_THE_TABLE = ("where", "sheet", "header", "encoding", "ragged", "decimal", "labels", "dayfirst")


def _sheets(options: Options, given: dict, ledger: Ledger) -> Sheets:
    named = [value for value in given.values() if isinstance(value, str)]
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
    return Sheets(table, subjects)


def _questions(draft: Draft) -> Iterator[Question | None]:
    """Each is put only once the draft has the answers to those before it."""
    yield from (ask(draft) for ask in (which_subjects, which_layout, which_times))
    yield which_column(draft, "start")
    yield from (ask(draft) for ask in (which_events, which_codes, times_or_spans))
    yield from (which_column(draft, option) for option in ROLES if option != "start")


def _of_a_reader(message: str, given: dict, otherwise: dict | None = None) -> Question:
    """A fault's remedies are alternatives. A doubt's go together, or else `otherwise` holds."""
    # A cell's own text may look like an option, so none that opens another file is taken up.
    offered = [pair for pair in arguments_in(message) if pair[0] not in ("source", "subjects")]
    remedies = [(n, v) for n, v in offered if n in _DEFAULTS and given.get(n, ...) != v]
    if otherwise is None:
        return Question(message, tuple(Answer("", {name: value}) for name, value in remedies))
    change = [Answer("Change the reading so", dict(remedies))] * bool(remedies)
    return Question(message, (*change, Answer("It is right as it was read", otherwise)))


def _outcome(found: FileCheck) -> str:
    """What an answer comes to, with the first answer to each question after it."""
    if not found.totals:
        return f"That is not enough: {found.problems[-1].partition('. ')[0].rstrip('.')}."
    left = f"leaves {len(found.problems)} more to settle, and may give"
    return f"That {'settles it:' if found.certain else left} {found.totals}."


def _keeps(options: dict, held: dict) -> bool:
    """Saying which of a column's codes are meant keeps that column's role."""
    pairs = ((options.get(name, ...), value) for name, value in held.items())
    return all(now == then or isinstance(now, tuple) and now[0] == then for now, then in pairs)


def _one_of_each_layout(readings: list[list[FileCheck]]) -> tuple[FileCheck, ...]:
    """From those of each question's answers: the likeliest that can be read."""
    by_rank = itertools.chain.from_iterable(
        itertools.zip_longest(*(own[:_LIKELY] for own in readings))
    )
    kept: dict[tuple, FileCheck] = {}
    for found in filter(lambda found: found and found.totals, by_rank):
        kept.setdefault((found.looks_like, "one_system" in found.options), found)
    return tuple(kept.values())[:_MOST_LAYOUTS]


class _Examination:
    """Reads one file in each of the ways that come up, and each way once."""

    def __init__(self, source: Callable[[], Source], file: str) -> None:
        self.source, self.file = source, file
        self.sheets: dict[str, Sheets] = {}
        self.readings: dict[str, tuple[FileCheck, dict]] = {}

    def step(self, given: dict) -> tuple[FileCheck, Question | None]:
        """The reading, as far as it gets, and the first question that these options leave open."""
        problems, key = list[str](), repr([given.get(name) for name in _OF_THE_TABLE])
        ledger = Ledger(problems)
        unread = FileCheck("no table that pcjax can read", "", {}, "", problems, ledger.reading)
        try:
            if key not in self.sheets:
                self.sheets[key] = _sheets(Options(self.source(), **given), given, ledger)
        except DataError as error:
            ledger.refuse(str(error))
            return unread, None
        draft = Draft(self.sheets[key], given)
        for question in filter(None, _questions(draft)):
            if (answer := needs_no_asking(question)) is None:
                return dataclasses.replace(unread, problems=[]), question
            draft.options = amended(draft.options, answer.options)
            draft.evidence.append(f"{answer.text}.")

        kept = ("subjects", *_TELLING.get(draft.reader, ()))
        options = {n: v for n, v in draft.options.items() if n in kept or v != _DEFAULTS[n]}
        if (key := repr(options)) not in self.readings:
            self.readings[key] = read_as(draft.reader, self.source, self.file, options)
        found, doubts = self.readings[key]
        found = dataclasses.replace(
            found,
            evidence=tuple(draft.evidence),
            _rows=functools.partial(example_rows, draft.sheets.table, found.reading),
        )
        for message, otherwise in doubts.items():
            if not otherwise or any(given.get(n, ...) != v for n, v in otherwise.items()):
                return found, _of_a_reader(message, given, otherwise)
        return found, what_else_changes(draft) if found.totals else None

    def endings(self, given: dict, held: dict, asked: tuple[str, ...] = ()) -> Iterator[FileCheck]:
        """The readings that answers lead to, the likeliest first. Questions count as problems.

        No answer may undo the `held` options, whose outcome this is to show.
        """
        found, question = self.step(given)
        if question is None and not found.totals:
            faults = (_of_a_reader(message, given) for message in found.problems)
            question = next((fault for fault in faults if fault.answers), None)
        asked += (question.text,) if question else ()
        ways = (
            [amended(given, a.options) for a in question.answers if a.options] if question else []
        )
        ways = [way for way in ways if _keeps(way, held)]
        if not ways or len(asked) > _MOST_QUESTIONS:
            yield dataclasses.replace(found, problems=[*dict.fromkeys((*asked, *found.problems))])
            return
        for way in ways:
            yield from self.endings(way, held, asked)

    def followed(self, given: dict, answer: Answer) -> FileCheck:
        """The likeliest reading with this answer, of those that can be read."""
        held = {name: value for name, value in answer.options.items() if name != "covariates"}
        endings = itertools.islice(self.endings(amended(given, answer.options), held), _MOST_TRIES)
        first = next(endings)
        return first if first.totals else next((found for found in endings if found.totals), first)

    def tried(self, question: Question, given: dict) -> tuple[Question, list[FileCheck]]:
        """Run each answer. One that is refused goes last, unless a name points to it."""
        rows = max((len(sheets.table) for sheets in self.sheets.values()), default=1)
        most = min(max(_MOST_RUN, _ROWS_TO_RUN // rows), len(LETTERS))
        runs = [(a, self.followed(given, a)) for a in question.answers[:most]]
        runs.sort(
            key=lambda run: not (run[1].totals or run[0].fits and (run[0].named or run[0].hinted))
        )
        judged = [answer._replace(outcome=_outcome(found)) for answer, found in runs]
        answers = (*judged, *question.answers[most:])
        return question._replace(answers=answers), [found for _, found in runs]

    def result(self, given: dict) -> FileCheck:
        questions, readings = list[Question](), list[list[FileCheck]]()
        found, question = self.step(given)
        while question is not None and len(questions) < _MOST_QUESTIONS:
            question, own = self.tried(question, given)
            questions, readings = [*questions, question], [*readings, own]
            if not question.answers[0].options:
                break
            given = amended(given, question.answers[0].options)
            found, question = self.step(given)
        faults = [self.tried(_of_a_reader(message, given), given)[0] for message in found.problems]
        return dataclasses.replace(
            found,
            command=found.command * (not questions),
            problems=[*map(in_full, questions + faults)],
            alternatives=tuple(readings[0] if readings else ()),
            questions=tuple(question for question in questions + faults if question.answers),
            layouts=_one_of_each_layout(readings) if len(questions) > _MOST_GUESSES else (),
        )


def check(source: Source, **options: "PyTree") -> FileCheck:
    """Say what a file holds, list all that stops it from being read, and ask what it cannot tell.

    A role needs no question only if you give it, or if a column's name and contents agree on it.
    It runs the likelier answers to show what they give. It never waits, and does not load JAX.

    Args:
        source: A path or a data frame.
        **options: Any reader's options that you are sure of, such as the answers to its questions.

    Returns:
        A `FileCheck`. If it is `certain`, its `read()` gives the data.

    >>> rows = {"patient": [1, 1, 2], "week": [2, 4, 3], "status": [2, 1, 0]}
    >>> question = check(rows).questions[0]
    >>> question.answers[0].text
    '2 is an event and 1 is a death'
    >>> check(rows, **question.answers[0].options).totals
    '2 subjects, 1 event, 7 weeks at risk, 1 death'
    """
    file = str(source) if isinstance(source, str | os.PathLike) else "FILE"
    stream = sys.stdin.buffer if isinstance(source, str) and source == "-" else source
    is_stream = hasattr(stream, "read") and not hasattr(stream, "columns")
    content = bounded(cast(io.BytesIO, stream)) if is_stream else None

    def afresh() -> Source:
        if content is None:
            return source
        return io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)

    with np.errstate(all="ignore"):
        return _Examination(afresh, file).result(options)
