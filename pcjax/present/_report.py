"""One self-contained HTML page about a study of recurrent events."""

import functools
import importlib
import string
import warnings
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

import pandas as pd

from pcjax._core.errors import AssumptionWarning, ConvergenceWarning
from pcjax._core.files import FilePath, check_text_name, write_atomically
from pcjax._core.terminal import printable
from pcjax.comparison import Weight
from pcjax.data import EventData, GapData, PanelData
from pcjax.present._html import html_table, optional, paragraph
from pcjax.present._sections import (
    comparison_sections,
    curves_section,
    data_section,
    deaths_section,
    effect_section,
    ratios_section,
)


def report(
    data: PanelData | EventData | GapData,
    path: FilePath,
    *,
    by: str | None = None,
    formula: str | Sequence[str] | None = None,
    method: str | None = None,
    weight: Weight = "constant",
    seed: int = 0,
    title: str = "Recurrent events report",
    options: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
) -> str:
    """Write an HTML page with the data, mean curves, checks, test and effect size.

    Args:
        data: Panel, event or gap data.
        path: The file to write. It is replaced only once the page is complete.
        by: The column of groups to compare.
        formula: Covariates for a regression, if one is wanted.
        method: As in `compare`. By default its own, on the times that the groups share.
        weight: As in `compare`.
        seed: For the permutations.
        title: The page's heading.
        options: Further settings to list, such as how the file was read.
        notes: Further warnings to show.

    Returns:
        The main finding, as a sentence.

    >>> import pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(pcjax.datasets.bladder(), f"{folder}/report.html")
    '116 subjects had 574 events.'
    """
    data = data if isinstance(data, PanelData) else EventData.of(data)
    check_text_name(path, ".html")
    events = data.weights @ data.events_by_subject()
    finding = f"{data.weights.sum():,.0f} subjects had {events:,.0f} events."
    with warnings.catch_warnings(record=True) as caught:
        for category in (AssumptionWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        compared: dict[str, str] = {}
        if by is not None:
            finding, method, compared = comparison_sections(data, by, method, weight, seed)
            compared["Effect size"] = optional(functools.partial(effect_section, data, by))
            if isinstance(data, EventData) and data.died is not None:
                compared["Events and deaths"] = deaths_section(data, by)
        if formula is not None:
            caption = "Each ratio is per unit of its term, holding the others fixed."
            compared["Regression"] = ratios_section(data, formula, caption)
        sections = {
            "Data": data_section(data, by),
            "Mean curves": curves_section(data, by),
            **compared,
        }
    raised = {str(w.message): w.category for w in caught}
    for message, kind in raised.items():
        warnings.warn(message, kind, stacklevel=2)

    settings = {
        "pcjax version": importlib.import_module("pcjax").__version__,
        "by": by,
        "formula": formula,
    }
    settings |= {
        "method": method,
        "weight": weight,
        "seed": seed,
        **(options or {}),
    }
    listed = [(name, str(value)) for name, value in settings.items() if value is not None]
    sections["Settings"] = html_table(pd.DataFrame(listed, columns=["setting", "value"]))
    body = [
        paragraph(finding, "lead"),
        *(paragraph(text, "warning") for text in (*notes, *raised)),
    ]
    body += [f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items()]
    page = string.Template(resources.files("pcjax.present").joinpath("report.html").read_text())
    write_atomically(
        path, page.substitute(title=printable(escape(title)), body=printable("\n".join(body)))
    )
    return printable(finding)
