"""Seeded pairs of features, on the methods that take them all."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matrix.cases import (
    CASES,
    CUT,
    FRAMES,
    MARKS,
    PAUSE,
    TIMES,
    N,
    counted_once,
    point,
    read,
    run,
    spread,
)
from support import close

pytestmark = MARKS


def with_pair(case, features):
    """Data with two features, and the plain data that must give the same estimates."""
    frame, options, steps = FRAMES["times"], {}, []
    plain = frame
    if "frequency_weights" in features:
        frame, options["weights"] = frame.assign(n=1 + (frame["id"] < 6)), "n"
        plain = pd.concat([plain, counted_once(plain, plain["id"] < 6)])
    if "event_types" in features:
        frame = frame.assign(part=np.where(frame.index % 3, "pump", "seal"))
        options["event_type"] = "part"
    if "costs" in features:
        frame, options["cost"] = frame.eval("price = 5 * count"), "price"
    if "time_off_risk" in features:
        options["refractory"] = PAUSE
        if not case.watched:
            after_event = plain.groupby("id")["count"].shift(fill_value=0)
            plain = plain.assign(start=plain.start + PAUSE * after_event)
    if "event_types" in features:  # the others' episodes stay
        plain = plain.assign(count=plain["count"] * (plain.index % 3 > 0))
        steps.append(lambda data: data.select_type("pump"))
    if "never_seen" in features:
        twins = counted_once(frame, frame["id"] < 3).drop_duplicates("id").eval(f"id = id + {N}")
        blank = dict.fromkeys({"time", "count", "start", "price"} & set(twins), np.nan)
        frame = pd.concat([frame, twins.assign(**blank, followup=0)])
    if "window" in features:
        steps.append(lambda data: data.between(0, CUT))
        plain = plain[plain.time <= CUT].assign(followup=CUT, died=0)
    if "subset" in features:
        steps.append(lambda data: data.subset("x < 1.5"))
        plain = plain[plain.x < 1.5]
    deaths = {"died": "died"} if "deaths" in features else {}
    given = read(case, frame, **options, **deaths)
    for step in steps:
        given = step(given)
    return given, read(case, plain, **deaths)


PAIRED = str.split(
    "frequency_weights event_types costs time_off_risk never_seen window subset deaths"
)
PAIRS = list(itertools.combinations(PAIRED, 2))
TAKE_ALL = (
    "fit_mean (exact times)",
    "fit_mean (clock='at_risk')",
    "fit_proportional_rates",
    "mean_ratio",
    "event_rates",
    "fit_process",
    "trend_test",
)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_of_features(pair):
    for name in np.random.default_rng(PAIRS.index(pair)).choice(TAKE_ALL, 3, replace=False):
        found, expected = (run(CASES[name], data) for data in with_pair(CASES[name], pair))
        close(point(found, TIMES / 2), point(expected, TIMES / 2), 1e-5, 1e-8)
        close(spread(found), spread(expected), 1e-5, 1e-8)
