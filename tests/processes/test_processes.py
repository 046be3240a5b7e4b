"""Parametric processes, trend tests, forecasts, costs and the reverse regression.

valve_seats.csv is from Nelson (1995), Technometrics 37, as in R's survival package.
"""

import json
import warnings
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import integrate, optimize, special, stats
from support import close, quiet, within_error

import pcjax
from pcjax import AssumptionWarning, DataError, EventData, fit_process, trend_test
from pcjax.cli import main

pytestmark = quiet
FRAME = pd.read_csv(Path(__file__).with_name("valve_seats.csv"))
FRAME["price"] = (100 + FRAME.id % 7 * 30 + FRAME.time % 11).where(FRAME.status > 0)
FRAME["make"] = FRAME.id % 2
VALVES = pcjax.read_events(FRAME, event="status", cost="price")
TIMES = np.array([30.0, 75, 90, 160, 170, 200, 215, 240])


def system(end):
    return EventData.from_arrays([TIMES], end)


def test_the_power_law_of_the_valve_seats():
    plain, frail = fit_process(VALVES), fit_process(VALVES, frailty=True)
    close(
        [*plain.coef, plain.stderr[1], plain.loglik], [-8.840470, 0.336172, 0.143258, -346.490299]
    )
    close(
        [*frail.coef, *frail.stderr[1:]], [-8.912272, 0.345341, 0.435506, 0.143524, 0.357810], 1e-5
    )
    close(
        [frail.loglik, plain.forecast(365).total, frail.forecast(365).total],
        [-345.194164, 43.7291, 44.6436],
        1e-5,
    )
    close(plain(500), np.exp(-8.840470) * 500 ** np.exp(0.336172), 1e-5)


MEANS = {
    "constant": lambda p, t: np.exp(p[0]) * t,
    "power": lambda p, t: np.exp(p[0]) * t ** np.exp(p[1]),
    "loglinear": lambda p, t: np.exp(p[0]) * np.expm1(p[1] * t) / p[1],
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "shape, exact", [("power", False), ("loglinear", True), ("constant", False)]
)
def test_holes_covariates_and_a_frailty_against_scipy(shape, exact):
    source = pcjax.datasets.bladder().to_frame()
    rows = source.assign(start=source.groupby("id").time.shift(fill_value=0)).iloc[
        np.arange(len(source)) % 4 > 0
    ]
    rows = rows[["id", "start", "time", "count", "number"]]
    data = (pcjax.read_events if exact else pcjax.read_panel)(rows, start="start", count="count")

    def loglik(p):
        factor, k = np.exp(p[-2] * rows.number), p[-1]
        rise = factor * (MEANS[shape](p, rows.time) - MEANS[shape](p, rows.start))
        own = factor * np.exp(p[0] + p[1] * rows.time) if exact else rise
        n, m = rows["count"].groupby(rows.id).sum(), rise.groupby(rows.id).sum()
        totals = special.gammaln(1 / k + n) - special.gammaln(1 / k) + n * np.log(k)
        totals -= (1 / k + n) * np.log1p(k * m)
        return (
            rows["count"] @ np.log(own)
            + totals.sum()
            - (not exact) * special.gammaln(rows["count"] + 1).sum()
        )

    fit = fit_process(data, "number", shape, frailty=True)
    best = optimize.minimize(lambda p: -loglik(p), fit.coef * 1.1, method="Nelder-Mead", tol=1e-8)
    close([*fit.coef, fit.loglik], [*best.x, -best.fun], 1e-4)
    close(fit(10.0, {"number": [2]}), [MEANS[shape](fit.coef, 10) * np.exp(2 * fit.coef[-2])])


