"""Random histories on whole days, and a slow model of them that shares no code with pcjax.

Day d is the time (d - 1, d]. Each transformation is written here as plainly as it can be.
"""

import copy
import dataclasses

import numpy as np
import pandas as pd

import pcjax

DAYS, TYPES, VISITS = 30, ("a", "b"), (5, 10, 15, 20, 25, 30)
_LEFT_OUT = 9  # the dose on a row that where= removes


@dataclasses.dataclass
class Subject:
    id: int
    traits: dict
    watched: set  # days
    at_risk: set
    events: list  # (day, type)
    episode_ends: dict  # by the day of onset
    dose: dict  # by day
    entry: int
    end: int
    dead: bool
    visits: list | None = None  # (start, stop), once it is counted at visits

    @property
    def followup(self):
        return self.end if self.end > self.entry else 0


def _subject(random, number, refractory, lasting, gaps):
    entry = int(random.integers(1, 8)) if gaps and random.random() < 0.4 else 0
    dead = bool(random.random() < 0.4)
    end = int(random.integers(9, DAYS + 1)) if dead or random.random() < 0.3 else DAYS
    traits = {"arm": "ab"[number % 2], "x": random.normal(), "site": "nnss"[number % 4], "base": 4}
    one = Subject(number, traits, set(), set(), [], {}, {}, entry, end, dead)
    rate, resumes, hole_until, dose = 0.15 * random.gamma(3, 1 / 3), -1, 0, 0
    for day in range(entry + 1, end + 1):
        # A hole straight after an event could be the episode itself.
        may_begin = gaps and day - 1 in one.watched and day - 1 not in one.episode_ends
        if may_begin and random.random() < 0.05:
            hole_until = min(day + random.integers(4), end - 1)
        if day <= hole_until:
            continue
        dose = int(random.integers(3)) if random.random() < 0.15 else dose
        one.watched.add(day)
        one.dose[day] = dose
        if day > resumes:
            one.at_risk.add(day)
            if random.random() < rate and day < end:
                one.events.append((day, TYPES[random.integers(2)]))
                one.episode_ends[day] = day + lasting * int(random.integers(5))
                resumes = one.episode_ends[day] + refractory
    return one


def _runs(one, days):
    """(start, stop) rows, which end at each event and each change of dose."""
    ends, start = {day for day, _ in one.events}, None
    for day in sorted(days):
        start = day - 1 if start is None else start
        if day in ends or day + 1 not in days or one.dose[day + 1] != one.dose[day]:
            yield start, day
            start = None


def _row(one, start, stop):
    kinds = [kind for day, kind in one.events if day == stop]
    own = {"id": one.id, "start": start, "time": stop, "count": len(kinds), "dose": one.dose[stop]}
    own |= {"kind": kinds[0] if kinds else None, "end": one.episode_ends.get(stop)}
    return own | one.traits | {"died": int(one.dead and stop == one.end)}


def _as_spans(subjects, holes_as_rows, **options):
    rows = [_row(one, *run) for one in subjects for run in _runs(one, one.watched)]
    for one in subjects if holes_as_rows else ():
        missing = set(range(one.entry + 1, one.end)) - one.watched
        blank = {"count": 0, "dose": _LEFT_OUT, "died": 0, "id": one.id} | one.traits
        rows += [blank | {"start": day - 1, "time": day} for day in missing]
    where = f"dose != {_LEFT_OUT}" if holes_as_rows else None
    return pcjax.read_events(
        pd.DataFrame(rows), event="count", start="start", where=where, **options
    )


def _as_log(subjects, **options):
    rows = []
    for one in subjects:
        own = {"id": one.id, "died": int(one.dead)} | one.traits
        rows += [
            own | {"time": d - 1, "what": "Start"} for d in one.watched if d - 1 not in one.watched
        ]
        rows += [own | {"time": d, "what": "End"} for d in one.watched if d + 1 not in one.watched]
        for day, kind in one.events:
            rows.append(
                own | {"time": day, "what": "Fail", "kind": kind, "end": one.episode_ends[day]}
            )
    return pcjax.read_events(pd.DataFrame(rows), event=("what", "Fail"), opens="Start", **options)


