"""What a recipient reads: a report's verdicts, and tables in Word and Excel."""

import html
import re
import warnings

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import pcjax
from pcjax.present import to_json, write_table


def page(data, path, **options):
    with warnings.catch_warnings(action="ignore"):
        opening = pcjax.report(data, path, **options)
    text = re.sub(r"<(style|svg|pre).*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    return opening, html.unescape(re.sub(r"<[^>]+>", " ", text))


@pytest.mark.thorough
@pytest.mark.parametrize(("end", "alarmed"), [(199, False), (150, True)])
def test_follow_up_is_doubted_only_if_it_matters_and_no_check_speaks_code(end, alarmed, tmp_path):
    rows = []
    for i, time in enumerate(np.random.default_rng(0).integers(10, 140, 40)):
        last, arm = (end if i % 4 == 1 else 200), "AB"[i % 2]
        rows += [(i, 0, time, i % 5 > 0, arm), (i, time + 2, last, False, arm)]
    frame = pd.DataFrame(rows, columns=["id", "start", "time", "event", "arm"])
    _, text = page(pcjax.read_events(frame, start="start"), tmp_path / "r.html", by="arm")
    assert ("lengths of time? It seems so" in text) == alarmed
    assert f"200.0 with arm = A and {(200 + end) / 2:.1f} with arm = B" in text
    assert "does not apply where the data have holes" in text
    assert not re.search(r"\w_\w", text.partition("To repeat this analysis")[0])


@pytest.mark.thorough
def test_a_repair_log_that_no_model_fits_leads_with_its_past(tmp_path):
    rng = np.random.default_rng(0)
    times = np.hstack([rng.uniform(0, 40, (12, 10)), rng.uniform(20, 30, (12, 25))])
    costs = rng.integers(-5, 90, times.shape)
    data = pcjax.EventData.from_arrays(np.sort(times), 40.0, cost=costs)
    opening, text = page(data, tmp_path / "r.html", horizon=10)
    assert f"which cost {costs.sum():,} in all" in opening and "Expect" not in text
    assert f"{(times > 30).sum()} came in the last" in opening and "not been steady" in opening
    assert "net of credits" in text and f"{costs.sum(1).max():,}" in text
    assert "Mean time between failures" not in text and "Duane" not in text


def test_a_power_law_prints_its_shape():
    fit = pcjax.fit_process(pcjax.datasets.infections(), se="robust")
    assert re.search(rf"\nshape +{np.exp(fit.coef[1]):.6g} ", repr(fit))


def test_missing_cells_are_empty(tmp_path):
    frame = pd.DataFrame(
        {"n": pd.array([1, None], "Int64"), "name": pd.array(["a", None], "string")}
    )
    frame = frame.assign(day=pd.to_datetime(["2020-01-01", None]), x=np.float32([1, np.nan]), k=1)
    for kind in ("xlsx", "docx", "csv"):
        write_table(frame, tmp_path / f"t.{kind}")
    assert [c.value for c in openpyxl.load_workbook(tmp_path / "t.xlsx").active[3]] == [
        None
    ] * 4 + [1]
    cells = docx.Document(tmp_path / "t.docx").tables[0].rows[2].cells
    assert [cell.text for cell in cells] == [""] * 4 + ["1"]
    assert (tmp_path / "t.csv").read_text().splitlines()[2] == ",,,,1"
    assert to_json(frame[["n", "name"]]).endswith('{"n": null, "name": null}]')


def test_a_table_too_wide_is_split_for_word_and_refused_for_excel(tmp_path):
    write_table(pd.DataFrame([range(100, 164)]), tmp_path / "t.docx")
    parts = [[c.text for c in t.rows[1].cells] for t in docx.Document(tmp_path / "t.docx").tables]
    assert max(map(len, parts)) <= 63 and {part[0] for part in parts} == {"100"}
    assert [cell for part in parts for cell in part[1:]] == list(map(str, range(101, 164)))
    for frame in (pd.DataFrame(np.ones((1, 16_385))), pd.DataFrame({"note": ["x" * 40_000]})):
        with pytest.raises(ValueError, match="Write it as .csv"):
            write_table(frame, tmp_path / "t.xlsx")
        write_table(frame, tmp_path / "t.csv")
    assert not (tmp_path / "t.xlsx").exists()
