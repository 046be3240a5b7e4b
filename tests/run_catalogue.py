"""A process that runs entries of the catalogue, and writes down what each one gave.

    python run_catalogue.py OUTPUT.json NAME...

A name that starts with "pcjax " is a command, which reads the files in the current folder.
"""

import faulthandler
import json
import re
import shlex
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
from catalogue import COMMANDS, METHODS, data_for
from click.testing import CliRunner

from pcjax._compiling import program_store
from pcjax._core import jax_internals
from pcjax.cli import main

NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
TIMINGS = re.compile(r'"(\w+_seconds|faster_by)": [^,}]+')


def method(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = METHODS[name].analysis(data_for(name), 1.0)
    words = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
    return np.ravel(found).tolist(), NUMBER.sub("#", "\n".join(words))


def command(name):
    name = name.removeprefix("pcjax ")
    done = CliRunner().invoke(main, [name.split()[0], *shlex.split(COMMANDS[name])])
    assert done.exit_code == 0, done.output
    printed = TIMINGS.sub("", done.output)
    return [float(number) for number in NUMBER.findall(printed)], NUMBER.sub("#", printed)


def run(output, *names):
    efforts, compile = [], program_store.StoredProgram._compile

    def noting(program, *args, **kwargs):
        effort = "quick" if program.options is jax_internals.QUICK else "full"
        efforts.append((effort, program.place is not None))
        compile(program, *args, **kwargs)

    program_store.StoredProgram._compile = noting
    results = {}
    for name in names:
        print(name, file=sys.stderr, flush=True)  # so that a crash shows where it was
        efforts.clear()
        try:
            numbers, words = (command if name.startswith("pcjax ") else method)(name)
            results[name] = {"numbers": numbers, "words": words, "compiled": list(efforts)}
        except Exception:
            results[name] = {"error": traceback.format_exc()}
    Path(output).write_text(json.dumps(results))


if __name__ == "__main__":
    faulthandler.enable()
    run(*sys.argv[1:])
