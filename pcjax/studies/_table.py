"""A study's summary as a paper prints it."""

import re
from collections.abc import Callable
from numbers import Real

import pandas as pd

from pcjax._core.terminal import printable
from pcjax.storage.records import described

_FIGURES = "mean bias relative_bias sd mean_stderr coverage rejection_rate size power"
_ERROR = "{}_mc_error"
_METRICS = [name for figure in _FIGURES.split() for name in (figure, _ERROR.format(figure))]
_IN_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def _for_latex(text: str) -> str:
    return text.translate(str.maketrans(_IN_LATEX))


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$]", r"\\\g<0>", text)


class PaperTable(pd.DataFrame):
    """A data frame that writes itself for a paper, with its text escaped and no other library."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def _cells(self, digits: int, escaped: Callable[[str], str]) -> list[list[str]]:
        def text(heading: object, value: object) -> str:
            if heading in _METRICS and isinstance(value, Real):
                return "" if pd.isna(value) else f"{value:z.{digits}f}"
            return f"{value:.12g}" if isinstance(value, float) else str(value)

        rows = [list(map(text, self.columns, row)) for row in self.itertuples(index=False)]
        return [
            [escaped(printable(" ".join(str(cell).split()))) for cell in row]
            for row in (self.columns, *rows)
        ]

    def _are_numbers(self) -> list[bool]:
        return list(map(pd.api.types.is_numeric_dtype, self.dtypes))

    def to_latex(self, *, digits: int = 3) -> str:  # type: ignore[override]
        """A tabular with the rules of the package booktabs, and this many decimals."""
        head, *rows = (" & ".join(row) + r" \\" for row in self._cells(digits, _for_latex))
        alignment = "".join("r" if number else "l" for number in self._are_numbers())
        opening, closing = rf"\begin{{tabular}}{{{alignment}}}", r"\end{tabular}"
        return "\n".join([opening, r"\toprule", head, r"\midrule", *rows, r"\bottomrule", closing])

    def to_markdown(self, *, digits: int = 3) -> str:  # type: ignore[override]
        """A pipe table, with this many decimals."""
        head, *rows = self._cells(digits, _for_markdown)
        rule = ["---:" if number else "---" for number in self._are_numbers()]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *rows))


def paper_table(summary: pd.DataFrame, mc_error: bool) -> PaperTable:
    """From a row for each metric to a column for each. `summary` is as `Study.summary` gives it."""
    swept = list(summary.columns[: summary.columns.get_loc("result")])
    # A swept name that is also a metric's gets an underscore, as in the summary.
    headings = [f"{name}_" if name in _METRICS else name for name in swept]
    rows: list[dict] = []
    last = None
    for line in summary.to_dict("records"):
        place = [
            id(line[n]) if callable(line[n]) else repr(line[n]) for n in (*swept, "result", "term")
        ]
        if place != last or line["metric"] in rows[-1]:
            setting = dict(zip(headings, (described(line[name]) for name in swept)))
            rows.append(setting | {name: line[name] for name in ("result", "term", "failures")})
        rows[-1][line["metric"]], last = line["value"], place
        if mc_error:
            rows[-1][_ERROR.format(line["metric"])] = line["mc_error"]
    table = PaperTable(rows)
    labels = [name for name in ("result", "term") if (table[name] != "").any()]
    failures = ["failures"] if table["failures"].any() else []
    return table[headings + labels + [name for name in _METRICS if name in table] + failures]
