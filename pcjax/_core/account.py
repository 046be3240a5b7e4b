"""What became of each row and column of a source."""

import dataclasses

import numpy as np
import pandas as pd

from pcjax._core.names import so_many
from pcjax._core.terminal import printable

RECORD = "record"
AS_GIVEN = "that of the numbers in the file"


def spans(rows: np.ndarray) -> str:
    """As in '2-5, 9, ...'."""
    if rows.dtype.kind not in "iu":
        return ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
    runs = np.flatnonzero(np.diff(rows, prepend=rows[0] - 2) != 1)
    ends = np.append(runs[1:], len(rows)) - 1
    shown = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(rows[runs[:5]], rows[ends[:5]])]
    return ", ".join(shown) + ", ..." * (len(runs) > 5)


@dataclasses.dataclass(repr=False, eq=False)
class Reading:
    """The account of a source, which `data.reading` holds. Print it.

    Attributes:
        source: The file's name, and `form` its format.
        lines: For each fate, such as "record", "header" or "blank", the lines or rows that met it.
        columns: Each column's role, or "covariate", or why it was passed over.
        unit: The unit of time.
        dates: How each column of dates is written.
        totals: The numbers of subjects, events and so on.
        notes: The warnings, and whatever else was inferred.
        subjects: The same account of the subject table, if there was one.
        labels: What a SAS, Stata or SPSS file calls each column for a reader.

    >>> import pcjax
    >>> pcjax.datasets.epilepsy().reading.totals
    {'subjects': 59, 'visits': 236, 'events': 1948}
    """

    source: str = "a data frame"
    form: str = ""
    row_word: str = "row"
    lines: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    unit: str = AS_GIVEN
    dates: dict[str, str] = dataclasses.field(default_factory=dict)
    totals: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    subjects: "Reading | None" = None
    labels: dict[str, str] = dataclasses.field(default_factory=dict)

    def to_frame(self) -> pd.DataFrame:
        """One row per line of the source, with its fate."""
        parts = [pd.Series(fate, rows, name="fate") for fate, rows in self.lines.items()]
        table = pd.concat(parts).rename_axis(self.row_word).to_frame()
        return table.sort_index() if table.index.dtype.kind in "iu" else table

    def _table_text(self) -> list[str]:
        text = [f"{self.source}" + f" ({self.form})" * bool(self.form)]
        text.append(f"  {self.row_word.capitalize()}s: {sum(map(len, self.lines.values())):,}")
        text += [f"    {len(r):>9,}  {fate}: {spans(r)}" for fate, r in self.lines.items()]
        width = min(max(map(len, self.columns), default=0), 30)
        text += ["  Columns:"] * bool(self.columns)
        return text + [f"    {name:<{width}}  {use}" for name, use in self.columns.items()]

    def __repr__(self) -> str:
        text = self._table_text() + ([] if self.subjects is None else self.subjects._table_text())
        text += [f"Dates in {name!r}: {style}" for name, style in self.dates.items()]
        if self.totals:
            text.append(f"Unit of time: {self.unit}")
            totals = (so_many(number, name) for name, number in self.totals.items())
            text.append(f"Totals: {', '.join(totals)}")
        text += [f"Note: {note}" for note in self.notes]
        return "\n".join(printable(line.replace("\n", " ")) for line in text)


def rows_end_at_events(subject: np.ndarray, time: np.ndarray, count: np.ndarray) -> bool:
    """A Poisson count is exactly 1 at most 37% of the time. At an event, it always is."""
    last = np.diff(subject, append=-1) != 0
    inner = count[~last]
    if len(inner) < 3 or np.mean(inner == 1) < 0.9 or count[last].max() > inner.max():
        return False
    quiet, chance = np.mean(count[last] == 0), np.mean(count == 0)
    closes_quietly = quiet > chance + 2 * np.sqrt(chance / last.sum())
    own_times = 2 * len(np.unique(time[~last])) > len(inner)
    return bool(quiet >= 0.5 or own_times and (inner.all() or closes_quietly))
