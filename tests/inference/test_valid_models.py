"""Models that are awkward and right get their fit, and nothing of a fit outlives its numbers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, compiles_nothing

import pcjax
from pcjax import AssumptionWarning, ConvergenceWarning, DataError, estimate

DATA = pcjax.datasets.bladder()
SIZE, NUMBER = np.asarray(DATA["size"], float), np.asarray(DATA["number"], float)
SHIFT = 0.0


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit])
@pytest.mark.parametrize("form", ["loss", "objective"])
def test_a_subject_of_no_weight_may_have_an_infinite_value(form, wrapped):
    def loss(p, d):
        return (d["size"] - p[0] - p[1] * jnp.log(d["number"] - 1)) ** 2

    function, kept = loss if form == "loss" else lambda p, d: d.weights @ loss(p, d), NUMBER > 1
    fit = wrapped(lambda d: estimate(d, np.zeros(2), **{form: function}))(DATA.with_weights(kept))
    close(fit.params, np.polyfit(np.log(NUMBER[kept] - 1), SIZE[kept], 1)[::-1])
    close(fit.stderr, estimate(DATA.subset(kept), np.zeros(2), loss=loss).stderr)


def test_a_value_that_is_not_finite_names_its_subject():
    who = DATA.describe(np.argmax(NUMBER == 2))
    with pytest.warns(ConvergenceWarning, match=f"NaN or infinite.*{who}"):
        estimate(DATA, 0.0, loss=lambda m, d: (1 / (d["number"] - 2) - m) ** 2)


def test_equations_with_a_fixed_parameter():
    def fit(columns):
        def equations(p, d):
            residual = d["size"] - p["a"] - p["b"] * d["number"]
            return jnp.stack([residual, residual * d["number"]][:columns], 1)

        held = {"b": 0.5}
        return estimate(DATA, {"a": 0, "b": 0}, equations=equations, lower=held, upper=held)

    with pytest.raises(DataError, match=r"hold \['b'\] fixed.*1 of the 2 columns"):
        fit(2)
    rest, remedied = SIZE - NUMBER / 2, fit(1)
    close([remedied.coef, remedied.cov[0]], [[rest.mean(), 0.5], [rest.var() / len(rest), 0]])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, change: (3 * x**2 * change,))


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit])
@pytest.mark.parametrize("form", ["loss", "equations"])
def test_a_custom_vjp(form, wrapped):
    def fit(cubed):
        def terms(m, d):
            return cubed(d["size"] - m) * (d["size"] - m if form == "loss" else 1)

        found = wrapped(lambda data: estimate(data, 0.0, **{form: terms}))(DATA)
        return found.params, found.stderr

    close(fit(cube), fit(lambda x: x**3))


def test_a_negative_base_keeps_its_whole_power():
    def fit(loss):
        return estimate(DATA, 2.5, loss=lambda m, d: loss(d["size"] - m)).params

    expected = fit(lambda r: jnp.where(r > 0, r**2, r**4))
    close(fit(lambda r: r ** jnp.where(r > 0, 2.0, 4.0)), expected)


def test_the_checks_are_made_for_each_new_number_and_compile_nothing():
    def fit(share):
        def loss(m, d):
            return (d["size"] - share * d["on"] * d.followup.mean() - m) ** 2

        return lambda on: estimate(DATA.with_covariates({"on": on + 0 * SIZE}), 0.0, loss=loss)

    with warnings.catch_warnings(action="error"):
        fit(0.0)(1.0), fit(0.7)(0.0)
    with compiles_nothing(), pytest.warns(AssumptionWarning, match="couples subjects"):
        fit(0.7)(1.0)


def shifted(carry, value):
    return carry, value + SHIFT


shifted_in_jit = jax.jit(lambda value: value + SHIFT)


@pytest.mark.parametrize("read", [lambda x: jax.lax.scan(shifted, 0.0, x)[1], shifted_in_jit])
def test_a_global_in_a_body_that_jax_remembers_is_read_again(read, monkeypatch):
    for shift in (0.0, 10.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        fit = estimate(DATA, 0.0, loss=lambda m, d: (read(1.0 * d["size"]) - m) ** 2)
        close(fit.params, SIZE.mean() + shift)


def test_the_objective_keeps_the_arrays_of_its_fit():
    offset, column = np.zeros(1), SIZE.copy()
    data = DATA.with_covariates({"y": column})
    fit = estimate(data, 0.0, loss=lambda m, d: (d["y"] + offset - m) ** 2)
    offset += 5
    column *= 2
    close(fit.objective(fit.params), SIZE.var() * len(SIZE))


def gaps_with_padding():
    gaps = pcjax.designs.GapDesign(50)(0)
    mask = np.asarray(gaps.mask) & (np.arange(len(gaps.mask)) % 5 > 0)
    return gaps._replace(mask=mask, gap=gaps.gap * mask, event=gaps.event * mask)


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit])
def test_padding_that_the_start_hides_does_not_enter_the_estimate(wrapped):
    data = gaps_with_padding()

    def fit(threshold):
        def loss(m, d):  # the unmasked sum counts only once m has passed the threshold
            unmasked = jax.ops.segment_sum(d.gap, d.subject, d.n_subjects)
            return m**2 - 2 * m * jnp.where(m > threshold, unmasked, d.per_subject(d.gap))

        return wrapped(lambda d: estimate(d, 0.0, loss=loss))(data)

    close(fit(0.0).params, data.gap.sum() / data.n_subjects)
    if wrapped is jax.jit:
        assert not fit(0.1).converged
    else:
        with pytest.raises(DataError, match=r"padding.*per_subject"):
            fit(0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("basis", ["spline", "step"])
def test_derivatives_of_estimates_errors_and_the_value(basis):
    def figures(ridge):
        def loss(p, d):
            ratio = jnp.exp(p["beta"] * d["number"])[d.visits.subject]
            return pcjax.losses.pseudo(lambda t: ratio * p["mean"](t), d.visits)

        start = {"beta": 0.0, "mean": pcjax.starting_curve(DATA, basis)}
        fit = estimate(DATA, start, loss=loss, penalty=lambda p: ridge * p["beta"] ** 2)
        return jnp.array([fit.params["beta"], fit.stderr["beta"], fit.value])

    by_differences = (figures(500.5) - figures(499.5)) / 1.0
    close(jax.jit(jax.jacrev(figures))(500.0), by_differences, 1e-4, 0)
