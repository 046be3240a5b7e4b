import json
import os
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
    "text, kind, at_six, asks",
    [
        ("Patient,week,falls / a,2,1 / a,6,0 / b,6,3", "counts at visits", 2, False),
        ("id,time,cum_count / a,2,1 / a,6,1 / b,6,3", "running totals", 2, False),
        ("id,start,stop,status / 1,0,4,1 / 1,4,8,2 / 2,0,9,0", "event times", 0.5, True),
        ("id,gap,censored / 1,5,no / 2,8,yes", "gaps", 0.5, True),
        ("left,right / 0,3 / 4,Inf", "current status", 0.5, False),
        ("age,tested,positive / 5,10,3", "current status", 0.3, True),
        ("id,Month 3,Month 6* / 1,1,4 / 2,0,1", "wide", 3, False),
        ("id,end,time1,time2 / 1,9,2,7 / 2,9,,", "event times, wide", 0.5, False),
        ("site,id,time,count / n,1,2,1 / n,1,6,0 / s,1,3,2 / s,1,5,1", "counts at visits", 2, True),
        ("id,entry,date,count / 1,20220101,20220107,2", "counts at visits", 2, False),
    ],
)
def test_the_proposed_command_reads_the_file_rightly(check, text, kind, at_six, asks):
    found = check(text)
    opening = "If each first answer is right, it is" if asks else "It looks like"
    assert found.exit_code == asks and f"{opening}: {kind}" in found.stdout
    _, *command = shlex.split(found.stdout.splitlines()[-1])
    result = json.loads(CliRunner().invoke(main, [*command, "--times", "6", "--json"]).stdout)
    assert list(result["summary"][0].values())[1] == pytest.approx(at_six, rel=1e-4)


def test_the_first_layout_reads_a_trial_s_analysis_file_rightly(check):
    lines = check("USUBJID,AVAL,CNSR / a,5,0 / b,9,1").stdout.splitlines()
    _, *command = shlex.split(next(line for line in lines if line.strip().startswith("pcjax fit")))
    result = json.loads(CliRunner().invoke(main, [*command, "--times", "6", "--json"]).stdout)
    assert list(result["summary"][0].values())[1] == pytest.approx(0.5)


def test_every_problem_is_listed_once(check):
    text = "Title / id,time,count,x / 1,2,few,1 / 1,-4,1,1 / ,3,1,1 / 2,2,-1,1 / 2,2,0,1 / 3,1,2"
    found = check(text)
    lines = found.stdout.split("Problems: 6\n")[1].splitlines()
    problems = [line for line in lines if line[2:3].isdigit()]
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
    assert "1 visit, 5 events" in found.stdout and "--where 'time > 2'" in found.stdout
    assert pcjax.check("a.csv", count="k").options["count"] == "k"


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


CODES = "id,time,status\na,3,2\na,5,2\na,9,1\nb,4,2\nb,8,0\nc,2,1\n"


def test_in_a_pipe_it_gives_each_answers_flags_and_never_waits(check):
    found = check(CODES)
    assert found.exit_code == 1 and "Type a" not in found.stdout
    offered = [shlex.split(line) for line in found.stdout.splitlines() if line.strip()[:2] == "--"]
    assert offered[1] == ["--event", "status=2", "--died", "none"]
    assert all(check(CODES, *flags).exit_code == 0 for flags in offered)


def test_a_doubt_is_settled_either_way(check):
    text = "id,time,count / " + " / ".join(
        f"{i},{t},{i + t * t}" for i in (1, 2) for t in range(1, 6)
    )
    assert "--no-cumulative" in check(text).stdout
    for flag, events in (("--cumulative", 53), ("--no-cumulative", 125)):
        found = check(text, flag)
        assert found.exit_code == 0 and f"{events} events" in found.stdout


@pytest.mark.skipif(os.name == "nt", reason="it needs a pseudo-terminal")
@pytest.mark.parametrize(
    "typed, code, ending",
    [
        ("z\nA\n", 0, "pcjax fit a.csv --event status=2 --died status=1"),
        ("--nonsense\n--event status=1,2\n", 0, "pcjax fit a.csv --event status=1,2"),
        ("\n", 1, "pcjax fit a.csv --event status=2 --died status=1"),
    ],
)
def test_on_a_terminal_it_takes_the_answers(tmp_path, typed, code, ending):
    import pty

    (tmp_path / "a.csv").write_text(CODES)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, typed.encode())
    command = [sys.executable, "-m", "pcjax", "check", "a.csv"]
    done = subprocess.run(command, stdin=terminal, stdout=terminal, cwd=tmp_path, timeout=60)
    os.write(terminal, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(keyboard, 4096)
    os.close(keyboard), os.close(terminal)
    assert done.returncode == code and shown.decode().rstrip("\0\r\n").endswith(ending)
    assert b"Which are events, and which deaths?" in shown and b"Subject 'a': " in shown
