"""Every method and command as users run it: in a new process, with none of the tests' settings."""

import functools
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from catalogue import COMMANDS, METHODS, whole_only_for_a_release, write_files
from support import ROOT, close, users_environment

from pcjax.cli import main

pytestmark = pytest.mark.thorough
EVERYTHING = [*METHODS, *(f"pcjax {name}" for name in COMMANDS)]
# Beyond its number, this JAX lacks what pcjax takes from its insides.
UNKNOWN_JAX = """
import jax, jax.extend.core, sys
jax.__version__ = "0.99.0"
del jax.extend.core.Primitive, jax.extend.core.Jaxpr, jax.extend.core.get_opaque_trace_state
sys.modules["jax.experimental.serialize_executable"] = None
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory, request):
    """What a process gave, by its role. Each is run once, when a test first asks for it."""
    folder = tmp_path_factory.mktemp("processes")
    write_files(folder)

    def process(names, before="", cache="cache", **settings):
        environment = users_environment(
            PYTHONPATH=str(ROOT / "tests"), XDG_CACHE_HOME=str(folder / cache), **settings
        )
        code = f"{before}\nimport runpy; runpy.run_module('run_catalogue', run_name='__main__')"
        command = [sys.executable, "-c", code, "found.json", *names]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            return dict.fromkeys(names, {"error": f"{done.returncode}: {done.stderr[-3000:]}"})
        return json.loads((folder / "found.json").read_text("utf-8"))

    def selected(test):
        chosen = (item for item in request.session.items if getattr(item, "function", 0) is test)
        return [item.callspec.params["name"] for item in chosen]

    @functools.cache
    def by_role(role):
        if role == "first":
            return process(EVERYTHING)
        if role == "second":
            # Compiling sets up what loading may have skipped, so what cannot be stored runs last.
            first = by_role("first")
            return process(sorted(first, key=lambda name: not is_stored(first[name])))
        if role == "optimised":
            names = selected(test_fully_optimised_as_for_a_large_file)
            return process(names, cache="optimised", PCJAX_COMPILE="full")
        names = selected(test_an_unknown_jax_gives_the_same_numbers)
        quickly = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": os.getenv("XLA_FLAGS", "")}
        found = process(names, UNKNOWN_JAX, "unknown", **quickly)
        assert not list(folder.glob("unknown/pcjax/programs/*"))
        return found

    def entry(role, name):
        found = by_role(role)[name]
        assert "error" not in found, found["error"]
        return found

    return entry


def is_stored(found):
    return all(storable for _, storable in found.get("compiled", ()))


def assert_same(found, expected, rtol):
    assert found["words"] == expected["words"]
    assert np.isfinite(expected["numbers"]).all() and expected["numbers"]
    close(found["numbers"], expected["numbers"], rtol, 1e-9)


def test_every_command_is_in_the_catalogue():
    assert {name.split()[0] for name in COMMANDS} == set(main.commands)


@pytest.mark.parametrize("name", EVERYTHING)
def test_a_second_process_runs_the_first_ones_programs(run, name):
    second = run("second", name)
    assert_same(second, run("first", name), 1e-6)
    # A program that has run for long enough is compiled again in full, whichever process it is in.
    assert ["quick", True] not in second["compiled"]


@pytest.mark.parametrize("name", ["pcjax power", "pcjax reproduce", "pcjax calibrate"])
def test_a_commands_study_is_stored(run, name):
    assert ["full", True] in run("first", name)["compiled"]
    assert not run("second", name)["compiled"]


@whole_only_for_a_release()
def test_fully_optimised_as_for_a_large_file(run, name):
    optimised = run("optimised", name)
    assert_same(optimised, run("first", name), 1e-6)
    assert all(effort == "full" for effort, _ in optimised["compiled"])


@whole_only_for_a_release("pcjax power")
def test_an_unknown_jax_gives_the_same_numbers(run, name):
    assert_same(run("unknown", name), run("first", name), 1e-6)
