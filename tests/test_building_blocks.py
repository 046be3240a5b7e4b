"""The options of the parts that methods are built from, each called directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import pcjax
from pcjax import inference, mean, solvers, survival
from pcjax._numerics import batching
from pcjax._numerics.intervals import intervals_of
from pcjax.data import Changes

DATA = pcjax.datasets.epilepsy()
VISITS, AGE = DATA.visits, (DATA["age"][:, None] - 28) / 10


def test_a_covariate_by_subject_or_by_visit_gives_one_fit():
    model = mean.mean_model(DATA, "likelihood", "step", None, "newton")
    expected = solvers.npmle(VISITS, DATA.weights, AGE).params[1]
    by_visit, solve = AGE[VISITS.subject], jax.jit(mean.solve_mean)
    close(solvers.npmle(VISITS, DATA.weights, by_visit, by_visit=True).params[1], expected)
    close(
        solve(model, VISITS, DATA.weights, by_visit, Changes.none(), by_visit[:, 0]).coef,
        expected - 1,
    )


def test_small_numerical_parts():
    close(survival.at_risk(jnp.ones(2), np.array([1, 2]), 3, np.array([0, 1])), [0, 1, 1])
    halved = jax.jit(mean.isotonic_mean)(VISITS, DATA.weights, 2.0)
    close(halved[-1], DATA.events_by_subject().mean() / 2)
    unchecked = jax.jit(lambda w: solvers.npmle(VISITS, w, checked=False))(
        DATA.weights - 2 * (np.arange(59) == 0)
    )
    assert not unchecked.converged and np.isfinite(unchecked.params[0]).all()
    close(
        solvers.minimize(lambda x: (x - 1) ** 2, 0.0, solver=lambda f, x, *_: x + 1).iterations
        <= 1,
        True,
    )
    traced = jax.jit(lambda g: survival.logrank([1, 2, 3, 4], [1, 1, 1, 1], g, k=2).statistic)
    close(traced(np.array([0, 0, 1, 1])), 2.8824, 1e-4)
    program = jax.make_jaxpr(lambda w: inference.bootstrap(jnp.sum, w, draws=2, unweighted=True))
    assert "cond" not in str(program(np.ones(3)))
    effects, codes = np.array([[1.0], [1.0], [-2.0]]), np.array([0, 0, 1])
    close(inference.covariance(effects, np.ones(3), codes), 16)
    close(inference.effective_df(effects, np.ones(3), codes), 1)


def test_parts_that_name_or_keep_things():
    assert DATA.with_visits(VISITS, "fits").event_types == ("fits",)
    assert DATA.with_covariates({}, keep=["age"]).columns == ("age",)
    with pytest.raises(pcjax.DataError, match="no falls"):
        inference.check_bounded(np.array([True]), ["x"], "falls")
    changing = pcjax.read_panel(DATA.to_frame().assign(x=lambda f: f.time * f.age))
    assert pcjax.formula.model_matrix(changing, "x + strata(age)", may_vary=True, extras=True)[
        2
    ].shape == (236, 1)
    extras = pcjax.formula.formula_extras(changing, "offset(x)", ["treatment"], may_vary=True)
    assert (extras.strata, len(extras.offset_by_row)) == (2, 236)
    failed = solvers.Solution(
        params=None,
        value=None,
        residual=0,
        iterations=0,
        converged=False,
        status=solvers.Status.UNDETERMINED,
        undetermined=([1], {}),
    )
    assert "'dose'" in mean.MeanSolution(curve=None, coef=None, params={}, solution=failed).why_not(
        ["dose"]
    )


def test_a_direction_of_departure_matters_to_efficiency():
    def survival(t, theta, eta):
        return jnp.exp(-theta[0] * t - eta[0] * t**2 - eta[1] * jnp.sqrt(t))

    alternative = pcjax.gaps.GapAlternative(survival, [1.0], np.zeros(2), lambda t: jnp.exp(-t))
    early, late = ([0.05, 0.2, 0.6], [0.6, 1.2, 2])
    assert (
        alternative.pitman_efficiency(early, late, np.array([1.0, 0]))
        < 1
        < alternative.pitman_efficiency(early, late, np.array([0, 1.0]))
    )


def test_seldom_skips_its_work_for_a_batch_in_which_none_needs_it():
    runs = []

    def one(x):
        def work():
            jax.debug.callback(lambda: runs.append(1))
            return -x

        return batching.if_needed(x > 2, work, x)

    batch = jax.jit(jax.vmap(jax.vmap(one)))
    assert batch(np.array([[0, 1], [2, 1]])).tolist() == [[0, 1], [2, 1]] and not runs
    assert batch(np.array([[0, 1], [3, 1]])).tolist() == [[0, 1], [-3, 1]] and runs


@pytest.mark.parametrize("times", [2, 7, 30])
def test_rows_are_given_their_own_intervals(times):
    start, end = np.sort(np.random.default_rng(0).integers(0, times, (2, 200)), axis=0)
    like = intervals_of(start, end, times)
    assert (len(like.start) < 200) == (times < 30)
    assert (like.by_row(like.start) == start).all() and (like.by_row(like.end) == end).all()
    assert like.sums(np.ones(200)) @ (like.end - like.start) == (end - start).sum()
