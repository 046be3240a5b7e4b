"""A fit that says it converged is a finite minimum or root, in any units and under any transform.

Units and starts are arrays that the functions close over, so each model is compiled once.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import close

import pcjax
from pcjax import ConvergenceWarning, estimate
from pcjax.solvers import Status

N, TRIES = 80, 12


def sample(seed):
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=N), rng.uniform(0.2, 4, N)
    return {
        "x": x,
        "t": t,
        "count": 1.0 * rng.poisson(np.exp(0.5 + 0.6 * x)),
        "yes": 1.0 * (rng.logistic(size=N) < 0.3 + x),
        "level": 5 * np.exp(-0.8 * t) + rng.normal(0, 0.2, N),
        "uptake": 3 * t / (0.7 + t) + rng.normal(0, 0.1, N),
        "heavy": 1 + 2 * x + rng.standard_t(2, N),
        "life": rng.weibull(1.6, N) * 2,
    }


def as_data(columns):
    return pcjax.PanelData.from_arrays([1.0], np.ones((N, 1))).with_covariates(columns)


def huber(r, xp):
    return xp.where(xp.abs(r) < 1, r**2 / 2, xp.abs(r) - 0.5)


def poisson(p, d, xp):
    return xp.exp(p[0] + p[1] * d["x"]) - d["count"] * (p[0] + p[1] * d["x"])


def logistic(p, d, xp):
    return xp.logaddexp(0, (1 - 2 * d["yes"]) * (p[0] + p[1] * d["x"]))


def uptake(p, d, xp):
    return (d["uptake"] - p[0] * d["t"] / (xp.exp(p[1]) + d["t"])) ** 2


def weibull(p, d, xp):
    return (d["life"] / p[0]) ** p[1] - p[1] * xp.log(d["life"] / p[0]) - xp.log(p[1])


# Each loss of two parameters, for NumPy or JAX, with a point near its minimum.
MODELS = {
    "poisson": (poisson, (0.5, 0.6)),
    "logistic": (logistic, (0.3, 1)),
    "decay": (lambda p, d, xp: (d["level"] - p[0] * xp.exp(-p[1] * d["t"])) ** 2, (5, 0.8)),
    "uptake": (uptake, (3, -0.4)),
    "huber": (lambda p, d, xp: huber(d["heavy"] - p[0] - p[1] * d["x"], xp), (1, 2)),
    "weibull": (weibull, (2, 1.6)),
}


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore"):
        return estimate(*args, **options)


def start_for(name, rng):
    return np.array(MODELS[name][1]) * np.exp(rng.normal(0, 0.8, 2))


def fit_in_units(name, columns, start, units=(1.0, 1.0), factor=1.0):
    """The fit of the parameters times their `units`, and of the loss times a `factor`."""
    units, factor = np.asarray(units), np.array([factor])

    def loss(p, d):
        return factor * MODELS[name][0](p / units, d, jnp)

    return quietly(as_data(columns), start * units, loss=loss)


@pytest.mark.parametrize("name", MODELS)
def test_units_change_nothing_and_scipy_finds_nothing_better(name):
    rng, converged = np.random.default_rng(0), 0
    for seed in range(TRIES):
        columns, start = sample(seed), start_for(name, rng)
        units, factor = 10 ** rng.uniform(-9, 9, 2), 10 ** rng.uniform(-9, 9)
        plain = fit_in_units(name, columns, start)
        other = fit_in_units(name, columns, start, units, factor)
        assert other.status == plain.status
        if plain.converged:
            converged += 1
            close([other.params / units, other.stderr / units], [plain.params, plain.stderr])
            best = optimize.minimize(
                lambda p, d=columns: MODELS[name][0](p, d, np).sum(),
                plain.params,
                method="Nelder-Mead",
                options={"xatol": 1e-9, "fatol": 1e-13},
            )
            assert best.fun > plain.value - 1e-11 * abs(plain.value)
    assert converged == TRIES


@pytest.mark.parametrize("name", ["poisson", "logistic", "huber"])
def test_the_unit_of_a_column_changes_nothing(name):
    columns = sample(0)
    plain = fit_in_units(name, columns, np.zeros(2))
    for unit in (1e-9, 1e-4, 1e4, 1e9):
        other = fit_in_units(name, columns | {"x": columns["x"] * unit}, np.zeros(2))
        assert other.converged
        close([other.params * [1, unit], other.stderr * [1, unit]], [plain.params, plain.stderr])


@pytest.mark.parametrize(
    "pair", [("poisson", "decay"), ("weibull", "huber"), ("uptake", "logistic")]
)
def test_unrelated_losses_fitted_together_equal_their_own_fits(pair):
    rng, (first, second) = np.random.default_rng(1), (MODELS[name][0] for name in pair)
    for seed, factor in enumerate(np.logspace(-18, 18, TRIES)[:, None]):
        columns, starts = sample(seed), [start_for(name, rng) for name in pair]
        apart = [fit_in_units(name, columns, start) for name, start in zip(pair, starts)]

        def loss(p, d, factor=factor):
            return first(p[0], d, jnp) + factor * second(p[1], d, jnp)

        both = quietly(as_data(columns), starts, loss=loss)
        assert both.converged
        close([both.params, both.stderr], [[f.params for f in apart], [f.stderr for f in apart]])


def test_equations_in_any_units_and_order_have_the_same_root():
    rng = np.random.default_rng(2)
    for seed in range(TRIES):
        columns, (units, factors) = sample(seed), 10 ** rng.uniform(-9, 9, (2, 2))

        def equations(p, d, units=units, factors=factors):
            residual = d["count"] - jnp.exp((p / units) @ jnp.stack([d["x"] ** 0, d["x"]]))
            return factors * jnp.stack([residual * d["x"], residual], 1)

        root = estimate(as_data(columns), units * rng.normal(0, 2, 2), equations=equations)
        minimum = fit_in_units("poisson", columns, np.zeros(2))
        close([root.params / units, root.stderr / units], [minimum.params, minimum.stderr])


def in_groups(case):
    """Counts by a group `x`, of which the `case` says who has no events."""
    columns = sample(0) | {"x": 1.0 * (np.arange(N) % 2)}
    empty = {"none": -1, "treated": 1, "reference": 0}[case]
    return columns | {"count": columns["count"] * (columns["x"] != empty)}


def poisson_scores(p, d):
    residual = d["count"] - jnp.exp(p[0] + p[1] * d["x"])
    return jnp.stack([residual, residual * d["x"]], 1)


FORMS = {
    "loss": lambda p, d: poisson(p, d, jnp),
    "objective": lambda p, d: d.weights @ poisson(p, d, jnp),
    "equations": poisson_scores,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "case, names", [("treated", r"\['\[1\]'\]"), ("reference", r"\['\[0\]', '\[1\]'\]")]
)
def test_a_parameter_that_runs_to_infinity_is_named_and_has_no_error(case, names, form):
    with pytest.warns(ConvergenceWarning, match=f"infinity.*{names}"):
        fit = estimate(as_data(in_groups(case)), np.zeros(2), **{form: FORMS[form]})
    assert not fit.converged and np.isnan(fit.stderr[1])


def test_separation_fails():
    columns = sample(0)
    separated = columns | {"yes": 1.0 * (columns["x"] > 0)}
    on_the_line = separated | {"x": columns["x"] * (np.arange(N) > 9)}
    for case in (separated, on_the_line):
        assert not fit_in_units("logistic", case, np.zeros(2)).converged


@pytest.mark.parametrize("form", FORMS)
def test_known_data_jit_and_vmap_agree(form):
    files = [as_data(c) for c in (sample(1), *map(in_groups, ("none", "treated", "reference")))]
    files.append(as_data(sample(2) | {"x": np.zeros(N)}))

    def fit(data):
        found = quietly(data, np.zeros(2), **{form: FORMS[form]})
        return found.status, found.params, found.stderr

    known, jitted = list(map(fit, files)), list(map(jax.jit(fit), files))
    mapped = jax.jit(jax.vmap(fit))(jax.tree.map(lambda *x: np.stack(x), *files))
    assert [status == Status.CONVERGED for status, *_ in known] == [True, True, False, False, False]
    for traced in (jitted, zip(*mapped)):
        for (status, *figures), (expected, *wanted) in zip(traced, known, strict=True):
            assert status == expected
            if expected == Status.CONVERGED:
                close(figures, wanted)
            else:
                assert np.isnan(figures).all()


def spread(p, data):
    """A normal likelihood whose variance is 1 + sd^2, which is flat in `sd` at 0."""
    variance = 1 + p["sd"] ** 2
    return jnp.log(variance) + (data["x"] - p["mean"]) ** 2 / variance


@pytest.mark.parametrize("start", [0.0, 0.3, 9.0])
@pytest.mark.parametrize("lower", [None, {"sd": 0.0}])
def test_a_saddle_is_left_and_a_flat_minimum_is_kept(start, lower):
    x = sample(0)["x"]
    for variance, sd in ((2.0, 1.0), (1.01, 0.1), (0.5, 0.0)):
        data = as_data({"x": x / x.std() * variance**0.5})
        with warnings.catch_warnings(record=True, action="always") as seen:
            fit = estimate(data, {"mean": 3.0, "sd": start}, loss=spread, lower=lower)
        assert fit.converged and not any("kinks" in str(each.message) for each in seen)
        close(abs(fit.params["sd"]), sd, 1e-6, 1e-9)
        assert any("on a bound" in str(each.message) for each in seen) == (bool(lower) and sd == 0)


def test_a_log_sd_that_runs_away_fails():
    data = as_data({"x": sample(0)["x"] / 2})
    with pytest.warns(ConvergenceWarning, match=r"infinity.*\['s'\]"):
        fit = estimate(
            data,
            {"mean": 0.0, "s": 0.0},
            loss=lambda p, d: spread({"mean": p["mean"], "sd": jnp.exp(p["s"])}, d),
        )
    assert fit.status is Status.UNBOUNDED


def test_a_far_start_is_no_runaway():
    columns = sample(0)
    near, far = (fit_in_units("poisson", columns, np.array([a, 0.0])) for a in (0, 150))
    assert far.converged and far.iterations > 100
    close(far.params, near.params)


def test_a_kink_and_a_root_out_of_bounds_fail_soon():
    data = as_data(sample(0)).subset(np.arange(N) > 0)
    median = quietly(data, 0.3, loss=lambda m, d: jnp.abs(d["t"] - m))
    mean = quietly(data, 0.3, equations=lambda m, d: d["t"] - m, upper=0.5)
    assert median.status == mean.status == Status.NO_PROGRESS
    assert max(median.iterations, mean.iterations) < 100


def test_an_exact_fit_converges_and_has_no_kinks():
    line = estimate(
        as_data(sample(0)), np.ones(2), loss=lambda p, d: (2 * d["t"] - p[0] - p[1] * d["t"]) ** 2
    )
    close(line.params, [0, 2])


def test_no_steps_leave_the_start():
    with pytest.warns(ConvergenceWarning, match="ran out of steps"):
        fit = estimate(as_data(sample(0)), np.array([2.0, 0]), loss=FORMS["loss"], max_iterations=0)
    assert fit.params.tolist() == [2, 0] and fit.iterations == 0


@pytest.mark.thorough
@pytest.mark.parametrize(
    "solver, basis", [("newton", "step"), ("newton", "spline"), (optax.lbfgs(), "spline")]
)
def test_beside_a_curve_units_change_nothing_and_a_runaway_fails(solver, basis):
    data = pcjax.datasets.bladder()

    def fit(column):
        def loss(p, d):
            ratio = jnp.exp(p["beta"] * d["z"])[d.visits.subject]
            return pcjax.losses.likelihood(lambda t: ratio * p["mean"](t), d.visits)

        start = {"beta": 0.0, "mean": pcjax.starting_curve(data, basis)}
        return quietly(data.with_covariates({"z": column}), start, loss=loss, solver=solver)

    plain = fit(1.0 * data["number"])
    assert plain.converged and not fit(1.0 * (data.events_by_subject() == 0)).converged
    for unit in (1e-9, 1e9):
        other = fit(unit * data["number"])
        assert other.converged or solver != "newton"
        if other.converged:
            close(other.coef[0] * unit, plain.coef[0])
            close(other.stderr["beta"] * unit, plain.stderr["beta"])


@pytest.mark.thorough
def test_a_step_curve_alone():
    data = pcjax.datasets.bladder()

    def fit(loss, **options):
        return quietly(data, pcjax.starting_curve(data, "step"), loss=loss, **options)

    def likelihood(curve, d):
        return pcjax.losses.likelihood(curve, d.visits)

    close(fit(likelihood).params(24.0), pcjax.fit_mean(data)(24.0))
    assert fit(likelihood, max_iterations=2).status is Status.STEP_LIMIT
    assert fit(lambda curve, d: 0 * curve(d.followup)).status is Status.UNDETERMINED


@pytest.mark.parametrize("size", [lambda s: s, jnp.exp])
def test_a_runaway_whose_slope_is_lost_in_rounding_fails(size):
    """A negative binomial's size is infinite unless the counts vary more than their mean."""

    def loss(p, d):
        y, mean, k = d["count"], jnp.exp(p[0]), size(p[1])
        of_size = jax.scipy.special.gammaln(k) - jax.scipy.special.gammaln(y + k)
        return of_size - k * jnp.log(k / (k + mean)) - y * jnp.log(mean / (k + mean))

    def converges(count):
        return estimate(as_data({"count": count}), np.array([0, 1.0]), loss=loss).converged

    counts = 1.0 * np.random.default_rng(0).poisson(2, (200, N))
    converged, excess = jax.jit(jax.vmap(converges))(counts), counts.var(1) - counts.mean(1)
    assert not converged[excess < 0].any() and converged[excess > 0.01].all()
