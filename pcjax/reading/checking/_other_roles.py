"""The roles that the other columns may have: starts, ends, deaths, costs and weights."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from pcjax._core.names import fold, in_a_list
from pcjax._parsing.layouts._behaviour import DEATH_WORDS, LEAVING_WORDS, MOSTLY
from pcjax._parsing.layouts._roles import INVERTED, NO_EVENT
from pcjax.reading.checking._draft import Answer, Draft, Question, only_covariates
from pcjax.reading.checking._names import hints, says
from pcjax.reading.checking._profile import YES, Profile
from pcjax.reading.checking._rule import unexplained

_OF_A_BODY, _HEAVY = re.compile(r"(body|birth|base\w*)?.?(weight|wt)(.*(kg|lb|g)s?\W?)?"), 10
_FAR = 10_000  # a time so large is a day's number, and needs a baseline


def _is_fixed(draft: Draft, column: Profile) -> bool:
    return column in draft.sheets.of_subjects or draft.rows.fixed(column)


def _as_times(draft: Draft, column: Profile) -> np.ndarray | None:
    """Its values in the rows, if they can be compared with the times."""
    alike = draft.clock and column.timed and column.dated == draft.clock.dated
    return draft.rows.values(column) if alike and column in draft.sheets.columns else None


def _unclosed(draft: Draft) -> bool:
    """Whether nothing but events says how long the subjects were watched."""
    if draft.reader != "events" or draft.has("wide"):
        return draft.reader == "events" and draft.options["event"] is None
    return not ((draft.events == 0) & (draft.rows.time > 0) & draft.rows.last).any()


def _mostly_not(flags: np.ndarray) -> bool:
    """So that a slip in a cell hides no column."""
    return bool(np.mean(flags) <= 1 - MOSTLY)


def _as_start(draft: Draft, column: Profile) -> Iterator[Answer]:
    values, name = _as_times(draft, column), column.name
    moves = draft.one_row_each or not _is_fixed(draft, column)
    if says(name, "start") and values is not None and moves:
        before = _mostly_not(values > draft.rows.time)
        text = f"{name!r} is where each row starts"
        if is_point := np.array_equal(values, draft.rows.time):
            text += ", though every row then has no length"
        yield Answer(text, {"start": name}, True, bool(before and not is_point))


def _as_baseline(draft: Draft, column: Profile) -> Iterator[Answer]:
    values, name, named = _as_times(draft, column), column.name, says(column.name, "baseline")
    first = values is None or np.mean((values > draft.rows.time) & (draft.rows.time > 0)) < 0.2
    if not (first and _is_fixed(draft, column)) or hints(name, "death_time"):
        return
    answer = Answer(f"Each subject's time runs from its {name!r}", {"baseline": name}, named)
    dated = draft.clock.dated if draft.clock else draft.has("wide")
    if draft.wide_columns and not draft.clock:
        earliest = np.fmin.reduce([member.values for member in draft.wide_columns])
        dated = any(member.dated for member in draft.wide_columns)
        named = named or column in draft.sheets.columns and _mostly_not(column.values > earliest)
    if dated and column.dated and (draft.clock or named):
        yield answer
    elif values is not None and says(name, "entry"):  # it may be a late entry, or an origin
        yield answer._replace(fits=bool(column.known.min() > _FAR))


def _as_followup(draft: Draft, column: Profile) -> Iterator[Answer]:
    values, name, named = _as_times(draft, column), column.name, says(column.name, "followup")
    bounds = values is not None and draft.rows.bounds(values) is not None
    near = values is not None and _mostly_not(values < draft.rows.time)
    if draft.wide_columns and column in draft.sheets.columns and column.timed:
        latest = np.fmax.reduce([member.values for member in draft.wide_columns])
        near = bounds = _mostly_not(column.values < latest) and not column.is_flag
    possible = _unclosed(draft) and (near or column in draft.sheets.of_subjects)
    readable = column.timed and (draft.has("baseline") or not column.dated)
    if readable and (named or possible) and _is_fixed(draft, column):
        text = f"{name!r} is the end of follow-up" + "; no row comes after it" * bounds
        yield Answer(text, {"followup": name}, named)


def _ends_some(draft: Draft, column: Profile, labels: list[str], or_all: bool) -> bool:
    """Whether they are on last rows only. A flag on everyone's more likely marks just that."""
    rows, marked = draft.rows, draft.rows.holding(column, labels)
    return rows.chance_of_only_last(marked) < 1 and (or_all or bool((marked != rows.last).any()))


