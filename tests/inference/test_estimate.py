import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close, compiles_nothing

import pcjax
from pcjax import estimate, losses
from pcjax.solvers import Status

pytestmark = pytest.mark.thorough
DATA, TIMES = pcjax.datasets.bladder(), np.array([6.0, 24, 48])
X, Y = np.column_stack([np.ones(116), DATA["number"]]), DATA["size"]


def line(p, data, unit=1.0):
    return (data["size"] - p["a"] - p["slopes"]["b"][0] * unit * data["number"]) ** 2


START = {"a": 0, "slopes": {"b": np.zeros(1)}}


@pytest.mark.parametrize("ridge, unit", [(0.0, 1.0), (40.0, 1.0), (0.0, 1e10), (0.0, 1e-10)])
def test_nested_parameters_a_penalty_and_any_units(ridge, unit):
    given = np.array([unit, ridge])
    fit = estimate(
        DATA,
        START,
        loss=lambda p, data: line(p, data, jnp.asarray(given)[0]),
        penalty=lambda p: p["slopes"]["b"] ** 2 @ given[1:],
    )
    bread = np.linalg.inv(X.T @ X + np.diag([0, ridge]))
    coef = bread @ X.T @ Y
    cov = bread @ (X.T * (Y - X @ coef) ** 2) @ X @ bread
    assert fit.names == ("a", "slopes.b[0]") and fit.status is Status.CONVERGED
    close([fit.params["a"], unit * fit.params["slopes"]["b"][0]], coef)
    close([fit.stderr["a"], unit * fit.stderr["slopes"]["b"][0]], np.sqrt(np.diag(cov)))
    close(
        [fit.value, fit.objective(fit.params)], ((Y - X @ coef) ** 2).sum() + ridge * coef[1] ** 2
    )


def test_derived_quantities_intervals_and_saving(tmp_path):
    fit = estimate(DATA, START, loss=line)
    with compiles_nothing():
        estimate(DATA, START, loss=line)
    fit.save(tmp_path / "f.json")
    for either in (fit, pcjax.load(tmp_path / "f.json")):
        ratio = either.derived(lambda p: jnp.exp(p["a"]))
        close(ratio.stderr, np.exp(fit.params["a"]) * fit.stderr["a"])
        close(ratio.interval(0.5)[1], ratio.estimate + 0.6744898 * ratio.stderr)
        close(either.summary(0.5).lower["a"], fit.interval(0.5)[0]["a"])


def test_bounds_hold_and_say_so():
    with pytest.warns(pcjax.AssumptionWarning, match=r"slopes.b\[0\].* on a bound"):
        fit = estimate(DATA, START, loss=line, lower={"slopes": 1.0})
    close(fit.coef, [np.mean(Y - X[:, 1]), 1])
    assert fit.objective(START) == np.inf
    close(estimate(DATA, START, loss=line, lower={"a": 2}, upper={"a": 2}).params["a"], 2)
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        estimate(DATA, START, loss=line, upper={"aa": 2})


def test_solver_options():
    def fit(**options):
        return estimate(DATA, 3.0, loss=lambda m, d: jnp.cosh(d["size"] - m), **options)

    exact = fit()
    assert fit(tolerance=0.5).iterations < exact.iterations < fit(solver=optax.sgd(0.01)).iterations
    assert np.isnan(fit(errors=False).stderr)
    with pytest.warns(pcjax.ConvergenceWarning, match="ran out of steps"):
        assert fit(max_iterations=1).status is Status.STEP_LIMIT


def test_a_failure_names_its_cause_and_is_nan_under_a_trace():
    def fit(data):
        return estimate(
            data, {"a": 0.0, "b": 0.0}, loss=lambda p, d: (d["size"] - p["a"] - p["b"]) ** 2
        )

    with pytest.warns(pcjax.ConvergenceWarning, match=r"\['a', 'b'\]"):
        assert fit(DATA).status is Status.UNDETERMINED
    traced = jax.jit(fit)(DATA)
    assert traced.status == Status.UNDETERMINED and np.isnan(traced.params["a"])


@pytest.mark.parametrize("basis", ["step", "spline"])
def test_a_curve_among_the_parameters_gives_the_built_in_regression(basis):
    def loss(p, data):
        ratio = jnp.exp(p["beta"] * data["number"])[data.visits.subject]
        rise = ratio * (p["mean"](data.visits.time) - p["mean"](data.visits.start))
        return data.visits.per_subject(rise - data.visits.count * jnp.log(rise))

    fit = estimate(DATA, {"beta": 0.0, "mean": pcjax.starting_curve(DATA, basis)}, loss=loss)
    built_in = pcjax.fit_proportional_means(DATA, "number", basis=basis, se="uncorrected")
    close([fit.params["beta"], fit.stderr["beta"]], [*built_in.coef, *built_in.stderr])
    close(fit.params["mean"](TIMES), built_in.baseline(TIMES))
    if basis == "step":
        with pytest.raises(ValueError, match="step curve has no standard error"):
            fit.derived(lambda p: p["mean"](24.0))


def test_equations_on_gap_data():
    gaps = pcjax.datasets.bladder_gaps()
    fit = estimate(gaps, 0.1, equations=lambda r, d: d.per_subject(d.event - r * d.gap))
    events, time = np.bincount(gaps.subject, gaps.event), gaps.followup
    close(fit.params, events.sum() / time.sum())
    close(fit.stderr, np.linalg.norm(events - fit.params * time) / time.sum())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"loss": lambda m, d: m * d.visits.count}, "one value per subject"),
        ({"equations": lambda m, d: (m * d["size"]).sum()}, "a row per subject"),
        ({"equations": lambda m, d: m * d["size"], "penalty": abs}, "penalty written in"),
        ({}, "Give loss="),
    ],
)
def test_misuse_is_explained(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(DATA, 0.0, **options)


def test_a_study_takes_the_truth_nested_as_the_parameters_are():
    def loss(p, data):
        return losses.likelihood(lambda t: p["law"][0] * t ** p["law"][1], data.visits)

    design = pcjax.simulate.PanelDesign((200,), lambda t: 2 * t**0.7, frailty=0.5)
    study = pcjax.monte_carlo(design, lambda d: estimate(d, {"law": np.ones(2)}, loss=loss), 2000)
    table = study.summary({"law": [2, 0.7]}).set_index("metric")
    close(table.value["coverage"], 0.95, 0, 0.02)
    assert (table.value["bias"].abs() < 3 * table.mc_error["bias"]).all()
