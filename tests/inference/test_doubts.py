"""Slips that give wrong errors draw a warning, and models that are right stay quiet."""

import warnings

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bladder_frame, close, read

import pcjax
from pcjax import AssumptionWarning, estimate, losses
from pcjax.designs import ContinuousVisits, GridVisits, PanelDesign
from pcjax.inference import normal_band, sandwich, subsample_band

DATA = pcjax.datasets.bladder()
DROPOUTS = PanelDesign((100, 100), lambda t: 5 * t, GridVisits(range(1, 9), 1, dropout=0.2))
RATES = PanelDesign((400,), lambda t: 10 * t, ContinuousVisits(), frailty=0.05)


def totals(data):
    return data.visits.per_subject(data.visits.count)


def censoring_weighted(weighted):
    def equations(mean, data):
        weights = data.weights if weighted else jnp.ones(data.n_subjects)
        at_risk = (data.followup >= data.visits.time[:, None]) @ weights / weights.sum()
        return data.visits.per_subject(data.visits.count / at_risk) - mean

    return equations


def centred(size):
    return lambda b, d: d["size"] * (totals(d) - d.weights @ totals(d) / size(d) - b)


@pytest.mark.parametrize("equations", [censoring_weighted(False), centred(lambda d: d.n_subjects)])
def test_unweighted_follow_up_and_a_count_of_subjects_are_found(equations):
    for _ in range(2):  # the second verdict is remembered
        with pytest.warns(AssumptionWarning, match="couples subjects"):
            estimate(DATA, 1.0, equations=equations)


@pytest.mark.thorough
@pytest.mark.parametrize("counted", [lambda w: 1.0 * (w > 0), lambda w: w**2])
def test_a_weight_of_two_that_is_no_duplicate_is_found(counted):
    equations = censoring_weighted(True)
    with pytest.warns(AssumptionWarning, match="couples subjects"):
        estimate(
            DATA, 1.0, equations=lambda m, d: equations(m, d._replace(weights=counted(d.weights)))
        )


