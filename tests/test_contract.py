"""Every public fit gives `Estimates`, and a likelihood gives what is expected of one."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from catalogue import FORMULA, data_for, events, gaps, mean_count, one_examination
from scipy import interpolate, optimize, stats
from support import bladder_frame, close, quiet, read

import pcjax
from pcjax import DataWarning, Estimates, fit_proportional_means

pytestmark = quiet
TIMES = [12.0, 24.0]
# By public name: how to read the data, the call, and the arguments of `estimates`.
FITS = {
    "fit_mean": (read, lambda d: pcjax.fit_mean(d, basis="spline", by="treatment"), TIMES),
    "fit_mean events": (events, pcjax.fit_mean, TIMES),
    "fit_rate_average": (read, pcjax.fit_rate_average, TIMES),
    "fit_reverse_mean": (read, pcjax.fit_reverse_mean, TIMES),
    "fit_current_status": (one_examination, pcjax.fit_current_status, TIMES),
    "fit_gap_distribution": (gaps, pcjax.fit_gap_distribution, TIMES),
    "fit_koziol_green": (gaps, pcjax.fit_koziol_green),
    "gap_fit_test": (gaps, pcjax.gap_fit_test),
    "behrens_fisher_test": (
        one_examination,
        lambda d: pcjax.behrens_fisher_test(d, "many", draws=50),
    ),
    "compare": (read, lambda d: pcjax.compare(d, "treatment")),
    "mean_ratio": (read, lambda d: pcjax.mean_ratio(d, "treatment", permutations=0)),
    "event_rates": (read, lambda d: pcjax.event_rates(d, "treatment")),
    "responders": (read, lambda d: pcjax.responders(d, "treatment", "number", 12)),
    "fit_event_order": (events, lambda d: pcjax.fit_event_order(d, "number")),
    "fit_joint": (
        lambda frame: pcjax.read_panel(frame, followup="followup", died="died"),
        lambda d: pcjax.fit_joint(d, "number"),
    ),
    "fit_process": (events, pcjax.fit_process),
    "fit_reverse_means": (read, lambda d: pcjax.fit_reverse_means(d, "number", "power")),
    "estimate": (read, lambda d: pcjax.estimate(d, 0.0, loss=mean_count)),
    "fit_proportional_means": (read, lambda d: fit_proportional_means(d, FORMULA)),
    "fit_proportional_rates": (events, lambda d: pcjax.fit_proportional_rates(d, "number")),
    "fit_transformation": (read, lambda d: pcjax.fit_transformation(d, "number", history=6.0)),
    "fit_additive": (
        lambda frame: pcjax.read_panel(frame, followup="followup"),
        lambda d: pcjax.fit_additive(d, "number"),
    ),
    "fit_accelerated_means": (read, lambda d: pcjax.fit_accelerated_means(d, "number")),
}


def test_every_fit_is_walked():
    assert {name for name in pcjax.__all__ if name.startswith("fit_")} <= FITS.keys()


@pytest.mark.parametrize("name", FITS)
def test_the_contract(name, tmp_path):
    load, fit, *times = FITS[name]
    result = fit(load(bladder_frame()))
    found = result.estimates(*times)
    for copied in (copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))):
        assert repr(copied(result)) == repr(result)
        np.testing.assert_array_equal(copied(found).interval(), found.interval())
        np.testing.assert_array_equal(copied(result).estimates(*times).cov, found.cov)
    size, (lower, upper) = len(found.names), found.interval()
    assert isinstance(found, Estimates) and len(set(found.names)) == size
    assert found.cov.shape == (size, size) and np.shape(found.stderr) == lower.shape == (size,)
    assert (lower <= found.value).all() and (found.value <= upper).all() and (lower < upper).any()
    assert list(found.summary()) == ["estimate", "stderr", "lower", "upper"]
    found.save(tmp_path / "found.json")
    pd.testing.assert_frame_equal(pcjax.load(tmp_path / "found.json").summary(), found.summary())
    value, stderr = found.value[-1], np.asarray(found.stderr)[-1]
    if not np.isnan(stderr):
        close(found.wald_test(found.names[-1]).statistic, (value / stderr) ** 2)
        close(found.derived(lambda x: x[-1] ** 2).stderr, 2 * abs(value) * stderr)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FITS)
def test_estimates_can_be_traced(name):
    load, fit, *times = FITS[name]
    data = load(bladder_frame())
    mapped = jax.vmap(lambda w: fit(data.with_weights(w)).estimates(*times))
    found = jax.eval_shape(mapped, np.ones((3, data.n_subjects)))
    assert found.cov.shape == (3, len(found.names), len(found.names))


def test_a_curves_covariance_and_a_ratios_interval_are_their_own():
    data = data_for("fit_event_mean")
    by_hand = pcjax.inference.sandwich(
        lambda w: {"mean": pcjax.fit_mean(data.with_weights(w))(np.array(TIMES))}, data.weights
    )
    close(pcjax.fit_mean(data).estimates(TIMES).cov, by_hand)
    effect = pcjax.mean_ratio(data_for("mean_ratio"), "treatment", permutations=0)
    close(np.exp(effect.estimates().interval(0.9)), effect.interval(0.9))


def test_the_gap_fits_estimates_still_read_as_a_table():
    test = pcjax.gap_fit_test(data_for("gap_fit_test"))
    table = test.estimates(0.9)
    close(table.loc["rate", "upper"], test.coef[-1] + 1.644854 * table.stderr["rate"])
    assert list(table) == ["coef", "stderr", "lower", "upper"] and len(table["coef"]) == len(
        test.coef
    )
    assert isinstance(table, pd.DataFrame) and len(pd.concat([table, table])) == 2 * len(table)
    close((2 * table).coef, 2 * test.coef)
    table["family"] = "weibull"
    close(pickle.loads(pickle.dumps(table)).cov, test.cov)
    assert "family" in repr(table)


@pytest.mark.thorough
def test_a_study_scores_any_result_and_warns_of_a_truth_that_it_cannot_use():
    design = pcjax.designs.PanelDesign(
        (40, 40), [lambda t: t, lambda t: 1.5 * t], pcjax.designs.GridVisits([1, 2, 3])
    )
    study = pcjax.monte_carlo(design, lambda d: pcjax.mean_ratio(d, "group", permutations=0), 400)
    table = study.summary(np.log(1.5)).set_index("metric")
    errors = np.log(study.results.ratio / 1.5)
    close(table.value[["bias", "rmse"]], [errors.mean(), np.sqrt(np.mean(errors**2))])
    close(table.value["coverage"], 0.95, 0, 0.033)
    close(table.value["mean_stderr"], table.value["sd"], 0.11)
    with pytest.warns(DataWarning, match="is a logarithm"):
        study.summary(1.5)
    with pytest.warns(DataWarning, match="2 values"):
        study.summary([0.4, 0.4])
    with pytest.warns(DataWarning, match="was not used"):
        pcjax.monte_carlo(jax.random.uniform, lambda u: {"pvalue": u}, 9).summary(0.0)


def negative_binomial(data, columns):
    """SciPy's fit of one count each: the estimates, their errors, and the log-likelihood."""
    x = np.column_stack([np.ones(data.n_subjects), *(data[name] for name in columns)])

    def loglik(p):
        mean, k = np.exp(x @ p[:-1]), p[-1]
        return stats.nbinom.logpmf(data.events_by_subject(), 1 / k, 1 / (1 + k * mean)).sum()

    start, bounds = np.r_[3, np.zeros(len(columns)), 1], [(None, None)] * len(x.T) + [(0.01, 9)]
    best = optimize.minimize(lambda p: -loglik(p), start, bounds=bounds, tol=1e-13, jac="3-point").x
    steps = 1e-4 * np.eye(len(best))
    hessian = [
        [
            sum(i * j * loglik(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), loglik(best)


@pytest.mark.thorough
@pytest.mark.parametrize("basis", ["linear", "step"])
def test_a_frailty_likelihood_against_scipy(basis):
    frame = (
        pcjax.datasets.epilepsy()
        .to_frame()
        .groupby("id")
        .agg({"count": "sum", "age": "first", "base": "first"})
    )
    data = pcjax.read_panel(frame.assign(time=8, age=frame.age / 10, base=np.log(frame.base)))
    larger, smaller = (
        fit_proportional_means(data, terms, "gamma_frailty", basis, se="model")
        for terms in ("base + age", "base")
    )
    best, errors, loglik = negative_binomial(data, ["base", "age"])
    close([*larger.stderr, larger.params_stderr["dispersion"]], errors[1:], 1e-3)
    close(larger.log_likelihood, loglik, 1e-8)
    assert np.isnan(larger.aic) if basis == "step" else np.isclose(larger.aic, 8 - 2 * loglik)
    gain = loglik - negative_binomial(data, ["base"])[2]
    close(larger.likelihood_ratio_test(smaller).pvalue, stats.chi2.sf(2 * gain, 1), 1e-4)
    with pytest.raises(ValueError, match="some of this one's"):
        smaller.likelihood_ratio_test(larger)
    row = larger.frailties().iloc[0]
    prior = stats.gamma(1 / best[-1], scale=best[-1])
    moments = [
        prior.expect(lambda u, k=k: u**k * stats.poisson.pmf(row.events, u * row.expected))
        for k in (0, 1)
    ]
    close([row.frailty, row.rate], moments[1] / moments[0] * np.array([1, row.expected / 8]), 1e-4)


@pytest.mark.thorough
def test_a_frailty_is_tested_on_its_boundary_and_poisson_errors_warn():
    data = pcjax.datasets.epilepsy()
    with pytest.warns(pcjax.AssumptionWarning, match="vary more than Poisson"):
        fit_proportional_means(data, "age", se="model")
    poisson, frail = (pcjax.fit_mean(data, loss) for loss in ("likelihood", "gamma_frailty"))
    test = frail.likelihood_ratio_test(poisson)
    close(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2, 1e-6, 0)
    assert 0.1 < frail.params_stderr["dispersion"] < 0.3


def test_a_natural_spline_and_a_matrix_in_a_formula():
    data = pcjax.datasets.epilepsy()
    design, matrix, _ = pcjax.formula.model_matrix(data, "ns(age, 3)")
    knots = np.quantile(data["age"], [0, 1 / 3, 2 / 3, 1])
    curve = interpolate.CubicSpline(knots, [0, 3, -1, 2], bc_type="natural")(data["age"])
    assert np.linalg.lstsq(np.c_[np.ones(59), matrix], curve)[1] < 1e-15
    close(np.diff(design.matrix({"age": [60, 70, 80]}), 2, axis=0), 0, 0, 1e-9)
    given = pcjax.PanelData.from_arrays([1], np.ones((59, 1)), covariates={"x": matrix})
    close(pcjax.formula.model_matrix(given, "x")[1], matrix)


def test_a_starting_curve_for_event_times():
    data = pcjax.datasets.infections()
    close(pcjax.starting_curve(data, "linear")(jnp.ones(())), 76 / data.followup.sum())


def test_a_copy_keeps_what_a_result_needs_later():
    data = read(bladder_frame())
    effect = pcjax.mean_ratio(data, "treatment", permutations=0).estimates()
    close(pickle.loads(pickle.dumps(effect)).interval(0.8), effect.interval(0.8))
    fit = pcjax.estimate(data, 0.0, loss=lambda m, d: (d["size"] - m) ** 2)
    close(copy.deepcopy(fit).objective(1.0), np.sum((data["size"] - 1) ** 2))
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(fit)).objective(1.0)


def test_simultaneous_intervals():
    def critical(cov, **more):
        found = Estimates(names=tuple("abc"), value=0 * cov[..., 0], cov=cov, **more)
        return found.interval(0.9, simultaneous=True)[1] / found.stderr

    independent, alike = np.diag([1.0, 4, 9e6]), np.outer([1.0, -2, 3], [1.0, -2, 3])
    sidak = (1 + 0.9 ** (1 / 3)) / 2
    close(critical(independent), stats.norm.ppf(sidak), 0.015)
    close(critical(independent, error_df=np.array(9.0)), stats.t.ppf(sidak, 9), 0.02)
    close(critical(alike), stats.norm.ppf(0.95), 0.015)
    partly = 0.4 * np.eye(3) + 0.6
    edge = critical(partly)
    close(stats.multivariate_normal(cov=partly).cdf(edge, lower_limit=-edge), 0.9, 0, 0.007)
    stack = np.array([independent, partly])
    close(critical(stack), [critical(independent), edge])
    close(jax.vmap(critical)(stack), [critical(independent), edge])
    unknown = np.where(np.eye(3) > 0, 1.0, np.nan)
    with pytest.raises(ValueError, match="whole covariance"):
        critical(unknown)
    assert np.isnan(jax.jit(critical)(unknown)).all()
