"""Numbers, terms and axes in the words that a reader expects."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from pcjax._core.account import AS_GIVEN
from pcjax.data import EventData, PanelData, Subjects
from pcjax.formula import model_matrix

_WRAPPED = re.compile(r"(?:C|factor)\(\s*(?:`([^`]+)`|([^,)]+)).*")


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, and never with an exponent unless it is extreme."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞" if value > 0 else "−∞"
    size = math.floor(math.log10(abs(float(f"{value:.{digits}g}")))) if value else digits
    text = f"{value:,.{max(digits - 1 - size, 0)}f}" if -7 < size < 12 else f"{value:.{digits}g}"
    return text.replace("-", "−")


def count(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:,.6g}"


def _apart_from(value: float, edge: float, digits: int) -> str:
    """Rounding must not put a figure on the edge that readers judge it by."""
    while value != edge and float(f"{value:.{digits}g}") == edge and digits < 8:
        digits += 1
    return number(value, digits)


def ratio(value: float) -> str:
    return _apart_from(value, 1, 2 if value < 0.995 else 3)


def p_value(value: float) -> str:
    """As in 'p = 0.03'. The usual 999 shuffles can show none below 0.001."""
    if value <= 0.001001:
        return "p < 0.001" if value < 0.000999 else "p ≤ 0.001"
    return "p > 0.99" if value > 0.99 else f"p = {_apart_from(value, 0.05, 2)}"


def with_interval(figures: Iterable[float], show: Callable[[float], str] = number) -> str:
    """An estimate, and the ends of its interval."""
    value, lower, upper = figures
    if math.isnan(value) or math.isnan(lower) or math.isnan(upper):
        return show(value)
    if lower == upper:  # as before the first event, which is no proof of certainty
        return f"{show(value)} (no interval)"
    return f"{show(value)} ({show(lower)} to {show(upper)})"


def listed(items: Sequence[str]) -> str:
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def time_unit(data: Subjects, unit: str | None = None) -> str:
    """The unit if it is known, or else the column whose numbers the times are."""
    reading = data.reading
    if unit or reading is not None and reading.unit != AS_GIVEN:
        return unit or getattr(reading, "unit", "")
    roles = {} if reading is None else reading.columns
    columns = [name for name, role in roles.items() if role in ("time", "gap")]
    return f"units of column “{columns[0]}”" if len(columns) == 1 else "units of the data"


def time_label(data: Subjects, unit: str | None = None, what: str = "Time") -> str:
    return f"{what} ({time_unit(data, unit)})"


def term_labels(data: PanelData | EventData, formula: str | Sequence[str]) -> dict[str, str]:
    """What each of a regression's `names` compares."""
    design = model_matrix(data, formula, may_vary=True, extras=True)[0]
    levels = dict(design.levels)

    def readings(factor: tuple[str, bool]) -> Iterator[tuple[str, str]]:
        text = factor[0]
        if text not in levels:
            binary = text in data.columns and data.column(text, True).levels == (0, 1)
            yield text, f"{text}: 1 against 0" if binary else f"{text}, per unit"
            return
        wrapped = None if factor[1] else _WRAPPED.fullmatch(text)
        column = wrapped[1] or wrapped[2] if wrapped else text
        for level in levels[text]:
            yield f"{text}[T.{level}]", f"{column}: {level} against {levels[text][0]}"
            yield f"{text}[{level}]", f"{column} = {level}"

    labels = {name: name for name in design.names}
    for term in design.terms:
        for cell in itertools.product(*map(readings, term)):
            names, words = zip(*cell)
            labels[":".join(names)] = " × ".join(f"({w})" for w in words) if cell[1:] else words[0]
    return labels


def _shortened(text: object, width: int) -> str:
    """Labels often differ only at one end, so both are kept."""
    text = str(text)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-(width // 2 - 1) :]}"


def brief_name(by: str | None, label: object) -> str:
    """A group's name that fits in a picture."""
    return "All subjects" if by is None else f"{_shortened(by, 18)} = {_shortened(label, 26)}"
