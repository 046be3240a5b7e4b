"""Files of each shape, with the totals of their right reading, under several kinds of names."""

import numpy as np
import pandas as pd

SHAPES = (
    "visits", "own visits", "running totals", "visits and deaths", "events", "start and stop",
    "events and deaths", "status", "events alone", "gaps", "dates", "totals",
    "death is 1", "windows", "running number", "log exposure", "several at once",
)  # fmt: skip
ORDINARY = {
    "id": ["id", "patient", "subject", "USUBJID", "unit", "machine", "ptno"],
    "time": ["time", "day", "stop", "month", "t"],
    "count": ["count", "events", "seizures", "n_events", "y"],
    "event": ["event", "status", "failure", "relapse"],
    "start": ["start", "tstart", "from"],
    "died": ["died", "death", "terminal"],
    "end": ["followup", "futime", "last_seen"],
    "exposure": ["exposure", "person_years", "time_at_risk"],
    "log": ["log_days", "logexposure"],
    "numbered": ["failure_count", "failures"],
    "entry": ["entry", "randomised"],
}
# In these a name misleads, or the meaning of a code or a second column is for the user to say.
NOT_PLAIN = (
    "running totals",
    "gaps",
    "status",
    "death is 1",
    "windows",
    "running number",
    "several at once",
)
MISLEADING = ["count", "status", "time", "n", "unit", "event", "start", "end", "y", "day", "id"]
FOREIGN = {
    "id": "Kennung", "time": "temps", "count": "Anzahl", "event": "evento", "start": "d\u00e9but",
    "died": "muerte", "end": "suivi", "exposure": "Dauer", "arm": "Gruppe", "age": "edad",
    "sex": "\u6027\u522b", "number": "rang", "entry": "inclusi\u00f3n",
}  # fmt: skip


def _visits(rng, shape, end, rate):
    times = 30 * np.arange(1, end // 30 + 1)
    if shape == "own visits":
        times = times + rng.integers(-9, 10, len(times))
    counts = rng.poisson(rate * np.diff(times, prepend=0))
    rows = {"time": times, "count": counts.cumsum() if shape == "running totals" else counts}
    dies = shape == "visits and deaths" and rng.random() < 0.3
    if shape == "visits and deaths":
        rows["died"] = dies * (times == times[-1])
    return rows, (counts.sum(), times[-1], dies)


def _events(rng, shape, end, rate):
    entry = rng.integers(0, 50) if shape in ("start and stop", "windows") else 0
    times = np.append(np.unique(rng.integers(entry + 1, end, rng.poisson(rate * end / 2))), end)
    mortal = shape in ("events and deaths", "status", "death is 1")
    event, dies = 1 * (times < end), mortal and rng.random() < 0.3
    rows = {"time": times, "event": event}
    if shape == "start and stop":
        rows |= {"start": np.append(entry, times[:-1]), "number": np.arange(len(times)) + 1}
    elif shape == "events and deaths":
        rows["died"] = dies * (1 - event)
    elif shape == "status":
        rows["event"] = event + 2 * dies * (1 - event)
    elif shape == "death is 1":
        rows["event"] = 2 * event + dies * (1 - event)
    elif shape == "windows":
        rows = {"time": [entry, *times], "event": ["Start", *np.where(event, "Fail", "End")]}
    elif shape == "running number":
        event[-1], rows = 1, {"time": times, "numbered": np.arange(len(times)) + 1}
    elif shape == "several at once":
        event = rows["size"] = event * rng.integers(1, 4, len(event))
    elif shape == "events alone":
        rows = {"time": times[:-1] if len(times) > 1 else [np.nan], "end": end}
    elif shape == "gaps":
        rows["time"] = np.diff(times, prepend=0)
    elif shape == "dates":
        first = np.datetime64("2020-01-01") + rng.integers(300)
        rows |= {"time": (first + times).astype(str), "entry": str(first)}
    return rows, (event.sum(), end - entry, dies)


def generated(rng, shape):
    """The table, and its subjects, events, time at risk and deaths."""
    size, lettered = int(rng.integers(20, 80)), rng.random() < 0.5
    parts, totals = [], np.zeros(3)
    for i in range(size):
        end, rate = int(rng.integers(100, 400)), rng.gamma(2, 0.012)
        if shape in ("totals", "log exposure"):
            events = rng.poisson(rate * end)
            rows = {"exposure": [end]} if shape == "totals" else {"log": [np.log(end)]}
            rows, own = rows | {"count": [events]}, (events, end, 0)
        else:
            rows, own = (_visits if "visits" in shape or "totals" in shape else _events)(
                rng, shape, end, rate
            )
        subject = {"id": f"S{i:03}" if lettered else i + 1, "arm": "ab"[rng.integers(2)]}
        subject |= {"age": rng.integers(20, 80), "sex": rng.integers(2)}
        parts.append(pd.DataFrame(subject | rows))
        totals += own
    frame = pd.concat(parts, ignore_index=True)
    return frame.drop(columns=[c for c in ("arm", "age", "sex") if rng.random() < 0.3]), (
        size,
        *totals,
    )


def distracted(rng, frame):
    """With one to four more columns, which have no bearing on the right reading."""
    size, by_id = len(frame), frame.groupby("id", sort=False)
    place, subject = by_id.cumcount() + 1, by_id.ngroup()
    last = place == by_id["id"].transform("size")
    columns = {
        "final": 1 * last,
        "visit": place,
        "row": np.arange(size) + 1,
        "bmi": rng.normal(27, 4, size).round(1),
        "sbp": rng.integers(100, 180, size),
        "dose": rng.choice([0, 1, 2, 5], size),
        "headaches": rng.poisson(1.0, size),
        "smoking": rng.integers(2, size=size),
        "switched": 1 * (place > rng.integers(1, 9, size)[subject]),
        "dropout": 1 * (last & (rng.random(size) < 0.3)),
        "site": subject // 5 + 1,
        "base": rng.poisson(8, size)[subject],
        "age_now": rng.uniform(40, 70, size)[subject] + place / 12,
        "nurse": rng.choice(["A", "B", "C"], size),
        "form": rng.permutation(size) + 1000,
        "birth": (np.datetime64("1950-01-01") + rng.integers(9000, size=size)[subject]).astype(str),
    }
    chosen = rng.choice(list(columns), rng.integers(1, 5), replace=False)
    return frame.assign(**{str(name): columns[name] for name in chosen})


def renamed(rng, frame, names):
    """With its columns shuffled, and half the time its rows."""
    frame = frame[list(rng.permutation(frame.columns))]
    if rng.random() < 0.5:
        frame = frame.sample(frac=1, random_state=rng).reset_index(drop=True)
    if names == "meaningless":
        return frame.set_axis([f"x{i + 1}" for i in range(frame.shape[1])], axis=1)
    if names == "foreign":
        return frame.rename(columns=FOREIGN)
    new = {role: str(rng.choice(own)) for role, own in ORDINARY.items()}
    if names == "misleading":  # some roles lose their names, and other columns may take them
        new = {
            role: name if rng.random() < 0.7 else f"v_{role[::-1]}" for role, name in new.items()
        }
        spare = [name for name in rng.permutation(MISLEADING) if name not in map(new.get, frame)]
        others = [name for name in frame if name not in new and rng.random() < 0.4]
        new |= dict(zip(others, map(str, spare)))
    return frame.rename(columns=new)
