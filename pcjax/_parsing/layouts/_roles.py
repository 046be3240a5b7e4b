"""Columns that say yes or no, and which of their values mean yes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, suggestion
from pcjax._core.limits import LONGEST_WHOLE, TIE
from pcjax._core.names import as_label, fold
from pcjax._parsing.formats._options import Role
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._subjects import first_rows
from pcjax._parsing.values._cells import Cells
from pcjax._parsing.values._numbers import parse_numbers, without_currency

_YES = frozenset({"1", "yes", "y", "true", "t"})
_NO = frozenset({"0", "no", "n", "false", "f"})
_DEATHS = frozenset({"dead", "died", "death"})
_EVENTS = frozenset({"event", "positive"})
_NOTHING = frozenset({"alive", "censored", "negative"})
YES_EVENT, NO_EVENT = _YES | _EVENTS, _NO | _NOTHING
# In a column of such a name, yes often means that the thing did not happen.
INVERTED = re.compile(
    r"cnsr|(?<![a-z])cens(?!us)|censor|alive|surviv|[a-z_ -]free\b|^no[_ ]|negative"
)
COUNTED = re.compile(r"(?<!en)(?<!ac)(?<!dis)count(?!r?y|ies|er)|^n$|^n[_ .]|^num|events")


def column_of(role: Role) -> str:
    return role if isinstance(role, str) else role[0]


def spelled(cell: object, exact: bool = False) -> str:
    text = "" if cell is None else as_label(cell) if exact else fold(as_label(cell))
    return {"true": "1", "false": "0"}.get(text.lower(), text)


def matching(table: Table, name: str, values: Sequence[object], option: str | None) -> np.ndarray:
    """The rows that hold one of the values, by label or by code. Absent ones blame the `option`."""
    cells, exact = table.columns[name].compact(), table.options.labels == "exact"
    each = Cells(np.arange(len(cells.distinct)), cells.distinct).values()
    words = [[spelled(c, exact) for c in part] for part in (each, cells.stored) if part is not None]
    wanted = {spelled(value, exact) for value in values}
    if not cells.has_leading_zeros():  # 1 and 1.00 are one value
        numbers = {float(value): value for value in wanted if re.fullmatch(r"-?\d+\.?\d*", value)}
        numbers = {x: value for x, value in numbers.items() if abs(x) < LONGEST_WHOLE}
        words.append(
            [numbers.get(x, "\0") for x in parse_numbers(each, table.options.decimal or ".")]
        )
    present = {word for part in words for word in part}
    for value in sorted(wanted - present - {""}) if option else ():
        hopeless = option in ("event", "count", "opens") and not wanted & present
        (table.ledger.refuse if hopeless else table.ledger.warn)(
            f"Column {name!r} never holds {value!r}, which {option}= names. "
            + suggestion(value, sorted(words[0]))
        )
    hits = np.array([not wanted.isdisjoint(forms) for forms in zip(*words)] + ["" in wanted])
    return hits[cells.codes]


def _plain_flags(table: Table, option: str, name: str) -> np.ndarray:
    cells = table.columns[name].compact()
    words = [spelled(cell) for cell in cells.distinct]
    if cells.stored is not None and not set(words) <= _YES | _NO | _DEATHS | _EVENTS | _NOTHING:
        words = [f"{spelled(code)}: {word}" for code, word in zip(cells.stored, words)]
    present = sorted(set(words))
    remedy = f"Say which values mean yes, as in {option}=({name!r}, VALUE); it holds {present[:8]}."
    if INVERTED.search(fold(name)) and set(words) & (_YES | _NO):
        table.ledger.refuse(
            f"In a column called {name!r}, yes may mean that nothing happened. {remedy}"
        )
    if set(words) & _DEATHS and set(words) & (
        _EVENTS | (_YES if option != "died" else frozenset())
    ):
        deaths = cells.holds(lambda cell: spelled(cell) in _DEATHS)
        table.refuse(name, deaths, f"The column marks both events and deaths. {remedy}")
    yes, no = _YES | _DEATHS | _EVENTS, _NO | _NOTHING
    flags = cells.spread([1 if word in yes else 0 if word in no else np.nan for word in words])
    if option == "event":
        remedy += f" If these are numbers of events, give count={name!r}."
    table.refuse(name, np.isnan(flags) & (cells.codes >= 0), f"That is not yes or no. {remedy}")
    return flags


def read_role(table: Table, option: str, role: Role) -> np.ndarray:
    """1, 0 or NaN by row."""
    name = table.find(column_of(role))
    if isinstance(role, str):
        flags = _plain_flags(table, option, name)
    else:
        yes = matching(table, name, values_of(role[1]), option)
        flags = np.where(yes | (table.columns[name].codes >= 0), yes, np.nan)
    return flags


def yes_rows(table: Table, name: str, size: int | None = None) -> np.ndarray | None:
    """Which of the first rows say yes, or None if the column holds more than yes and no."""
    cells = table.columns[name]
    cells = cells._replace(codes=cells.codes[:size])
    if len(pd.unique(cells.distinct[cells.codes[cells.codes >= 0][:100]])) > 2:
        return None
    cells = cells.compact()
    words = [spelled(cell) for cell in cells.distinct[:4]]
    return (
        cells.spread([w in _YES for w in words]) == 1
        if set(words) <= _YES | _NO and len(words) < 4
        else None
    )


def says_no_event(table: Table, role: Role) -> np.ndarray:
    """The rows that surely are no event. It raises nothing, as a filter has yet to run."""
    name = table.find(column_of(role))
    if not isinstance(role, str):
        return ~matching(table, name, values_of(role[1]), None)
    return matching(table, name, [None, *_NO, *_NOTHING, *_DEATHS], None)


def values_of(given: object) -> list:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def _as_meant(table: Table, role: Role) -> Role:
    """On the command line, an equals sign may be part of a column's name, or may follow it."""
    if table.has(column_of(role)):
        return role
    if isinstance(role, str):
        column, _, values = role.rpartition("=")
        return (column, values.split(",")) if column and table.has(column) else role
    whole = f"{role[0]}={','.join(map(str, values_of(role[1])))}"
    return whole if table.has(whole) else role


