"""Workbooks, statistical files, archives, and text that is large enough for the quick path."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlwt
from support import ROOT, bladder_frame

from pcjax import DataError, DataWarning, read_gaps, read_panel
from pcjax._core import limits
from pcjax._parsing.formats import _text

pytestmark = pytest.mark.filterwarnings("error::pcjax.DataWarning")
TEXT = b"id,time,count\n1,2,3\n"


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("visits.csv", content)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_archives_are_unpacked_within_the_limit(pack, monkeypatch):
    assert read_panel(io.BytesIO(pack(TEXT))).visits.count.tolist() == [3]
    with pytest.raises(DataError, match="could not be read"):
        read_panel(io.BytesIO(pack(TEXT)[:-12]))
    monkeypatch.setitem(limits.LIMITS, "bytes in a file", 1000)
    with pytest.raises(DataError, match="Too many bytes"):
        read_panel(io.BytesIO(pack(TEXT + b"\n" * 2000)))


def workbook(path, *rows, **cells):
    book = openpyxl.Workbook()
    for row in [["id", "time", "count", "bmi"], [1, 2, 3, 20], *rows]:
        book.active.append(row)
    for name, value in cells.items():
        book.active[name] = value
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


@pytest.mark.parametrize(
    "row, cells, complaint",
    [
        (["#REF!"] * 3, {}, "Cell A3 holds an error"),
        (["#N/A"] * 3, {}, "Cell A3 holds an error"),
        (["=A2", "=B2+1", "=C2"], {}, "Cell A3 is a formula with no stored value"),
        ([2, 2, 0], {"XFD1048576": 1}, "XFD1048576"),
        ([2, 2, 0], {"H900000": 1}, "row 900000"),
    ],
)
def test_cells_without_a_value_are_named(tmp_path, row, cells, complaint):
    with pytest.raises(DataError, match=complaint):
        read_panel(workbook(tmp_path, row, **cells))


def test_an_error_in_a_covariate_waits_until_it_is_used(tmp_path):
    data = read_panel(workbook(tmp_path, [2, 2, 0, "#DIV/0!"]))
    with pytest.raises(DataError, match="Cell D3"):
        data["bmi"]


def test_both_tables_in_one_old_workbook(tmp_path):
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    sheets = {
        "Visits": [["id", "time", "count"], [1, datetime.date(2020, 1, 9), 3]],
        "People": [["id", "entry"], [1, datetime.date(2020, 1, 2)]],
    }
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for (row, column), cell in np.ndenumerate(np.array(rows, object)):
            sheet.write(row, column, cell, *[day] * isinstance(cell, datetime.date))
    book.save(path := tmp_path / "a.xls")
    with pytest.raises(DataError, match="subject_sheet="):
        read_panel(path, subjects=path, baseline="entry")
    assert read_panel(path, subjects=path, subject_sheet="people", baseline="entry").followup == 7


@pytest.mark.parametrize(
    "suffix, style, origin, unit",
    [
        *(("dta", style, 22646, 1) for style in ("%td", "%tdDD/NN/CCYY", "%-d")),
        ("dta", "%tcHH:MM", 22646, 86_400_000),
        *(("xpt", style, 22646, 1) for style in ("WORDDATE18.", "MMDDYYS10.", "E8601DA10.")),
        ("xpt", "DATEAMPM22.", 22646, 86_400),
        *(("sav", style, 160_421, 86_400) for style in ("EDATE10", "JDATE7", "MOYR8")),
    ],
)
def test_the_date_formats_of_statistical_files(tmp_path, suffix, style, origin, unit):
    frame = pd.DataFrame({"id": [1], "time": float((origin + 14) * unit), "count": 1})
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(frame, path := tmp_path / f"a.{suffix}", variable_format={"time": style})
    assert read_panel(path, baseline="2022-01-01", time_unit="weeks").followup == 2


def test_value_labels_keep_their_codes(tmp_path):
    frame = pd.DataFrame(
        {"id": [1, 2], "time": [4, 8], "count": [1, 0], "arm": [2, 1], "n": [3, 99]}
    )
    labels = {
        "id": {1: "Smith", 2: "Smith"},
        "time": {4: "Week 4", 8: "Week 8"},
        "count": {0: "none", 1: "one"},
        "arm": {1: "placebo", 2: "drug"},
        "n": {99: "Not done"},
    }
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    data = read_panel(path)
    assert data.to_frame().iloc[:, :4].values.tolist() == [
        ["1", 4, 1, "drug"],
        ["2", 8, 0, "placebo"],
    ]
    assert data.groups("arm").labels == ("placebo", "drug")
    for value in (2, "drug"):
        assert read_gaps(path, gap="time", event=("arm", value)).event.tolist() == [1, 0]
    with pytest.raises(DataError, match="row 2.*no answer"):
        read_panel(path, count="n")


@pytest.mark.parametrize("cut", [7, 160])
def test_a_transport_file_that_was_cut_short(tmp_path, cut):
    pyreadstat.write_xport(bladder_frame().iloc[:, :3], path := tmp_path / "a.xpt")
    assert read_panel(path).n_subjects == 116
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(DataError, match="cut short"):
        read_panel(path)


@pytest.mark.parametrize("name", ["visits.rds", "visits.rda"])
def test_files_that_r_wrote(name):
    data = read_panel(ROOT / "tests" / "data" / name, baseline="entry", followup="end")
    assert data.visits.time.tolist() == [30, 60, 30] and data.followup.tolist() == [70, 35]
    assert data.groups("arm").labels == ("placebo", "drug")


def test_polars_categories_keep_their_order_and_stay_labels():
    frame = pl.DataFrame({"id": [1, 2], "time": 1, "count": 0, "dose": ["10", "2"]})
    for kind, labels in ((pl.Enum(["10", "2"]), ("10", "2")), (pl.Categorical, ("2", "10"))):
        column = read_panel(frame.cast({"dose": kind})).column("dose")
        assert column.text and column.levels == labels


def test_options_for_another_format_say_so():
    with pytest.warns(DataWarning, match="sheet= has no effect"):
        read_panel(io.BytesIO(TEXT), sheet="Visits")


@pytest.mark.parametrize(
    "last",
    [
        "007,1,1,01,1",
        "1.10,1,1,1,1\n1.1,1,1,1,1",
        '" 07",1,1,"02",1',
        "9,1,1,NA,true\n\n,,,,",
        '9,1,1,"1,5",#REF!',
        "12345678901234567890,1,1,1,1\n12345678901234567891,1,1,1,1",
        "id,time,count,site,x",
    ],
)
def test_a_large_file_reads_as_a_small_one_does(monkeypatch, last):
    rows = [f"{i // 2 + 20},{i % 2 + 0.5},{i % 3},{i // 400},{i // 2}" for i in range(1200)]
    text = "\n".join(["id,time,count,site,x", *rows, last])
    small = read_panel(io.StringIO(text))
    monkeypatch.setattr(_text, "LARGE", 0)
    large = read_panel(io.StringIO(text))
    pd.testing.assert_frame_equal(large.to_frame(), small.to_frame())
    assert repr(large.reading) == repr(small.reading)
