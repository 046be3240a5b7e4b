"""Means from exact event times, against R's survival package and against slow versions."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, quiet, weight_derivative

import pcjax
from pcjax import DataError, compare, fit_mean, read_events, simulate

pytestmark = pytest.mark.thorough
CGD = pcjax.datasets.infections()
BLADDER = pcjax.datasets.bladder_events()
TWO_ARMS = BLADDER.with_weights(BLADDER["treatment"] != "pyridoxine")


def ragged(seed=0, n=40):
    """Ties, several events at once, late entry, time off risk and deaths."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        edges = np.unique(rng.integers(0 if i % 2 else 3, 15, 6).tolist() + [0] * (i % 2))
        own = [(a, b) for a, b in zip(edges, edges[1:]) if rng.random() < 0.85 or a == edges[0]]
        dies = rng.random() < 0.4
        rows += [(i, a, b, rng.poisson(0.8), dies, i % 3) for a, b in own]
    frame = pd.DataFrame(rows, columns=["id", "start", "time", "count", "died", "arm"])
    return frame, read_events(frame, start="start", event="count", died="died")


def slow_jumps(frame, weights):
    """At times 1 to 14: the number at risk, and the mean's jump."""
    w, last = weights[frame.id], frame.groupby("id").time.transform("max")
    alive, found = 1.0, []
    for t in range(1, 15):
        exposed = w @ ((frame.start < t) & (t <= frame.time))
        ends = w * (frame.time == t) / max(exposed, 1e-300)
        found.append((exposed, alive * ends @ frame["count"]))
        alive *= 1 - ends @ (frame.died & (last == t))
    return np.array(found).T


def test_the_mean_cumulative_function_matches_survfit():
    fits, days = fit_mean(CGD, by="treatment"), [100, 200, 300]
    close(fits["placebo"](days), [0.246642, 0.407933, 0.892972], 0, 6e-7)
    close(fits["placebo"].stderr(days), [0.065443, 0.093463, 0.168189], 0, 6e-7)
    close(fits["interferon"](days), [0.031746, 0.160283, 0.279480], 0, 6e-7)
    close(fits["interferon"].stderr(days), [0.022089, 0.056385, 0.073021], 0, 6e-7)
    difference = fits.difference(300)
    close(difference.coef, 0.279480 - 0.892972)
    close(difference.stderr, np.hypot(0.168189, 0.073021))
    close(fits.log_ratio(300).stderr, np.hypot(0.168189 / 0.892972, 0.073021 / 0.279480))


@pytest.mark.parametrize(
    "arm, values, errors",
    [
        (
            "placebo",
            [2.171966, 59.88934, 41.38077, 0.0524873],
            [0.368538, 9.30943, 1.93735, 0.0087364],
        ),
        (
            "thiotepa",
            [1.546294, 40.194, 40.22778, 0.0384385],
            [0.374601, 9.16132, 2.3047, 0.0095407],
        ),
    ],
)
def test_the_measures_with_deaths_match_survfit(arm, values, errors):
    fit = fit_mean(TWO_ARMS, by="treatment")[arm]
    table = fit.measures(48).summary().loc[["mean", "area", "time_alive", "while_alive"]]
    close(table.estimate, values, 2e-6)
    close(table.stderr, errors, 6e-6)
    close([fit(48), fit.area(48), fit.while_alive(48)], np.array(values)[[0, 1, 3]], 2e-6)
    close(fit.stderr(48), errors[0], 2e-6)
    close(fit.summary([48]).survival, fit.survival(48))
    with pytest.raises(DataError, match="within follow-up"):
        fit.area(100)


def test_ragged_records_match_a_slow_version_and_its_finite_differences():
    frame, data = ragged()
    weights, times = 1.0 + np.arange(40) % 3, np.arange(1, 15)

    def slow(w):
        return np.cumsum(slow_jumps(frame, w)[1])

    fit = fit_mean(data.with_weights(weights))
    close(fit(times), slow(weights), 1e-12)
    effects = np.array([weight_derivative(slow, weights, i) for i in range(40)])
    close(fit.stderr(times), np.sqrt(weights @ effects**2), 1e-6)


def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni():
    fit, days = fit_mean(CGD), np.linspace(100, 350, 10)
    joint = fit.band(days, simultaneous=True)[1]
    assert (fit.band(days)[1] * 1.02 < joint).all() and (joint < fit.band(days, 0.995)[1]).all()
    for option in ({"seed": 1}, {"draws": 200}, {"level": 0.8}):
        assert (fit.band(days, simultaneous=True, **option)[1] != joint).all()


def test_the_robust_test_matches_the_reference():
    test = compare(CGD, "treatment")
    close([test.statistic, test.pvalue], [11.42339, 0.000725], 1e-6, 5e-7)
    assert test.z < 0 and test.method == "robust"
    with pytest.raises(ValueError, match="robust"):
        compare(CGD, "treatment", "score")