def _as_death(draft: Draft, column: Profile) -> Iterator[Answer]:
    name, named, hinted = column.name, says(column.name, "died"), hints(column.name, "died")
    if not column.is_flag and (says(name, "death_time") or named and column.dated):
        yield Answer(f"{name!r} is the time of death", {"death_time": name}, True)
        return
    plain = column.is_flag and not INVERTED.search(fold(name))
    choices = [[x] for x in column.labels.values() if hinted or DEATH_WORDS.search(fold(x))]
    if column.is_flag:
        choices = [column.labels_among(YES if plain else NO_EVENT)]
    for labels in choices if hinted or not LEAVING_WORDS.search(fold(name)) else ():
        last = column in draft.sheets.columns and _ends_some(draft, column, labels, hinted)
        if named and plain or labels and (last or hinted and _is_fixed(draft, column)):
            text = f"{in_a_list(labels or ['Yes'], 'or')} in {name!r} marks a death"
            text += "; it is only ever on a subject's last row" * last
            yield Answer(text, {"died": name if plain else (name, labels)}, named)


def _as_episode_end(draft: Draft, column: Profile) -> Iterator[Answer]:
    name, named = column.name, says(column.name, "end")
    changing_end = says(name, "followup") and not _is_fixed(draft, column)
    if (
        (named or changing_end)
        and not column.is_flag
        and (ends := _as_times(draft, column)) is not None
    ):
        follows = _mostly_not((ends < draft.rows.time) & (draft.events > 0))
        yield Answer(f"{name!r} is when each episode ended", {"end": name}, named, follows)


def _as_cost(draft: Draft, column: Profile) -> Iterator[Answer]:
    name, named = column.name, says(column.name, "cost")
    if (named or hints(name, "cost") and column.numeric) and column in draft.sheets.columns:
        rows, events = draft.rows, draft.events > 0
        priced = (column.codes[rows.order] >= 0)[events].all()
        fits = bool(priced and not (rows.values(column)[~events] > 0).any())
        yield Answer(f"{name!r} is each event's cost", {"cost": name}, named, fits)


def _as_weight(draft: Draft, column: Profile) -> Iterator[Answer]:
    """Never `named`, as only the user knows a weight from a measurement."""
    name, is_fixed = column.name, _is_fixed(draft, column)
    is_frequency = hints(name, "weights") and column.whole and is_fixed
    if not (is_frequency or says(name, "weights") and column.numeric and not column.dated):
        return
    is_measured = bool(_OF_A_BODY.fullmatch(fold(name)) and np.median(column.known) > _HEAVY)
    fits = is_fixed and not is_measured
    sampling = Answer(
        f"{name!r} holds sampling, or propensity, weights",
        {"weights": name, "weight_kind": "sampling"},
        fits=fits,
    )
    yield from [sampling] * (says(name, "weights") and not is_frequency)
    if is_frequency:
        yield from _as_units(draft, column)
        yield Answer(f"{name!r} is the number of such subjects", {"weights": name}, fits=fits)
        yield from [sampling] * says(name, "weights")


