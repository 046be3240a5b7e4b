"""One call to a process, so that nothing else can set up what its stored programs need."""

import re
import shlex
import subprocess
import sys

import pytest
from catalogue import write_files
from support import ROOT, users_environment

SHELL = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
README = re.findall(r"^pcjax (.*)", "".join(SHELL), re.MULTILINE)
FIT = "import pcjax; print(pcjax.solvers.isotonic([2.0, 1.0]).params.sum())"
# A stored program that ends the process as a segmentation fault would, at its nth call.
FATAL = """
import itertools, os, pcjax
from pcjax._core import jax_internals
load, calls = jax_internals.loaded, itertools.count(1)
def fatal(*saved):
    program = load(*saved)
    if {nth} == 0:
        os._exit(139)
    return lambda **arguments: os._exit(139) if next(calls) == {nth} else program(**arguments)
jax_internals.loaded = fatal
pcjax.solvers.isotonic([3.0, 1.0])
"""


def python_in(folder):
    write_files(folder)
    environment = users_environment(XDG_CACHE_HOME=str(folder / "cache"))

    def run(*arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
        return done.returncode, done.stdout.decode().strip()

    return run


@pytest.fixture
def python(tmp_path):
    return python_in(tmp_path)


@pytest.fixture(scope="module")
def one_users_python(tmp_path_factory):
    """The commands share a cache, as a user's do. Each second run still loads all that it needs."""
    return python_in(tmp_path_factory.mktemp("user"))


@pytest.mark.thorough
@pytest.mark.parametrize("line", [*README, "report valves.csv --event status --horizon 365"])
def test_a_command_of_the_readme_runs_twice(one_users_python, line):
    command = "-m", "pcjax", *shlex.split(line, comments=True)
    first, second = (one_users_python(*command) for _ in range(2))
    assert first == second and first[0] == 0 and first[1]


@pytest.mark.thorough
def test_a_stored_program_can_call_lapack(python):
    script = "import pcjax; print(pcjax.fit_process(pcjax.datasets.infections()).time_to(5))"
    first, second = (python("-c", script) for _ in range(2))
    assert first == second and first[0] == 0


@pytest.mark.parametrize("nth", [0, pytest.param(2, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_program_that_killed_a_process_is_not_loaded_again(python, nth, tmp_path):
    script = FATAL.format(nth=nth) + FIT
    assert [python("-c", script) for _ in range(4)] == [(0, "3.0"), (139, "")] + [(0, "3.0")] * 2
    assert not list(tmp_path.glob("cache/pcjax/running/*"))


@pytest.mark.thorough
def test_a_program_is_kept_while_its_process_lives_or_if_that_dies_elsewhere(python, tmp_path):
    meanwhile = f"""
import subprocess, sys, os
from pcjax._core import jax_internals
load = jax_internals.loaded
def with_another_process(*saved):
    subprocess.run([sys.executable, "-c", {FIT!r}], check=True)
    return load(*saved)
jax_internals.loaded = with_another_process
{FIT}; sys.stdout.flush(); os._exit(9)
"""
    runs = [python("-c", script) for script in (FIT, meanwhile, FIT)]
    assert [(code, printed.split()) for code, printed in runs] == [
        (0, ["3.0"]),
        (9, ["3.0", "3.0"]),
        (0, ["3.0"]),
    ]
    assert [f.suffix for f in tmp_path.glob("cache/pcjax/*/*")] == [".pcjax-program"]


def test_a_child_process_has_64_bits_even_if_jax_came_first(python):
    child = "import jax; print(jax.config.jax_enable_x64)"
    script = (
        f"import subprocess, sys, jax, pcjax; subprocess.run([sys.executable, '-c', {child!r}])"
    )
    assert python("-c", script) == (0, "True")