def roles_as_meant(table: Table, options: Mapping[str, object]) -> dict[str, Role]:
    roles = {name: options.get(name) for name in ("event", "died", "count")}
    return {
        name: _as_meant(table, role)
        for name, role in roles.items()
        if isinstance(role, str) or isinstance(role, tuple) and len(role) == 2
    }


def blank_is_no(flags: np.ndarray) -> np.ndarray:
    """In a column that says yes and never no, an empty cell does."""
    return np.nan_to_num(flags) if (flags == 1).any() and not (flags == 0).any() else flags


def read_counts(table: Table, name: str) -> np.ndarray:
    counts = table.numbers(name)
    table.refuse(name, counts < 0, "Counts cannot be negative. Correct the cell.")
    whole = np.isnan(counts) | ((counts == np.round(counts)) & (counts < LONGEST_WHOLE))
    table.refuse(name, ~whole, "Counts must be finite whole numbers. Correct the cell.")
    return counts


def read_costs(table: Table, name: str) -> np.ndarray:
    """Amounts may bear a currency's sign, if all bear the same."""
    amounts, signs = without_currency(table.columns[name])
    if len(signs) > 1:
        first, second, *_ = signs.values()
        raise DataError(
            f"Column {name!r} mixes currencies: {first!r} and {second!r}. Convert them to one."
        )
    table.columns[name] = amounts
    return table.numbers(name)


def says_yes_or_no(table: Table, name: str) -> bool:
    """Whether a column of counts is one of words, or has a name under which 1 may mean none."""
    cells = table.columns[name]
    words = {spelled(c) for c in cells.compact().distinct[:20]} if cells.is_text else set()
    known = _YES | _NO | _DEATHS | _EVENTS | _NOTHING
    if bool(words - {"0", "1"}) and words <= known:
        return True
    return bool(INVERTED.search(fold(name))) and not (table.loose_numbers(name)[0] > 1).any()


def read_deaths(table: Table, role: Role, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By subject: whether it died, and whether its last row alone says so. Rows are sorted."""
    name = table.claim(column_of(role), "died")
    flags, subject = read_role(table, "died", role), table.subject
    if isinstance(role, str) and (flags == 0).any():  # otherwise an empty cell is how no is said
        remedy = (
            f"Say whether this subject died, or name the values that mean so: died=({name!r}, "
            "VALUE)."
        )
        table.refuse(name, ~table.any_by_subject(~np.isnan(flags))[subject], remedy)
    if np.isnan(flags).all():
        table.ledger.warn(f"Column {name!r} is empty, so nobody is taken to have died.")
    yes, denied = flags == 1, table.any_by_subject(flags == 0)
    ends = np.zeros(len(table.ids))
    np.fmax.at(ends, subject, times)
    earlier = times < ends[subject] * (1 - TIE)
    on_first = table.any_by_subject(yes & first_rows(table))
    table.refuse(
        name,
        yes & earlier & (denied | ~on_first)[subject],
        "The subject has later rows. Mark a death on its last row, or on all of them.",
    )
    died = table.any_by_subject(yes)
    return 1.0 * died, died & ~table.any_by_subject(yes & earlier)