def _with_no_column(draft: Draft, option: str) -> Iterator[Answer]:
    """For a role that the reading cannot do without."""
    clock = draft.clock
    if option == "baseline" and clock and clock.dated:
        if start := draft.column("start"):
            yield Answer("Time runs from each subject's first start", {option: start.name}, True)
        first = re.sub(r"[ T]\d+:.*", "", clock.cell(np.nanargmin(clock.values)))  # its day
        yield Answer("All began at the first date in the file; or give your own", {option: first})
        yield Answer("Each was watched from its first row", {option: "first"})
    if option == "followup" and _unclosed(draft):
        yield Answer("Each was watched until its last event; or give a time", {option: "last"})
        if clock and draft.rows.first.sum() > 1:
            last = clock.cell(np.nanargmax(clock.values))
            yield Answer("All were watched until the last time in the file", {option: last})
        if clock and not clock.dated and not draft.has("baseline", "start"):
            text = "Each was watched from its first row to its last"
            yield Answer(text, {"baseline": "first", option: "last"})


# For each option: its question, its answers, the readers that take it, and an option that says it.
ROLES: dict[str, tuple[str, Callable, str, str]] = {
    "start": ("Does a column say where each row starts?", _as_start, "panel events", "opens"),
    "baseline": ("When does each subject's time begin?", _as_baseline, "panel events", ""),
    "end": ("Do the events last, so that subjects are off risk?", _as_episode_end, "events", ""),
    "followup": ("Until when was each subject watched?", _as_followup, "panel events gaps", ""),
    "died": ("Does a column say who died?", _as_death, "panel events totals", "death_time"),
    "cost": ("Do the events have costs?", _as_cost, "events", ""),
    "weights": (
        "Is a subject one of several, or has it a weight?",
        _as_weight,
        "panel events totals gaps",
        "",
    ),
}


def which_column(draft: Draft, option: str) -> Question | None:
    text, meanings, readers, other_option = ROLES[option]
    if draft.reader not in readers or draft.has(option, other_option):
        return None
    own = {fold(column.name) for column in draft.sheets.columns}
    theirs = draft.unused(c for c in draft.sheets.of_subjects if fold(c.name) not in own)
    found = {column.name: [*meanings(draft, column)] for column in draft.unused() + theirs}
    answers = sorted((a for each in found.values() for a in each), key=lambda a: not a.named)
    others = [a._replace(named=a.named and not answers) for a in _with_no_column(draft, option)]
    if answers and not others:
        others = [only_covariates([name for name in found if found[name]])]
    likely, unlikely = ([a for a in answers if a.fits == fits] for fits in (True, False))
    return Question(text, (*likely, *others, *unlikely)) if others else None


def _further_meanings(draft: Draft, column: Profile) -> Iterator[Answer]:
    name, given = column.name, draft.given.keys()
    if column.whole and draft.reader == "panel" and not {"count", "wide"} & given:
        yield Answer(f"{name!r} holds the counts", {"count": name})
    if column.timed and hints(name, "time") and not {"time", "gap"} & given:
        yield Answer(f"{name!r} holds the times", {"time": name})
    if says(name, "length") and column.timed and draft.reader == "panel" and "time" not in given:
        yield Answer(f"{name!r} holds the length of each row's period", {"length": name})
    if (
        column.numeric
        and not (column.dated or column.is_flag or draft.has("cost"))
        and draft.reader == "events"
    ):
        yield Answer(f"{name!r} is each event's cost", {"cost": name})
    if column.labels and not column.numeric and draft.reader != "gaps":
        yield Answer(f"{name!r} names the type of event", {"event_type": name})


def _as_units(draft: Draft, column: Profile) -> Iterator[Answer]:
    rows, events = draft.rows, draft.events > 0
    many = rows.total(~events & (rows.values(column) > 1)) > 0
    if draft.reader == "events" and many.any() and not rows.total(events)[many].any():
        text = f"{column.name!r} is the number of units that a closing row stands for"
        yield Answer(text, {"stands_for": column.name})


def what_else_changes(draft: Draft) -> Question | None:
    if not (columns := unexplained(draft)):
        return None
    names = [column.name for column in columns]
    answers = [answer for column in columns for answer in _as_units(draft, column)]
    answers += [only_covariates(names), *(a for c in columns for a in _further_meanings(draft, c))]
    has = "change within subjects, and have" if names[1:] else "changes within subjects, and has"
    text = f"{in_a_list(map(repr, names))} {has} no role yet. Does that alter the reading?"
    return Question(text, tuple(answers))
