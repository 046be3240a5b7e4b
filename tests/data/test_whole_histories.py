"""Facts that a window, one type, a composite or a reader's option must not lose."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, quiet

import pcjax
from pcjax import DataError, DataWarning
from pcjax.data import time_off_risk_per_event

pytestmark = [quiet, pytest.mark.thorough]
LEAVES = np.repeat([50.0, 80.0, 400.0], 20)  # the first twenty by death


def trial():
    times = LEAVES[:, None] * np.linspace(0.1, 0.9, 4) + np.arange(60)[:, None] / 20
    covariates = {"arm": np.arange(60) % 2}
    return pcjax.EventData.from_arrays(times, LEAVES, None, covariates, died=LEAVES == 50)


@pytest.mark.parametrize("again", [lambda data: data, lambda data: data.between(0, 400)])
def test_those_who_went_before_a_window_stay_dead_or_keep_their_age(again):
    late = again(trial().between(100))
    fit = pcjax.fit_process(late)
    ahead = fit.forecast(50).by_subject
    close(ahead[[0, 20, 40]], [0, fit(130) - fit(80), fit(450) - fit(400)], 1e-9)
    imputed = pcjax.impute_dropouts(late, "arm", 400, imputations=5)
    close([imputed.dropouts.sum(), imputed.time_imputed.sum()], [20, 20 * 300])


def test_a_traced_window_knows_the_same():
    def rate(data):
        return pcjax.fit_process(data.between(100), shape="constant").forecast(1, draws=10).total

    close(jax.jit(rate)(trial()), rate(trial()))


def test_in_a_window_of_visits_death_is_followed_from_its_start():
    random, arm = np.random.default_rng(1), np.arange(80) % 2
    death = 100 + random.exponential(500 - 350 * arm)
    end, times = np.minimum(death, 400), np.arange(100.0, 401, 100)
    counts, seen = random.poisson(2, (80, 4)), times <= end[:, None]
    data = pcjax.PanelData.from_arrays(times, counts, seen, {"arm": arm}, None, end, death < 400)
    t, died, x = (values[end > 200] for values in (end / 400, death < 400, arm))

    def weibull(p):
        shape, linear = np.exp(p[1]), p[0] + p[2] * x
        log_hazard = linear + p[1] + (shape - 1) * np.log(t)
        return np.sum(np.exp(linear) * (t**shape - 0.5**shape) - died * log_hazard)

    fit = pcjax.fit_joint(data.between(200), "arm", shape="power", alpha=0.0)
    close(fit.deaths.value, optimize.minimize(weibull, np.zeros(3), tol=1e-9).x[2], 1e-4)
    curve = pcjax.survival.Lifetimes.of_panel(data.between(200))
    assert (
        curve.counts()[1].max() == len(t) and (curve.grid[curve.entry[:80][end > 200]] <= 200).all()
    )
    assert (curve.entry[:80][end > 200] >= 0).all()


def test_one_type_of_event_is_slowed_by_the_episodes_of_all():
    onsets = {"id": 1, "time": [10, 20, 30, 40], "end": [11, 23, 35, 47], "kind": list("pqqq")}
    data = pcjax.read_events(onsets, event=None, end="end", followup=60, event_type="kind")
    parts = data, data.select_type("p"), data.select_type("q"), data.between(0, 38).select_type("q")
    close(list(map(time_off_risk_per_event, parts)), [16 / 4, 16, 16 / 3, 9 / 2])


@pytest.mark.parametrize(
    ("second_start", "options", "watched"),
    [
        (25, {"refractory": 20}, 60),  # the rows leave out just the episode
        (50, {"refractory": 20}, 15),
        (50, {"refractory": 20, "end": "end"}, 18),
    ],
)
def test_a_gap_after_an_event_is_watched_as_far_as_the_file_says(second_start, options, watched):
    rows = {"id": 1, "start": [0, second_start], "time": [5, 60], "event": [1, 0], "end": [8, None]}
    data = pcjax.read_events(rows, start="start", **options)
    close(data.while_watched().rows.time_at_risk(), watched)


@pytest.mark.parametrize("method", [pcjax.event_rates, partial(pcjax.mean_ratio, permutations=0)])
def test_the_advice_on_unequal_deaths_allows_for_a_composite(method):
    design = pcjax.simulate.EventDesign((80, 80), lambda t: t, (2, 3), 0.5, death_rate=(0.05, 0.6))
    with pytest.warns(pcjax.AssumptionWarning, match="fit_joint without with_deaths_as_events"):
        method(design(0).with_deaths_as_events(), "group")


def test_the_joint_model_takes_no_composite():
    data = trial().with_deaths_as_events()
    for composite in (data, data.between(0, 300).subset("arm >= 0")):
        with pytest.raises(DataError, match="count twice"):
            pcjax.fit_joint(composite, "arm")
    from_rows = pcjax.read_events(data.to_frame(), start="start", time="stop", died="died")
    with pytest.warns(DataWarning, match="counts them twice"):
        pcjax.fit_joint(from_rows, "arm", shape="power", alpha=1.0)
    with pytest.warns(DataWarning, match="most are missing"):
        data.at_visits([100, 200])
    with pytest.raises(DataError, match="needs exact times"):
        pcjax.datasets.bladder().with_deaths_as_events()


def test_a_column_whose_changes_were_lost_says_so():
    rows = {"id": [1, 1, 2], "start": [0, 2, 0], "time": [2, 5, 5], "event": 1, "dose": [1, 2, 3]}
    data = pcjax.read_events(rows, start="start", followup="last")
    with pytest.raises(DataError, match="Give it the data as they were read"):
        pcjax.fit_proportional_rates(data.at_visits([5]), "dose")


def test_where_on_a_state_takes_its_time_out():
    place, event = ["home", "ward", "ward", "home"], [1, 0, 0, 0]
    rows = pd.DataFrame({"id": 1, "start": [0, 5, 7, 9], "time": [5, 7, 9, 20], "event": event})
    options = {"start": "start", "where": "place == 'home'"}
    close(pcjax.read_events(rows.assign(place=place), **options).rows.time_at_risk(), 16)
    with pytest.warns(DataWarning, match="stay at risk"):  # which no rule can tell from a grade
        pcjax.read_events(rows.assign(place=place)[:3], **options)


def test_follow_up_is_counted_from_entry():
    rows = {"id": [1, 2, 3], "start": [60, 70, 80], "time": [61, 72, 87], "event": 0}
    assert pcjax.read_events(rows, start="start").summary().median_followup.item() == 2


def test_a_window_cannot_cut_totals():
    data = pcjax.read_totals({"count": [1, 2, 3], "exposure": [5, 9, 9]})
    with pytest.raises(DataError, match="by how long they stayed"):
        data.between(0, 6)
    assert data.between(0, 9).events_by_subject().sum() == 6


@pytest.mark.parametrize("kind", ["sampling", "frequency"])
@pytest.mark.parametrize("cluster", [None, "pair"])
def test_survival_has_its_error_under_weights_clusters_and_ties(kind, cluster):
    random = np.random.default_rng(0)
    death, weights = random.geometric(0.25, 200), random.integers(1, 6, 200)
    end, pairs = np.minimum(death, 5.0), {"pair": np.arange(200) // 2}
    data = pcjax.EventData.from_arrays(end[:, None] / 2, end, None, pairs, died=death <= 5)
    # Nobody is censored by then, so it is a weighted proportion.
    effects = ((death > 3) - np.average(death > 3, weights=weights)) / weights.sum()
    variance = weights ** (1 + (kind == "sampling")) @ effects**2
    if cluster:
        variance = np.sum((weights * effects).reshape(-1, 2).sum(1) ** 2) * 100 / 99
    fit = pcjax.fit_mean(data.with_weights(weights, kind), cluster=cluster)
    close(fit.survival.stderr(3.0), variance**0.5, 1e-9)


def test_an_arm_with_no_events_stays_in_dunnetts_family():
    counts = np.random.default_rng(0).poisson(np.repeat([2, 1.3, 0], 30))
    data = pcjax.read_totals({"count": counts, "exposure": 1, "arm": np.repeat(list("abc"), 30)})
    rates = pcjax.event_rates(data, "arm", per=1, multiplicity="dunnett")
    close(rates.adjusted_pvalues[0], stats.binom.sf(0, 2, rates.pvalues[0]), 1e-3)
