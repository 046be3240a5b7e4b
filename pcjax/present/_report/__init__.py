"""One self-contained HTML page about a study of recurrent events."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from pcjax._core.errors import DataError
from pcjax._core.files import FilePath, check_text_name, write_atomically
from pcjax._core.names import Label, find_name
from pcjax.data import EventData, GapData, PanelData
from pcjax.present._export import write_tables
from pcjax.present._report import html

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
) -> str:
    """Write an HTML page with the mean ratio, curves, checks, methods and the code behind them.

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
        subgroups: Columns within whose levels to give the effect.
        margin: A ratio to test against as well, such as 1.2 for non-inferiority.
        alternative: That test's: "less", "greater" or "two-sided".
        planned: The planned follow-up, a time or a column, to add an analysis of dropout.
        tables: A .docx or .csv file to write the page's tables to as well.
        horizon: Without `by`, how far ahead to forecast. By default a year, if the data span one.
        in_service: For that forecast, a condition that says which subjects still run.

    Returns:
        The page's opening, as text.

    >>> import pcjax, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(pcjax.datasets.bladder(), f"{folder}/report.html").split(". ")[0]
    '116 subjects had 574 events'
    """
    # These load every method, which the other exports do not need.
    from pcjax._compiling.kernels import first_programs_are_provisional
    from pcjax._numerics.padding import coarse_padding
    from pcjax.present._report.page import write_page
    from pcjax.present._report.request import Request

    if not isinstance(data, PanelData | GapData):
        EventData.check(data)
    if data.weight_kind == "sampling":
        raise DataError(
            "The report's checks and its curves of survival take weights for frequencies. For "
            "sampling weights call the methods themselves, such as mean_ratio and fit_mean."
        )
    check_text_name(path, ".html")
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
    )
    with html.tables_kept() as kept, coarse_padding(first_programs_are_provisional()):
        page, opening = write_page(asked, title, source, options or {}, notes)
    if tables is not None:
        write_tables(kept, tables)
    write_atomically(path, page)
    return opening
