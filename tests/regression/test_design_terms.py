"""Offsets, strata, clusters and the two-stage estimator."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import bladder_frame, close, quiet, read, real, weight_derivative

import pcjax
from pcjax import DataError, fit_proportional_means, fit_proportional_rates, inference, survival
from pcjax.designs import ContinuousVisits, PanelDesign

pytestmark = [pytest.mark.thorough, quiet]
FRAME = bladder_frame().assign(site=lambda f: f.id % 12)
DATA, CGD = read(FRAME), pcjax.datasets.infections()
PLAIN = {"se": "uncorrected"}


def test_event_times_match_coxph():
    """coxph(... ~ treat + strata(sex) + offset(log(age)), cluster = id %% 10, ties = "breslow")"""
    frame = CGD.to_frame().assign(
        site=lambda f: f.id.astype(int) % 10, arm=lambda f: f.treatment != "placebo"
    )
    data = pcjax.read_events(frame, time="stop", start="start")
    model = fit_proportional_rates(
        data, "arm + strata(sex) + offset(log(age))", cluster="site", **PLAIN
    )
    close([model.coef[0], model.stderr[0]], [-0.965514276, 0.36736836], 1e-6)
    close(model.pvalues, 2 * stats.t.sf(abs(model.coef / model.stderr), 9))
    close(model.interval()[1], model.coef + stats.t.ppf(0.975, 9) * model.stderr)
    close(
        model.predict({"arm": 0, "sex": ["male", "female"], "age": 10}, 200),
        [0.290396639, 0.238947425],
        1e-6,
    )
    assert (
        fit_proportional_rates(data, "arm + strata(sex) + offset(log(age))", cluster="site").stderr
        > model.stderr
    )


@pytest.mark.parametrize("options", [{}, {"loss": "pseudo"}, {"basis": "spline"}])
def test_an_offset_moves_its_own_coefficient_by_one(options):
    plain = fit_proportional_means(DATA, "size + number", **options)
    moved = fit_proportional_means(DATA, "size + number + offset(number / 2 + 30)", **options)
    close(
        [*moved.coef, *moved.stderr, moved.loglik],
        [*plain.coef - [0, 0.5], *plain.stderr, plain.loglik],
    )
    new = {"size": [1, 3], "number": [2, 1]}
    close(moved.predict(new, [9, 30]), plain.predict(new, [9, 30]))
    close(moved.baseline(30) * np.exp(30), plain.baseline(30))
    close(moved.residuals().expected, plain.residuals().expected, 1e-5, 1e-7)
    if "basis" in options:
        close(moved.band(new, [9, 30]), plain.band(new, [9, 30]))


def test_strata_each_have_a_baseline():
    model = fit_proportional_means(DATA, "number + strata(treatment)")

    def by_arm(coef):
        for arm in ("placebo", "pyridoxine", "thiotepa"):
            own = 1.0 * (DATA["treatment"] == arm)
            yield pcjax.solvers.npmle(DATA.visits, own, offset=coef * DATA["number"])

    best = optimize.minimize_scalar(lambda b: sum(float(f.value) for f in by_arm(b)), (0, 0.4))
    close([model.coef[0], model.loglik], [best.x, -best.fun], 1e-5)
    thiotepa = list(by_arm(best.x))[2].params[0][np.searchsorted(DATA.visits.distinct_times, 24)]
    close(model.baseline(24, {"treatment": "thiotepa"}), thiotepa, 1e-4)
    close(model.residuals().groupby(FRAME.treatment.values).residual.sum(), 0, 0, 1e-5)
    with pytest.raises(ValueError, match="own baseline"):
        model.baseline(24)
    with pytest.raises(DataError, match="on the stratum"):
        fit_proportional_means(DATA, "I(treatment == 'placebo') + strata(treatment)")
    with pytest.raises(DataError, match="takes no strata"):
        pcjax.fit_transformation(DATA, "number + strata(treatment)")


def test_the_two_stage_estimator_matches_its_fixed_point_and_finite_differences():
    data = pcjax.datasets.epilepsy().to_frame()
    data = pcjax.read_panel(data[(data.index % 7 > 0) & (data.time <= 4 + 2 * (data.age % 3))])
    v, x, grid = data.visits, np.c_[np.ones(59), data["age"] / 10], data.visits.distinct_times[1:]
    covers, seen = (v.start[:, None] < grid) & (grid <= v.time[:, None]), grid <= v.last[:, None]
    totals = data.events_by_subject()

    def slow(w):
        p, b = np.ones(4), np.array([3.0, 0])
        for _ in range(500):
            p *= (
                (w[v.subject] * v.count / (covers @ p))
                @ covers
                / ((w * totals / (seen @ p)) @ seen)
            )
        for _ in range(20):
            mean = np.exp(x @ b)
            b = b + np.linalg.solve(
                (x.T * w * mean) @ x, (w * (totals * p.sum() / (seen @ p) - mean)) @ x
            )
        return b

    effects = np.array([weight_derivative(slow, data.weights, i)[1] for i in range(59)])
    model = fit_proportional_means(data, "age", estimator="huang_wang_zhang", **PLAIN)
    close([np.log(model.baseline(8)), 10 * model.coef[0]], slow(data.weights))
    close(10 * model.stderr, np.sqrt(effects @ effects))
    saturated = pcjax.ISpline(knots=[2, 4, 6], degree=1)
    smooth = fit_proportional_means(
        data, "age", basis=saturated, estimator="huang_wang_zhang", **PLAIN
    )
    close([smooth.coef, smooth.stderr], [model.coef, model.stderr])


def test_the_two_stage_estimator_takes_visits_at_any_time():
    """Those with one visit leave the conditional likelihood flat, and must not spoil its errors."""
    design = PanelDesign((200, 200), lambda t: 2 * t, ContinuousVisits(), frailty=0.5)
    for seed in range(5):
        step, smooth = (
            fit_proportional_means(design(seed), "group", basis=b, estimator="huang_wang_zhang")
            for b in ("step", "spline")
        )
        assert step.converged
        close(step.coef, smooth.coef, 0, 0.2 * smooth.stderr[0])
        close(step.stderr, smooth.stderr, 0.1)


def test_the_two_stage_estimator_warns_of_a_last_step_without_end():
    frame = pcjax.datasets.epilepsy().to_frame()[["id", "time", "count", "age"]]
    alone = pd.DataFrame({"id": "late", "time": [8, 9], "count": [0, 1], "age": 30})
    with pytest.warns(pcjax.AssumptionWarning, match="last step is in effect infinite"):
        longer = fit_proportional_means(
            pcjax.read_panel(pd.concat([frame, alone])), "age", estimator="huang_wang_zhang"
        )
    # At the end of such a step, that subject's projected total is none.
    none = pcjax.read_panel(pd.concat([frame, alone[:1]]))
    close(longer.coef, fit_proportional_means(none, "age", estimator="huang_wang_zhang").coef, 1e-3)


def test_the_two_stage_estimator_matches_spef():
    data = pcjax.read_panel(real("bladder_visits.csv"))
    model = fit_proportional_means(data, "thiotepa + number + size", estimator="huang_wang_zhang")
    close(model.coef, [-0.6012622, 0.2844460, 0.0332699])


def width(band):
    return np.diff(band, axis=0)


def events(data):
    return pcjax.read_events(data.to_frame(), event="count", died="died")


def totals_differ(data, groups):
    members = (groups == np.arange(2)[:, None]) * data.weights
    return (members @ data.visits.per_subject(data.visits.count) / members.sum(1)) @ np.array(
        [1, -1]
    )


def average(data):
    return lambda w: w @ data["size"] / w.sum()


def own(data, cluster):
    return {"cluster": cluster and data[cluster]}


# Each gives a standard error, or the width of a band.
SPREADS = {
    "spline": lambda d, **o: pcjax.fit_mean(d, basis="power", **o).stderr(24),
    "step": lambda d, **o: width(pcjax.fit_mean(d, "pseudo", **o).band(24)),
    "rate average": lambda d, **o: width(pcjax.fit_rate_average(d, **o).band(24)),
    "events": lambda d, **o: pcjax.fit_mean(events(d), **o).stderr(24),
    "contrast of events": lambda d, **o: (
        pcjax.events.fit_event_mean(events(d), by="treatment", **o).difference(24).stderr
    ),
    "regression": lambda d, **o: fit_proportional_means(d, "size", "pseudo", **o).stderr,
    "compare": lambda d, **o: pcjax.compare(d, "treatment", **o).statistic ** -0.5,
    "contrast": lambda d, **o: pcjax.contrast_test(d, "treatment", totals_differ, **o).cov ** 0.5,
    "estimate": lambda d, **o: (
        pcjax.estimate(d, 0.0, equations=lambda m, d: d["size"] - m, **o).stderr
    ),
    "sandwich": lambda d, cluster: (
        inference.sandwich(average(d), d.weights, **own(d, cluster)) ** 0.5
    ),
    "bootstrap": lambda d, cluster: inference.bootstrap(
        average(d), d.weights, **own(d, cluster)
    ).std(),
    "multipliers": lambda d, cluster: inference.multiplier_bootstrap(
        average(d), d.weights, **own(d, cluster)
    ).std(),
    "subsample": lambda d, cluster: inference.subsample(
        average(d), d.weights, 58, **own(d, cluster)
    ).std(),
    "cox": lambda d, cluster: survival.cox(d.followup, d.died, d["size"], **own(d, cluster)).stderr,
    "visit rate": lambda d, **o: survival.visit_rate(d, "size", **o).stderr,
    "bootstrapped regression": lambda d, **o: (
        fit_proportional_means(d, "size", "pseudo", se="bootstrap", draws=1000, **o).stderr
    ),
    "reverse": lambda d, **o: pcjax.fit_reverse_mean(d, pcjax.ISpline(knots=[20]), **o).stderr(24),
    "accelerated": lambda d, **o: (
        pcjax.fit_accelerated_means(d, "size", estimator="likelihood", **o).stderr
    ),
    "transformation": lambda d, **o: pcjax.fit_transformation(d, "size", **o).stderr,
    "additive": lambda d, **o: pcjax.fit_additive(d, "size", **o).stderr,
    "onset": lambda d, **o: width(pcjax.fit_current_status(last_look(d), **o).band(30)),
    "behrens_fisher": lambda d, **o: pcjax.behrens_fisher_test(last_look(d), "many", **o).stderr,
}


def last_look(data):
    rows = data.to_frame().drop_duplicates("id", keep="last")
    return pcjax.read_panel(rows.assign(count=rows["size"] > 1, many=rows.number > 1))


@pytest.mark.parametrize("name", SPREADS)
def test_copies_in_a_cluster_add_no_information(name):
    copies = read(
        pd.concat([FRAME.assign(family=FRAME.id, id=FRAME.id + 1000 * k) for k in range(3)])
    )
    spread = SPREADS[name]
    close(spread(copies, cluster="family"), spread(DATA, cluster=None), 0.12)


def test_the_small_sample_wald_test_has_a_wider_reference():
    model = fit_proportional_means(DATA, "treatment")
    plain, small = model.wald_test(), model.wald_test(small_sample=True)
    assert small.pvalue > stats.chi2.sf(small.statistic, 2) and small.statistic > plain.statistic
    few = fit_proportional_means(DATA.with_weights(1.0 * (np.arange(116) % 3 == 0)), "treatment")
    with pytest.warns(pcjax.AssumptionWarning, match="2 terms and only 39 subjects"):
        few.wald_test()


def test_a_step_band_spans_the_visits_on_either_side():
    fit = pcjax.fit_mean(pcjax.datasets.epilepsy(), "pseudo")
    lower, upper = fit.band([2, 3, 4, 9])
    assert lower[1] == lower[0] and upper[1] == upper[2] and upper[0] < upper[2] < upper[3]


@pytest.mark.parametrize("fit", [pcjax.fit_event_order, fit_proportional_rates])
@pytest.mark.parametrize("strata", [np.maximum(np.arange(128) // 2, 43), np.arange(128) // 64])
def test_sampling_weights_of_one_leave_stratified_errors_as_they_are(fit, strata):
    data = CGD.with_covariates({"s": 1.0 * np.roll(strata, 40)})
    sampled = data.with_weights(np.ones(128), "sampling")
    plain, weighted = (fit(d, "treatment + strata(s)") for d in (data, sampled))
    close([weighted.stderr, weighted.pvalues], [plain.stderr, plain.pvalues])
