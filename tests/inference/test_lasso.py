"""`l1=` and `cross_validate`, against SciPy, closed forms and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import close

import pcjax
from pcjax import DataError, cross_validate, estimate

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 6)) + RNG.normal(size=(80, 1))
COUNT = RNG.poisson(np.exp(X[:, :3] @ [0.5, -0.5, 0.2]))
DATA = pcjax.PanelData.from_arrays(
    [1.0], COUNT[:, None], covariates={"x": X, "y": X[:, 0] + 1, "site": np.arange(80) // 8}
)
START = {"a": 0.0, "b": np.zeros(6)}


def poisson(p, data):
    log_mean = p["a"] + data["x"] @ p["b"]
    return jnp.exp(log_mean) - data.events_by_subject() * log_mean


def lasso(data, l1, start=START, **options):
    return estimate(data, start, loss=poisson, l1={"b": l1}, **options)


def in_scipy(l1, highest=None):
    """With each coefficient as the difference of two that are not negative."""

    def objective(v):
        log_mean = v[0] + X @ (v[1:7] - v[7:])
        residual, factors = np.exp(log_mean) - COUNT, np.tile(l1 * np.ones(6), 2)
        slope = np.r_[residual.sum(), np.r_[residual @ X, -residual @ X] + factors]
        return np.exp(log_mean).sum() - COUNT @ log_mean + factors @ v[1:], slope

    bounds = [(None, None)] + [(0, highest)] * 6 + [(0, None)] * 6
    best = optimize.minimize(objective, np.zeros(13), jac=True, bounds=bounds, tol=1e-15)
    return best.x[1:7] - best.x[7:], best.fun


@pytest.mark.parametrize("l1", [0.0, 3.0, 20.0, 900.0, np.arange(6.0) * 9])
@pytest.mark.parametrize("first", [0.0, -0.4])
def test_against_scipy_with_exact_zeros(l1, first):
    fit = lasso(DATA, l1, {"a": 0.0, "b": np.full(6, first)})
    coef, value = in_scipy(l1)
    close(fit.params["b"], coef, 0, 1e-6)
    assert list(fit.params["b"] == 0) == list(np.abs(coef) < 1e-9)
    close([fit.value, fit.objective(fit.params)], value, 1e-10)
    assert np.isnan(fit.cov).all() and "no errors" in repr(fit)


def test_bounds_and_an_infinite_factor():
    close(lasso(DATA, 3.0, upper={"b": 0.1}).params["b"], in_scipy(3.0, 0.1)[0], 0, 1e-6)
    factors = np.array([np.inf, 1, 1, 1, 1, 1])
    close(lasso(DATA, factors).params["b"], in_scipy(np.minimum(factors, 1e4))[0], 0, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_more_covariates_than_subjects(unit):
    x = np.random.default_rng(1).normal(size=(80, 120)) * unit
    y = x[:, :4].sum(1) / unit + X[:, 0]
    fit = estimate(DATA, np.zeros(120), loss=lambda b, d: (y - x @ b) ** 2 / 2, l1=6 * unit)
    pull, kept = (y - x @ fit.params) @ x / unit, fit.params != 0
    close(pull[kept], 6 * np.sign(fit.params[kept]), 1e-7)
    assert 20 < kept.sum() < 80 and np.abs(pull[~kept]).max() < 6


@pytest.mark.thorough
def test_under_vmap_and_grad():
    def coef(l1):
        return lasso(DATA, l1).params["b"]

    close(jax.vmap(coef)(jnp.array([3.0, 20.0])), [coef(3.0), coef(20.0)], 1e-8, 0)
    close(jax.jacrev(coef)(20.0), (coef(20.001) - coef(19.999)) / 0.002, 1e-5)
    assert np.isnan(jax.jit(coef)(-1.0)).all()


def test_what_l1_refuses():
    with pytest.raises(ValueError, match="must not be negative"):
        lasso(DATA, -1.0)
    with pytest.raises(ValueError, match="l1 names 'c'"):
        estimate(DATA, START, loss=poisson, l1={"c": 1.0})
    with pytest.raises(ValueError, match="Leave solver= out"):
        lasso(DATA, 1.0, solver="lbfgsb")
    with pytest.raises(ValueError, match="l1 needs loss="):
        estimate(DATA, 0.0, equations=lambda m, d: d["y"] - m, l1=1.0)
    data = pcjax.datasets.bladder()
    step = pcjax.starting_curve(data, "step")
    with pytest.raises(ValueError, match="use a spline"):
        estimate(data, step, loss=lambda c, d: pcjax.losses.pseudo(c, d.visits), l1=1.0)


def shrunk_mean(data, ridge):
    return data.weights @ data["y"] / (data.weights.sum() + ridge)


def squared(mean, data):
    return (data["y"] - mean) ** 2


def by_hand(y, groups, ridge, weights=None):
    """Each group is left out in turn."""
    w = np.ones(len(y)) if weights is None else weights
    others = groups[:, None] != groups
    return w @ (y - others @ (w * y) / (others @ w + ridge)) ** 2 / w.sum()


RIDGES = [0.0, 2.0, 50.0]


def test_leaving_one_out_equals_a_loop():
    y, frequencies = DATA["y"], 1 + np.arange(80) % 3
    listed = np.repeat(y, frequencies)
    for data, options, expected in [
        (DATA, {"folds": 80}, (y, np.arange(80))),
        (DATA, {"folds": 10, "cluster": "site"}, (y, DATA["site"])),
        (DATA.with_weights(frequencies), {"folds": len(listed)}, (listed, np.arange(len(listed)))),
    ]:
        found = cross_validate(data, shrunk_mean, squared, RIDGES, **options)
        scores = [by_hand(*expected, ridge) for ridge in RIDGES]
        close(found.scores, scores, 1e-12)
        assert found.best == RIDGES[np.argmin(scores)] and found.summary().best.sum() == 1
    sampled = DATA.with_weights(frequencies, "sampling")
    found = cross_validate(sampled, shrunk_mean, squared, RIDGES, 80)
    close(found.scores, [by_hand(y, np.arange(80), r, frequencies) for r in RIDGES], 1e-12)


def test_folds_are_even_and_follow_the_seed():
    def sizes(data, _):
        return data.weights.sum()

    found = cross_validate(DATA, sizes, lambda size, d: jnp.full(80, size), [1.0], 4)
    close(found.scores, 60)
    first, again, other = (
        cross_validate(DATA, shrunk_mean, squared, RIDGES, seed=seed).scores for seed in (0, 0, 1)
    )
    assert (first == again).all() and (first != other).all()


def test_integers_may_set_a_size_and_an_end_is_noted(tmp_path):
    def fit(data, size):
        return jnp.linalg.lstsq(X[:, :size] * data.weights[:, None], data["y"] - 1)[0]

    found = cross_validate(DATA, fit, lambda b, d: (d["y"] - X[:, : len(b)] @ b) ** 2, [1, 2, 3])
    assert isinstance(found.best, int)
    far = cross_validate(DATA, shrunk_mean, squared, [90.0, 50.0, 70.0])
    far.save(tmp_path / "far.json")
    assert far.best == 50 and "at an end" in repr(pcjax.load(tmp_path / "far.json"))


def test_a_failed_fit_is_never_silent():
    def tuned(values):
        return cross_validate(DATA, lambda d, value: jnp.log(value), squared, values)

    with pytest.warns(pcjax.ConvergenceWarning, match=r"values \[-1.0\]"):
        found = tuned([-1.0, 3.0, 50.0])
    assert found.best == 3 and not found.converged
    assert np.isnan(jax.jit(tuned)(np.array([-1.0, 3.0])).best)
    assert jax.jit(tuned)(np.array([50.0, 3.0])).best == 3


def test_what_cross_validation_refuses():
    with pytest.raises(DataError, match="11 folds and only 10"):
        cross_validate(DATA, shrunk_mean, squared, RIDGES, 11, cluster="site")
    with pytest.raises(ValueError, match="one value per subject"):
        cross_validate(DATA, shrunk_mean, lambda mean, d: mean, RIDGES)
    with pytest.raises(ValueError, match="list of numbers"):
        cross_validate(DATA, shrunk_mean, squared, ["a"])


@pytest.mark.thorough
def test_a_built_in_fit_is_tuned_too():
    def fit(data, knots):
        return pcjax.fit_mean(data, basis=pcjax.ISpline(n_knots=knots))

    def score(mean, data):
        return pcjax.losses.least_squares(mean, data.visits)

    data = pcjax.datasets.epilepsy()
    found = cross_validate(data, fit, score, [0], 59)
    each = [score(fit(data.with_weights(np.arange(59) != i), 0), data)[i] for i in range(59)]
    close(found.scores, np.mean(each))