@pytest.mark.thorough
def test_a_function_that_closes_over_an_array_by_subject_is_tried_too():
    def fit(weighted):
        size, equations = DATA["size"], censoring_weighted(weighted)
        return estimate(DATA, 1.0, equations=lambda m, d: size * equations(m, d))

    with pytest.warns(AssumptionWarning, match="couples subjects"):
        fit(False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(True)


@pytest.mark.thorough
def test_a_verdict_is_not_kept_for_another_divisor():
    def fit(size):
        return estimate(DATA, 1.0, equations=lambda b, d: totals(d) / size(d) - b)

    with warnings.catch_warnings(action="error"):
        fit(lambda d: 50.0)
    with pytest.warns(AssumptionWarning, match="couples subjects"):
        fit(lambda d: d.n_subjects)


def with_episodes():
    frame = bladder_frame().eval("ends = time + 0.5").query("count > 0 and ends < followup")
    return pcjax.read_events(frame, event=None, end="ends", followup="followup")


KINDS = {
    "episodes": with_episodes,
    "gaps": lambda: catalogue.gaps(bladder_frame()),
    "sampling weights": lambda: DATA.with_weights(DATA["size"] / 3, "sampling"),
    "an empty group": lambda: DATA.with_weights(DATA["treatment"] != "placebo"),
    "a changing covariate": lambda: read(bladder_frame().eval("number = number + time / 9")),
}


@pytest.mark.thorough
@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("kind", KINDS)
def test_copies_on_all_that_data_can_hold(kind, cluster):
    data = KINDS[kind]()
    data = data.with_covariates({"site": np.arange(data.n_subjects) // 3})

    def fit(size):
        def equations(b, d):
            events = d.events_by_subject()
            if isinstance(d, pcjax.EventData):
                events += d.while_watched().rows.per_subject(d.while_watched().rows.count)
            elif isinstance(d, pcjax.PanelData):
                events += d.visits.per_subject(d.per_visit("number")) / 9
            return d["size"] * (events - d.weights @ events / size(d) - b)

        return estimate(data, 0.0, equations=equations, cluster=cluster)

    with pytest.warns(AssumptionWarning, match="couples subjects"):
        fit(lambda d: d.n_subjects)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(lambda d: d.weights.sum())


def partial_likelihood_by_shares(b, data):
    at_risk = (data.followup >= data.followup[:, None]) @ (data.weights * jnp.exp(b * data["size"]))
    return data.died * (jnp.log(at_risk / data.n_subjects + 1e-300) - b * data["size"])


def huber(m, data):
    distance = jnp.abs(jnp.sqrt(totals(data)) - m)
    return jnp.where(distance < 1, distance**2 / 2, distance - 0.5)


def after_a_spline(b, data):
    start = pcjax.starting_curve(data, "spline")
    first = estimate(data, start, loss=lambda c, d: losses.pseudo(c, d.visits), errors=False)
    return data["size"] * (totals(data) - first.params(data.visits.last) * jnp.exp(b))


@pytest.mark.thorough
@pytest.mark.parametrize("model", [
    {"equations": censoring_weighted(True)},
    {"equations": centred(lambda d: d.weights.sum())},
    {"equations": after_a_spline},
    {"loss": partial_likelihood_by_shares},
    {"loss": huber},
    {"loss": lambda b, d: jnp.exp(3 * b * d["size"]) - 3 * b * d["size"] * totals(d)},
    {"objective": lambda m, d: d.weights @ (totals(d) - m) ** 2 / d.n_subjects},
])  # fmt: skip
def test_models_that_are_right_stay_quiet(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert estimate(DATA, 0.1, **model).converged


def trimmed(mean, visits):
    rate = visits.per_subject(visits.count) / visits.last
    return jnp.minimum((jnp.sqrt(rate) - jnp.sqrt(mean(visits.last) / visits.last)) ** 2, 0.36)


@pytest.mark.thorough
@pytest.mark.parametrize("fit", [
    lambda d: estimate(d, 10.0, loss=lambda rate, d: trimmed(lambda t: rate * t, d.visits)),
    lambda d: pcjax.fit_mean(d, trimmed, "linear"),
    lambda d: pcjax.fit_proportional_means(d, "z", trimmed, "linear"),
])  # fmt: skip
def test_a_trimmed_loss_is_found(fit):
    data = RATES(0).with_covariates({"z": np.arange(400.0) % 2})
    with pytest.warns(AssumptionWarning, match="kinks.*bootstrap"):
        fit(data)


@pytest.mark.thorough
def test_a_spline_that_is_read_past_its_end():
    data = PanelDesign((100, 100), (lambda t: t, lambda t: 2 * t))(0)

    def loss(p, data):
        speed = jnp.exp(p["b"] * data.per_visit("group"))
        return losses.pseudo(lambda t: p["curve"](speed * t), data.visits)

    def fit(upper):
        spline = pcjax.ISpline(knots=[], upper=upper, degree=1)
        return estimate(data, {"b": 0.0, "curve": spline}, loss=loss)

    with pytest.warns(AssumptionWarning, match="past its end, at time 12"):
        fit(12.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wide = fit(25.0)
    assert abs(wide.params["b"] - np.log(2)) < 3 * wide.stderr["b"]


@pytest.mark.thorough
def test_a_study_tries_its_first_replicate():
    def study(weighted):
        equations = censoring_weighted(weighted)
        return pcjax.monte_carlo(DROPOUTS, lambda d: estimate(d, 1.0, equations=equations), 2)

    with pytest.warns(AssumptionWarning, match="first replicate.*couples subjects"):
        study(False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        study(True)


def weighted_twice(mean, data):
    return data.weights * (totals(data) - mean) ** 2


@pytest.mark.thorough
@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit])
def test_a_fatal_fault_fails_every_replicate(wrapped):
    fit = wrapped(lambda d: estimate(d, 1.0, loss=weighted_twice))
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):
            assert pcjax.monte_carlo(DROPOUTS, fit, 3).failures == 3


@pytest.mark.thorough
def test_each_program_of_a_sweep_is_tried():
    def analysis(data, weighted):
        return estimate(data, 1.0, equations=censoring_weighted(weighted))

    with pytest.warns(AssumptionWarning, match="first replicate.*couples subjects"):
        pcjax.monte_carlo(lambda weighted: DROPOUTS, analysis, 2, sweep={"weighted": [True, False]})


@pytest.mark.thorough
def test_a_study_says_if_it_could_not_try_its_model():
    def analysis(data):
        start = data.followup.at[0].get()  # NumPy's arrays have no `at`
        return estimate(data, start, loss=lambda mean, d: (totals(d) - mean) ** 2)

    with pytest.warns(AssumptionWarning, match="could not be checked.*AttributeError"):
        assert pcjax.monte_carlo(DROPOUTS, analysis, 2).failures == 0
    with warnings.catch_warnings(record=True, action="always") as seen:
        pcjax.monte_carlo(DROPOUTS, lambda d: estimate(d, 1.0, loss=lambda m, d: m * d.followup), 2)
    assert any("not be checked, as it did not converge" in str(each.message) for each in seen)


def test_a_median_gets_no_variance_of_zero_and_a_constant_does():
    def figures(w):
        survival = pcjax.survival.kaplan_meier(DATA.followup, 1 - DATA.died, w)
        return jnp.array([survival.quantile(0.5), w @ DATA["size"] / w.sum(), 7.0])

    with pytest.warns(AssumptionWarning, match=r"positions \[0\].*bootstrap"):
        cov = sandwich(figures, DATA.weights)
    for each in (cov, jax.jit(lambda w: sandwich(figures, w))(DATA.weights)):
        assert np.isnan(each[0]).all()
        close(each[1:, 1:], [[DATA["size"].var() / DATA.n_subjects, 0], [0, 0]])


def test_bands_of_a_negative_curve():
    curve = np.array([-0.47, 1.0])
    band = normal_band(curve, np.eye(2), 0.04 * np.eye(2), 0.95, False, 0, 0)
    close(band, [curve - 1.959964 * 0.2, curve + 1.959964 * 0.2])
    with pytest.raises(ValueError, match="never negative"):
        subsample_band(lambda w: -w[:1], jnp.ones(9), True, True, 0.95, False, 9, 0)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["gaps", "events"])
def test_removal_on_other_kinds_of_data(name):
    data = getattr(catalogue, name)(bladder_frame())

    def equations(b, data):
        return data["number"] * (data.followup - data.followup.mean() - b)

    with pytest.warns(AssumptionWarning, match="couples subjects"):
        estimate(data, 0.0, equations=equations)
