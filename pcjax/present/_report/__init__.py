"""One self-contained HTML page about a study of recurrent events."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pcjax._core.errors import DataError, check_choice
from pcjax._core.files import FilePath, check_text_name, write_atomically
from pcjax._core.names import Label, find_name
from pcjax._core.progress import working
from pcjax.data import EventData, GapData, PanelData
from pcjax.present._blocks import Table
from pcjax.present._export import tables_as_csv
from pcjax.present._html import as_html
from pcjax.present._report.primary import PRIMARIES
from pcjax.present._word import as_word

if TYPE_CHECKING:
    from pcjax.comparison import Weight


def report(
    data: PanelData | EventData | GapData,
    path: FilePath,
    *,
    by: str | None = None,
    formula: str | Sequence[str] | None = None,
    method: str | None = None,
    weight: "Weight" = "constant",
    seed: int = 0,
    title: str = "Recurrent events report",
    options: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
    reference: Label | None = None,
    adjust: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    unit: str | None = None,
    source: str | None = None,
    per: float | None = None,
    subgroups: str | Sequence[str] = (),
    margin: float | None = None,
    alternative: str = "less",
    planned: float | str | None = None,
    tables: FilePath | None = None,
    horizon: float | None = None,
    in_service: str | None = None,
    primary: str = "mean_ratio",
    order: Sequence[Label] | None = None,
    fleet: bool | None = None,
) -> str:
    """Write an HTML page with the main result, curves, checks, methods and the code behind them.

    Args:
        data: Panel, current status, event or gap data.
        path: The file to write. It is replaced only once the page is complete.
        by: The column of groups to compare.
        formula: Covariates for a regression, if one is wanted.
        method: A test of `compare`, or "behrens_fisher", to give the opening p-value in place of
            the mean ratio's own.
        weight: As in `compare`. Without `method`, any but "constant" picks its default test.
        seed: For the shuffles and subsamples.
        title: The page's heading.
        options: Further settings to list, such as how the file was read.
        notes: Further warnings to show.
        reference: The group to compare with. By default the first.
        adjust: Covariates for the main analysis, as in `mean_ratio`.
        strata: The columns within whose groups the subjects were randomised.
        cluster: The column of clusters, if subjects within one are not independent.
        unit: The unit of time, such as "months", if the data do not know it.
        source: The Python expression that gives `data`, to open the page's code. It is not run.
        per: The time to give rates for. By default a year if the unit is known, and otherwise 1.
        subgroups: Columns, or cuts such as "AGE >= 65", within whose levels to give the effect.
        margin: A ratio to test against as well, such as 1.2 for non-inferiority.
        alternative: That test's: "less", "greater" or "two-sided".
        planned: The planned follow-up, a time or a column, to add an analysis of dropout.
        tables: A .docx file for the report as a Word document, or a .csv file for its tables.
        horizon: Without `by`, how far ahead to forecast. By default a year, if the data span one.
        in_service: For that forecast, a condition that says which subjects still run.
        primary: The analysis to lead with, which the margin and the sensitivity analyses follow:
            "mean_ratio", "event_rates", "proportional_rates" or "joint". So do the subgroups,
            but that those of the mean ratio are by the rate table's model.
        order: The groups in the order to show them, with the reference first.
        fleet: Whether to speak of units and failures. By default it does where there are no groups
            and no deaths, and the times are exact or a forecast was asked for.

    Returns:
        The page's opening, as text.

    >>> import pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(pcjax.datasets.bladder(), f"{folder}/report.html").split(". ")[0]
    '116 subjects had 574 events'
    """
    # These load every method, which the other exports do not need.
    from pcjax._compiling.kernels import collector_paused, first_programs_are_provisional
    from pcjax._numerics.padding import coarse_padding
    from pcjax.formula import require_free_of_groups
    from pcjax.present._report.page import contents
    from pcjax.present._report.request import Request

    if not isinstance(data, PanelData | GapData):
        EventData.check(data)
    if data.weight_kind == "sampling":
        raise DataError(
            "The report's checks and its curves of survival take weights for frequencies. For "
            "sampling weights call the methods themselves, such as mean_ratio and fit_mean."
        )
    check_text_name(path, ".html")
    in_word = tables is not None and Path(tables).suffix.lower() == ".docx"
    if tables is not None and not in_word:
        check_text_name(tables, ".csv or .docx")
    check_choice("primary", primary, tuple(PRIMARIES))
    if by is None and (primary != "mean_ratio" or order is not None):
        raise ValueError("primary= and order= need groups. Name their column with by=.")
    if cluster and planned is not None:
        raise ValueError("The analysis of dropout does not allow for cluster=.")
    if by is None and (reference is not None or adjust or strata):
        raise ValueError("reference=, adjust= and strata= need groups. Name their column with by=.")
    if by is None and (subgroups or margin is not None or planned is not None):
        raise ValueError(
            "subgroups=, margin= and planned= need groups. Name their column with by=."
        )
    if by is not None and (horizon is not None or in_service is not None):
        raise ValueError("horizon= and in_service= are for a fleet's forecast. Leave out by=.")
    if isinstance(adjust, str) and "~" in adjust:
        raise ValueError("For one event type, use data.select_type, and leave ~ out of adjust=.")
    if by is not None:
        by = find_name(by, data.columns)
        data.require_groups(data.groups(by))
        data.require_events()
        require_free_of_groups(data, adjust or (), data.groups(by))
    asked = Request(
        data,
        by,
        formula,
        method,
        weight,
        seed,
        reference,
        adjust,
        strata,
        cluster,
        unit,
        per,
        subgroups,
        margin,
        alternative,
        planned,
        horizon,
        in_service,
        primary,
        order,
        fleet,
    )
    if primary != "mean_ratio" and asked.picks_test:
        raise ValueError("primary= brings its own test. Leave out method= and weight=.")
    if primary != "mean_ratio" and asked.kind == "status":
        raise DataError("One examination each gives no rates. Leave out primary=.")
    with working("Analysing"), collector_paused(), coarse_padding(first_programs_are_provisional()):
        content, opening = contents(asked, source, options or {}, notes)
        page = as_html(title, content)
        if tables is not None:
            own = (block for block in content if isinstance(block, Table))
            write_atomically(tables, as_word(title, content) if in_word else tables_as_csv(own))
    write_atomically(path, page)
    return opening