def drawn(random, size, gaps=None):
    """The model's subjects, and the same read by pcjax with some of its readers' options."""
    refractory, lasting = int(random.choice([0, 0, 3])), bool(random.integers(2))
    gaps = bool(random.integers(2)) if gaps is None else gaps
    subjects = [_subject(random, number, refractory, lasting, gaps) for number in range(size)]
    options = {"died": "died", "event_type": "kind", "refractory": refractory}
    options |= {"end": "end"} if lasting else {}
    layout = random.integers(3)
    data = _as_log(subjects, **options) if layout == 2 else _as_spans(subjects, layout, **options)
    return subjects, data


def between(one, lower, upper):
    one.dead &= one.end <= upper
    one.entry, one.end = max(one.entry, lower), min(one.end, upper)
    inside = set(range(lower + 1, upper + 1))
    if one.visits is not None:
        one.visits = [(start, stop) for start, stop in one.visits if lower <= start < stop <= upper]
        inside = {day for start, stop in one.visits for day in range(start + 1, stop + 1)}
    one.watched, one.at_risk = one.watched & inside, one.at_risk & inside
    one.events = [event for event in one.events if event[0] in inside]
    if one.visits is None and one.watched:
        one.entry, one.end = min(one.watched) - 1, max(one.watched)
    elif one.visits is None:  # the window lies in a hole, or outside its watch
        one.entry = max(one.entry, one.end)


def at_visits(one):
    stops = [time for time in VISITS if time <= one.followup]
    one.visits = list(zip([0, *stops], stops))
    one.watched = one.at_risk = set(range(1, max(stops, default=0) + 1))
    one.events = [event for event in one.events if event[0] in one.watched]


def _steps(random, subjects, data):
    """Those that these data allow: by name, what each does to the data and to one subject."""
    exact, coarse = subjects[0].visits is None, 5 if random.integers(2) else 1
    lower = coarse * random.integers(0, 13 // coarse + 1, len(subjects)) * random.integers(2)
    upper = coarse * random.integers(20 // coarse, DAYS // coarse + 1, len(subjects))
    if random.integers(2):
        lower, upper = np.full_like(lower, lower[0]), np.full_like(upper, upper[0])
    edges = {one.id: pair for one, pair in zip(subjects, zip(lower.tolist(), upper.tolist()))}
    keep, kind = random.random(len(subjects)) < 0.85, str(random.choice(data.event_types))

    def select(one):
        one.events = [event for event in one.events if event[1] == kind]

    def add_death(one):
        one.events += [(one.end, "death")] * (one.dead and one.followup > 0)

    steps = {
        "between": (
            lambda: data.between(1.0 * lower, 1.0 * upper),
            lambda one: between(one, *edges[one.id]),
        ),
        "subset": (lambda: data.subset(keep), lambda one: None),
    }
    if len(data.event_types) > 1:
        steps["select_type"] = lambda: data.select_type(kind), select
    if exact:
        steps["while_watched"] = data.while_watched, lambda one: one.at_risk.update(one.watched)
        steps["with_deaths_as_events"] = data.with_deaths_as_events, add_death
    if exact and all(one.watched == set(range(1, one.followup + 1)) for one in subjects):
        steps["at_visits"] = lambda: data.at_visits(VISITS), at_visits
    return steps


def chain(random, subjects, data, length, without=()):
    """After each of so many random transformations: their names so far, the model and the data."""
    names = []
    for _ in range(length):
        steps = _steps(random, subjects, data)
        used = {"with_deaths_as_events"} & set(names)
        names.append(str(random.choice([name for name in steps if name not in {*used, *without}])))
        of_data, of_subject = steps[names[-1]]
        data, subjects = of_data(), copy.deepcopy(subjects)
        subjects = (
            [one for one in subjects if str(one.id) in data.ids]
            if names[-1] == "subset"
            else subjects
        )
        for one in subjects:
            of_subject(one)
        yield tuple(names), subjects, data


def read_afresh(subjects, days_of):
    """These histories from plain rows, with one type of event and no episodes."""
    if subjects[0].visits is None:
        rows = [_row(one, *run) for one in subjects for run in _runs(one, days_of(one))]
        frame = pd.DataFrame(rows).drop(columns=["kind", "end"])
        return pcjax.read_events(frame, event="count", start="start", died="died")
    rows = [
        {
            "id": one.id,
            "start": start,
            "time": stop,
            "followup": one.followup,
            "died": int(one.dead),
        }
        | {"count": sum(start < day <= stop for day, _ in one.events)}
        | one.traits
        for one in subjects
        for start, stop in one.visits
    ]
    return pcjax.read_panel(pd.DataFrame(rows), start="start", followup="followup", died="died")
