"""Commands on Windows. Elsewhere its rules are simulated."""

import ntpath
import os
import shlex
import subprocess
import sys
import types

import click
import pytest
from click.testing import CliRunner

import pcjax
from pcjax._core import terminal
from pcjax._core.errors import missing_extra
from pcjax.cli import _shell, main

WINDOWS = types.SimpleNamespace(**vars(sys) | {"platform": "win32"})
SHELLS = {"cmd": {"PROMPT": "$P$G"}, "powershell": {}, "bash": {"MSYSTEM": "MINGW64"}}


@pytest.fixture
def shell(monkeypatch):
    monkeypatch.setattr(terminal, "sys", WINDOWS)

    def choose(name):
        monkeypatch.setattr(terminal, "os", types.SimpleNamespace(environ=SHELLS[name]))

    return choose


@pytest.mark.parametrize("name", SHELLS)
def test_usual_words_are_quoted_alike_for_every_shell(shell, name, tmp_path, monkeypatch):
    shell(name)
    words = ["--event", "status=1,2", r"data\my visits.csv", "arm == 'a' & x > 1", "b.csv", ""]
    expected = r'''--event "status=1,2" "data\my visits.csv" "arm == 'a' & x > 1" b.csv ""'''
    assert terminal.command_line(words) == expected
    assert str(missing_extra("This", "r")).endswith('pip install ".[r]"')
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my visits.csv").write_text("id,time,count\n1,1,0\n1,2,1\n2,1,3\n2,2,0\n")
    assert 'pcjax fit "my visits.csv"' in repr(pcjax.check("my visits.csv"))
    assert _shell.as_flags("where='a b'", main.commands["fit"]) == '--where "a b"'


@pytest.mark.parametrize(
    "name, word, expected",
    [
        ("cmd", "cost $", '"cost $"'),
        ("cmd", 'say "a"', '"say <quote>a<quote>"'),
        ("powershell", 'say "a"', '"say <quote>a<quote>"'),
        ("cmd", "a%PATH%b", '"a"^%"PATH"^%"b"'),
        ("cmd", "a b\\", '"a b\\\\"'),
        ("powershell", "it's $x", "'it''s $x'"),
        ("bash", "`a b` > 1", "'`a b` > 1'"),
    ],
)
def test_words_that_a_shell_would_expand(shell, name, word, expected):
    shell(name)
    assert terminal.command_line([word]) == expected


@pytest.mark.skipif(sys.platform != "win32", reason="it needs cmd.exe")
def test_cmd_gives_the_words_back(shell):
    shell("cmd")
    words = ["a b", "x=1,2", "a & b > 1", "%PATH%", "a b\\", "~ age"]
    line = terminal.command_line([sys.executable, "-c", "import sys; print(sys.argv[1:])", *words])
    assert subprocess.check_output(line, shell=True, text=True).strip() == repr(words)


def test_no_printed_command_needs_an_inner_double_quote(shell, tmp_path, monkeypatch):
    shell("powershell")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "v.csv").write_text(
        'id,time,"2"" cracks",arm\n1,1,0,a\n1,2,1,a\n2,1,3,a\n3,2,0,b\n'
    )
    command = pcjax.check("v.csv", count='2" cracks', where='arm == "a"').command
    assert "--where \"arm == 'a'\"" in command and '--count "2<quote> cracks"' in command
    again = CliRunner().invoke(main, ["check", *shlex.split(command)[2:]])
    assert again.exit_code == 0 and "2 subjects, 4 events" in again.stdout


def test_a_formula_does_not_become_a_home_folder(monkeypatch):
    seen = []
    monkeypatch.setenv("USERPROFILE", r"C:\Users\me")
    monkeypatch.setenv("USERNAME", "me")
    monkeypatch.setattr(os.path, "expanduser", ntpath.expanduser)
    monkeypatch.setattr(click.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(_shell, "sys", WINDOWS)
    for module in (sys, WINDOWS):
        monkeypatch.setattr(module, "argv", ["pcjax", "regress", r"~\v.csv", "~ age + sex"])
    monkeypatch.setattr(main.commands["regress"], "callback", lambda **given: seen.append(given))
    main(standalone_mode=False)
    assert (seen[0]["file"], seen[0]["terms"]) == (r"C:\Users\me\v.csv", "~ age + sex")
