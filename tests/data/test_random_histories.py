"""Random chains of transformations, against a model that steps through the days."""

import copy
import zlib

import day_by_day
import numpy as np
import pytest
from matrix.cases import CASES, point, run
from support import close, quiet

import pcjax
from pcjax._core.declarations import DECLARED
from pcjax.data import entry_of, life_of
from pcjax.storage.documents import save

pytestmark = [quiet, pytest.mark.filterwarnings("ignore::pcjax.DataWarning")]
INSTANT = 1e-5  # a death in an episode is at risk for less than this


def by_subject(rows, values):
    return np.bincount(rows.subject, values * rows.mask, rows.n_subjects)


def total_dose(data):
    dose = data.column("dose", may_vary=True).per_visit
    return by_subject(data.rows, dose * (data.rows.time - data.rows.start))


def check(subjects, data):
    def same(found, of_subject):
        close(found, [of_subject(one) for one in subjects], 0, INSTANT)

    assert data.ids.tolist() == [str(one.id) for one in subjects]
    same(data.events_by_subject(), lambda one: len(one.events))
    for kind in data.event_types if len(data.event_types) > 1 else ():
        of_kind = data.select_type(kind).events_by_subject()
        same(of_kind, lambda one: sum(own == kind for _, own in one.events))  # noqa: B023
    same(data.rows.time_at_risk(), lambda one: len(one.at_risk))
    same(data.followup, lambda one: one.followup)
    same(entry_of(data), lambda one: one.entry * (one.followup > 0))
    same(data.died, lambda one: one.dead and one.followup > 0)
    same(life_of(data).dead, lambda one: one.dead)
    if isinstance(data, pcjax.EventData):
        watched = data.while_watched()
        same(watched.rows.time_at_risk(), lambda one: len(one.watched))
        same(
            by_subject(watched.rows, watched.rows.count * watched.rows.time),
            lambda one: sum(day for day, _ in one.events),
        )
        if "dose" in data.columns:
            same(total_dose(data), lambda one: sum(map(one.dose.get, one.at_risk)))
            same(total_dose(watched), lambda one: sum(map(one.dose.get, one.watched)))


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_a_chain_keeps_the_history(first, tmp_path):
    met = set()
    for seed in range(first, first + 30):
        random = np.random.default_rng(seed)
        subjects, data = day_by_day.drawn(random, 16)
        check(subjects, data)
        for names, later, transformed in day_by_day.chain(random, subjects, data, 5):
            try:
                check(later, transformed)
            except AssertionError as error:
                raise AssertionError(f"With seed {seed}, after {names}: {error}") from None
            met |= set(names)
        save(transformed, tmp_path / "data.json")
        check(later, pcjax.load(tmp_path / "data.json")._replace(ids=transformed.ids))
    assert len(met) == 6


# These go by the time at risk and by the time watched, which plain rows cannot both show.
BY_BOTH_CLOCKS = ("fit_joint", "ProcessFit.forecast", "impute", "responders", "gap", "koziol")
TIMES = np.array([15.0, 20.0])


def transformed_for(case, random):
    """The end of a chain, and the same read afresh, without the subjects who have no rows."""
    exact = case.frame == "times"
    subjects, data = day_by_day.drawn(random, 120, gaps=None if exact else False)
    if not exact:
        data, subjects = data.at_visits(day_by_day.VISITS), copy.deepcopy(subjects)
        for one in subjects:
            day_by_day.at_visits(one)
    *_, (_, subjects, data) = day_by_day.chain(random, subjects, data, 3, ["at_visits"])
    watched = case.watched or any(part in case.name for part in BY_BOTH_CLOCKS)
    if exact and watched and not case.watched:
        data = data.while_watched()

    def days_of(one):
        return one.watched if watched else one.at_risk

    def can_be_rows(one):
        has_entry = one.visits is None or (one.visits and one.visits[0][0] == one.entry)
        return bool(days_of(one) and has_entry) and all(
            day in days_of(one) for day, _ in one.events
        )

    kept = np.array(list(map(can_be_rows, subjects)))
    if kept.sum() < 60:
        return transformed_for(case, random)
    return data.subset(kept), day_by_day.read_afresh(list(filter(can_be_rows, subjects)), days_of)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.frame != "status"])
def test_a_method_cannot_tell_it_from_rows_read_afresh(name):
    case, _ = CASES[name], pcjax.supported()
    for attempt in range(60):
        random = np.random.default_rng([zlib.crc32(name.encode()), attempt])
        transformed, afresh = transformed_for(case, random)
        if DECLARED[name].event_types.verdict == "uses" and len(transformed.event_types) > 1:
            continue  # it would not add them up
        try:
            found = run(case, transformed)
        except pcjax.DataError:  # such as late entry, for a method that needs totals
            continue
        expected = point(run(case, afresh), TIMES)
        assert np.isfinite(expected).any()
        return close(point(found, TIMES), expected, 1e-5, 1e-8)
    pytest.fail("The method refused every chain.")
