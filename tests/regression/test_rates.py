"""Proportional rates, against R's coxph and glm and against slow versions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import bladder_frame, close, quiet, read, weight_derivative

import pcjax
from pcjax import DataError, fit_proportional_rates, read_events, read_panel

pytestmark = pytest.mark.thorough
CGD = pcjax.datasets.infections()
BLADDER = bladder_frame().query("treatment != 'pyridoxine'").assign(event=lambda f: f["count"] > 0)
BLADDER["start"] = BLADDER.groupby("id").time.shift(fill_value=0)
FORMULA = "treatment + number + size"
ignore_notes = pytest.mark.filterwarnings("ignore::pcjax.DataWarning")


def plain(data, formula, **options):
    return fit_proportional_rates(data, formula, se="uncorrected", **options)


def test_event_times_match_coxph():
    model = plain(CGD, "treatment + age")
    close([model.coef, model.stderr], [[-1.122182, -0.030467], [0.309180, 0.014402]], 0, 6e-7)
    model = plain(read_events(BLADDER, died="died"), FORMULA)
    close(model.coef, [-0.524001, 0.201290, -0.040408], 0, 1e-6)
    close(model.stderr, [0.261862, 0.064047, 0.075690], 0, 1e-6)


def test_the_choices_of_standard_error():
    base = plain(CGD, "treatment").stderr[0]
    assert base < fit_proportional_rates(CGD, "treatment").stderr[0] < 1.05 * base
    options = [{}, {"seed": 1}, {"strata": "treatment"}, {"draws": 300}]
    errors = [
        fit_proportional_rates(CGD, "treatment", se="bootstrap", **o).stderr[0] for o in options
    ]
    close(errors, base, 0.2)
    assert len(set(errors)) == 4


def slow_root(frame, weights, columns, keep_dead):
    """Breslow's score, with the dead kept at risk through the censoring distribution."""
    subject = pd.factorize(frame.id, sort=True)[0]
    w, z = weights[subject], frame[columns].to_numpy(float)
    start, stop, event = (frame[c].to_numpy(float) for c in ("start", "time", "event"))
    last = stop == frame.groupby("id").time.transform("max").values
    dies, times = last & (frame.died.values > 0), np.unique(stop)
    risk = 1.0 * ((start[:, None] < times) & (times <= stop[:, None]))
    ends = (stop[:, None] == times) * w[:, None]
    if keep_dead:
        left = np.maximum(w @ risk - dies @ ends, 1e-300)
        followed = np.cumprod(np.r_[1, 1 - (last & ~dies) @ ends / left])[:-1]
        risk += (
            (dies[:, None] & (stop[:, None] < times)) * followed / followed[ends.argmax(1), None]
        )

    def score(b):
        size = risk.T * w * np.exp(z @ b)
        return (w * event) @ z - (event @ ends) @ (size @ z / size.sum(1, keepdims=True))

    return optimize.root(score, np.zeros(len(columns)), tol=1e-13).x


@pytest.mark.parametrize("estimator", [None, "ghosh_lin"])
def test_changing_covariates_and_deaths_match_a_slow_version(estimator):
    frame = BLADDER.assign(late=BLADDER.number * (BLADDER.start > 10))
    if not estimator:
        frame = frame[(frame.index % 7 > 0) | (frame.time == frame.followup)]
    data, columns = read_events(frame, start="start", died="died"), ["size", "late"]
    weights = 1.0 + np.arange(data.n_subjects) % 2

    def slow(w):
        return slow_root(frame, w, columns, bool(estimator))

    model = plain(data.with_weights(weights), columns, estimator=estimator)
    effects = np.array([weight_derivative(slow, weights, i) for i in range(len(weights))])
    close(model.coef, slow(weights), 1e-7)
    close(model.stderr, np.sqrt(weights @ effects**2), 1e-5)


def test_the_baseline_with_no_effect_is_the_mean_function():
    frame = CGD.to_frame()
    twins = read_events(
        pd.concat([frame.assign(x=0), frame.assign(x=1, id=frame.id + "b")]), "id", "stop", "start"
    )
    close(plain(twins, "x").baseline([100, 300]), pcjax.fit_mean(CGD)([100, 300]), 1e-9)


def periods():
    frame = CGD.at_visits(np.arange(60, 301, 60)).to_frame()
    earlier = frame.groupby("id")["count"].cumsum() - frame["count"]
    return frame.assign(before=1 * (earlier > 0))


