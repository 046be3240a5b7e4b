"""Values that other programs store in ways of their own.

workspace.rda was saved by R with a function and three data frames: `h`, with haven's labels and
missing codes; `local`, with midnight of 11 March 2021 in Tokyo and no zone; and `g`, a grouped
tibble with a column of lists and a factor from addNA.
"""

import datetime
import io
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt

import pcjax
from pcjax import DataError, DataWarning, read_panel, read_totals
from pcjax._parsing.formats import _text
from pcjax.formula import formula_extras

WORKSPACE = Path(__file__).with_name("workspace.rda")


def test_havens_labels_and_missing_codes():
    with pytest.raises(DataError, match="'count' has a missing value in row 3"):
        read_panel(WORKSPACE, sheet="h")
    frame = read_panel(WORKSPACE, sheet="h", count="region").to_frame()
    assert frame["count"].tolist() == [3, 1, 3] and frame.sex.tolist() == [
        "Female",
        "Male",
        "Female",
    ]
    assert frame.age.isna().tolist() == [False, True, True]


@pytest.mark.skipif(os.name == "nt", reason="it sets the process's time zone")
def test_a_time_with_no_zone_is_local_as_in_r(monkeypatch):
    try:
        monkeypatch.setenv("TZ", "JST-9")
        time.tzset()
        with pytest.warns(DataWarning, match="no zone.*JST"):
            assert read_panel(WORKSPACE, sheet="local", baseline="entry").followup[0] == 10
    finally:
        monkeypatch.undo()
        time.tzset()


def test_a_grouped_tibble_with_lists():
    data = read_panel(WORKSPACE, sheet="g")
    assert data.to_frame().f.fillna("").tolist() == ["b", "a", ""]
    with pytest.raises(DataError, match="row 2.*holds a list"):
        data["notes"]


def test_arrow_keeps_the_order_of_categories_and_the_zone_of_times():
    frame = pd.DataFrame({"id": [1, 2], "count": 1, "entry": datetime.date(2021, 3, 1)})
    frame["arm"] = pd.Categorical(["drug", "placebo"], ["placebo", "drug"])
    frame["time"] = pd.Timestamp("2021-03-11", tz="Asia/Tokyo")
    arrow = pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")
    data = read_panel(arrow, baseline="entry")
    assert data.groups("arm").labels == ("placebo", "drug") and data.followup.tolist() == [10, 10]


def old_workbook(path, rows, from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904, sheet = from_1904, book.add_sheet("a")
    for i, row in enumerate([["id", "time", "count"], *rows]):
        for j, cell in enumerate(row):
            clock = isinstance(cell, datetime.time)
            sheet.write(i, j, cell, xlwt.easyxf(num_format_str="h:mm" if clock else "General"))
    book.save(path)
    return path


def test_an_old_workbook_is_read_as_a_new_one_is(tmp_path):
    path = old_workbook(tmp_path / "a.xls", [[1, 42500, 1]], from_1904=True)
    with pytest.raises(DataError, match="dates='excel1904'"):
        read_panel(path, dates="excel", baseline="2016-01-01")
    assert read_panel(path, dates="excel1904", baseline="2016-01-01").followup[0] == 1592
    path = old_workbook(tmp_path / "b.xls", [[1, datetime.time(6), 1]])
    assert read_panel(path, time_unit="hours").followup[0] == 6


def test_an_irregular_old_workbook_prints_nothing(tmp_path):
    path = old_workbook(tmp_path / "a.xls", [[1, 10, 1]])
    path.write_bytes(path.read_bytes() + b"\r\n")
    script = f"import pcjax; assert 'irregular' in pcjax.check({str(path)!r}).reading.notes[0]"
    assert not subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True
    ).stdout


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("first", [10**17, 10**20])
def test_long_numbers_stay_apart_as_labels(first, large, monkeypatch):
    monkeypatch.setattr(_text, "LARGE", 0 if large else _text.LARGE)
    lines = [f"1,1,{first + i // 2},{first + i if i else ''}" for i in range(6)]
    data = read_totals(io.StringIO("\n".join(["count,exposure,site,form", *lines])))
    assert data.groups("site").labels == tuple(str(first + i) for i in range(3))
    assert data.clusters("site", False).tolist() == [0, 0, 1, 1, 2, 2]
    assert formula_extras(data, "strata(site)").strata == 3
    assert data.subset(f"site == {first + 1}").n_subjects == 2
    assert data.to_frame().form.nunique() == 5
    with pytest.raises(DataError, match=r"Write C\(site\)"):
        pcjax.formula.model_matrix(data, "site")


def test_long_numbers_that_have_lost_their_digits_are_refused():
    data = read_totals({"count": 1, "exposure": 1, "site": 1e17 + np.arange(4.0)})
    for use in (
        data.groups,
        data.clusters,
        data.with_covariates({"site": 10**17 + np.arange(4)}).groups,
    ):
        with pytest.raises(DataError, match="Store them as text"):
            use("site")
