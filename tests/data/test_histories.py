"""At risk, watched, unwatched and dead; windows; kinds of weight; and types of exact events."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import close, quiet

import pcjax
from pcjax import DataError, DataWarning
from pcjax.cli import main
from pcjax.data import time_off_risk_per_event

pytestmark = quiet
CGD, EPILEPSY = pcjax.datasets.infections(), pcjax.datasets.epilepsy()


def episodes(subjects, seed=0):
    """A year of 21-day episodes, each with 7 days' rest after; and the events of the next year."""
    random, rows, next_year = np.random.default_rng(seed), [], 0
    for i in range(subjects):
        onsets = np.cumsum(random.exponential(60 + 60 * (i % 2), 30) + 28) - 28
        next_year += ((onsets > 365) & (onsets <= 730)).sum()
        for onset in onsets[onsets <= 365].tolist() or [np.nan]:
            rows.append({"id": i, "arm": "ab"[i % 2], "time": onset, "end": onset + 21, "cost": 5})
    return pd.DataFrame(rows), next_year


def read(frame, **options):
    return pcjax.read_events(frame, event=None, followup=365, end="end", refractory=7, **options)


FRAME = episodes(100)[0]
FRAME["cost"] = FRAME.cost.where(FRAME.time.notna())
DATA = read(FRAME)


def test_the_mean_is_events_over_subjects_and_the_rate_is_per_time_at_risk():
    close(pcjax.fit_mean(DATA)([100, 365]), [(FRAME.time <= t).sum() / 100 for t in (100, 365)])
    close(pcjax.fit_mean(read(FRAME, cost="cost"), cost=True)(365), 5 * FRAME.time.count() / 100)
    onsets = np.sort(FRAME.time.dropna())
    off_risk = ((onsets < onsets[:, None]) & (onsets[:, None] <= onsets + 28)).sum(1)
    rate = pcjax.fit_mean(DATA, clock="at_risk")
    close(rate(365), (1 / (100 - off_risk)).sum())
    assert "among those at risk" in repr(rate)
    close(DATA.followup, 365)
    close(DATA.at_visits([365]).events_by_subject(), DATA.events_by_subject())


def test_an_episode_moves_no_death():
    subjects = {"id": [1, 2, 3, 4], "until": [90, 100, 100, 100], "dead": [1, 0, 0, 0]}
    rows = {"id": [1, 2, 3], "time": [10, 5, 40], "end": [90, 20, 45]}
    data = pcjax.read_events(
        rows, subjects=subjects, end="end", event=None, followup="until", died="dead"
    )
    for clock in ("watched", "at_risk"):
        fit = pcjax.fit_mean(data, clock=clock)
        close(fit.survival([50, 100]), [1, 0.75])
        close(fit.measures(100, "time_alive").coef, 97.5)


@pytest.mark.parametrize("onset", [10, 20])
def test_a_death_in_an_episode_is_an_event_of_its_own(onset):
    subjects = {"id": [1, 2, 3], "until": [20, 100, 60], "dead": [1, 0, 1]}
    rows = {"id": [1, 1, 2, 2, 3], "time": [onset, 20, 30, 33, 60], "end": [20, 20, 35, 34, 60]}
    with pytest.warns(DataWarning, match="event of its own"):
        data = pcjax.read_events(
            rows | {"cost": [1, 2, 4, 8, 16]},
            subjects=subjects,
            end="end",
            event=None,
            followup="until",
            died="dead",
            cost="cost",
        )
    close(data.events_by_subject(), [2, 1, 1])
    close(data.rows.time_at_risk(), [onset, 95, 60], 1e-8)
    close(pcjax.fit_mean(data)(100), 4 / 3)
    close(pcjax.fit_mean(data, cost=True)(100), 31 / 3)


def test_the_time_off_risk_allows_for_spells_that_outlast_the_watch():
    close(time_off_risk_per_event(DATA), 28)
    rows = {"id": [1, 1, 2, 3], "time": [1, 5, 2, 7], "end": [1, 7, 8, 20]}
    data = pcjax.read_events(rows, event=None, followup=10, end="end")
    close(time_off_risk_per_event(data), 3 / 4 * 2 + 2 / 4 * 4)  # of 0, 2, over 3, and 6


