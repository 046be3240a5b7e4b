"""Episodes, diaries, inclusive days and totals; filters on events; what other programs store."""

import contextlib
import datetime
import io
import random
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner
from support import close

import pcjax
from pcjax import DataError, DataWarning, read_events, read_panel
from pcjax.cli import main

pytestmark = pytest.mark.filterwarnings("error::pcjax.DataWarning")


def table(text):
    return io.StringIO(text.replace(" / ", "\n"))


def intervals(data):
    return np.column_stack([data.rows.start, data.rows.time, data.rows.count]).tolist()


EPISODES = "id,onset,over / 1,5,9 / 1,12,20 / 1,40,60 / 2,,"


def test_episodes_are_time_off_risk_and_close_ones_merge():
    options = {"time": "onset", "end": "over", "followup": 50}
    assert intervals(read_events(table(EPISODES), **options)) == [
        [0, 5, 1], [9, 12, 1], [20, 40, 1], [0, 50, 0]
    ]  # fmt: skip
    merged = read_events(table(EPISODES), refractory=3, **options)
    assert intervals(merged) == [[0, 5, 1], [23, 40, 1], [0, 50, 0]]
    assert merged.reading.lines["merged with the episode before"].tolist() == [3]
    instants = read_events(table(EPISODES), time="onset", followup=50, refractory=8)
    assert intervals(instants)[:3] == [[0, 5, 1], [20, 40, 1], [48, 50, 0]]


@pytest.mark.parametrize("rows, options", [
    ("1,2023-03-01,2023-03-10,2 / 1,2023-03-11,2023-03-20,1", {"baseline": "a"}),
    ("1,1,10,2 / 1,11,20,1", {}),
    ("1,0,9,2 / 1,10,19,1", {}),
])  # fmt: skip
def test_inclusive_ranges(rows, options):
    text, options = (
        f"id,a,b,count / {rows} / {rows.replace('1,', '2,', 1).replace('/ 1,', '/ 2,')}",
        options | {"start": "a", "time": "b"},
    )
    assert intervals(read_panel(table(text), inclusive=True, **options))[:2] == [
        [0, 10, 2],
        [10, 20, 1],
    ]
    with pytest.warns(DataWarning, match="inclusive=True"):
        read_panel(table(text), **options)


