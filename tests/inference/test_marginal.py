"""Random effects. The reference values are lme4's, from `glmer`, `ranef` and `confint`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import integrate, stats
from support import close, compiles_nothing, within_error

import pcjax
from pcjax.parameters import Covariance, Positive

EPILEPSY = pcjax.datasets.epilepsy()
START = {"b": np.zeros(3), "sd": Positive(0.3)}


def poisson(log_mean, visits):
    return visits.per_subject(
        jnp.exp(log_mean) - visits.count * log_mean + gammaln(visits.count + 1)
    )


def given(b, intercept, slope, data):
    visits, level = data.visits, b[0] + b[1] * (data["treatment"] == "progabide") + intercept
    t = (visits.time - 5) / 4
    return poisson(level[visits.subject] + (b[2] + slope)[visits.subject] * t, visits)


def intercept(p, z, data):
    sd = p["sd"] if "sd" in p else jnp.sqrt(p["variance"])
    return given(p["b"], sd * z[:, 0], 0 * z[:, 0], data)


def with_slope(p, z, data):
    return given(p["b"], *(jnp.linalg.cholesky(p["S"]) @ z.T), data)


def fitted(data=EPILEPSY, start=START, nodes=25, **options):
    loss = pcjax.marginal(intercept, nodes=nodes)
    return pcjax.estimate(data, start, loss=loss, likelihood=True, **options)


def test_a_random_intercept_agrees_with_lme4():
    fit = fitted(se="model")
    close(fit.coef, [1.7692842, -0.2882251, -0.1183925, 0.9366525])
    close(fit.stderr["b"], [0.1824868, 0.2533420, 0.0405907])
    effects, sd = fit.random_effects(), fit.params["sd"]
    close(sd * effects.mode[:3, 0], [-0.4803472, -0.4803472, -0.6907420])
    close(sd**2 * effects.cov[:3, 0, 0], [0.06374551, 0.06374551, 0.07735628])
    assert list(effects.summary().index) == list(EPILEPSY.ids)
    fit.profile("b[0]")  # a program that is much used is compiled again in full
    with compiles_nothing():
        close(fit.profile("sd").interval(), [0.7744973, 1.1555582], 2e-5)
        close(fit.profile("b[1]").interval(), [-0.7965203, 0.2142447], 2e-5)


@pytest.mark.thorough
def test_laplaces_method_agrees_with_lme4():
    """lme4 finds its modes less exactly, which moves its log-likelihood by 1e-4."""
    start = {"b": np.zeros(3), "S": Covariance(np.eye(2))}
    fit = pcjax.estimate(EPILEPSY, start, loss=pcjax.marginal(with_slope, 2, 1), likelihood=True)
    close(fit.params["b"], [1.75543, -0.28513, -0.10071], 0, 2e-4)
    close(fit.params["S"], [[0.87213, -0.01073], [-0.01073, 0.08550]], 0, 3e-4)
    close([fit.log_likelihood, fit.aic], [-686.2531, 1384.5062], 1e-6)
    test = fit.likelihood_ratio_test(fitted(nodes=1), boundary=True)
    close([test.statistic, test.df], [20.2584, 2], 1e-4)
    close(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())
    assert fit.random_effects().cov.shape == (59, 2, 2)


def test_the_integral_agrees_with_scipy():
    params, counts = {"b": np.array([0.5, 0, 0]), "sd": 2.0}, EPILEPSY.visits.count.reshape(59, 4)
    found = pcjax.marginal(intercept, nodes=40)(params, EPILEPSY)
    for subject in (0, counts.sum(1).argmax(), counts.sum(1).argmin()):

        def density(z, own=counts[subject], shift=found[subject]):
            logs = stats.poisson.logpmf(own, np.exp(0.5 + 2 * z)).sum() + stats.norm.logpdf(z)
            return np.exp(logs + shift)

        close(integrate.quad(density, -9, 5, points=np.arange(-2, 3, 0.25), limit=200)[0], 1, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("nodes", [1, 3])
def test_derivatives_allow_for_the_moving_mode(nodes):
    loss = pcjax.marginal(intercept, nodes=nodes)
    total = jax.jit(lambda x: loss({"b": x[:3], "sd": x[3]}, EPILEPSY).sum())
    x, steps, slope = np.array([1.0, 0.2, 0.1, 0.4]), 1e-5 * np.eye(4), jax.jit(jax.grad(total))
    close(slope(x), [(total(x + h) - total(x - h)) / 2e-5 for h in steps], 1e-6)
    differences = [(slope(x + h) - slope(x - h)) / 2e-5 for h in steps]
    close(jax.jit(jax.hessian(total))(x), differences, 1e-6, 1e-6)


@pytest.mark.thorough
def test_many_dimensions_are_exact_for_a_normal_model():
    design, y = (np.random.default_rng(0).normal(size=(size, 5)) for size in (5, 59))

    def conditional(scale, z, data):
        return ((y - scale * z @ design.T) ** 2).sum(1) / 2 + 2.5 * np.log(2 * np.pi)

    exact = -stats.multivariate_normal(cov=np.eye(5) + 0.49 * design @ design.T).logpdf(y)
    close(pcjax.marginal(conditional, dim=5)(0.7, EPILEPSY), exact, 1e-10)
    with warnings.catch_warnings(action="error"):
        assert pcjax.estimate(
            EPILEPSY, Positive(0.5), loss=pcjax.marginal(conditional, 5)
        ).converged


@pytest.mark.thorough
def test_large_data_are_integrated_in_parts(monkeypatch):
    loss, params = pcjax.marginal(intercept), {"b": np.ones(3), "sd": 0.5}

    def slope():
        return jax.jit(jax.grad(lambda p: loss(p, EPILEPSY).sum()))(params)["b"]

    whole = slope()
    monkeypatch.setattr("pcjax.inference._marginal._ELEMENTS_AT_ONCE", 1000)
    close(slope(), whole, 1e-10)


def design(sd, level=0.3, n=100):
    def draw(key):
        effect_key, count_key = jax.random.split(key)
        times, arm = np.tile([2.0, 4, 6, 8], (n, 1)), np.arange(n) % 2
        means = jnp.exp(level + 0.3 * arm + sd * jax.random.normal(effect_key, (n,)))
        counts = pcjax.simulate.poisson(count_key, means[:, None] * np.ones(4))
        return pcjax.PanelData.from_arrays(times, counts, covariates={"arm": arm})

    return draw


def by_arm(p, z, data):
    sd = p["sd"] if "sd" in p else jnp.sqrt(p["variance"])
    level = p["b"][0] + p["b"][1] * data["arm"] + sd * z[:, 0]
    return poisson(level[data.visits.subject], data.visits)


def arm_fit(data, name="sd", nodes=None, **options):
    start = {"b": np.zeros(2), name: Positive(0.3)}
    return pcjax.estimate(data, start, loss=pcjax.marginal(by_arm, nodes=nodes), **options)


@pytest.mark.thorough
def test_too_few_nodes_draw_a_warning_also_inside_another_loss():
    sparse = design(2.0, level=-3.0, n=400)(jax.random.key(0))
    laplace = pcjax.marginal(by_arm, nodes=1)
    with pytest.warns(pcjax.AssumptionWarning, match="more nodes would move") as caught:
        rough = pcjax.estimate(
            sparse, {"b": np.zeros(2), "sd": Positive(1.0)}, loss=lambda p, d: laplace(p, d) + 1
        )
    with warnings.catch_warnings(action="error"):
        fine = arm_fit(sparse, nodes=25)
    told = float(str(caught[0].message).split(" by ")[1].split()[0])
    close(told, np.max(abs(rough.coef - fine.coef) / rough.coefficients.stderr), 0.4)
    assert rough.random_effects().mode.shape == (400, 1)


def at_zero():
    fits = (arm_fit(design(0.0)(jax.random.key(seed)), errors=False) for seed in range(20))
    return design(0.0)(jax.random.key(next(i for i, f in enumerate(fits) if f.params["sd"] == 0)))


@pytest.mark.thorough
@pytest.mark.parametrize("likelihood", [True, False])
def test_an_sd_of_0_is_a_fit_with_a_one_sided_interval(likelihood):
    data = at_zero()
    with warnings.catch_warnings(action="error"):
        sd, variance = (arm_fit(data, name, likelihood=likelihood) for name in ("sd", "variance"))
    assert sd.params["sd"] == variance.params["variance"] == 0 and "edge" in repr(sd)
    lower, upper = sd.profile("sd").interval()
    assert lower == 0 and list(sd.summary().loc["sd", ["lower", "upper"]]) == [0, upper]
    close(variance.profile("variance").interval()[1], upper**2, 1e-3 if likelihood else 0.1)
    held = arm_fit(data, likelihood=likelihood, lower={"sd": upper}, upper={"sd": upper})
    close(2 * (held.value - sd.value), 3.8415, 1e-3 if likelihood else 0.5)


def test_effects_that_subjects_share_are_refused():
    loss = pcjax.marginal(lambda p, z, d: intercept(p, z[np.arange(59) // 2], d), nodes=1)
    with pytest.raises(pcjax.DataError, match="ties subject '1' to other subjects' rows"):
        pcjax.estimate(EPILEPSY, START, loss=loss, errors=False)


def test_slips_get_clear_errors():
    with pytest.raises(ValueError, match=r"first effect is z\[:, 0\]"):
        pcjax.estimate(EPILEPSY, 1.0, loss=pcjax.marginal(lambda p, z, d: p * z**2))
    for options in ({"dim": 0}, {"nodes": 2.5}, {"dim": 8, "nodes": 9}):
        with pytest.raises(ValueError, match="dim|nodes"):
            pcjax.marginal(intercept, **options)
    plain = pcjax.estimate(EPILEPSY, 0.0, loss=lambda m, d: (d["age"] - m) ** 2)
    with pytest.raises(ValueError, match="pcjax.marginal"):
        plain.random_effects()


@pytest.mark.thorough
def test_a_closure_that_has_changed_is_seen():
    scale = [1.0]
    loss = pcjax.marginal(lambda p, z, d: scale[0] * intercept(p, z, d), nodes=1)
    first = pcjax.estimate(EPILEPSY, START, loss=loss, errors=False)
    scale[0] = 0.1
    with pytest.raises(ValueError, match="no longer computes"):
        first.random_effects()
    with compiles_nothing():
        second = pcjax.estimate(EPILEPSY, START, loss=loss, errors=False, max_iterations=99)
    assert second.params["sd"] < 0.95 * first.params["sd"]


@pytest.mark.thorough
def test_a_study_has_no_failures_and_keeps_its_levels():
    def analysis(data):
        fit = arm_fit(data, nodes=5, likelihood=True)
        smaller = pcjax.estimate(
            data,
            np.zeros(2),
            loss=lambda b, d: poisson((b[0] + b[1] * d["arm"])[d.visits.subject], d.visits),
            likelihood=True,
        )
        test = fit.likelihood_ratio_test(smaller, boundary=True)
        return {"fit": fit, "profile": fit.profile("sd"), "test": test}

    study = pcjax.monte_carlo(design, analysis, 400, sweep={"sd": [0.0, 0.4]})
    null, other = study.results
    assert study.failures == 0 and 0.4 < np.mean(null["fit"].params["sd"] == 0) < 0.7
    within_error(np.mean(null["test"].pvalue <= 0.05), 0.05, 400)
    table = study.table(lambda sd: {"sd": sd, "b": [0.3, 0.3]}).dropna(subset="coverage")
    assert len(table.query("sd_ > 0")) == 4
    for coverage in table.query("sd_ > 0").coverage:
        within_error(coverage, 0.95, 400)
    known = analysis(design(0.4)(pcjax.studies.replicate_key(0, 3)))["profile"].interval()
    close(np.array(other["profile"].interval())[:, 3], known)


@pytest.mark.thorough
def test_counts_whose_variance_ties_with_their_mean_give_an_sd_of_0():
    counts = np.tile([[0.0], [2.0]], (10, 1))
    data = pcjax.PanelData.from_arrays(counts**0, counts, covariates={"arm": np.arange(20) // 10})
    fit = arm_fit(data, likelihood=True)
    assert fit.converged and fit.params["sd"] == 0 and 0.3 < fit.interval()[1]["sd"] < 3
