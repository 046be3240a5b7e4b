"""A researcher's own losses, and the same fit by hand in SciPy."""

import itertools
import subprocess
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import pcjax
from pcjax._core.jax_internals import QUICK

DESIGN = pcjax.simulate.PanelDesign(
    (100, 100),
    (lambda t: t, lambda t: 1.3 * t),
    frailty=0.5,
    covariates={"x": lambda key, n: jax.random.normal(key, (n,))},
    coef={"x": 0.3},
)
BASIS = pcjax.ISpline(knots=[4.0, 7.0], upper=10.0)
START = np.array([0.0, 0, 0, 1])


def ratios(coef, data):
    return jnp.exp(coef[0] * data["group"] + coef[1] * data["x"])[data.visits.subject]


def power_law(p, data):
    scale = jnp.exp(p[2]) * ratios(p, data)
    return pcjax.losses.likelihood(lambda t: scale * t ** p[3], data.visits)


def spline(p, data):
    scale = ratios(p["coef"], data)
    return pcjax.losses.likelihood(lambda t: scale * p["curve"](t), data.visits)


def own_spline(data):
    start = {"coef": jnp.zeros(2), "curve": pcjax.starting_curve(data, BASIS)}
    return pcjax.estimate(data, start, loss=spline)


ANALYSES = {
    "nothing": lambda data: data.visits.count.sum(),
    "power law": lambda data: pcjax.estimate(data, START, loss=power_law).estimates(),
    "own spline": lambda data: own_spline(data).estimates(),
    "built-in spline": lambda data: pcjax.fit_proportional_means(
        data, "group + x", basis=BASIS
    ).estimates(),
}


def study(analysis, count):
    """The answer is the first replicate's effect of the group, and for the power law its error too.

    The built-in spline's errors have a correction for small samples, which a user's lack.
    """

    def answer(found):
        if analysis == "nothing":
            return 0
        return found.results.value[0, 0] + (analysis == "power law") * found.results.stderr[0, 0]

    return lambda: pcjax.monte_carlo(DESIGN, ANALYSES[analysis], count), answer


def scipy_loop(count):
    """The power law and its sandwich, on data that were drawn beforehand."""
    from by_hand import power_law_by_hand

    drawn = pcjax.monte_carlo(DESIGN, lambda d: (d.visits, d["group"], d["x"]), count).results
    files = []
    for index in range(count):
        rows, group, x = jax.tree.map(lambda stack, index=index: stack[index], drawn)
        own = [part[rows.mask] for part in (rows.start, rows.time, rows.count, rows.subject)]
        files.append([*own, np.c_[group, x, np.ones(len(x))][own[-1]]])
    return lambda: [power_law_by_hand(*file) for file in files], lambda found: sum(found[0])


def _in_one_program(loss, data):
    """The least that an edit can cost: undamped Newton steps and a sandwich, with no checks."""

    def gradient(p, weights, data):
        return jax.grad(lambda p: weights @ loss(p, data._replace(weights=weights)))(p)

    def local(p, data):
        slope, pull_back = jax.vjp(lambda *both: gradient(*both, data), p, data.weights)
        return slope, *jax.vmap(pull_back)(jnp.eye(len(p)))

    p, compiled = START, jax.jit(local, compiler_options=QUICK)
    for _ in range(12):
        slope, hessian, scores = map(np.asarray, compiled(p, data))
        p = p - np.linalg.solve(hessian, slope)
    return p[0] + np.linalg.norm(np.linalg.solve(hessian, scores)[0])


def edit(peer):
    """Each call fits a loss that was never seen. The answer is an estimate plus its error."""
    data, edits = DESIGN(0), itertools.count(2)

    def fit():
        constant = next(edits)

        def loss(p, data):  # a whole power is part of a program, and is never an argument
            return power_law(p, data) + (data.followup / 10) ** constant

        if peer:
            return _in_one_program(loss, data)
        found = pcjax.estimate(data, START, loss=loss)
        return found.params[0] + found.stderr[0]

    return fit, float


NODES, PERIODS = 9, np.arange(1.0, 6)
GLMER = f"""
suppressMessages(library(lme4))
files <- split(read.csv(commandArgs(TRUE)), ~replicate)
fit <- function(d) glmer(count ~ arm + t + (1 | id), d, poisson, nAGQ = {NODES})
first <- coef(summary(fit(files[[1]])))["arm", 1:2]
seconds <- system.time(for (d in files) vcov(fit(d)))[["elapsed"]]
cat(sprintf("%.9g", c(seconds / length(files), sum(first))))
"""


def mixed_design(key):
    effect_key, count_key = jax.random.split(key)
    arm, times = np.arange(200) % 2, np.tile(PERIODS, (200, 1))
    level = 0.3 + 0.3 * arm + 0.5 * jax.random.normal(effect_key, (200,))
    counts = pcjax.simulate.poisson(count_key, jnp.exp(level[:, None] - 0.1 * (times - 3)))
    return pcjax.PanelData.from_arrays(times, counts, covariates={"arm": arm})


def given_intercept(p, z, data):
    visits, level = data.visits, p["b"][0] + p["b"][1] * data["arm"] + p["sd"] * z[:, 0]
    log_mean = level[visits.subject] + p["b"][2] * (visits.time - 3)
    return visits.per_subject(jnp.exp(log_mean) - visits.count * log_mean)


def mixed_fit(data, conditional=given_intercept):
    start = {"b": np.zeros(3), "sd": pcjax.parameters.Positive(1.0)}  # where glmer starts its SD
    loss = pcjax.marginal(conditional, nodes=NODES)
    return pcjax.estimate(data, start, loss=loss, likelihood=True, se="model")


def mixed_study(count):
    """The answer is the first replicate's effect of the arm plus its error."""

    def answer(found):
        return found.results.coef[0, 1] + found.results.stderr["b"][0, 1]

    return lambda: pcjax.monte_carlo(mixed_design, mixed_fit, count), answer


def glmer(count):
    """Its seconds for each of the same data sets, by R's own clock, and the same answer."""
    drawn = pcjax.monte_carlo(mixed_design, lambda data: data.visits, count).results
    columns = {"id": drawn.subject, "arm": drawn.subject % 2, "t": drawn.time - 3}
    columns |= {"count": drawn.count, "replicate": np.indices(drawn.count.shape)[0]}
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.DataFrame({name: x.ravel() for name, x in columns.items()}).to_csv(file.name)
        printed = subprocess.check_output(
            ["Rscript", "-e", GLMER.replace("\n", ";")[1:], file.name]
        )
    return tuple(map(float, printed.split()))


def mixed_edit():
    """As `edit`, for a random intercept."""
    data, edits = mixed_design(jax.random.key(0)), itertools.count(2)

    def fit():
        constant = next(edits)
        return mixed_fit(
            data, lambda p, z, d: given_intercept(p, z, d) + (d.followup / 10) ** constant
        ).value

    return fit, float


def new_number():
    """Each call has another penalty. The answer is how many programs the later ones compiled."""
    data, penalties, events = DESIGN(0), itertools.count(0.5), []

    def fit():
        ridge = next(penalties)
        return pcjax.estimate(data, START, loss=power_law, penalty=lambda p: ridge * p @ p)

    def compilations(_):
        jax.monitoring.register_event_duration_secs_listener(
            lambda name, *_, **__: events.append(name)
        )
        fit()
        return sum("backend_compile" in name for name in events)

    return fit, compilations
