"""Likelihood inference for own models, and the jackknife. Reference values are R's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, stats
from support import close, compiles_nothing, within_error

import pcjax
from pcjax.parameters import Covariance, Positive, Simplex, UnitVector

DATA = pcjax.datasets.epilepsy()


def totals(data):
    return data.visits.per_subject(data.visits.count)


def poisson(b, data):
    log_mean = b[0] + b[1] * (data["treatment"] == "progabide") + b[2] * jnp.log(data["base"])
    return jnp.exp(log_mean) - totals(data) * log_mean + gammaln(totals(data) + 1)


def squares(b, data):
    fitted = b[0] + b[1] * (data["treatment"] == "progabide") + b[2] * data["base"]
    return (totals(data) - fitted) ** 2


def glm(data=DATA, **options):
    return pcjax.estimate(data, np.zeros(3), loss=poisson, **options)


def held(place, value):
    return {
        side: np.where(np.arange(3) == place, value, sign * np.inf)
        for side, sign in (("lower", -1), ("upper", 1))
    }


def test_a_poisson_regression_agrees_with_glm(tmp_path):
    fit = glm(likelihood=True, se="model")
    x = np.c_[np.ones(59), DATA["treatment"] == "progabide", np.log(DATA["base"])]
    close(fit.cov, np.linalg.inv(x.T * np.exp(x @ fit.coef) @ x))
    close(fit.profile("[1]").interval(), [-0.19207005, -0.01438598], 1e-4)
    fit.save(tmp_path / "fit.json")
    smaller = glm(likelihood=True, **held(1, fit.profile("[1]").interval(0.9)[0]))
    for result in (fit, pcjax.load(tmp_path / "fit.json")):
        close([result.aic, result.bic, result.log_likelihood], [872.28712, 878.51974, -433.14356])
        close(result.likelihood_ratio_test(smaller).pvalue, 0.1)
    close(smaller.aic, -2 * smaller.log_likelihood + 4)
    assert "AIC 872.29" in repr(fit)


def test_profiles_and_tests_compile_no_loss(monkeypatch):
    monkeypatch.setenv("PCJAX_COMPILE", "full")
    fit, smaller = glm(likelihood=True), glm(likelihood=True, **held(1, 0))
    with compiles_nothing():
        fit.profile("[2]"), fit.likelihood_ratio_test(smaller), fit.aic
        glm(likelihood=True, se="model"), glm(se="jackknife")


@pytest.mark.parametrize("options", [{}, {"likelihood": True, "cluster": "age"}])
def test_the_sandwich_adjusts_what_is_no_likelihood_of_independent_subjects(options):
    fit, smaller = glm(**options), glm(**options, **held(1, 0))
    effect = fit.cov[1, 1] / glm(likelihood=True, se="model").cov[1, 1]
    test = fit.likelihood_ratio_test(smaller)
    close([test.statistic, test.df], [2 * (smaller.value - fit.value) / effect, 1])
    law = stats.f(1, fit.error_df) if options else stats.chi2(1)
    close(test.pvalue, law.sf(test.statistic))
    upper = fit.profile("[1]").interval()[1]
    close(fit.likelihood_ratio_test(glm(**options, **held(1, upper))).pvalue, 0.05, 1e-4)


def test_for_least_squares_the_adjusted_profile_is_walds_in_any_units():
    for unit in (1, 1e-8):
        fit = pcjax.estimate(DATA, np.zeros(3), loss=lambda b, d, u=unit: u * squares(b, d))
        close(fit.profile("[2]").interval(0.99), np.array(fit.interval(0.99))[:, 2])


def test_a_smaller_model_may_be_written_in_its_own_way():
    fit = glm()
    smaller = pcjax.estimate(DATA, np.zeros(2), loss=lambda c, d: poisson([c[0], 0, c[1] / 9], d))
    exact = fit.likelihood_ratio_test(glm(**held(1, 0)))
    close(fit.likelihood_ratio_test(smaller).statistic, exact.statistic, 0.15)


def test_a_penalty_is_no_part_of_the_likelihood_and_lowers_the_count():
    fit = glm(likelihood=True, penalty=lambda b: 500 * b[1] ** 2, se="model")
    close(fit.log_likelihood, -poisson(fit.params, DATA).sum())
    close(fit.aic, -2 * fit.log_likelihood + 2 * (3 - 1000 * fit.cov[1, 1]))
    lasso = glm(likelihood=True, l1=np.array([0, 500, 1]))
    close(lasso.aic, 2 * poisson(lasso.params, DATA).sum() + 4)


def root_of(deviance, low, high):
    return optimize.brentq(lambda value: deviance(value) - 3.841459, low, high)


def subjects(**columns):
    ones = np.ones((len(next(iter(columns.values()))), 1))
    return pcjax.PanelData.from_arrays(ones, ones, covariates=columns)


def test_the_profile_of_a_share_is_the_binomials(tmp_path):
    data = subjects(kind=np.repeat([0, 1, 2], [30, 2, 8]))

    def loss(p, d):
        return -jnp.log(p)[d["kind"].astype(int)]

    profile = pcjax.estimate(data, Simplex([0.3, 0.3, 0.4]), loss=loss, likelihood=True).profile(
        "[1]"
    )

    def deviance(p):
        return 2 * np.diff(stats.binom.logpmf(2, 40, [p, 0.05]))[0]

    profile.save(tmp_path / "profile.json")
    for each in (profile, pcjax.load(tmp_path / "profile.json")):
        close(
            each.interval(),
            [root_of(deviance, 1e-6, 0.05), root_of(deviance, 0.05, 0.9)],
            0,
            1e-3 * profile.stderr,
        )
    points = profile.points()
    close(points.deviance, list(map(deviance, points.value)), 1e-5, 1e-8)
    close(profile.plot().lines[0].get_xydata(), points)


@pytest.mark.thorough
def test_profiles_of_a_covariance_and_of_a_direction():
    a, b = np.random.default_rng(1).normal(size=(2, 30)) * [[1], [2]] + [[1], [0.2]]
    data, rows = subjects(a=a, b=b), lambda d: jnp.stack([d["a"], d["b"]], 1)

    def normal(cov, d):
        return ((rows(d) @ jnp.linalg.inv(cov) * rows(d)).sum(1) + jnp.linalg.slogdet(cov)[1]) / 2

    fit = pcjax.estimate(data, Covariance(np.eye(2)), loss=normal, likelihood=True)
    best = np.mean(b**2)

    def deviance(v):
        return 30 * (best / v - 1 + np.log(v / best))

    limits = root_of(deviance, 0.1, best), root_of(deviance, best, 99)
    close(fit.profile("[1,1]").interval(), limits, 1e-4)

    def loss(u, d):
        return ((rows(d) - u) ** 2).sum(1) / 2

    fit = pcjax.estimate(data, UnitVector([0, 1.0]), loss=loss, likelihood=True)
    angle, length = abs(np.arctan2(b.mean(), a.mean())), np.hypot(a.mean(), b.mean())
    reach = np.arccos(1 - 3.841459 / (60 * length))
    close(fit.profile("[0]").interval(), np.cos([angle + reach, max(angle - reach, 0)]), 1e-3)


def test_a_profile_that_levels_off_is_open():
    data = subjects(y=np.random.default_rng(0).normal(size=30))

    def loss(x, d):
        return (jnp.tanh(x) - 0.8 - d["y"] + d.weights @ d["y"] / d.weights.sum()) ** 2 / 2

    lower, upper = pcjax.estimate(data, 0.0, loss=loss, likelihood=True).profile("value").interval()
    close([np.tanh(lower), upper], [0.8 - 1.959964 / 30**0.5, np.inf], 1e-4)


def test_a_profile_that_goes_lower_says_so():
    def loss(x, d):
        return ((x**2 - 1) ** 2 + x / 2 + 0 * d["age"]) / 59

    fit = pcjax.estimate(DATA, 1.0, loss=loss, likelihood=True)
    with pytest.warns(pcjax.ConvergenceWarning, match="only a local minimum"):
        assert not fit.profile("value").converged


def test_what_would_mislead_is_refused():
    fit, smaller = glm(likelihood=True), glm(likelihood=True, **held(1, 0))
    sampled = DATA.with_weights(DATA["age"] / 30, "sampling")
    other = glm(
        DATA.with_weights(np.roll(np.r_[0, 2, np.ones(57)], 3)), likelihood=True, **held(1, 0)
    )
    lower = pcjax.estimate(DATA, 0.0, loss=lambda m, d: 1e-3 * (d["age"] - m) ** 2, likelihood=True)
    for call, words in (
        (lambda: glm().aic, "likelihood=True"),
        (lambda: glm(se="model"), "likelihood=True"),
        (lambda: glm(se="robust"), "jackknife"),
        (lambda: glm(likelihood=True, se="model", cluster="age"), "clusters"),
        (lambda: glm(sampled, likelihood=True).bic, "sampling weights"),
        (lambda: smaller.likelihood_ratio_test(fit), "fewer free parameters"),
        (lambda: fit.likelihood_ratio_test(glm(**held(1, 0))), "both fits"),
        (lambda: fit.likelihood_ratio_test(other), "same data"),
        (lambda: fit.likelihood_ratio_test(lower), "has the lower loss"),
        (lambda: fit.profile("[3]"), "no parameter"),
        (lambda: smaller.profile("[1]"), "fixed"),
        (lambda: glm(errors=False).profile("[1]"), "with errors"),
        (lambda: fit.profile("[1]").interval(0.99999), "at most"),
        (lambda: glm(starts=0), "starts"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_the_jackknife_agrees_with_hc3():
    """From the sandwich package's vcovHC and vcovCL."""
    fit = pcjax.estimate(DATA, np.zeros(3), loss=squares, se="jackknife")
    close(fit.stderr, [14.74500036, 7.69632410, 0.48417441], 1e-7)
    close(fit.interval()[1], fit.params + stats.t.ppf(0.975, 58) * fit.stderr)
    close(glm(se="jackknife").stderr, [0.92487114, 0.26531372, 0.24371449], 1e-6)
    grouped = DATA.with_covariates({"digit": DATA["age"] % 10})
    fit = pcjax.estimate(grouped, np.zeros(3), loss=squares, se="jackknife", cluster="digit")
    close([*fit.stderr, fit.error_df], [15.31454966, 8.11228157, 0.51272916, 9], 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["equations", "sampling", "step curve"])