def test_one_schedule_matches_a_poisson_glm():
    model = plain(read_panel(periods()), "treatment + before")
    close(np.abs(model.coef), [0.9459224, 0.8274242], 0, 2e-7)
    close(model.stderr, [0.2915828, 0.3067033], 0, 2e-7)
    with pytest.raises(DataError, match="fit_proportional_rates"):
        pcjax.fit_proportional_means(read_panel(periods()), "before")
    with pytest.raises(DataError, match="'late'.*time alone"):
        plain(read_panel(periods().assign(late=lambda f: 1 * (f.time > 100))), "late")


@pytest.mark.parametrize("basis", ["step", "spline"])
def test_fixed_covariates_give_the_proportional_means_fit(basis):
    data = read(bladder_frame())
    rates = fit_proportional_rates(data, FORMULA, basis)
    means = pcjax.fit_proportional_means(data, FORMULA, basis=basis)
    close([rates.coef, rates.stderr], [means.coef, means.stderr], 1e-7)


@ignore_notes
@pytest.mark.parametrize("basis", ["step", pcjax.ISpline(n_knots=0, degree=1)])
def test_a_change_between_visits_matches_a_direct_likelihood(basis):
    rng, n = np.random.default_rng(0), 60
    x, edges = rng.normal(size=(n, 4)), np.array([1.0, 2, 3, 4])
    pieces = rng.poisson(2 * np.exp(0.5 * x))
    seen = np.ones((n, 4), bool)
    seen[::2, 0] = seen[1::3, 2] = False
    cover = [np.split(np.arange(4), np.flatnonzero(row)[:-1] + 1) for row in seen]
    counts = np.full((n, 4), np.nan)
    for i, spans in enumerate(cover):
        for span in spans:
            counts[i, span[-1]] = pieces[i, span].sum()

    def loss(p):
        rates = np.exp(p[0] * x + (p[1:] if basis == "step" else p[1]))
        means = np.array([rates[i, s].sum() for i, spans in enumerate(cover) for s in spans])
        return means.sum() - counts[seen] @ np.log(means)

    frame = {"id": np.arange(n).repeat(4), "time": np.tile(edges, n), "x": x.ravel()}
    data = read_panel(frame | {"count": counts.ravel()}, missing="skip")
    close(plain(data, "x", basis=basis).coef, optimize.minimize(loss, np.zeros(5)).x[0], 1e-5)


def holey():
    frame = periods().assign(start=lambda f: f.time - 60)
    return frame[frame.index % 4 > 0]


@quiet
def test_late_entry_and_holes_work_where_increments_are_read():
    frame = holey()
    data = read_panel(frame, start="start")
    expected = frame.groupby("time")["count"].mean().cumsum()
    close(pcjax.fit_mean(data)(expected.index.values), expected, 1e-6)
    close(pcjax.fit_rate_average(data)(expected.index.values), expected, 1e-9)
    for loss in ("likelihood", "least_squares", "generalised_least_squares"):
        close(pcjax.fit_mean(data, loss, "linear")(60), frame["count"].mean(), 1e-7)
    # On one schedule the likelihood is Breslow's, for events at the visits.
    events = read_events(frame, start="start", event="count")
    close(pcjax.fit_proportional_means(data, "age").coef, plain(events, "age").coef, 1e-6)
    assert 0 < pcjax.compare(data, "treatment", "likelihood_score").pvalue < 0.2


@pytest.mark.parametrize(
    "analysis",
    [
        lambda d: pcjax.fit_mean(d, "pseudo"),
        lambda d: pcjax.fit_mean(d, pcjax.losses.GeneralisedLeastSquares("independence")),
        lambda d: pcjax.fit_proportional_means(d, "age", estimator="sun_wei"),
        lambda d: pcjax.fit_transformation(d, "age"),
        lambda d: pcjax.fit_additive(d, "age"),
        *(
            lambda d, m=m: pcjax.compare(d, "treatment", m)
            for m in ("unequal_visits", "integrated", "score", "visit_adjusted")
        ),
    ],
)
def test_methods_that_read_totals_refuse_holes(analysis):
    with pytest.raises(DataError, match="starts late or has holes"):
        analysis(read_panel(holey().assign(died=1), start="start", died="died"))


def test_the_reverse_mean_allows_for_late_entry():
    frame = pcjax.simulate.ReverseDesign(sizes=(3000,), means=lambda s: s)(0).to_frame()
    frame["start"] = frame.groupby("id").time.shift(fill_value=0)
    late = frame[(frame.id % 3 == 0) | (frame.start > 2)]
    fit = pcjax.fit_reverse_mean(read(late, start="start"))
    assert abs(fit(4.0) - 4) < 3 * fit.stderr(4.0)
