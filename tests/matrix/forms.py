"""Each feature of the data, in two forms that must have the same answer.

A function here has the name of its feature, and takes a case and what the method declares.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matrix.cases import CUT, END, FRAMES, PAUSE, TIMES, N, counted_once, forecast, point, read, run

import pcjax
from pcjax._core.declarations import DECLARED


class Forms(NamedTuple):
    """The data with a feature, and data without it that must give the same."""

    given: object
    same: object = None
    options: dict = {}
    other_options: dict = {}
    times: np.ndarray = TIMES  # in the given data, where the others have TIMES
    factor: float = 1.0
    of_spread: bool = False
    read_off: Callable | None = None  # in place of `point`
    answer: object = None  # in place of what the same method gives for the other data


def frequency_weights(case, verdict):
    frame = FRAMES[case.frame]
    given = read(case, frame.assign(n=1 + (frame["id"] < 6)), weights="n")
    return Forms(given, read(case, pd.concat([frame, counted_once(frame, frame["id"] < 6)])))


def sampling_weights(case, verdict):
    """On any scale they are copies that stay together in a cluster."""
    data = read(case)
    given, copies = data.with_weights(7 * data["w"], "sampling"), data["w"] / data["w"].mean()
    return Forms(given, data.with_weights(copies), {}, {"cluster": "own"}, of_spread=True)


def clusters(case, verdict):
    """More of the same in a cluster adds nothing. Much more would change the working model."""
    data, options, more = read(case), {"cluster": "own"}, 1.01
    forms = Forms(data.with_weights(np.full(N, more)), data, options, options, of_spread=True)
    return forms._replace(factor=more, of_spread=False) if case.call is forecast else forms


def _unwatched_after(moment, case):
    """Nobody is watched for ten units of time, which therefore change nothing."""
    frame = FRAMES[case.frame]
    if case.splits:  # half the subjects lose their early rows, or a middle one, to new subjects
        lost = (frame["id"] < 12) & (frame.time <= CUT) & (frame.start >= moment / 3)
        moved = frame.assign(id=frame["id"] + N * lost)
        per_subject = N / moved["id"].nunique() if case.name.startswith("compare") else 1
        return Forms(read(case, moved), read(case), factor=per_subject)
    later = frame.assign(
        start=frame.start + 10 * (frame.start >= moment),
        time=frame.time + 10 * (frame.time > moment),
        followup=frame.followup + 10,
    )
    return Forms(read(case, later), read(case), times=TIMES + 10 * (moment < TIMES))


def late_entry(case, verdict):
    return _unwatched_after(0.0, case)


def holes(case, verdict):
    if DECLARED[case.name].takes == "gaps" or case.call is pcjax.compare_gaps:
        return Forms(*reversed(time_off_risk(case, verdict)[:2]))
    if case.frame == "status":
        return _unwatched_after(CUT, case._replace(frame="visits"))
    return _unwatched_after(CUT, case)


def time_off_risk(case, verdict):
    frame = FRAMES["times"]
    given = read(case, frame, "times", refractory=PAUSE)
    if case.watched or case.frame != "times":
        return Forms(given, read(case, frame, "times"))
    after_event = frame.groupby("id")["count"].shift(fill_value=0)
    return Forms(given, read(case, frame.assign(start=frame.start + PAUSE * after_event)))


def deaths(case, verdict):
    """With no other censoring, the dead might as well have stayed and had no more events."""
    frame, alive = FRAMES[case.frame], case._replace(needs_deaths=False)
    if verdict != "uses":
        return Forms(read(case, died="died"), read(alive))
    stayed = frame.assign(followup=END, died=0)
    return Forms(read(alive, died="died"), read(alive, stayed, died="died"))


def event_types(case, verdict):
    frame = FRAMES[case.frame]
    if case.frame == "times":
        typed = frame.assign(part=np.where(frame.index % 3, "pump", "seal"))
        return Forms(read(case, typed, event_type="part"), read(case))
    if verdict == "uses":  # a second type that repeats the first
        twice = read(case, frame.assign(again=frame["count"]), count=["count", "again"])
        return Forms(twice, read(case), factor=2 if "visit_adjusted" in case.name else 1)
    parts = frame.assign(a=frame["count"] // 2, b=frame["count"] - frame["count"] // 2)
    return Forms(read(case, parts.drop(columns="count"), count=["a", "b"]), read(case))


def changing_covariates(case, verdict):
    """A subject whose covariate changes at CUT is one who leaves then, and one who enters."""
    frame = FRAMES["visits" if case.frame == "status" else case.frame]
    frame = frame.assign(count=frame["count"].clip(upper=1))
    changed = (frame.time > CUT) & (frame["id"] < 12)
    if "order" in case.name:  # the new subject's events would be numbered afresh
        changed &= (
            frame["count"].where(frame.time <= CUT, 0).groupby(frame["id"]).transform("sum") == 0
        )
    frame = frame.assign(x=frame.x + changed, arm=frame.arm.mask(changed, "c"))
    leaves = frame["id"].isin(frame["id"][changed]) & ~changed
    split = frame.assign(id=frame["id"] + N * changed, followup=frame.followup.mask(leaves, CUT))
    return Forms(read(case, frame), verdict == "uses" and read(case, split))


def costs(case, verdict):
    frame = FRAMES["times"].eval("price = count * (1 + id % 3)")
    given = read(case, frame, "times", cost="price")
    if case.call is forecast:
        events = point(run(case, read(case)))
        return Forms(given, answer=events * [1, frame.price.sum() / frame["count"].sum()])
    if verdict == "uses":
        repeated = read(case, frame.assign(count=frame.price), "times")
        return Forms(given, repeated, {"cost": True})
    return Forms(given, read(case, frame, "times"))


def tied_events(case, verdict):
    """Exact times that are tied, or a hair apart; and at visits, twice the counts."""
    frame = FRAMES[case.frame]
    if case.frame != "times":
        twice = read(case, frame.assign(count=2 * frame["count"]))
        return Forms(twice, read(case), factor=2 ** (case.degree or 0))
    tied = (frame["count"] > 0) & (frame["id"] < 12)
    extra = frame[tied].assign(time=frame.time - 1e-9)
    apart = pd.concat([frame.assign(start=frame.start.mask(tied, frame.time - 1e-9)), extra])
    options = {"pool_from": 1} if "order" in case.name else {}
    return Forms(
        read(case, frame.assign(count=frame["count"] + tied)), read(case, apart), options, options
    )


def totals_only(case, verdict):
    """Totals are one visit each, at the end of the exposure."""
    frame = FRAMES[case.frame]
    rows = frame.groupby("id").last().assign(count=frame.groupby("id")["count"].sum())
    rows = rows.reset_index().drop(columns="start")
    died = {"died": "died"} if case.needs_deaths else {}
    given = pcjax.read_totals(rows, exposure="time", followup="followup", **died)
    if case.name == "mean_ratio":  # whose working model is then the negative binomial one
        return Forms(given, answer=point(pcjax.event_rates(given, "arm", per=1)))
    return Forms(given, read(case, rows, "visits", start=None))


def never_seen(case, verdict):
    """Where they count, a twin for each subject halves the visits, and so the sums over them."""
    frame = FRAMES[case.frame]
    models_visits = case.name.startswith(("visit_rate", "fit_transformation", "fit_additive"))
    twinned = (frame.arm == "b") if verdict == "ignores" or models_visits else frame["id"] >= 0
    twins = counted_once(frame, twinned).drop_duplicates("id")
    twins = twins.assign(time=np.nan, count=np.nan, start=np.nan)
    twins = twins.assign(followup=0) if case.frame == "times" else twins
    forms = Forms(read(case, pd.concat([frame, twins])), read(case))
    if models_visits:

        def of_visits(model):
            return getattr(model, "visit_model", model).coef

        plain = of_visits(run(case, forms.same, "arm"))
        options = {"column": "arm"}
        return forms._replace(options=options, read_off=of_visits, answer=plain - np.log(2))
    if verdict == "ignores" and case.name.startswith("compare"):
        # A contrast is per subject, but its statistic is not.
        return forms._replace(read_off=lambda found: found.statistic)
    halved = case.name.startswith("compare")
    return forms._replace(factor=0.5**0.5 if case.name == "compare_visits" else 0.5**halved)


def window(case, verdict):
    """One that ends at CUT is a trial that ended there."""
    frame = FRAMES[case.frame]
    if case.frame == "status" or case.needs_deaths or "responders" in case.name:
        return Forms(read(case).between(0, END), read(case))  # as nobody dies before CUT
    return Forms(
        read(case).between(0, CUT), read(case, frame[frame.time <= CUT].assign(followup=CUT))
    )


def composite(case, verdict):
    """It is a file that has each death as an event."""
    frame = FRAMES["times"]
    dies = (frame.time == frame.followup) * frame.died
    given = read(case, frame, "times", died="died").with_deaths_as_events()
    if case.frame == "times":
        return Forms(given, read(case, frame.assign(count=frame["count"] + dies), died="died"))
    same = read(case)
    return Forms(same._replace(_is_composite=True), same)
