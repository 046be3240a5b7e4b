"""One self-contained HTML page about a panel count study."""

import base64
import functools
import importlib
import string
import warnings
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib import resources

import numpy as np
import pandas as pd

from pcjax._core.arrays import weighted_quantile
from pcjax._core.errors import AssumptionWarning, ConvergenceWarning, DataError
from pcjax._core.files import check_text_name, write_atomically
from pcjax._core.terminal import printable
from pcjax._core.types import FilePath, PyTree
from pcjax.comparison import Weight, advise, compare, compare_pairs
from pcjax.data import PanelData
from pcjax.mean import fit_mean
from pcjax.present._export import flat
from pcjax.regression import fit_proportional_means

_FEW_TIMES = 12
_MOST_PAIRED_GROUPS = 6


def _number(value: object) -> str:
    if isinstance(value, float | np.floating):
        return (
            ""
            if np.isnan(value)
            else f"{value:,.0f}"
            if abs(float(value)) >= 1000
            else f"{value:.4g}"
        )
    return "" if value is None else str(value)


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _table(table: pd.DataFrame) -> str:
    table = flat(table).rename(columns={"pvalue": "p-value", "adjusted_pvalue": "Holm p-value"})
    head = "".join(f"<th>{escape(str(name).replace('_', ' '))}</th>" for name in table.columns)
    rows = (
        "".join(f"<td>{escape(_number(cell))}</td>" for cell in row)
        for row in table.itertuples(index=False)
    )
    return (
        f'<div class="table"><table><tr>{head}</tr><tr>{"</tr><tr>".join(rows)}</tr></table></div>'
    )


def _figure(draw: Callable, description: str, height: float = 4.4) -> str:
    from pcjax.present._plots import render

    image = base64.b64encode(render(draw, "png", (8.5, height))).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{image}">'


def _data_section(data: PanelData, by: str | None) -> str:
    from pcjax.present._plots import subjects

    groups = None if by is None else data.groups(by)
    parts = {"all": data} if groups is None else dict(zip(groups.labels, data.split(groups)))
    rows, order = [], np.argsort(data.followup)
    for label, part in parts.items():
        weights, events = part.weights, data.events_by_subject()
        rows.append({
            "group": str(label),
            "subjects": weights.sum(),
            "visits": weights[data.visits.subject] @ data.visits.mask,
            "events": weights @ events,
            "subjects with events": weights @ (events > 0),
            "median follow-up": float(weighted_quantile(data.followup[order], weights[order], 0.5)),
        } | ({} if data.died is None else {"deaths": weights @ data.died}))  # fmt: skip
    picture = _figure(functools.partial(subjects, data, by=by), "Visits and counts per subject", 6)
    return (
        _table(pd.DataFrame(rows))
        + picture
        + _paragraph("Each line is a subject. Larger dots are larger counts.")
    )


def _curves_section(data: PanelData, by: str | None) -> str:
    few = len(data.visits.distinct_times) <= _FEW_TIMES + 1
    fit = fit_mean(data, basis="step" if few else "spline", by=by)
    kind = "step functions" if few else "monotone cubic splines"
    caption = (
        f"Mean events so far, by maximum likelihood over {kind}, with pointwise 95% intervals."
    )
    return _figure(functools.partial(fit.plot, band=True), "Mean curves") + _paragraph(caption)


def _ratios(data: PanelData, formula: str | Sequence[str], caption: str) -> str:
    table = fit_proportional_means(data, formula).rate_ratios()
    return _table(table.rename(columns={"lower": "95% from", "upper": "to"})) + _paragraph(caption)


def _effect_section(data: PanelData, by: str) -> str:
    groups = data.groups(by)
    caption = (
        f"Each group's mean relative to {groups.labels[0]}, with sandwich intervals. "
        "A single ratio assumes that the curves are proportional; if they cross, read the curves."
    )
    return _ratios(data.with_groups(groups), [by], caption)


def _test_sections(
    data: PanelData, by: str, method: str | None, weight: Weight, seed: int
) -> tuple[str, dict]:
    """The finding in a sentence, and the sections behind it."""
    data.require_events()
    advice = advise(data, by, seed)
    options: dict[str, PyTree] = {"method": method} if method else {"basis": advice.basis}
    data, options["weight"] = data if method else advice.data, weight
    test = compare(data, by, **options)
    body = _paragraph("This method was chosen by the caller." if method else advice.reason)
    body += _table(test.summary())
    labels = ", ".join(map(str, test.groups))
    finding = f"Test of equal mean numbers of events across {by} ({labels}): p = {test.pvalue:.4g}."
    if advice.permute:
        exact = compare(data, by, permutations=1999, seed=seed, **options).pvalue
        finding += f" By permutation, p = {exact:.3g}."
        body += _paragraph(
            f"A group has few subjects with events, so the permutation p-value, {exact:.3g} from "
            "1999 permutations, is the safer one. It assumes that the groups are alike in every "
            "way under the null, as in a randomised trial with one visit schedule."
        )
    if 2 < len(test.groups) <= _MOST_PAIRED_GROUPS:
        body += _optional(lambda: _table(compare_pairs(data, by, **options).summary()))
    checks = _table(pd.DataFrame(advice.checks))
    return finding, {"Checks": checks, "Test": body}


def _optional(section: Callable[[], str]) -> str:
    try:
        return section()
    except DataError as error:
        return _paragraph(f"Not available. {error}", "warning")


def report(
    data: PanelData,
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
        data: Panel data.
        path: The file to write. It is replaced only once the page is complete.
        by: The column of groups to compare.
        formula: Covariates for a proportional means regression, if one is wanted.
        method: As in `compare`. By default "unequal_visits", on the times that the groups share.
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
    PanelData.check(data)
    check_text_name(path, ".html")
    events = data.weights @ data.events_by_subject()
    finding = f"{data.weights.sum():,.0f} subjects had {events:,.0f} events."
    with warnings.catch_warnings(record=True) as caught:
        for category in (AssumptionWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        compared: dict[str, str] = {}
        if by is not None:
            finding, compared = _test_sections(data, by, method, weight, seed)
            compared["Effect size"] = _optional(lambda: _effect_section(data, by))
        if formula is not None:
            compared["Regression"] = _ratios(
                data,
                formula,
                "Proportional means, with sandwich intervals. "
                "Each ratio is per unit of its term, holding the others fixed.",
            )
        sections = {
            "Data": _data_section(data, by),
            "Mean curves": _curves_section(data, by),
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
        "method": method or "unequal_visits",
        "weight": weight,
        "seed": seed,
        **(options or {}),
    }
    listed = [(name, str(value)) for name, value in settings.items() if value is not None]
    sections["Settings"] = _table(pd.DataFrame(listed, columns=["setting", "value"]))
    body = [
        _paragraph(finding, "lead"),
        *(_paragraph(text, "warning") for text in (*notes, *raised)),
    ]
    body += [f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items()]
    page = string.Template(resources.files("pcjax.present").joinpath("report.html").read_text())
    write_atomically(
        path, page.substitute(title=printable(escape(title)), body=printable("\n".join(body)))
    )
    return printable(finding)
