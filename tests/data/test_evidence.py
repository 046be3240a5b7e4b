"""`check` judges by contents: it is seldom unsure, and never sure and wrong."""

import collections
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from generated_files import SHAPES, generated, renamed

import pcjax
from pcjax import DataError, DataWarning, check
from pcjax.cli import main


def totals_of(data):
    if isinstance(data, pcjax.GapData):
        return data.n_subjects, data.event.sum(), data.gap.sum(), 0
    rows = data.rows
    deaths = 0 if getattr(data, "died", None) is None else data.died.sum()
    return data.n_subjects, rows.count.sum(), (rows.time - rows.start).sum(), deaths


def verdicts(names, repeats, seed=0):
    rng, found = np.random.default_rng(seed), collections.Counter()
    for shape in SHAPES * repeats:
        frame, right = generated(rng, shape)
        seen = check(renamed(rng, frame, names))
        verdict = "unsure"
        if seen.certain:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # a clean file draws no doubt
                data = seen.read()
            at_visits = "visits" in shape or "totals" in shape
            fits = totals_of(data) == right and isinstance(data, pcjax.PanelData) == at_visits
            verdict = "right" if fits else "wrong"
        found[verdict] += 1
        found[verdict, shape] += 1
    return found


@pytest.mark.thorough
@pytest.mark.parametrize("names, aim", [("ordinary", 0.9), ("meaningless", 0.7), ("foreign", 0.7)])
def test_generated_files(names, aim):
    found = verdicts(names, 3)
    assert not found["wrong"] and found["right"] >= aim * 3 * len(SHAPES), found


def events(seed=0):
    return generated(np.random.default_rng(seed), "events")[0][["id", "time", "event"]]


def test_two_readings_are_both_shown_and_neither_is_read():
    frame = events()
    found = check(frame.assign(qty=frame.event * (1 + frame.time % 3)))
    assert not found.certain and not found.command and "Problems: none" not in repr(found)
    totals = {other.reading.totals["events"] for other in found.alternatives}
    assert {frame.event.sum(), (frame.event * (1 + frame.time % 3)).sum()} <= totals
    with pytest.raises(DataError, match="differ in"):
        found.read()


def test_a_row_for_each_possible_event_and_row_names():
    frame = events().groupby("id").head(3)
    last = frame.groupby("id").tail(1)
    padded = (
        pd.concat([frame, *[last[last.event == 0]] * 2])
        .sort_values(["id", "time"])
        .groupby("id")
        .head(3)
    )
    padded = padded.assign(
        order=padded.groupby("id").cumcount() + 1, row=np.arange(len(padded)) + 1
    )
    found = check(padded)
    assert found.options == {"event": "event"} and f"{frame.event.sum()} events" in found.totals


@pytest.mark.parametrize("shape, time, message", [
    ("start and stop", "time", "give start='start'"),
    ("events and deaths", "time", "give died='died'"),
    ("gaps", "time", "use read_gaps"),
])  # fmt: skip
def test_the_readers_doubt_a_covariate_that_has_a_role(shape, time, message):
    with pytest.warns(DataWarning, match=message):
        pcjax.read_events(generated(np.random.default_rng(1), shape)[0], time=time)


def test_the_readers_doubt_a_multiplicity_and_an_end_of_follow_up():
    frame = events()
    with pytest.warns(DataWarning, match="give count='k'"):
        pcjax.read_events(frame.assign(k=frame.event * (1 + frame.time % 2)))
    with pytest.warns(DataWarning, match="give followup='z'"):
        pcjax.read_events(frame.assign(z=frame.groupby("id").time.transform("max") + 9))


@pytest.mark.parametrize(
    "name", ["a=b", "it's $(x)", "-e", "none", "a,b", "x (1=yes)", "a\x1bb", "tab\there"]
)
def test_the_command_runs_whatever_the_headers_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = generated(np.random.default_rng(2), "status")[0]
    for flags in (frame.event, frame.event % 2):
        frame.assign(event=flags).rename(columns={"event": name}).to_csv("-a b.csv", index=False)
        printed = CliRunner().invoke(main, ["check", "--", "-a b.csv"]).stdout
        arguments = shlex.split(printed.partition("pcjax fit ")[2].splitlines()[0])
        again = CliRunner().invoke(main, ["check", *arguments])
        assert again.exit_code == 0 and f"{(frame.event == 1).sum()} events" in again.stdout