def test_one_end_for_all_deaths_as_dates_and_another_id(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("e.csv").write_text("who,onset\nA,2022-01-11\nB,2022-01-06\n")
    Path("s.csv").write_text(
        "pat,randdt,dthdt\nA,2022-01-01,2022-12-01\nB,2022-01-01,2022-01-21\nC,2022-01-01,\n"
    )
    options = {
        "id": "who",
        "time": "onset",
        "subjects": "s.csv",
        "baseline": "randdt",
        "followup": 90,
    }
    for death in ("died", "death_time"):
        data = read_events("e.csv", subject_id="pat", **options, **{death: "dthdt"})
        assert (data.followup.tolist(), data.died.tolist()) == ([90, 20, 90], [0, 1, 0])
    with pytest.raises(DataError, match="subject_id="):
        read_events("e.csv", **options)
    found = CliRunner().invoke(
        main, ["check", "e.csv", "--subjects=s.csv", "--followup=90", "--id=who"]
    )
    assert (
        found.exit_code == 0 and "3 subjects, 2 events, 200 days at risk, 1 death" in found.stdout
    )


def test_a_diarys_missing_days_are_unobserved():
    days = [*range(1, 11), *range(25, 31)]
    frame = pd.DataFrame({"id": 1, "time": days, "count": [2, 1] * 8})
    with pytest.warns(DataWarning, match="diary=1"):
        read_panel(frame)
    rows = read_panel(frame, diary=1).rows
    assert (rows.time - rows.start).sum() == 16
    read_panel(frame.assign(count=frame["count"] + 20 * (frame.time == 25)))  # visits, so quiet


def test_several_events_in_a_row_and_events_at_time_zero():
    text = "id,time,encounter / 1,0,1 / 1,4,3 / 1,9,0"
    with pytest.raises(DataError, match="count='encounter'"):
        read_events(table(text), event="encounter")
    with pytest.raises(DataError, match="at_zero="):
        read_events(table(text), count="encounter")
    kept, dropped = (
        read_events(table(text), count="encounter", at_zero=r) for r in ("keep", "drop")
    )
    assert intervals(kept) == [[0, 0.5, 1], [0.5, 4, 3], [4, 9, 0]]
    assert intervals(dropped) == [[0, 4, 3], [4, 9, 0]]


def test_totals():
    data = pcjax.read_totals(table("n,hours / 3,10.5 / 0,2"), "n", "hours")
    assert intervals(data) == [[0, 10.5, 3], [0, 2, 0]]
    with pytest.raises(DataError, match="second row"):
        pcjax.read_totals(table("id,n,hours / 1,3,10 / 1,0,2"), "n", "hours")


GRADED = (
    "id,arm,a,time,event,grade / 1,x,0,3,1,mild / 1,x,3,5,1,bad / 1,x,5,9,0, / "
    "2,x,0,4,1,mild / 2,x,4,8,0, / 3,y,0,7,0,"
)


@pytest.mark.parametrize("options", [{}, {"start": "a"}, {"subjects": {"id": [1, 2, 3]}}])
def test_a_filter_on_events_keeps_the_time_at_risk(options):
    data = read_events(table(GRADED), where="grade == 'bad'", **options)
    assert (data.followup.tolist(), data.events_by_subject().tolist()) == ([9, 8, 7], [1, 0, 0])
    assert (data.rows.time - data.rows.start).sum() == 24


def test_a_filter_on_subjects_and_events_together():
    data = read_events(table(GRADED), where="grade == 'bad' and arm == 'x'")
    assert (data.followup.tolist(), data.events_by_subject().tolist()) == ([9, 8], [1, 0])


def test_one_bad_cell_silences_no_warning():
    frame = pd.DataFrame({"id": np.arange(8).repeat(4), "time": np.tile([1, 2, 3, 4], 8)})
    with pytest.warns(DataWarning, match="cumulative.*falls in row 6"):
        read_panel(frame.assign(count=2 * frame.time * (frame.index != 6)))
    with pytest.warns(DataWarning, match="7 of 8 subjects"):
        read_events(frame.assign(event=1 * (frame.index != 3)))


def test_units_in_cells_and_under_the_header():
    frame = pd.DataFrame(
        {"id": range(9), "time": 1, "count": 1, "w": [f"6{i}.5 kg" for i in range(9)]}
    )
    with pytest.raises(DataError, match="Take 'kg' out"):
        pcjax.formula.model_matrix(read_panel(frame), "w")
    data = read_panel(table("id,time,count / ,days,(n) / 1,3,2 / 2,3,1"))
    assert data.n_subjects == 2 and data.reading.lines["the columns' units"].tolist() == [2]


def test_what_statistical_programs_store(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "time": np.float32(0.1), "fu": 0.1, "count": [2, 99]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    assert read_panel(tmp_path / "a.dta", followup="fu").visits.time.tolist() == [0.1, 0.1]
    pyreadstat.write_sav(frame.astype(float), tmp_path / "a.sav", missing_ranges={"count": [99]})
    with pytest.raises(DataError, match="missing value"):
        read_panel(tmp_path / "a.sav")
    with pytest.raises(DataError, match="ids as text"):
        read_panel(frame.assign(id=[2.0**53, 2.0**53 + 2]))
    path = Path(__file__).with_name("classes.rds")
    data = read_panel(path, id="big", time="at", count="s.status", baseline="entry")
    assert data.ids.tolist() == [str(2**53 + i) for i in (1, 2, 3)]
    assert (data["m.2"].tolist(), data["s.time"].tolist()) == ([4, 5, 6], [5, 7, 9])
    close(data.visits.time, 1.25)


@pytest.mark.parametrize(
    "time", [pd.Timestamp("2020-01-02 06:00", tz="Asia/Tokyo"), "2020-01-02T06:00+09:00"]
)
def test_a_time_zone_beside_a_plain_baseline(time):
    frame = pd.DataFrame({"id": [1], "time": [time], "count": [1]})
    close(read_panel(frame, baseline="2020-01-01").visits.time, 1.25)
    close(read_panel(frame, baseline="2020-01-01T00:00Z").visits.time, 0.875)


def test_excels_1904_dates_and_durations(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(["id", "count", "date", "serial", "lasted"])
    for row, lasted in enumerate([datetime.time(6), datetime.timedelta(hours=36)]):
        book.active.append([row, 1, datetime.date(2020, 1, 11), 42379, lasted])
    book.save(path)
    close(read_panel(path, time="date", baseline="2020-01-01").visits.time, 10)
    close(read_panel(path, time="serial", baseline="2020-01-01", dates="excel1904").visits.time, 10)
    with pytest.raises(DataError, match="excel1904"):
        read_panel(path, time="serial", baseline="2020-01-01", dates="excel")
    close(read_panel(path, time="lasted").visits.time, [0.25, 1.5])


@contextlib.contextmanager
def only_data_errors(given):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            yield
            messages = [str(warning.message) for warning in seen]
        except DataError as error:
            messages = [str(error)]
        except Exception as error:
            raise AssertionError(given) from error
    assert not any(re.search(r"(?<!['\w])nan\b", message) for message in messages), given


CELLS = [
    "",
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "1e400",
    "inf",
    "NA",
    "x",
    "yes",
    '"',
    "1,5",
    "2020-02-30",
    "2020-01-05",
    "9" * 25,
    " ",
]
CALLS = [
    lambda f: read_panel(f),
    lambda f: read_panel(f, start="start", followup="end", died="event", missing="skip"),
    lambda f: read_panel(f, diary=1, weights="end", death_time="end"),
    lambda f: read_events(f, where="count > 0"),
    lambda f: read_events(f, start="start", count="count", at_zero="keep", inclusive=True),
    lambda f: read_events(f, end="end", followup=20, refractory=1),
    lambda f: pcjax.read_gaps(f, time="time", followup="end"),
    lambda f: pcjax.read_totals(f, "count", "time", id=None),
    lambda f: repr(pcjax.check(f)),
]


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_fuzzed_files(seed):
    rng = random.Random(seed)
    for _ in range(40):
        rows = [
            [i // 2, 3 * (i % 2), 3 + 3 * (i % 2), 1 - i % 2, 1 - i % 2, 9]
            for i in range(rng.randint(1, 6))
        ]
        for _ in range(rng.choice([1, 1, 2, 9])):
            rng.choice(rows)[rng.randrange(6)] = rng.choice(CELLS)
        text = "id,start,time,count,event,end / " + " / ".join(",".join(map(str, r)) for r in rows)
        for number, call in enumerate(CALLS):
            with only_data_errors((number, text)):
                call(table(text))


def test_fuzzed_filters_and_formulas():
    rng, data = random.Random(0), pcjax.datasets.epilepsy()
    words = [
        "age",
        "treatment",
        "1e999",
        "'placebo'",
        "**",
        "==",
        "!=",
        *"102.+-*:/~|()[],<`'",
        " and ",
        " not ",
        " in ",
    ]
    words += [f"{name}(" for name in ("log", "C", "I", "ns", "poly", "offset", "strata", "missing")]
    for _ in range(600):
        text = "".join(rng.choices(words, k=rng.randint(0, 5)))
        text += ")" * (text.count("(") - text.count(")"))
        with only_data_errors(text):
            data.subset(text)
        with only_data_errors(text):
            pcjax.formula.formula_extras(data, text)
            pcjax.formula.model_matrix(data, text, extras=True)
