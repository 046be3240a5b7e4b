"""Every flag reaches the library as the argument that it stands for."""

import functools
import inspect
import json
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner
from support import ROOT

import pcjax
from pcjax.cli import main

STORED = ROOT / "tests" / "stored" / "result-v1"
TABLE = pd.DataFrame({"agrees": [True]})
RESULTS = {
    "fit_mean": "step",
    "fit_reverse_mean": "reverse",
    "compare": "comparison",
    "compare_pairs": "pairs",
    "behrens_fisher_test": "behrens_fisher",
    "fit_proportional_means": "regression",
    "fit_transformation": "transformation",
    "fit_additive": "transformation",
    "fit_gap_distribution": "gap_distribution",
    "gap_fit_test": "gap_fit",
    "koziol_green_test": "koziol_green_test",
    "sample_size": "sample_size",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command on stand-ins for the library, and returns what each was called with."""
    monkeypatch.chdir(tmp_path)
    calls = {}

    def spy(owner, name, result):
        function = getattr(owner, name)

        @functools.wraps(function)
        def call(*args, **kwargs):
            calls[name] = inspect.signature(function).bind(*args, **kwargs).arguments | kwargs
            return result

        monkeypatch.setattr(owner, name, call)

    for name, stem in RESULTS.items():
        spy(pcjax, name, pcjax.load(STORED / f"{stem}.json"))
    residuals = pcjax.load(STORED / "residual_test.json")
    spy(pcjax.regression.TransformationModel, "goodness_of_fit", residuals)
    spy(pcjax, "read_panel", pcjax.datasets.bladder())
    spy(pcjax, "read_gaps", pcjax.datasets.bladder_gaps())
    spy(pcjax, "read_events", pcjax.datasets.bladder_events())
    spy(pcjax, "mean_ratio", pcjax.load(STORED.parent / "result-v2" / "mean_ratio.json"))
    spy(pcjax, "check", pcjax.check({"id": [1], "time": 1, "count": 1}))
    spy(pcjax, "report", "A finding.")
    spy(pcjax.simulate, "reproduce", TABLE)
    spy(pcjax.simulate, "calibrate", TABLE)

    def invoke(line):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return calls | {"stdout": result.stdout}

    return invoke


def flags(**arguments):
    def spelled(value):
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    return " ".join(
        f"--{name.replace('_', '-')} {'' if value is True else spelled(value)}"
        for name, value in arguments.items()
    )


def texts(names):
    return {name: name.upper() for name in names.split()}


FILE = texts("id time start followup baseline time_unit labels decimal encoding sheet")
FILE |= texts("subjects where weights dates subject_sheet") | {
    "dayfirst": True,
    "header": 3,
    "ragged": True,
}
PANEL = FILE | texts("died event_type wide missing left right tested") | {"cumulative": True}
COMMANDS = {
    "fit": "fit f",
    "compare": "compare f --by g",
    "regress": "regress f x",
    "gaps": "gaps f",
    "power": "power --pilot f",
    "report": "report f",
    "ratio": "ratio f --by g",
}
RUN = {"replicates": 7, "seed": 3}
PLAN = dict.fromkeys(["rate_ratio", "rate", "dropout", "attendance", "overdispersion"], 0.25)
PLAN |= {"allocation": 2, "cluster_size": 3, "cluster_variance": 0.5}


@pytest.mark.parametrize("command", sorted(COMMANDS.keys() - {"gaps"}))
def test_reading_flags(run, command):
    found = run(f"{COMMANDS[command]} {flags(**PANEL)} --count a --count b")["read_panel"]
    assert found.items() >= (PANEL | {"source": "f", "count": ["a", "b"]}).items()


@pytest.mark.parametrize("command", sorted(COMMANDS))
def test_flags_that_may_be_repeated(run, command):
    found = run(f"{COMMANDS[command]} --id a --id b --drop-missing c")
    found = found["read_gaps" if command == "gaps" else "read_panel"]
    assert (found["id"], found["drop_missing"]) == (["a", "b"], ("c",))


@pytest.mark.parametrize(
    "line, function, arguments",
    [
        ("gaps f", "read_gaps", FILE | texts("gap event")),
        ("fit f", "fit_mean", texts("by loss basis cluster")),
        ("fit f --model reverse", "fit_reverse_mean", texts("tail")),
        (
            "compare f",
            "compare",
            texts("by cluster method weight form variance loss basis tail")
            | {"contrast": [1, 2], "order": ["b", "a"], "bins": 4, "permutations": 9, "seed": 3},
        ),
        (
            "ratio f",
            "mean_ratio",
            texts("by reference adjust cluster")
            | {"strata": ["a", "b"], "permutations": 9, "seed": 3},
        ),
        ("compare f --pairwise", "compare_pairs", texts("by")),
        (
            "compare f --by g --method behrens_fisher",
            "behrens_fisher_test",
            {"horizon": 2, "draws": 9},
        ),
        (
            "regress f",
            "fit_proportional_means",
            texts("formula cluster loss se strata estimator basis") | {"draws": 9, "seed": 3},
        ),
        (
            "regress f x --model transformation",
            "fit_transformation",
            {"link": "power", "exponent": 2, "history": 6},
        ),
        ("regress f x --model additive", "fit_additive", texts("coefficients")),
        (
            "regress f x --model additive --goodness-of-fit",
            "goodness_of_fit",
            {"draws": 9, "seed": 3},
        ),
        ("gaps f", "fit_gap_distribution", texts("by")),
        ("gaps f", "gap_fit_test", texts("family loss variance") | {"cells": 3, "cuts": [1, 2]}),
        (
            "gaps f --koziol-green",
            "koziol_green_test",
            texts("method form") | {"cells": 3, "seed": 3},
        ),
        (
            "report f",
            "report",
            texts("by formula method weight reference adjust cluster unit title")
            | {"seed": 3, "strata": ["a", "b"]},
        ),
        (
            "power",
            "sample_size",
            PLAN | RUN | texts("by method weight") | {"visits": [1, 2], "power": 0.9, "alpha": 0.1},
        ),
        ("reproduce hu-1", "reproduce", RUN | {"quick": True, "data": "."}),
        ("calibrate", "calibrate", RUN | {"sizes": [4, 5], "output": "folder"}),
    ],
)
def test_a_flag_is_the_argument_of_its_name(run, line, function, arguments):
    assert run(f"{line} {flags(**arguments)}")[function].items() >= arguments.items()


@pytest.mark.parametrize(
    "command, function",
    [("fit", "fit_mean"), ("compare", "compare"), ("regress", "fit_proportional_means")],
)
def test_spline_flags(run, command, function):
    basis = run(f"{COMMANDS[command]} --knots 1,2 --degree 2")[function]["basis"]
    assert (basis.knots.tolist(), basis.degree) == ([1, 2], 2)
    assert run(f"{COMMANDS[command]} --n-knots 4")[function]["basis"].n_knots == 4


def test_other_flags(run, tmp_path):
    assert run("gaps f --family gamma --fixed shape=2")["gap_fit_test"]["fixed"] == {"shape": 2}
    assert run("gaps f --cutoff 5")["fit_gap_distribution"]["data"].followup.max() == 5
    assert run("report f --output r.html")["report"]["path"] == "r.html"
    found = run("report folder/f --gap g --subjects folder/s")
    assert found["report"]["source"] == "pcjax.read_gaps('f', gap='g', subjects='s')"
    assert found["read_gaps"]["subjects"] == "folder/s"
    assert run("power --scheduler there")["sample_size"]["client"] == "there"
    found = run("calibrate gaps --scheduler there")["calibrate"]
    assert (found["parts"], found["client"]) == (("gaps",), "there")
    found = run("reproduce hu-1 --scheduler there --output o")["reproduce"]
    assert (found["name"], found["client"], found["output"].parts) == (
        "hu-1",
        "there",
        ("o", "hu-1"),
    )
    assert "Zhao" in run("reproduce hu-1 --list")["stdout"]
    assert "Zhao" not in run("reproduce --all")["stdout"]


@pytest.mark.parametrize(
    "line",
    [*(COMMANDS[name] for name in COMMANDS if name != "report"), "reproduce hu-1", "calibrate"],
)
def test_output_flags(run, line, tmp_path):
    offered = {flag for p in main.commands[line.split()[0]].params for flag in p.opts}
    files = {"csv": "t.csv", "save": "r.json", "plot": "p.svg"}
    files = {name: file for name, file in files.items() if f"--{name}" in offered}
    assert json.loads(run(f"{line} --json {flags(**files)}")["stdout"])
    assert {file.name for file in tmp_path.iterdir()} == set(files.values())


@pytest.mark.parametrize("command", ["power", "report"])
def test_the_flag_for_event_times(run, command):
    assert run(f"{COMMANDS[command]} --event s=1,2")["read_events"]["event"] == ("s", ["1", "2"])


def test_check_is_given_every_reading_flag(run):
    given = PANEL | texts("gap event count")
    assert (
        run(f"check f {flags(**given)} --drop-missing c")["check"].items()
        >= (given | {"drop_missing": ("c",)}).items()
    )