def test_the_jackknife_is_near_real_refits_and_the_same_under_a_trace(form):
    def pseudo(p, d):
        scale = jnp.exp(p["b"] * d["age"] / 10)[d.visits.subject]
        return pcjax.losses.pseudo(lambda t: scale * p["curve"](t), d.visits)

    def instrumented(b, d):
        return (
            jnp.stack([d["age"] ** 0, jnp.log(d["base"])], 1)
            * (totals(d) - b[0] - b[1] * d["base"])[:, None]
        )

    data = DATA.with_weights(DATA["age"] / 30, "sampling") if form == "sampling" else DATA
    start, model = {
        "equations": (np.zeros(2), {"equations": instrumented}),
        "sampling": (np.zeros(3), {"loss": squares}),
        "step curve": ({"b": 0.0, "curve": pcjax.starting_curve(DATA, "step")}, {"loss": pseudo}),
    }[form]

    def fitted(d):
        return pcjax.estimate(d, start, se="jackknife", **model)

    fit = fitted(data)
    others = (data.with_weights(data.weights * (np.arange(59) != i)) for i in range(59))
    moves = [pcjax.estimate(each, start, errors=False, **model).coef - fit.coef for each in others]
    close(fit.coefficients.stderr, np.linalg.norm(moves, axis=0), 0.03 if "curve" in form else 1e-6)
    close(jax.jit(fitted)(data).cov, fit.cov)


