import json
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

import pcjax
from pcjax.cli import main


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, *flags):
        (tmp_path / "a.csv").write_text(text.replace(" / ", "\n"))
        return CliRunner().invoke(main, ["check", "a.csv", *flags], catch_exceptions=False)

    return run


@pytest.mark.parametrize(
    "text, kind, at_six",
    [
        ("Patient,week,falls / a,2,1 / a,6,0 / b,6,3", "counts at visits", 2),
        ("id,time,cum_count / a,2,1 / a,6,2 / b,6,2", "running totals", 2),
        ("id,start,stop,status / 1,0,4,1 / 1,4,8,2 / 2,0,9,0", "event times", 0.5),
        ("USUBJID,AVAL,CNSR / a,5,0 / b,9,1", "event times", 0.5),
        ("id,gap,censored / 1,5,no / 2,8,yes", "gaps", 0.5),
        ("left,right / 0,3 / 4,Inf", "current status", 0.5),
        ("age,tested,positive / 5,10,3", "current status", 0.3),
        ("id,Month 3,Month 6* / 1,1,4 / 2,0,1", "wide", 3),
        ("id,end,time1,time2 / 1,9,2,7 / 2,9,,", "event times, wide", 0.5),
        ("site,id,time,count / n,1,2,2 / n,1,6,0 / s,1,3,1 / s,1,5,1", "counts at visits", 2),
        ("id,entry,visit,count / 1,20220101,20220107,2", "counts at visits", 2),
    ],
)
def test_the_proposed_command_reads_the_file_rightly(check, text, kind, at_six):
    found = check(text)
    assert found.exit_code == 0 and f"It looks like: {kind}" in found.stdout
    _, *command = shlex.split(found.stdout.splitlines()[-1])
    result = json.loads(CliRunner().invoke(main, [*command, "--times", "6", "--json"]).stdout)
    assert list(result["summary"][0].values())[1] == pytest.approx(at_six, rel=1e-4)


def test_every_problem_is_listed_once(check):
    text = "Title / id,time,count,x / 1,2,few,1 / 1,-4,1,1 / ,3,1,1 / 2,2,-1,1 / 2,2,0,1 / 3,1,2"
    found = check(text)
    problems = found.stdout.split("Problems: 6\n")[1].splitlines()[:6]
    assert (
        found.exit_code == 1 and "above the header: 1" in found.stdout and "--ragged" in problems[0]
    )
    for line in range(3, 9):
        assert sum(
            f"in line {line} (" in p or f"in line {line}." in p or f"Line {line}" in p
            for p in problems
        )


def test_flags_take_the_place_of_guesses(check):
    found = check("id,time,count,k / 1,2,3,0 / 1,4,1,5", "--count", "k", "--where", "time > 2")
    assert "1 visits, 5 events" in found.stdout and "--where 'time > 2'" in found.stdout
    assert pcjax.check("a.csv", count="k").options == {"count": "k"}


def test_it_reads_standard_input_without_jax():
    script = (
        "import sys; from pcjax.cli import main; main(['check', '-'], standalone_mode=False); "
        "assert 'jax' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=b"id,time,count\n1,2,3\n",
        capture_output=True,
        check=True,
    )
    assert b"3 events" in done.stdout


def test_an_analysis_reads_standard_input():
    result = CliRunner().invoke(main, ["fit", "-", "--times", "2"], input="id,time,count\n1,2,3\n")
    assert result.stdout.split()[-1] == "3"
