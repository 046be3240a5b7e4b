"""What the commands write, and where."""

import html
import os
import re
import subprocess
import sys
import zlib

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from support import bladder_frame, close, posix_only, users_environment

import pcjax
from pcjax.cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bladder_frame().to_csv("b.csv", index=False)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False, color=True)


def process(line, **options):
    environment = users_environment(XDG_CACHE_HOME=os.path.abspath("cache"))
    command = [sys.executable, "-m", "pcjax", *line.split()]
    return subprocess.run(command, env=environment, check=True, stderr=subprocess.PIPE, **options)


@posix_only
@pytest.mark.thorough
def test_a_log_grows_and_a_damaged_cache_entry_is_replaced(tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    for target in ("/dev/stdout", "log"):
        for entry in tmp_path.glob("cache/pcjax/*/*"):
            entry.write_bytes(b"damaged")
        with log.open("a") as stream:
            assert not process(f"fit b.csv --loss pseudo --csv {target}", stdout=stream).stderr
    text, entries = log.read_text("utf-8"), list(tmp_path.glob("cache/pcjax/*/*"))
    assert text.startswith("earlier\ntime,mean")
    assert text.count("time,mean") == text.count("Mean function") == 2
    assert entries and all(entry.read_bytes() != b"damaged" for entry in entries)


@pytest.mark.thorough
def test_the_cache_holds_none_of_a_pilots_times(tmp_path):
    frame = bladder_frame().assign(time=lambda f: f.time + 0.123456789)
    frame.to_csv("p.csv", index=False)
    process("power --rate-ratio 0.3 --pilot p.csv --replicates 64", stdout=subprocess.PIPE)
    cache = b"".join(zlib.decompress(f.read_bytes()) for f in tmp_path.glob("cache/pcjax/*/*"))
    assert cache and not any(time.tobytes() in cache for time in frame.time.unique())


@pytest.mark.parametrize(
    "options, message",
    [
        ("--csv f --save ./f", "a file of its own"),
        ("--csv f.parquet", "End it in .csv"),
        ("--save f.xlsx", "End it in .json"),
    ],
)
def test_outputs_that_would_be_lost_or_mislabelled_are_refused(options, message, tmp_path):
    result = run(f"fit b.csv {options}")
    assert result.exit_code == 2 and message in result.stderr and not list(tmp_path.glob("f*"))


def test_a_table_takes_the_form_of_its_ending():
    bladder_frame().replace("placebo", "=1+1").to_csv("b.csv", index=False)
    for name in ("f.xlsx", "f.tsv"):
        run(f"fit b.csv --by treatment --times 24 --csv {name}")
    cell = openpyxl.load_workbook("f.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    close(pd.read_excel("f.xlsx")["mean"], pd.read_csv("f.tsv", sep="\t")["mean"])


def test_escape_sequences_are_shown_and_not_sent():
    label = "\x1b]0;title\x07\x9b2J\u202e"
    frame = bladder_frame().replace("placebo", label)
    frame.to_csv("b.csv", index=False)
    shown = [
        run(f"{command} b.csv --by treatment").output
        for command in ("compare", "fit --times 3", "compare --order a,b")
    ]
    for text in (*shown, repr(pcjax.compare(pcjax.read_panel(frame), "treatment"))):
        assert "\\x1b" in text and text.replace("\n", "").isprintable()


@pytest.mark.thorough
def test_a_reports_script_runs_and_a_narrow_console_copes(tmp_path, monkeypatch):
    frame = pcjax.datasets.epilepsy().to_frame()
    frame["dose \u2265"] = 2.5 * (frame.treatment == "placebo")
    for folder in ("records", "subjects"):
        (tmp_path / folder).mkdir()
    frame[["id", "time", "count"]].to_csv(tmp_path / "records/v.csv", index=False)
    frame.groupby("id")[["dose \u2265"]].first().to_csv(tmp_path / "subjects/s.csv")
    command = ["report", "records/v.csv", "--subjects=subjects/s.csv", "--reference=2.5", "--by"]
    done = subprocess.run(
        [sys.executable, "-m", "pcjax", *command, "dose \u2265"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0 and rb"dose \u2265" in done.stdout
    page = (tmp_path / "v-report.html").read_text("utf-8")
    monkeypatch.chdir(tmp_path / "records")
    names = {}
    exec(html.unescape(re.search("<code>(import numpy.*?)</code>", page, re.DOTALL)[1]), names)
    assert names["effect"].groups == (2.5, 0)
