"""A subset equals reading those subjects' rows alone; and the counts that describe data."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, quiet

import pcjax

pytestmark = quiet
FRAME = bladder_frame().assign(
    other=lambda f: f["count"] % 2,
    x=lambda f: f.time * f["size"],
    kind=lambda f: np.where(f.time % 2, "odd", "even"),
    holed=lambda f: f["count"].where((f.time % 7 > 0) | (f.time == f.followup)),
    begin=lambda f: f.groupby("id").time.shift(fill_value=0) + 0.5,
)
panel = functools.partial(pcjax.read_panel, followup="followup", died="died")
READERS = {
    "panel": panel,
    "types": functools.partial(panel, count=["count", "other"]),
    "types apart": functools.partial(panel, event_type="kind"),
    "rows between visits": functools.partial(panel, count="holed", missing="skip"),
    "holes": functools.partial(panel, start="begin"),
    "events": functools.partial(pcjax.read_events, event="other", start="begin", died="died"),
    "gaps": functools.partial(pcjax.read_gaps, time="time", event=None, followup="followup"),
}
DATA = panel(FRAME)


@pytest.mark.filterwarnings("ignore::pcjax.DataWarning")
@pytest.mark.parametrize("name", READERS)
def test_a_subset_is_the_data_of_those_rows(name):
    found = READERS[name](FRAME).subset("number > 1 and treatment != 'thiotepa'")
    expected = READERS[name](FRAME.query("number > 1 and treatment != 'thiotepa'"))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    pd.testing.assert_frame_equal(found.summary("treatment"), expected.summary("treatment"))
    assert f"kept {expected.n_subjects} of 116" in repr(found.reading)
    if name == "rows between visits":
        assert len(found.changes.time)
        jax.tree.map(
            close, *((d.changes, d.column("x", True).per_change) for d in (found, expected))
        )


def test_the_ways_to_choose():
    mask = DATA["size"] == 1
    by_id = pd.Series(mask, DATA.ids).sample(frac=1, random_state=0)
    for keep in (mask, by_id, by_id.to_dict(), {"size": 1}, {"id": list(DATA.ids[mask])}):
        assert list(DATA.subset(keep).ids) == list(DATA.ids[mask])
    assert DATA.subset("died == 1 and followup < 20").n_subjects == (
        DATA.died @ (DATA.followup < 20)
    )
    close(jax.jit(lambda keep: DATA.subset(keep).weights)(mask), mask)
    close(pcjax.fit_mean(DATA.subset(mask))(24), pcjax.fit_mean(DATA.with_weights(mask))(24))


@pytest.mark.parametrize(
    "keep, message",
    [
        ("x > 3", "changes"),
        ("sise > 3", "Did you mean 'size'"),
        ("size > 99", "keeps no subject"),
        (np.arange(116), "True or False"),
        ("__import__('os')", "cannot hold"),
    ],
)
def test_bad_choices(keep, message):
    with pytest.raises(pcjax.DataError, match=message):
        DATA.subset(keep)


def test_the_summary_and_the_numbers_at_risk():
    people = FRAME.groupby("id").agg({"treatment": "first", "count": "sum", "followup": "first"})
    arms, table = people.groupby("treatment"), DATA.summary("treatment")
    close(
        table[["subjects", "events", "median_followup"]].T,
        [arms.size(), arms["count"].sum(), arms.followup.median()],
    )
    close(DATA.with_weights(np.full(116, 2)).summary().deaths, 56)
    times, rows = [0, 0.5, 1, 12, 12.25, 64, 65], FRAME[FRAME.treatment == "placebo"]
    expected = [((rows.begin < t) & (t <= rows.time)).sum() for t in times]
    assert READERS["holes"](FRAME).at_risk(times, "treatment").placebo.tolist() == expected
    gaps = pcjax.datasets.bladder_gaps()
    assert gaps.at_risk([0, 6])["all"].tolist() == [len(gaps.gap), (gaps.gap >= 6).sum()]


def test_a_reference_keeps_every_subjects_label():
    data = DATA.with_weights(DATA["treatment"] != "placebo").with_reference("treatment", "thiotepa")
    assert data.groups("treatment").labels == ("thiotepa", "pyridoxine")
    assert (data["treatment"] == DATA["treatment"]).all()
