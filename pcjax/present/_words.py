"""Numbers, terms and axes in the words that a reader expects."""

import math
from collections.abc import Callable, Iterable

from pcjax._core.account import AS_GIVEN
from pcjax.data import Subjects

_WIDEST_NAME = 46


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


def amount(value: float) -> str:
    """An expected count, or a sum of money."""
    return count(round(float(value))) if abs(value) >= 10 else number(value, 2)


def p_value(value: float) -> str:
    """As in 'p = 0.03'. The usual 999 shuffles can show none below 0.001."""
    if math.isnan(value):
        return ""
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


def shortened(text: str) -> str:
    """To fit in a picture. Labels often differ only at one end, so both are kept."""
    half = _WIDEST_NAME // 2
    return text if len(text) <= _WIDEST_NAME else f"{text[:half]}…{text[-(half - 1) :]}"
