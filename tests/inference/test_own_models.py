"""The ways in which a researcher's own model can go wrong, and the tools for whole samples."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import close

import pcjax
from pcjax import AssumptionWarning, DataError, estimate, losses

DATA = pcjax.datasets.bladder()
TOTALS, SIZE = DATA.events_by_subject(), np.asarray(DATA["size"])


def totals(data):
    return data.visits.per_subject(data.visits.count)


def partial_likelihood(weighted, size=None):
    def loss(b, data):
        linear = b * (data["size"] if size is None else size)
        at_risk = (data.followup >= data.followup[:, None]) * (data.weights if weighted else 1.0)
        return data.died * (jnp.log(at_risk @ jnp.exp(linear) + 1e-300) - linear)

    return loss


@pytest.mark.parametrize("loss, message", [
    (lambda m, d: jnp.full(116, (totals(d).mean() - m) ** 2), "couples subjects"),
    (lambda m, d: jnp.full(116, (d["size"].mean() - m) ** 2), "other subjects' values"),
    (lambda m, d: d.weights * (totals(d) - m) ** 2, "does so again"),
    (partial_likelihood(False), "couples subjects"),
    (partial_likelihood(False, SIZE), "other subjects' values"),
])  # fmt: skip
def test_a_weight_that_is_no_duplicate_is_found(loss, message):
    with pytest.warns(AssumptionWarning, match=message):
        estimate(DATA, 0.1, loss=loss)


def test_coupling_fails_under_a_trace_and_weighted_coupling_is_right():
    def fit(weighted):
        return jax.jit(lambda data: estimate(data, 0.0, loss=partial_likelihood(weighted)))(DATA)

    assert not fit(False).converged
    close(fit(True).params, pcjax.survival.cox(DATA.followup, DATA.died, SIZE).coef[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate(DATA, 0.0, loss=lambda m, d: (totals(d) - m) ** 2 / totals(d).sum())


def test_a_coupled_loss_of_the_mean_is_found():
    def loss(mean, visits):
        return visits.per_subject((visits.total.mean() - mean(visits.time)) ** 2)

    with pytest.warns(AssumptionWarning, match="others' counts"):
        pcjax.fit_mean(DATA, loss, "linear")


def test_an_objective_of_the_whole_sample():
    def objective(m, data):
        return (data.weights @ totals(data) / data.weights.sum() - m) ** 2

    fit = estimate(DATA, 1.0, objective=objective)
    close([fit.params, fit.stderr], [TOTALS.mean(), TOTALS.std() / 116**0.5])
    with pytest.raises(ValueError, match="does not use them"):
        estimate(DATA, 1.0, objective=lambda m, data: (totals(data).mean() - m) ** 2)


def test_two_step_gmm_and_hansens_test():
    instruments = np.column_stack([np.ones(116), SIZE, DATA["number"]])

    def rows(a, units=1.0):
        return (TOTALS - jnp.exp(a) * DATA.followup)[:, None] * instruments * units

    def minimum(matrix):
        def form(a):
            return float(rows(a).sum(0) @ matrix @ rows(a).sum(0))

        return optimize.minimize_scalar(form, (-3, -1), tol=1e-12)

    first = -2.0
    for _ in range(8):
        first = minimum(np.diag(1 / (rows(first) ** 2).sum(0))).x
    matrix = np.linalg.inv(rows(first).T @ rows(first))
    second = minimum(matrix)
    slope = np.exp(second.x) * DATA.followup @ instruments
    for start, units in ((0.0, 1.0), (-4.0, np.array([1e3, 1, 1e-2]))):
        fit = estimate(DATA, start, equations=lambda a, _, units=units: rows(a, units))
        close(fit.params, second.x)
        close(fit.overidentification.pvalue, stats.chi2.sf(second.fun, 2))
        close(fit.stderr, (slope @ matrix @ slope) ** -0.5, 0.1)


@pytest.mark.thorough
def test_minimum_chi_square_is_gmm_and_holds_its_size():
    def design(key):
        return pcjax.PanelData.from_arrays([1.0], jax.random.poisson(key, 1.5, (300, 1)))

    def cells(mean, data):
        chances = jax.scipy.stats.poisson.pmf(jnp.arange(3), mean)
        seen = jnp.minimum(totals(data), 3)[:, None] == jnp.arange(4)
        return seen - jnp.append(chances, 1 - chances.sum())

    study = pcjax.monte_carlo(design, lambda d: estimate(d, 1.0, equations=cells, lower=0.01), 1000)
    fits = study.results
    assert study.failures == 0 and (fits.overidentification.df == 2).all()
    close(np.mean(fits.overidentification.pvalue < 0.05), 0.05, 0, 0.021)
    close(np.mean(np.abs(fits.params - 1.5) < 1.96 * fits.stderr), 0.95, 0, 0.021)


def test_a_traced_column_compares_with_its_labels():
    def share(select):
        return estimate(DATA, 0.0, loss=lambda m, d: (select(d) - m) ** 2).params

    expected = np.mean(DATA["treatment"] != "placebo")
    close(share(lambda d: d["treatment"] != "placebo"), expected)
    close(share(lambda d: 1 - ("placebo" == d["treatment"][::-1][::-1])), expected)  # noqa: SIM300
    close(share(lambda d: jax.jit(jnp.minimum)(d["treatment"], 1)), expected)
    mapped = jax.vmap(lambda d: d["treatment"] != "placebo")
    close(mapped(jax.tree.map(lambda x: np.stack([x, x]), DATA)).mean(), expected)
    with pytest.raises(DataError, match="Did you mean 'placebo'"):
        share(lambda d: d["treatment"] == "plasebo")
    with pytest.raises(DataError, match="holds numbers"):
        share(lambda d: d["size"] == "1")


def test_a_jax_that_forbids_labelled_tracers_gets_an_error_whose_remedy_works(monkeypatch):
    def refused(kind, members):
        raise TypeError("type 'Tracer' is not an acceptable base type")

    monkeypatch.setattr(pcjax._core.jax_internals, "tracer_subclass", refused)
    data = DATA.with_covariates({"arm": DATA.column("treatment"), "width": SIZE})
    with pytest.raises(DataError, match=r"data.indicator\('arm', 'thiotepa'\)"):
        jax.jit(lambda d: d["arm"] != "placebo")(data)
    product = jax.jit(lambda d: d.indicator("arm", "thiotepa") * d["width"])(data)
    close(product, (DATA["treatment"] == "thiotepa") * SIZE)


@pytest.mark.thorough
def test_a_designs_padding_does_not_reach_a_loss():
    def weibull(p, data):
        log_hazard = p[1] * jnp.log(data.gap) + p[0]
        return data.per_subject(jnp.exp(log_hazard) - data.event * (log_hazard + jnp.log(p[1])))

    def unmasked(rate, data):
        return jax.ops.segment_sum(rate * data.gap - data.event * jnp.log(rate), data.subject, 50)

    def fits(data):
        own = estimate(data, 1.0, loss=unmasked, lower=1e-3).params
        return estimate(data, (0.0, 1.0), loss=weibull), own - data.event.sum() / data.gap.sum()

    study = pcjax.monte_carlo(pcjax.designs.GapDesign(50), fits, replicates=20)
    assert study.failures == 0
    close(study.results[1], 0, 0, 1e-8)


@pytest.mark.thorough
def test_no_errors_are_shown_unless_asked_for():
    def fit(data):
        return estimate(data, 0.0, loss=lambda m, d: (totals(d) - m) ** 2, errors=False)

    assert np.isnan(fit(DATA).stderr) and "stderr" not in repr(fit(DATA))
    design = pcjax.designs.PanelDesign((20,), lambda t: t)
    assert pcjax.monte_carlo(design, fit, 4).failures == 0


@pytest.mark.parametrize("loss", [
    losses.likelihood,
    losses.pseudo,
    losses.least_squares,
    losses.GeneralisedLeastSquares(),
    lambda mean, visits: losses.gamma_frailty(mean, visits, 0.0),
    lambda mean, visits: losses.gamma_frailty(mean, visits, 0.7),
    lambda mean, v: losses.reverse_least_squares(mean, v, jnp.ones(1) * 9, jnp.ones((2, 1))),
])  # fmt: skip
@pytest.mark.thorough
def test_derivatives_at_counts_of_zero(loss):
    visits = pcjax.PanelData.from_arrays([1.0, 3.0], [[0, 0], [0, 70]]).visits

    def total(x):
        count = x[1:]
        changed = visits._replace(count=count, total=count.reshape(2, 2).cumsum(1).ravel())
        return loss(lambda t: x[0] * t, changed).sum()

    x, step = np.append(2.5, visits.count), 1e-6
    one_sided = [(total(x + step * e) - total(x)) / step for e in np.eye(5)]
    close(jax.grad(total)(x), one_sided, 1e-4, 1e-4)


@pytest.mark.parametrize("d", [1e-3, 0.7, 40.0])
def test_the_frailty_totals_and_their_slopes_against_gamma_functions(d):
    n = np.array([0, 0.5, 1, 7, 300.0])
    rising = special.gammaln(n + 1 / d) - special.gammaln(1 / d) + n * np.log(d)
    close(losses.frailty_totals(n, 2.0, d), (n + 1 / d) * np.log1p(2 * d) - rising, 1e-9, 1e-10)
    slope = np.log1p(2 * d) - special.digamma(n + 1 / d) - np.log(d)
    close(jax.grad(lambda n: losses.frailty_totals(n, 2.0, d).sum())(n), slope, 1e-8, 1e-10)
    at_zero = jax.grad(lambda d: losses.frailty_totals(n, 2.0, d).sum())(0.0)
    close(at_zero, -((n - 2) ** 2 - n).sum() / 2, 1e-9)


@pytest.mark.parametrize("d", [0.0, 1e-7, 1e-5, 1e-3, 0.7, 40.0])
def test_the_frailty_derivatives_against_plain_sums(d):
    n, mean = np.array([0, 1, 7, 30, 300]), np.array([0.1, 2, 2, 9, 250])
    weights = np.array([1, 2, 0, 0.5, 3])

    def plain(d):  # (1/d) log(1 + d m) is the integral of 1 / (1 + d s) up to m
        nodes, masses = special.roots_legendre(600)
        share, masses = ((nodes + 1) / 2) ** 4, masses * 2 * ((nodes + 1) / 2) ** 3
        whole = (1 + n * d) * mean * ((1 / (1 + d * mean[:, None] * share)) @ masses)
        k = np.arange(300)
        return weights @ (whole - (jnp.log1p(k * d) * (k < n[:, None])).sum(1))

    expected = [plain(d), jax.grad(plain)(d), jax.grad(jax.grad(plain))(d)]
    close(np.array(losses.frailty_derivatives(1.0 * n, mean, d, weights)), expected, 1e-7, 1e-7)


@pytest.mark.parametrize("distance", [losses.hellinger, losses.pearson_form])
def test_an_empty_cell_keeps_its_slope(distance):
    cells = jnp.array([1.0, 0.0])
    close(jax.grad(distance, 1)(cells, cells), [0, 1])


@pytest.mark.thorough
def test_pearson_residuals_allow_for_a_fitted_frailty():
    fit = pcjax.fit_proportional_means(pcjax.datasets.epilepsy(), "treatment", "gamma_frailty")
    table = fit.residuals()
    variance = table.expected + fit.params["dispersion"] * table.expected**2
    close(table.pearson, table.residual / np.sqrt(variance))