@pytest.mark.parametrize("frailty", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_forecast_allows_for_future_episodes(frailty):
    frame, next_year = episodes(2000, 1)
    fit = pcjax.fit_process(read(frame), "arm", "constant", frailty)
    found = fit.forecast(365)
    close(found.total, 1000 * 365 * (1 / 88 + 1 / 148), 0.03)
    assert found.interval()[0] < next_year < found.interval()[1]
    assert set(found.most_at_risk().age) == {365} and "future episodes" in repr(found)
    close(fit.time_to(found.total).value, 365, 1e-3)


@pytest.mark.thorough
def test_those_who_complete_in_an_episode_are_no_dropouts():
    assert not pcjax.impute_dropouts(DATA, "arm", 365, imputations=20).dropouts.any()
    # Over a second year, events and time at risk come as in the first, so the ratio stays.
    longer = pcjax.impute_dropouts(DATA, "arm", 730, imputations=200)
    observed = pcjax.event_rates(DATA, "arm").ratios
    close(longer.ratios.value, observed.value, 0, 0.02)
    within = longer.ratios.stderr**2 * (1 - longer.missing_information)
    close(within, observed.stderr**2 / 2, 0.1)


def fleet(**more):
    random = np.random.default_rng(0)
    rows = [
        {"id": i, "time": t, "count": random.poisson(0.5 + 4 * (i % 2)), "load": "lh"[i % 2]}
        for i in range(60)
        for t in (100, 200, 300)
    ]
    rows += [{"id": "new light", "load": "l"}, {"id": "new heavy", "load": "h"}]
    return pd.DataFrame(rows).assign(**more)


def test_a_forecast_has_the_new_and_not_the_dead():
    frame = fleet(dead=lambda f: f["id"].isin([0, 1]))
    fit = pcjax.fit_process(pcjax.read_panel(frame, followup=300, died="dead"), "load")
    found = fit.forecast(100, in_service=np.ones(62, bool))
    expected = found.most_at_risk(None).expected
    close(expected[["new light", "new heavy"]], fit(100, {"load": ["l", "h"]}))
    assert expected["0"] == expected["1"] == 0


@pytest.mark.thorough
def test_one_never_seen_has_all_its_time_imputed():
    data = pcjax.read_panel(fleet(), followup=300)
    found = pcjax.impute_dropouts(data, "load", 300, imputations=20)
    close([found.dropouts, found.time_imputed], [[1, 1], [300, 300]])


def test_a_calendar_year_does_not_overflow_a_mean():
    data = pcjax.read_panel(fleet(year=lambda f: 2018 + (f.load == "l")).dropna())
    for shape in ("power", "spline"):
        with np.errstate(all="ignore"):
            fit = pcjax.fit_process(data, "year", shape)
        close(fit(300), data.events_by_subject().mean(), 1e-6)
        close(
            fit(300, {"year": [2018]}), data.subset("load == 'h'").events_by_subject().mean(), 1e-6
        )


def test_a_blank_diary_day_is_not_watched():
    days = [(i, t, np.nan if t % 2 else (i + t // 2) % 3) for i in range(9) for t in range(1, 9)]
    frame = pd.DataFrame(days, columns=["id", "time", "count"])
    with pytest.warns(DataWarning, match="not observed"):
        close(pcjax.read_panel(frame, diary=1, missing="skip").rows.time_at_risk(), 4)


def test_a_window_keeps_events_and_time_alike():
    rows, events = CGD.to_frame(), pcjax.datasets.bladder_events()
    inside = rows.event * rows.stop.between(50, 168, "right")
    time = (rows.stop.clip(50, 168) - rows.start.clip(50, 168)).sum()
    window = CGD.between(50, 168)
    close([window.rows.count.sum(), window.rows.time_at_risk().sum()], [inside.sum(), time])
    close(events.between(end=24).died, events.died * (events.followup <= 24))
    close(pcjax.fit_mean(events.between(end=24))([12, 24]), pcjax.fit_mean(events)([12, 24]))
    close(CGD.between(end="age").followup, np.minimum(CGD.followup, CGD["age"]))
    close(pcjax.fit_mean(DATA.between(100, 200))(200), FRAME.time.between(100, 200).sum() / 100)
    gaps = pcjax.datasets.bladder_gaps()
    close(gaps.between(0, 20).gap, gaps.until(20).gap)


def test_a_count_at_a_visit_is_not_cut():
    frame = EPILEPSY.to_frame()
    with pytest.warns(DataWarning, match="59 visits were left out.*118 lie inside"):
        window = EPILEPSY.between(2, 7)
    close(window.visits.count, frame["count"][frame.time.isin([4, 6])])
    with warnings.catch_warnings(action="error"):
        close(EPILEPSY.between(0, 4).followup, 4)


@pytest.mark.parametrize(
    "window, message",
    [((9, 3), "end after it starts"), ((900, 999), "No subject"), ((0, "sex"), "end= needs times")],
)
def test_a_window_that_holds_nothing_is_refused(window, message):
    for data in (CGD, CGD.at_visits([100, 200])):
        with pytest.raises(DataError, match=message):
            data.between(*window)


@pytest.mark.thorough
@pytest.mark.parametrize("data, start", [(DATA, 0), (DATA, 90), (EPILEPSY, 0), (EPILEPSY, 2)])
def test_a_window_under_a_trace(data, start):
    by, end = ("arm", 200.0) if data is DATA else ("treatment", 6.0)

    def analysis(data, end):
        window = data.between(start, end)
        return pcjax.event_rates(window, by, per=1).rates.value, pcjax.fit_mean(window)(end)

    for traced, known in zip(jax.jit(analysis)(data, end), analysis(data, end)):
        close(traced, known)


def test_a_condition_on_time_names_the_window():
    with pytest.warns(DataWarning, match=r"keeps all the exposure.*data\.between"):
        read(FRAME.dropna(), where="time <= 180")
    with warnings.catch_warnings(action="error"):
        pcjax.read_panel(EPILEPSY.to_frame(), where="time > 0 and age > 20")


@pytest.mark.thorough
def test_sampling_weights_are_squared_in_the_variance():
    w = np.random.default_rng(0).uniform(1, 9, 128)
    data = CGD.with_weights(w, "sampling")
    for fit, name in (
        (lambda d: pcjax.fit_mean(d).estimates([300]), "value"),
        (lambda d: pcjax.fit_proportional_rates(d, "treatment", se="uncorrected"), "coef"),
    ):
        u = pcjax.inference.influence(lambda w: getattr(fit(CGD.with_weights(w)), name), w)  # noqa: B023
        close(fit(data).stderr, np.sqrt(w**2 @ u**2))
        close(fit(data.with_weights(1000 * w)).stderr, fit(data).stderr)
        close(fit(CGD.with_weights(np.ones(128), "sampling")).stderr, fit(CGD).stderr)
    table = pcjax.event_rates(data, "treatment")
    assert table.se == "robust" and table.subjects.tolist() == [65, 63]
    assert pcjax.mean_ratio(data, "treatment").permutations == 0
    assert data.first_event().weight_kind == data.at_visits([99]).weight_kind == "sampling"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "call",
    [
        lambda d: pcjax.mean_ratio(d, "treatment", permutations=99),
        lambda d: pcjax.compare(d, "treatment", permutations=99),
        lambda d: pcjax.fit_proportional_means(d.at_visits([99, 200]), "age", se="model"),
        lambda d: pcjax.fit_event_order(d, "age", se="model"),
        lambda d: pcjax.trend_test(d, "laplace"),
        lambda d: pcjax.fit_process(d).backtest(200),
        lambda d: pcjax.report(d, "never-written.html"),
    ],
)
def test_what_does_not_hold_under_sampling_weights_is_refused(call):
    with pytest.raises(DataError, match="sampling weights"):
        call(CGD.with_weights(CGD["age"], "sampling"))


def test_survival_has_robust_errors_under_sampling_weights():
    data = pcjax.datasets.bladder_events()
    w = np.random.default_rng(0).uniform(1, 9, data.n_subjects)
    fit = pcjax.fit_mean(data.with_weights(w, "sampling"))
    close(fit.survival.stderr(30), fit.measures(30, "survival").estimates().stderr, 0.03)
    robust, plain = (f.survival.estimates([20, 30]) for f in (fit, pcjax.fit_mean(data)))
    close(robust.stderr, fit.survival.stderr([20, 30]))
    assert np.isnan(robust.cov[0, 1]) and plain.cov[0, 1] > 0


def test_weights_that_are_not_whole_need_a_kind():
    frame = EPILEPSY.to_frame().eval("w = age / 7")
    with pytest.warns(DataWarning, match="kind='sampling'"):
        EPILEPSY.with_weights(EPILEPSY["age"] / 7)
    with pytest.warns(DataWarning, match="weight_kind='sampling'"):
        pcjax.read_panel(frame, weights="w")
    with warnings.catch_warnings(action="error"):
        EPILEPSY.with_weights(EPILEPSY["age"] / 7, "frequency")
        data = pcjax.read_panel(frame, weights="w", weight_kind="sampling")
    assert data.summary().subjects.item() == data.reading.totals["subjects"] == 59


def test_types_of_exact_events():
    log = {"id": [1, 1, 1, 2, 2], "time": [2, 2, 5, 3, 9], "event": [1, 1, 1, 1, 0]}
    log |= {"part": ["pump", "seal", "pump", "seal", "none"], "cost": [1, 2, 4, 8, 0], "x": 1}
    data = pcjax.read_events(log, followup=9, event_type="part", cost="cost")
    assert data.event_types == ("pump", "seal") and data.events_by_subject().tolist() == [3, 1]
    seals = data.between(0, 4).subset([True, True]).select_type("seal")
    close(
        [seals.events_by_subject(), np.bincount(seals.rows.subject, seals.cost)], [[1, 1], [2, 8]]
    )
    close(data.at_visits([4, 9]).select_type("pump").visits.count, [1, 1, 0, 0])
    with pytest.raises(DataError, match="needs its type"):
        pcjax.read_events(log | {"part": [None, *log["part"][1:]]}, event_type="part")
    rows = CGD.to_frame().assign(kind=lambda f: np.where(f.index % 2, "a", "b"))
    typed = pcjax.read_events(rows, time="stop", event_type="kind")
    only = pcjax.read_events(rows.assign(event=rows.event * (rows.kind == "a")), time="stop")
    close(*(pcjax.fit_proportional_rates(*x).coef for x in ((typed, "a ~ age"), (only, "age"))))


def test_the_check_of_visits_reads_whole_counts():
    """Those with two events come back sooner than those with one, and all have had some."""
    random, rows = np.random.default_rng(0), []
    for i in range(60):
        counts = random.integers(1, 3, 5)
        times = np.cumsum([1, *(random.uniform(1, 2, 4) / counts[:-1])])
        rows += [{"id": i, "time": t, "count": n} for t, n in zip(times, counts)]
    assert pcjax.visit_test(pcjax.read_panel(pd.DataFrame(rows))).pvalue < 1e-6


def test_notes_and_histories_are_saved(tmp_path):
    fit = pcjax.fit_mean(DATA, by="arm", clock="at_risk")
    fit.save(tmp_path / "fit.json")
    assert repr(pcjax.load(tmp_path / "fit.json")) == repr(fit) and "per time at risk" in repr(fit)
    assert "per time at risk" in fit._repr_html_()
    data = DATA.with_weights(np.arange(100.0), "sampling")
    pcjax.storage.documents.save(data, tmp_path / "data.json")
    loaded = pcjax.load(tmp_path / "data.json")
    close(pcjax.fit_mean(loaded).stderr(365), pcjax.fit_mean(data).stderr(365))


@pytest.mark.thorough
def test_the_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = FRAME.assign(w=1.5 + FRAME["id"] % 3, part=np.where(FRAME.index % 2, "x", "y"))
    frame.to_csv("e.csv", index=False)
    line = "e.csv --event none --followup 365 --end end --refractory 7 --json --times 150"

    def mean(*flags):
        done = CliRunner().invoke(main, ["fit", *line.split(), *flags], catch_exceptions=False)
        return json.loads(done.stdout)["summary"][0]

    close(mean("--between", "50,200")["mean"], FRAME.time.between(50, 150).sum() / 100)
    close(mean("--clock", "at_risk")["mean"], pcjax.fit_mean(DATA, clock="at_risk")(150))
    chosen = mean("--event-type", "part", "--select-type", "x")["mean"]
    close(chosen, ((frame.time <= 150) & (frame.part == "x")).sum() / 100)
    sampled = pcjax.fit_mean(read(frame, weights="w", weight_kind="sampling")).stderr(150)
    close(mean("--weights", "w", "--weight-kind", "sampling")["stderr"], sampled)
    costed = "ratio e.csv --event none --followup 365 --cost cost --by arm --permutations 0"
    assert "not of their cost" in CliRunner().invoke(main, costed.split()).stdout


@pytest.mark.slow
@pytest.mark.parametrize("frailty", [False, True])
def test_a_forecast_with_episodes_covers(frailty):
    """Episodes make the events more regular than Poisson's, so it errs on the wide side."""
    covered = []
    for seed in range(300):
        frame, next_year = episodes(100, seed)
        lower, upper = (
            pcjax.fit_process(read(frame), "arm", "constant", frailty).forecast(365).interval()
        )
        covered.append(lower <= next_year <= upper)
    print(f"coverage {np.mean(covered):.3f}")
    assert np.mean(covered) >= 0.95
