"""Parameters with a range, and fits from several starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from support import close

import pcjax
from pcjax.parameters import Between, Covariance, Increasing, Positive, Simplex, UnitVector

N = 60
RNG = np.random.default_rng(4)
X = RNG.normal(size=(N, 3)) @ np.array([[1, 0.5, 0], [0, 1, -0.7], [0, 0, 0.5]]) + [1, 2, 4]
KIND = RNG.choice(3, N, p=[0.5, 0.35, 0.15])


def subjects(**columns):
    ones = np.ones((len(next(iter(columns.values()))), 1))
    return pcjax.PanelData.from_arrays(ones, ones, covariates=columns)


DATA = subjects(a=X[:, 0], b=X[:, 1], c=X[:, 2], kind=KIND)


def rows(data):
    return jnp.stack([data["a"], data["b"], data["c"]], 1)


def distance(centre, data):
    return ((rows(data) - centre) ** 2).sum(1)


def normal(cov, data):
    root = jnp.linalg.cholesky(cov)
    white = jax.scipy.linalg.solve_triangular(root, rows(data).T, lower=True)
    return (white**2).sum(0) / 2 + jnp.log(jnp.diagonal(root)).sum()


def multinomial(shares, data):
    return -jnp.log(shares)[data["kind"].astype(int)]


def of_mean(values):
    return values.mean(0), values.std(0) / N**0.5


def direction():
    mean = X.mean(0)
    unit = mean / np.linalg.norm(mean)
    return unit, of_mean(X @ (np.eye(3) - np.outer(unit, unit)) / np.linalg.norm(mean))[1]


CLOSED_FORMS = {
    "positive": (Positive(np.ones(3)), distance, of_mean(X)),
    "non-negative": (pcjax.losses.NonNegative(-np.ones(3)), distance, of_mean(X)),
    "between": (Between(np.ones(3), 0.5, np.array([2, 3, 5])), distance, of_mean(X)),
    "increasing": (Increasing([0, 0, 1]), distance, of_mean(X)),
    "simplex": (Simplex([0.2, 0.2, 0.6]), multinomial, of_mean(np.eye(3)[KIND])),
    "unit vector": (UnitVector([-1, 0, 1]), distance, direction()),
    "covariance": (Covariance(np.eye(3) + 0.5), normal, of_mean(X[:, :, None] * X[:, None])),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_estimates_and_errors_are_on_the_natural_scale(name):
    start, loss, (estimate, stderr) = CLOSED_FORMS[name]
    fit = pcjax.estimate(DATA, {"p": start}, loss=lambda p, data: loss(p["p"], data))
    close(fit.params["p"], estimate, 1e-7)
    close(fit.stderr["p"], stderr, 1e-6)
    close(fit.objective(fit.params), fit.value, 1e-10)
    assert fit.summary().index[0].startswith("p[0") and not fit._notes


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["simplex", "unit vector", "covariance"])
def test_a_traced_start_and_a_derivative_agree_with_the_known_fit(name):
    start, loss, _ = CLOSED_FORMS[name]
    start = type(start)(np.asarray(start.start, float))

    def fitted(weights, start):
        return pcjax.estimate(DATA._replace(weights=weights), start, loss=loss)

    known, traced = fitted(DATA.weights, start), jax.jit(fitted)(DATA.weights, start)
    close(traced.interval(0.9), known.interval(0.9), 1e-6)
    cov = pcjax.inference.sandwich(lambda w: fitted(w, start).params, DATA.weights)
    close(cov, known.cov, 1e-5, 1e-10)


def test_intervals_stay_in_range_and_survive_a_file(tmp_path):
    rare = subjects(kind=np.repeat([0, 1, 2], [57, 2, 1]))
    fit = pcjax.estimate(rare, Simplex(np.ones(3) / 3), loss=multinomial)
    logit, error = special.logit(fit.params), fit.stderr / fit.params / (1 - fit.params)
    expected = special.expit([logit - 1.644854 * error, logit + 1.644854 * error])
    assert (fit.params - 1.6 * fit.stderr).min() < 0
    fit.save(tmp_path / "fit.json")
    for result in (fit, pcjax.load(tmp_path / "fit.json")):
        close(result.interval(0.9), expected)
        close(result.summary(0.9)[["lower", "upper"]].T, expected)
    mean = pcjax.estimate(rare, Positive(1.0), loss=lambda m, d: (d["kind"] - m) ** 2)
    close(mean.interval()[0], mean.params * np.exp(-1.959964 * mean.stderr / mean.params))


def test_an_empty_class_is_a_share_of_0_with_a_profile_interval(tmp_path):
    data = subjects(kind=np.repeat([1, 2], [40, 20]))
    fit = pcjax.estimate(data, Simplex(np.ones(3) / 3), loss=multinomial, likelihood=True)
    assert fit.converged and fit.params[0] == 0 and "edge of their range" in repr(fit)
    fit.save(tmp_path / "fit.json")
    for result, level, cut in (
        (pcjax.load(tmp_path / "fit.json"), 0.95, 3.8415),
        (fit, 0.9, 2.7055),
    ):
        close(np.array(result.interval(level))[:, 0], [0, -np.expm1(-cut / 120)], 1e-3)
    assert "edge of their range" in repr(fit.derived(jnp.exp))


def test_values_out_of_order_are_tied():
    fit = pcjax.estimate(DATA, Increasing([0, 1, 2]), loss=lambda p, d: distance(p[::-1], d))
    close(fit.params, np.full(3, X.mean()))


def test_the_objective_is_infinite_out_of_range():
    fit = pcjax.estimate(DATA, Simplex(np.ones(3) / 3), loss=multinomial)
    assert fit.objective(np.array([0.5, 0.5, 0.5])) == np.inf
    close(fit.objective(np.array([0.5, 0.25, 0.25])), np.log(2) * (N + (KIND > 0).sum()))


def test_a_loss_that_falls_without_end_at_an_edge_fails():
    def loss(p, data):
        return jnp.log(p["sd"]) + (0 * data["a"] / p["sd"]) ** 2

    with pytest.warns(pcjax.ConvergenceWarning, match=r"falls steeply as \['sd'\] reach"):
        assert not pcjax.estimate(DATA, {"sd": Positive(1.0)}, loss=loss).converged


def test_what_an_edge_makes_idle_is_not_reported():
    def loss(p, data):
        return (data["a"] - p["mean"]) ** 2 + p["share"] * (1 + (data["b"] - p["other"]) ** 2)

    start = {"mean": 0.0, "other": 0.0, "share": Between(0.5, 0, 1)}
    with pytest.warns(pcjax.ConvergenceWarning, match=r"They are: \['other'\]"):
        assert not pcjax.estimate(DATA, start, loss=loss).converged


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        (Positive(-1.0), {}, "'p', a Positive, must be finite and not negative"),
        (Between(2, 0, 1), {}, "within its limits"),
        (Simplex([0.5, 0.6]), {}, "add up to 1"),
        (Simplex([0.0, 1.0]), {}, "positive shares"),
        (Simplex(1.0), {}, "two or more"),
        (Increasing([2, 1]), {}, "never fall"),
        (UnitVector([0, 0]), {}, "not all 0"),
        (Covariance([[1, 2], [2, 1]]), {}, "positive definite"),
        (Covariance([[1, 0.5], [0, 1]]), {}, "symmetric"),
        (Covariance(np.zeros((2, 2))), {}, "positive definite"),
        (Simplex([0.5, 0.5]), {"lower": 0.1}, "lower covers 'p'"),
        (UnitVector([1, 0]), {"l1": {"p": 1.0}}, "l1 covers 'p'"),
        (Positive(1.0), {"upper": -1.0}, "allow a value in the parameter's range"),
    ],
)
def test_bad_starts_are_refused(start, options, words):
    with pytest.raises(ValueError, match=words):
        pcjax.estimate(DATA, {"p": start}, loss=lambda p, d: d["a"] * jnp.sum(p["p"]), **options)


def test_bounds_narrow_a_range_and_equations_take_one():
    with pytest.warns(pcjax.AssumptionWarning, match="lie on a bound"):
        fit = pcjax.estimate(DATA, Positive(np.ones(3)), loss=distance, upper=np.array([9, 9, 3]))
    close(fit.params, [*X.mean(0)[:2], 3])
    shares = pcjax.estimate(
        DATA,
        Simplex(np.ones(3) / 3),
        equations=lambda p, d: (d["kind"][:, None] == np.arange(2)) - p[:2],
    )
    close([shares.params, shares.stderr], of_mean(np.eye(3)[KIND]))


def test_a_loss_of_the_mean_takes_positive_alone():
    def loss(mean, visits, level):
        return pcjax.losses.likelihood(mean, visits) + (level + 1) ** 2

    data = pcjax.datasets.bladder()
    assert (
        pcjax.fit_mean(data, loss, "linear", params={"level": Positive(1.0)}).params["level"] == 0
    )
    with pytest.raises(ValueError, match="Only Positive"):
        pcjax.fit_mean(data, loss, params={"level": Between(0.5, 0, 1)})


TWO_HUMPS = np.append(RNG.normal(-4, 0.5, 20), RNG.normal(3, 0.5, 40))


def cauchy(centre, data, unit=1.0):
    return jnp.log1p((data["y"] - centre / unit) ** 2)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_several_starts_find_the_lowest_minimum_in_any_units(unit):
    data, loss = subjects(y=TWO_HUMPS), lambda centre, data: cauchy(centre, data, unit)
    minima = [
        optimize.minimize_scalar(lambda c: np.log1p((TWO_HUMPS - c) ** 2).sum(), bounds=bounds)
        for bounds in ((1, 5), (-5, -2))
    ]
    alone = pcjax.estimate(data, -4 * unit, loss=loss)
    best = pcjax.estimate(data, -4 * unit, loss=loss, starts=20)
    close([best.params / unit, alone.params / unit], [found.x for found in minima], 1e-4)
    close(best.minima.iloc[:, 0], [found.fun for found in minima])
    assert best.minima.starts.sum() == 20 and list(alone.minima.starts) == [1]
    close(best.stderr, pcjax.estimate(data, 3 * unit, loss=loss).stderr)


def test_the_starts_are_seeded_and_the_same_under_a_trace():
    def fitted(data, seed):
        return pcjax.estimate(data, -4.0, loss=cauchy, starts=12, seed=seed)

    data = subjects(y=TWO_HUMPS)
    counts = [tuple(fitted(data, seed).minima.starts) for seed in range(5)]
    assert len(set(counts)) > 1
    traced = jax.jit(fitted)(data, jax.random.key(3))
    assert tuple(traced.minima.starts) == counts[3]
    close(traced.stderr, fitted(data, 3).stderr)


def test_a_start_that_runs_below_every_minimum_is_reported():
    def loss(x, data):
        return x**2 - x**3 / 2 + x * (data["a"] - X[:, 0].mean())

    with pytest.warns(pcjax.ConvergenceWarning, match="went below the best minimum"):
        fit = pcjax.estimate(DATA, 0.5, loss=loss, starts=20, max_iterations=30)
    close(fit.params, 0, atol=1e-8)


def test_a_first_step_that_lands_exactly_has_converged():
    """From 1/2, Newton's step for a binomial's share is exact."""

    def binomial(share, data):
        return -jnp.log(jnp.where(data["y"] == 1, share, 1 - share))

    for count in range(1, 35):
        fit = pcjax.estimate(subjects(y=np.arange(35) < count), 0.5, loss=binomial, errors=False)
        close(fit.params, count / 35)
