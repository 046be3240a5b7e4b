import io
import sys

import pandas as pd
import pytest

import pcjax
from pcjax import DataError, read_panel
from pcjax._core import limits

CLEAN = "id,time,count,arm\n007,1.5,2,médic\n007,3,1,médic\n7,2,0,None\n"
FRAME = pd.DataFrame(
    {
        "id": ["007", "007", "7"],
        "time": [1.5, 3, 2],
        "count": [2, 1, 0],
        "arm": ["médic", "médic", "None"],
    }
)


def assert_clean(data):
    assert data.to_frame()[list(FRAME)].values.tolist() == FRAME.values.tolist()


@pytest.fixture
def saved(tmp_path):
    def save(content, name="visits.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        'Trial 4, "final" export\n\n' + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace(",", " , ").replace("id", " ID").replace("count", "Count"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("1.5", '"1,5"'),
        CLEAN.replace(",", "   "),
        CLEAN.replace("é", "e\u0301", 1).replace("\n7,", "\n7.0,"),
    ],
)
def test_text_as_people_save_it(saved, content):
    assert_clean(read_panel(saved(content)))


def test_windows_code_page(saved):
    path = saved(CLEAN.encode("cp1252"))
    with pytest.warns(pcjax.DataWarning, match="encoding="):
        assert_clean(read_panel(path))
    assert_clean(read_panel(path, encoding="cp1252"))


@pytest.mark.parametrize("text", ['id,time,count\n1,"1,234",0\n', "id;time;count\n1;1.234;0\n"])
def test_ambiguous_numbers_are_refused_until_settled(saved, text):
    with pytest.raises(DataError, match="line 2.*decimal="):
        read_panel(saved(text))
    assert {read_panel(saved(text), decimal=mark).followup[0] for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    "content, name, message",
    [
        ("", "a.csv", "empty"),
        ("id,time,count\n", "a.csv", "no rows"),
        ("id,time,count\n1,2,3\nTotal,2,3\n", "a.csv", "line 3.*row of totals"),
        ("id,time,count\n1,1,5,0\n", "a.csv", "Line 2 has more cells"),
        ('id,time,count\n1,"1,0\n', "a.csv", "quotation"),
        ("id,time,count,count\n1,1,1,1\n", "a.csv", "twice"),
        ("Title\n\nid,time,count\n\n1,1,x\n", "a.csv", "'x' in line 5"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "a.csv", "extension"),
        (b"not a workbook", "a.xlsx", "could not be read"),
    ],
)
def test_broken_files(saved, content, name, message):
    with pytest.raises(DataError, match=message):
        read_panel(saved(content, name))


def test_excel(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="About", index=False)
        FRAME.to_excel(book, sheet_name="Visits", startrow=2, startcol=1, index=False)
    assert_clean(read_panel(tmp_path / "a.xlsx"))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        FRAME.to_excel(book, sheet_name="Copy", index=False)
    with pytest.raises(DataError, match="sheet="):
        read_panel(tmp_path / "a.xlsx")
    assert_clean(read_panel(tmp_path / "a.xlsx", sheet="Copy"))


def test_parquet_and_polars(tmp_path):
    pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "a.parquet")
    assert_clean(read_panel(tmp_path / "a.parquet"))
    assert_clean(read_panel(pytest.importorskip("polars").DataFrame(FRAME.to_dict("list"))))


@pytest.mark.parametrize("suffix, writer", [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_statistical_packages(tmp_path, suffix, writer):
    getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")(
        FRAME, str(tmp_path / f"a.{suffix}")
    )
    assert_clean(read_panel(tmp_path / f"a.{suffix}"))


def test_missing_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="statfiles"):
        read_panel(saved(b"", "a.sav"))


@pytest.mark.parametrize("what", ["bytes in a file", "rows", "columns"])
def test_limits(saved, monkeypatch, what):
    monkeypatch.setitem(limits.LIMITS, what, 2)
    with pytest.raises(DataError, match=f"Too many {what}"):
        read_panel(saved(CLEAN))


def test_trailing_separators_in_one_row_make_no_columns(monkeypatch):
    widths, parse = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: widths.append(k["names"]) or parse(*a, **k))
    text = "id,time,count,note\na,1,2," + "," * 4000 + "\nb,1,3,x\n"
    assert pcjax.read_panel(io.StringIO(text)).events_by_subject().tolist() == [2, 3]
    assert max(map(len, widths)) <= 5