@pytest.mark.thorough
def test_the_spline_and_the_sandwich_equal_the_mean_models():
    data = pcjax.datasets.bladder()
    spline, other = fit_process(data, shape="spline"), pcjax.fit_mean(data, basis="spline")
    close(spline(np.array([10.0, 40])), other(np.array([10.0, 40])), 1e-5)
    close(np.diff(spline(np.array([70.0, 80, 90])), 2), 0, 0, 1e-9)
    assert "its last rate is held" in repr(spline.forecast(60))
    robust = fit_process(data, "number", se="robust")
    close(robust.coef[-1:], pcjax.fit_proportional_means(data, "number", basis="power").coef)
    by_weights = pcjax.inference.sandwich(
        lambda w: {"coef": fit_process(data.with_weights(w), "number").coef}, data.weights
    )
    close(robust.cov, by_weights)


@pytest.mark.parametrize("end, df", [(300, 16), (240, 14)])
@pytest.mark.thorough
def test_one_system(end, df):
    fit, shape = fit_process(system(end)), 8 / np.log(end / TIMES).sum()
    close([np.exp(fit.coef[1]), fit.rate, fit.mtbf], [shape, 8 * shape / end, end / 8 / shape])
    exact = shape * stats.chi2.ppf([0.05, 0.95], df) / 16
    close(np.exp(fit.interval(0.9))[:, 1], exact)
    close(np.exp(jax.jit(lambda d: fit_process(d).interval(0.9))(system(end)))[:, 1], exact)
    free, gaps = TIMES[: df // 2], np.diff(TIMES, prepend=0)
    laplace = (free.mean() - end / 2) / end * (12 * len(free)) ** 0.5
    close(trend_test(system(end)).statistic, laplace * gaps.mean() / gaps.std(ddof=1))
    with pytest.raises(DataError, match="too few"):
        fit_process(system(end), se="robust")


def test_one_systems_log_with_no_id_is_doubted():
    with pytest.warns(pcjax.DataWarning, match="failures of one system"):
        pcjax.read_events({"time": TIMES}, id=None, followup=300)


def test_trend_tests():
    found = [trend_test(VALVES, m) for m in ("laplace", None, "mil_hdbk_189")]
    close([test.statistic for test in found], [2.378693, 2.150696, 66.14835])
    close(
        [found[0].pvalue, found[2].pvalue],
        [2 * stats.norm.sf(2.378693), 2 * stats.chi2.cdf(66.14835, 96)],
        1e-5,
    )
    rows = VALVES.to_frame().rename(columns={"event": "count"})
    late = rows.assign(
        start=rows.start + 50 + 9 * (rows.start > 0), stop=rows.stop + 50 + 9 * (rows.start > 0)
    )
    close(
        trend_test(pcjax.read_events(late, time="stop", start="start", event="count")).statistic,
        2.150696,
    )
    twice = pd.concat([rows.assign(pair=rows.id), rows.assign(pair=rows.id, id=rows.id + "b")])
    close(
        trend_test(pcjax.read_events(twice, time="stop", event="count"), cluster="pair").statistic,
        2.150696,
    )


def test_the_trend_of_panel_counts():
    rows = pcjax.datasets.epilepsy().to_frame()
    log_age = rows.time.map(lambda t: integrate.quad(np.log, t - 2, t)[0] / 2)
    scores = (rows["count"] * (log_age - log_age.mean())).groupby(rows.id).sum()
    close(trend_test(pcjax.datasets.epilepsy()).statistic, scores.sum() / np.linalg.norm(scores))


@pytest.mark.thorough
def test_a_forecast_against_drawing_every_frailty():
    fit, rng = fit_process(VALVES, frailty=True), np.random.default_rng(0)
    with pytest.warns(AssumptionWarning, match="past the oldest age seen, 761"):
        found = fit.forecast(365, draws=8000)
    # On a clock where the law of the estimates is near normal.
    scaled = fit_process(
        pcjax.read_events(FRAME.assign(time=FRAME.time / 761), event="status"), frailty=True
    )
    a, b, k = rng.multivariate_normal(scaled.coef, scaled.cov, 40_000).T[..., None]
    past, later = (
        np.exp(a) * (t / 761) ** np.exp(b) for t in (VALVES.followup, VALVES.followup + 365)
    )
    size = 1 / np.maximum(k, 1e-9)
    counts = rng.poisson(
        rng.gamma(size + VALVES.events_by_subject(), 1 / (size + past)) * (later - past)
    )
    close(found.interval(0.9), np.quantile(counts.sum(1), [0.05, 0.95]), 0, 2)
    worst = found.most_at_risk(1)
    own = counts[:, list(VALVES.ids).index(worst.index[0])]
    close(
        [worst.expected.iloc[0], worst.chance.iloc[0]],
        [counts.mean(0).max(), (own > 0).mean()],
        0.06,
    )
    costs = [rng.choice(FRAME.price.dropna(), n).sum() for n in counts.sum(1)[:8000]]
    close(found.cost, found.total * FRAME.price.mean())
    close(found.cost_interval(0.8), np.quantile(costs, [0.1, 0.9]), 0.04)


def test_who_is_in_service_and_for_how_long(tmp_path):
    fit = fit_process(VALVES, frailty=True)
    everyone, odd = fit.forecast(100), fit.forecast(100, in_service="make == 1")
    close(odd.by_subject, everyone.by_subject * VALVES["make"])
    close(fit.forecast(100 * VALVES["make"]).total, odd.total)
    for result in (fit, odd):
        result.save(tmp_path / "a.json")
        assert repr(pcjax.load(tmp_path / "a.json")) == repr(result)
    with pytest.raises(ValueError, match="horizon must be a length of time"):
        fit.forecast(-1)


@pytest.mark.thorough
def test_the_time_to_a_total_inverts_the_forecast():
    fit = fit_process(VALVES, frailty=True)
    found = fit.time_to(30, draws=8000)
    close(fit.forecast(found.value[0]).total, 30)
    soon, late = np.ravel(found.interval(0.8))
    close([fit.forecast(soon).interval(0.8)[1], fit.forecast(late).interval(0.8)[0]], 29.5, 0, 1.5)
    fading = EventData.from_arrays([240 - TIMES[::-1] + 1], 900)
    assert fit_process(fading, shape="loglinear").time_to(50).value == np.inf


@pytest.mark.thorough
def test_a_backtest_equals_a_fit_to_the_cut_file():
    ends = FRAME[FRAME.status == 0].assign(time=lambda f: f.time - 200)
    events = FRAME[(FRAME.status > 0) & (FRAME.time <= FRAME.id.map(ends.set_index("id").time))]
    earlier = fit_process(
        pcjax.read_events(pd.concat([events, ends]), event="status"), frailty=True
    )
    found = fit_process(VALVES, frailty=True).backtest(last=200)
    close([found.total, found.observed], [earlier.forecast(200).total, 48 - len(events)])
    close(found.interval(), earlier.forecast(200).interval(), 0, 1)
    assert fit_process(VALVES).backtest(400).observed == FRAME.status @ (FRAME.time > 400)


def test_the_check_of_a_constant_rate_is_pearsons():
    data = pcjax.datasets.epilepsy()
    totals = data.to_frame().groupby("time")["count"].sum()
    with pytest.warns(AssumptionWarning, match="Add frailty=True"):
        test = fit_process(data, shape="constant").goodness_of_fit()
    close([test.statistic, test.pvalue], stats.chisquare(totals))


def test_costs_equal_events_that_are_repeated():
    repeated = pcjax.read_events(FRAME.assign(count=FRAME.price.fillna(0)), event="count")
    with pytest.warns(AssumptionWarning, match="41 subjects their band is a little narrow"):
        ours, other = pcjax.fit_mean(VALVES, cost=True), pcjax.fit_mean(repeated)
    close([ours(600), *ours.band(600)], [other(600), *other.band(600)])
    close(pcjax.compare(VALVES, "make", cost=True).pvalue, pcjax.compare(repeated, "make").pvalue)
    close(VALVES.subset("make == 1").to_frame().cost.sum(), FRAME.price[FRAME.make == 1].sum())
    for price, message in ((FRAME.price.shift(), "needs its cost"), (5, "has no event")):
        with pytest.raises(DataError, match=message):
            pcjax.read_events(FRAME.assign(price=price), event="status", cost="price")


@pytest.mark.thorough
def test_the_reverse_regression_equals_turning_the_file_round():
    data = pcjax.simulate.ReverseDesign((60, 60), lambda s: s)(0)
    rows = data.to_frame().assign(start=lambda f: f.groupby("id").time.shift(fill_value=0))
    rows = rows[rows.groupby("id").died.transform("max") > 0]
    turned = rows.assign(start=rows.followup - rows.time, time=rows.followup - rows.start)
    turned = pcjax.read_panel(turned[["id", "start", "time", "count", "group"]], start="start")
    basis = pcjax.ISpline(knots=[2.0], upper=float(rows.followup.max()))
    ours, other = (
        f(d, "group", basis=basis)
        for f, d in ((pcjax.fit_reverse_means, data), (pcjax.fit_proportional_means, turned))
    )
    close([ours.coef, ours.stderr], [other.coef, other.stderr])


@pytest.mark.thorough
def test_the_commands_and_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv", index=False)

    def run(command):
        name, *flags = command.split()
        done = CliRunner().invoke(
            main, [name, "a.csv", "--event=status", *flags], catch_exceptions=False
        )
        assert done.exit_code == 0, done.output
        return done.stdout

    assert "2.37869" in run("trend --method laplace")
    assert "0.435506" in run("process --frailty --goodness-of-fit --duane --plot a.png")
    assert "Mean cumulative cost" in run("fit --cost price")
    found = json.loads(
        run("forecast --horizon 365 --cost price --until 9 --backtest --json --plot a.png")
    )
    close(found["estimates"][0]["estimate"], 43.7291, 1e-5)
    assert found["time_to"]["lower"] < found["time_to"]["value"] < found["time_to"]["upper"]
    opening = run("report --cost price --unit days --horizon 365")
    assert "failures have come faster with age" in opening and "which cost" in opening
    assert "No model that was tried fits" in opening and "Expect" not in opening


@pytest.mark.thorough
def test_few_units_that_differ_much_are_warned_of():
    many = pcjax.datasets.infections()
    few = many.with_weights(1.0 * (np.arange(many.n_subjects) < 40))
    for fit in (
        lambda data: fit_process(data, frailty=True),
        lambda data: pcjax.fit_event_order(data, "treatment"),
    ):
        with pytest.warns(AssumptionWarning, match="With only 40,"):
            fit(few)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit(many)


def test_the_reverse_regression_from_the_command_line():
    path = str(resources.files("pcjax") / "datasets" / "bladder.csv")
    flags = "number --model reverse --died died --followup followup --json"
    shown = CliRunner().invoke(main, ["regress", path, *flags.split()])
    expected = pcjax.fit_reverse_means(pcjax.datasets.bladder(), "number")
    close(json.loads(shown.stdout)["coef"], expected.coef)


@pytest.mark.slow
def test_the_size_of_a_splines_test_with_few_events():
    design = pcjax.simulate.EventDesign(
        (41,), lambda t: 1.2 * (t / 600) ** 1.3, (400.0, 760.0), frailty=0.4
    )
    study = pcjax.monte_carlo(
        design, lambda d: fit_process(d, shape="spline", frailty=True).goodness_of_fit(), 1000
    )
    for level in (0.05, 0.005):
        within_error(np.mean(study.results.pvalue < level), level, 1000)


GROWTH = np.array([3.0, 10, 28, 41, 70, 130, 190, 260, 420, 480, 700, 1010])


def one_system(times):
    return pcjax.read_events({"time": times}, one_system=True, event=None, followup="last")


@pytest.mark.filterwarnings("ignore:That is .* past the oldest")
@pytest.mark.parametrize("shape", ["power", "loglinear"])
@pytest.mark.parametrize("times", [GROWTH, GROWTH[4:]], ids=["clear", "in doubt"])
def test_the_time_to_a_target_is_where_the_rate_and_its_band_cross_it(shape, times):
    fit, target = fit_process(one_system(times), shape=shape), 250

    def log_rate(coef, t):
        if shape == "power":
            return coef[0] + coef[1] + (np.exp(coef[1]) - 1) * np.log(t)
        return coef[0] + coef[1] * t

    def last_crossing(z):
        ages = np.geomspace(1e-3, 1e9, 200_001)
        slopes = np.array([log_rate(fit.coef + h, ages) for h in 1e-8 * np.eye(2)])
        slopes = (slopes - log_rate(fit.coef, ages)) / 1e-8
        edge = log_rate(fit.coef, ages) + z * np.sqrt((slopes * (fit.cov @ slopes)).sum(0))
        above = np.flatnonzero(edge > -np.log(target))
        return np.append(ages, np.inf)[above[-1] + 1] if len(above) else 0

    found, z = fit.time_to_mtbf(target), stats.norm.ppf(0.95)
    close(np.ravel([found.value, *found.interval(0.9)]), [*map(last_crossing, (0, -z, z))], 1e-3)
    assert np.isinf(found.interval(0.9)[1]) == (len(times) < len(GROWTH))


def test_a_target_that_is_met_now_or_never():
    fit = fit_process(one_system(GROWTH))
    close(fit.time_to_mtbf(fit.mtbf * (1 - 1e-9)).value, GROWTH[-1])
    with pytest.warns(AssumptionWarning, match="past the oldest age"):
        fit.time_to_mtbf(2 * fit.mtbf)
    with pytest.warns(AssumptionWarning, match="does not fall"):
        never = fit_process(one_system(np.arange(1, 13) ** 0.25)).time_to_mtbf(10)
    assert np.isinf([never.value, *never.interval()]).all()
    with pytest.raises(DataError, match="one trend"):
        fit_process(one_system(GROWTH), shape="constant").time_to_mtbf(10)
    with pytest.raises(ValueError, match="positive"):
        fit.time_to_mtbf(0)


def test_one_sided_tests_of_trend():
    data, early, end = one_system(GROWTH), GROWTH[:-1], GROWTH[-1]
    laplace = (early.mean() - end / 2) / (end / np.sqrt(12 * len(early)))
    slower = {
        "laplace": stats.norm.cdf(laplace),
        "mil_hdbk_189": stats.chi2.sf(2 * np.log(end / early).sum(), 2 * len(early)),
        "lewis_robinson": trend_test(data).pvalue / 2,
    }
    for method, pvalue in slower.items():
        close(trend_test(data, method, alternative="less").pvalue, pvalue)
        close(trend_test(data, method, alternative="greater").pvalue, 1 - pvalue)


def test_a_growth_test_runs_from_its_own_file(tmp_path):
    pd.DataFrame({"tbf": np.diff(GROWTH, prepend=0)}).to_csv(tmp_path / "a.csv", index=False)

    def run(command, *flags):
        reading = str(tmp_path / "a.csv"), "--one-system", "--gap", "tbf", "--event", "none"
        return json.loads(CliRunner().invoke(main, [command, *reading, *flags, "--json"]).stdout)

    expected = fit_process(one_system(GROWTH)).time_to_mtbf(100)
    found = run("process", "--target-mtbf", "100")["time_to_mtbf"][0]
    close([found["estimate"], found["lower"]], [*expected.value, *expected.interval()[0]])
    close(
        run("trend", "--alternative", "less")["pvalue"], trend_test(one_system(GROWTH)).pvalue / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("units, failures", [(1, 10), (1, 25), (30, 3)])
def test_the_coverage_of_the_time_to_a_target(units, failures):
    def covers(data):
        lower, upper = fit_process(data).time_to_mtbf(4 / failures).interval()
        return 1.0 * ((lower <= 4) & (upper >= 4))

    design = pcjax.simulate.EventDesign((units,), lambda t: failures * t**0.5, (1.0, 1.0))
    within_error(np.nanmean(pcjax.monte_carlo(design, covers, 2000).results), 0.95, 2000)