@pytest.mark.parametrize("weight", ["constant", np.sqrt])
def test_three_groups_with_deaths_match_a_slow_version(weight):
    frame, data = ragged(1)
    members = [1.0 * (np.arange(40) % 3 == g) for g in range(3)]
    exposed = np.array([slow_jumps(frame, m)[0] for m in members])
    factor = np.ones(14) if weight == "constant" else weight(np.arange(1, 15))

    def slow(w):
        jumps = np.array([slow_jumps(frame, w * m)[1] for m in members])
        pooled = (exposed * jumps).sum(0) / exposed.sum(0)
        return (exposed * (jumps - pooled))[1:] @ factor

    effects = np.array([weight_derivative(slow, np.ones(40), i) for i in range(40)])
    score = slow(np.ones(40))
    expected = score @ np.linalg.solve(effects.T @ effects, score)
    close(compare(data, "arm", weight=weight).statistic, expected, 1e-6)


@quiet
def test_gap_data_and_event_data_are_interchangeable():
    gaps, events = pcjax.datasets.bladder_gaps(), BLADDER._replace(died=None)
    close(fit_mean(gaps).stderr([12, 30]), fit_mean(events).stderr([12, 30]), 1e-12)
    close(compare(gaps, "treatment").statistic, compare(events, "treatment").statistic, 1e-12)
    close(pcjax.fit_gap_distribution(events)(9), pcjax.fit_gap_distribution(gaps)(9), 1e-12)
    with pytest.raises(DataError, match="subject '0'.*entered late"):
        pcjax.fit_gap_distribution(ragged()[1])


@quiet
def test_the_test_of_gaps_is_the_robust_test_on_a_clock_that_restarts():
    frame = bladder_frame()
    frame["gap"] = frame.time - frame.groupby("id").time.shift(fill_value=0)
    frame = frame[frame.treatment != "pyridoxine"].reset_index()
    at = np.unique(frame.gap)
    risk, jump = frame.gap.values[:, None] >= at, frame.gap.values[:, None] == at
    jump = jump * (frame["count"].values[:, None] > 0)
    arms = [(frame.treatment == arm).values for arm in ("placebo", "thiotepa")]
    (y0, y1), score, variance = (risk[arm].sum(0) for arm in arms), 0, 0
    for sign, arm, y in zip((-1, 1), arms, (y0, y1)):
        w = y0 * y1 / (y0 + y1) / np.maximum(y, 1)
        residual = (jump[arm] - risk[arm] * jump[arm].sum(0) / np.maximum(y, 1)) @ w
        score += sign * jump[arm].sum(0) @ w
        variance += (np.bincount(frame.id[arm], residual) ** 2).sum()
    close(pcjax.compare_gaps(TWO_ARMS, "treatment").statistic, score**2 / variance, 1e-9)


@pytest.mark.filterwarnings("error::pcjax.AssumptionWarning")
def test_pooled_gaps_warn_only_when_subjects_differ():
    def design(frailty):
        return simulate.EventDesign((100, 100), lambda t: t, followup=5, frailty=frailty)

    pcjax.fit_gap_distribution(design(0.0)(0))
    with pytest.warns(pcjax.AssumptionWarning, match="not independent"):
        pcjax.fit_gap_distribution(design(1.0)(0))


def test_the_design_has_its_theoretical_measures():
    data = simulate.EventDesign((20_000,), lambda t: t, (1, 5), frailty=1.0, death_rate=0.2)(0)
    table = fit_mean(data).measures(3.0).summary()
    truth = {"mean": 1.875, "time_alive": 2.350018, "area": 3.249909, "survival": 0.625}
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3 * table.stderr[name]


def test_the_design_follows_its_covariates_and_flags_a_lack_of_room():
    options = {"covariates": {"x": lambda key, n: jax.random.normal(key, (n,))}, "coef": {"x": 0.5}}
    model = pcjax.fit_proportional_rates(
        simulate.EventDesign((300, 300), [lambda t: t**2, lambda t: 2 * t**2], 2, **options)(0),
        "x + group",
    )
    assert (np.abs(model.coef - [0.5, np.log(2)]) < 3 * model.stderr).all()
    cramped = simulate.EventDesign((50,), lambda t: t, events_per_subject=1)
    assert not jax.jit(lambda key: cramped(key).valid)(jax.random.key(0))


def test_events_are_counted_at_visits():
    events = pcjax.EventData.from_arrays(
        [[1, 3, 4], [2, 9, 9]], [6, 3], [[1, 1, 1], [1, 0, 0]], {"x": [7, 8]}, died=[0, 1]
    )
    rows = [[0, 3, 2, 7, 6, 0], [0, 5, 1, 7, 6, 0], [1, 3, 1, 8, 3, 1]]
    assert events.at_visits([3, 5]).to_frame().values.tolist() == rows
    skipped = events.at_visits([3, 5], mask=[[0, 1], [1, 1]])
    assert skipped.to_frame()["count"].tolist() == [3, 1]


def test_a_study_can_ask_what_the_visits_cost():
    design = simulate.EventDesign((40, 40), [lambda t: t, lambda t: 1.5 * t], (1, 4), frailty=0.3)

    def both(data):
        visits = data.at_visits(np.array([1.0, 2, 3]))
        return compare(data, "group").pvalue, compare(visits, "group").pvalue

    close(jax.jit(lambda key: both(design(key)))(jax.random.key(3)), both(design(3)), 1e-6)


def test_results_save_and_plot(tmp_path):
    fits = fit_mean(BLADDER, by="treatment")
    fits.save(tmp_path / "fits.json")
    loaded = pcjax.load(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(loaded.summary(), fits.summary())
    close(loaded["placebo"].area(30), fits["placebo"].area(30))
    assert len(loaded.plot().lines) == 3