def test_a_subject_that_the_jackknife_cannot_spare_is_named():
    data = DATA.with_covariates({"alone": 1.0 * (np.arange(59) == 7)})

    def loss(b, d):
        return (totals(d) - b[0] - b[1] * d["alone"]) ** 2

    with pytest.warns(pcjax.AssumptionWarning, match=r"Without subject '8'.*\['\[1\]'\]"):
        fit = pcjax.estimate(data, np.zeros(2), loss=loss, se="jackknife")
    assert np.isnan(fit.stderr[1])


def panel(n, frailty=0.5):
    def normal(key, n):
        return jax.random.normal(key, (n,))

    covariates = {"x": normal, "w": normal}
    return pcjax.simulate.PanelDesign(
        (n // 2, n - n // 2), lambda t: t, frailty=frailty, covariates=covariates, coef={"x": 0.3}
    )


def by_pseudo_likelihood(data, names):
    def loss(p, d):
        scale = jnp.exp(sum(p[name] * d[name] for name in names))[d.visits.subject]
        return pcjax.losses.pseudo(lambda t: scale * p["rate"] * t, d.visits)

    return pcjax.estimate(data, dict.fromkeys(names, 0.0) | {"rate": Positive(1.0)}, loss=loss)


@pytest.mark.slow
def test_adjusted_tests_and_profiles_keep_their_levels():
    def analysis(data):
        fit = by_pseudo_likelihood(data, ["x", "w", "group"])
        test = fit.likelihood_ratio_test(by_pseudo_likelihood(data, ["x"]))
        return {"test": test, "profile": fit.profile("x")}

    study = pcjax.monte_carlo(panel(400), analysis, 1000)
    lower, upper = study.results["profile"].interval()
    assert study.failures == 0
    within_error(np.mean(study.results["test"].pvalue <= 0.05), 0.05, 1000)
    within_error(np.mean((lower <= 0.3) & (upper >= 0.3)), 0.95, 1000)


@pytest.mark.thorough
def test_the_jackknife_covers_with_few_subjects():
    def loss(p, d):
        scale = jnp.exp(p[0] + p[1] * d["group"] + p[2] * d["x"])[d.visits.subject]
        return pcjax.losses.likelihood(lambda t: scale * t, d.visits)

    def analysis(data):
        return pcjax.estimate(data, np.zeros(3), loss=loss, se="jackknife")

    coverage = pcjax.monte_carlo(panel(15), analysis, 2000).table([0, 0, 0.3]).coverage
    assert (coverage > 0.935).all() and (coverage < 0.975).all(), coverage
