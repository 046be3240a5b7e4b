"""The joint frailty model, against SciPy's quadrature, reference values and simulation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats
from support import bladder_frame, close, real, within_error

import pcjax
from pcjax import AssumptionWarning, DataError, fit_joint
from pcjax.joint._integral import log_frailty_integral
from pcjax.simulate import EventDesign

VISITS = np.arange(0.5, 3.1, 0.5)


def trial(n=100, **options):
    """The groups differ only in their deaths, and the frailest die first."""
    options = {"frailty": 1.0, "death_rate": (0.15, 0.45)} | options
    return EventDesign((n, n), lambda t: 1.5 * t**0.9, (2.0, 3.0), **options)


@functools.cache
def frame():
    return trial()(0).to_frame()


def read(rows):
    return pcjax.read_events(rows, start="start", time="stop", died="died")


def by_quad(n, m, died, h, k, alpha):
    def integrand(v):
        power = (1 / k + n + alpha * died) * v - (1 / k + m) * np.exp(v) - h * np.exp(alpha * v)
        return np.exp(power - np.log(k) / k - special.gammaln(1 / k))

    return np.log(integrate.quad(integrand, -90, 9, points=[-9, -3, 0, 2], epsabs=0, limit=200)[0])


@pytest.mark.parametrize("alpha", [-1.0, 0.0, 0.4, 1.0, 3.0])
@pytest.mark.parametrize("k", [0.02, 0.5, 3.0])
def test_the_integral(k, alpha):
    cases = np.array([[0, 0, 0, 0.3], [0, 9, 1, 0.1], [12, 2, 1, 2], [3, 3, 0, 20]], float)
    found = jax.jit(log_frailty_integral)(*cases.T, k, alpha)
    close(found, [by_quad(*case, k, alpha) for case in cases], 0, 2e-5)


@pytest.mark.parametrize(("alpha", "error"), [(-1.0, 1e-6), (2.0, 1e-6), (8.0, 2e-3)])
def test_the_integrals_stated_errors(alpha, error):
    cases = np.array([[0, 0, 0, 0.1], [0, 1, 1, 0.01], [3, 1, 1, 5], [0, 1, 0, 1]], float)
    found = jax.jit(log_frailty_integral)(*cases.T, 4.0, alpha)
    close(found, [by_quad(*case, 4.0, alpha) for case in cases], 0, error)


def test_the_integrals_derivatives():
    def ours(p):
        return log_frailty_integral(2.0, p[0], 1.0, p[1:2], p[2], p[3])[0]

    def exact(p):
        return by_quad(2, p[0], 1, *p[1:])

    p, steps, slopes = np.array([1.5, 0.7, 0.8, 1.6]), 1e-4 * np.eye(4), jax.jit(jax.grad(ours))
    close(slopes(p), [(exact(p + s) - exact(p - s)) / 2e-4 for s in steps])
    close(jax.jit(jax.hessian(ours))(p), [(slopes(p + s) - slopes(p - s)) / 2e-4 for s in steps])


def mean_by_quad(p, z, end):
    beta, gamma, k, alpha, scale, power, death_scale, death_power = p

    def rate(t):
        alive = by_quad(1, 0, 0, death_scale * np.exp(gamma * z) * t**death_power, k, alpha)
        return np.exp(alive + beta * z) * scale * power * t ** (power - 1)

    return integrate.quad(rate, 0, end)[0]


def simulated_by_rereg(panel):
    rows = pd.read_csv(real("public/simDat.csv"))
    data = pcjax.read_events(rows, start="t.start", time="t.stop", died="status")
    return data.at_visits(np.arange(5.0, 61, 5)) if panel else data


@pytest.mark.thorough
def test_reference_values():
    robust, model = (
        fit_joint(simulated_by_rereg(False), "x1", shape="power", se=se)
        for se in ("robust", "model")
    )
    k = np.exp(-0.75772)
    close(robust.estimates().value, [-0.85962, 0.80970, k, 0.34338], 0, 1e-4)
    close(model.estimates().stderr, [0.14507, 0.20489, 0.18221 * k, 0.23562], 1e-3)
    close(robust.estimates().stderr, [0.17381, 0.21329, 0.21838 * k, 0.30420], 1e-3)
    close(robust.log_likelihood, -1661.0487, 0, 1e-3)
    close(
        robust.marginal_mean(20.0, {"x1": [0, 1]}),
        [mean_by_quad(parameters(robust), z, 20) for z in (0, 1)],
        1e-4,
    )
    panel = fit_joint(simulated_by_rereg(True), "x1", shape="power").estimates()
    close(panel.value, [-0.60746, 0.98805, np.exp(-0.54456), 0.80839], 0, 1e-4)


def by_hand(data, p):
    """Each subject's log-likelihood. p is beta, gamma, k, alpha, and the two power laws."""
    beta, gamma, k, alpha, scale, power, death_scale, death_power = p
    rows, each = data.rows, []
    for i, (z, end, died) in enumerate(zip(data["group"], data.followup, data.died)):
        start, stop, count = (x[rows.subject == i] for x in (rows.start, rows.time, rows.count))
        rises = scale * np.exp(beta * z) * (stop**power - start**power)
        if isinstance(data, pcjax.EventData):
            counted = count @ np.log(scale * np.exp(beta * z) * power * stop ** (power - 1))
        else:
            counted = count @ np.log(rises) - special.gammaln(count + 1).sum()
        times = np.array([end, start[0] if len(start) else 0])
        hazard, at_entry = death_scale * np.exp(gamma * z) * times**death_power
        joint = by_quad(count.sum(), rises.sum(), died, hazard, k, alpha)
        alive = by_quad(0, 0, 0, at_entry, k, alpha) if at_entry else 0
        each.append(counted + died * np.log(death_power * hazard / end) + joint - alive)
    return np.array(each)


def parameters(fit):
    """The baselines are private, so they are read from the model, on the data's own clock."""
    p, model = fit._model.split(fit._vector, np.zeros(1), np.zeros(1)), fit._model
    coef, ((centre,), _) = fit.estimates().value, fit._scalings[0]
    events = model.events.on_own_clock(p.events, -coef[0] * centre)
    return np.r_[
        coef, np.exp(events), np.exp(model.deaths.on_own_clock(p.deaths, -coef[1] * centre))
    ]


def with_late_entry_and_holes():
    rows = frame()
    number, last = rows.groupby("id").cumcount(), rows.groupby("id").stop.transform("max")
    return read(rows[(number != rows["id"] % 3) | (rows.stop == last)])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["visits", "late"])
def test_it_maximises_a_likelihood_written_by_hand(kind):
    data = read(frame()).at_visits(VISITS) if kind == "visits" else with_late_entry_and_holes()
    assert not data.observed.all() if kind == "visits" else not data.rows.whole
    fit = fit_joint(data, "group", shape="power")
    p = parameters(fit)
    close(fit.log_likelihood, by_hand(data, p).sum(), 1e-7)
    slopes = [(by_hand(data, p + s) - by_hand(data, p - s)).sum() / 2e-4 for s in 1e-4 * np.eye(8)]
    close(slopes, 0, 0, 2e-3)
    assert fit.alpha_estimated


@pytest.mark.thorough
def test_the_marginal_mean_its_errors_and_its_file(tmp_path):
    data, treated = read(frame().eval("site = id % 10")), {"group": 1}
    fit = fit_joint(data, "group", shape="power", cluster="site")
    _, gamma, k, alpha, _, _, death_scale, death_power = parameters(fit)

    close(fit.marginal_mean([0.0, 2.0], treated), [0, mean_by_quad(parameters(fit), 1, 2)], 1e-4)

    def difference(w):
        refit = fit_joint(data.with_weights(w, "frequency"), "group", shape="power", cluster="site")
        return refit.difference(2.0, treated, {"group": 0})

    found, steps = difference(data.weights), 1e-4 * (data["site"] == np.arange(10)[:, None])
    effects = [(difference(1 + step).value - found.value) / 1e-4 for step in steps]
    close(found.stderr, np.linalg.norm(effects) * (10 / 9) ** 0.5, 1e-3)
    row = fit.by_group("group", [2.0]).loc[1].iloc[0]
    close(row[["difference_lower", "difference_upper"]], np.ravel(found.interval()))
    close(row[["lower", "upper"]], fit.band(2.0, treated))
    close(
        row.survival,
        np.exp(by_quad(0, 0, 0, death_scale * np.exp(gamma) * 2**death_power, k, alpha)),
    )
    usual, narrow = (np.diff(fit.band(VISITS[:4], treated, level), axis=0) for level in (0.95, 0.5))
    assert (narrow < usual).all()
    assert (np.diff(fit.band(VISITS[:4], treated, simultaneous=True), axis=0) > usual).all()
    fit.save(tmp_path / "fit.json")
    close(pcjax.load(tmp_path / "fit.json").band(2.0, treated), fit.band(2.0, treated), 0, 0)
    with pytest.warns(AssumptionWarning, match="extrapolated"):
        fit.marginal_mean(9.0, treated)
    left, right = fit.plot(Figure().subplots(), by="group").child_axes
    assert (len(left.lines), len(right.lines)) == (5, 4)


@pytest.mark.thorough
def test_alpha_held_at_0_is_the_frailty_model_alone():
    data = read(frame())
    fit = fit_joint(data, "group", "", "power", alpha=0.0, se="model")
    alone = pcjax.fit_process(data, "group", frailty=True)
    close([fit.events.value[0], fit.dispersion], alone.coef[2:])
    close(fit.events.stderr, alone.stderr[2])
    assert fit.deaths.names == () and not fit.alpha_estimated and fit.alpha == 0


@pytest.mark.thorough
def test_it_says_when_it_cannot_tell_alpha():
    rows = frame()
    few = read(rows.assign(died=rows.died * (rows["id"] % 20 == 1)))
    with pytest.warns(AssumptionWarning, match=r"only \d deaths.*held at 1"):
        fit = fit_joint(few, "group", "", "power", se="model")
    assert fit.converged and fit.alpha == 1 and "held at 1" in repr(fit)
    ends = rows.groupby("id").last()
    regular = pcjax.EventData.from_arrays(
        np.tile(VISITS - 0.3, (200, 1)),
        ends.stop,
        ends.stop.to_numpy()[:, None] > VISITS - 0.3,
        died=ends.died,
    )
    with pytest.warns(AssumptionWarning, match="no frailty"):
        assert fit_joint(regular, shape="power").dispersion < 0.001


def test_what_it_refuses():
    rows = frame()
    with pytest.raises(DataError, match="with died="):
        fit_joint(pcjax.datasets.infections())
    with pytest.raises(DataError, match="Nobody died"):
        fit_joint(read(rows.assign(died=0)))
    untimed = pcjax.read_panel(bladder_frame().drop(columns="followup"), died="died")
    with (
        pytest.warns(pcjax.DataWarning, match="followup="),
        pytest.raises(ValueError, match="finite"),
    ):
        fit_joint(untimed, alpha=np.nan)


@pytest.mark.thorough
def test_a_group_with_no_deaths_is_named():
    data = read(frame().eval("died = died * group").eval("site = id % 10"))
    with pytest.raises(DataError, match=r"\['group'\] runs to infinity.*no deaths"):
        fit_joint(data, "group", shape="power", cluster="site")


def test_the_generators_alpha_and_death_coefficients():
    covariates = {"x": lambda key, n: np.ones(n)}
    options = {"alpha": 2.0, "covariates": covariates, "death_coef": {"x": np.log(2)}}
    data = EventDesign((20_000,), lambda t: t / 9, 1.0, 0.5, 0.3, **options)(0)
    alive = stats.gamma(2, scale=0.5).expect(lambda u: np.exp(-0.6 * u**2))
    within_error(1 - data.died.mean(), alive, 20_000)


def first_event_triples_the_hazard(key, n=200):
    frailty, gaps, end, luck = jax.random.split(key, 4)
    u, group = pcjax.simulate.gamma(frailty, jnp.ones(n)), np.arange(n) % 2
    arrivals = jax.random.exponential(gaps, (n, 90)).cumsum(1)
    times = (arrivals / (1.5 * u[:, None])) ** (1 / 0.9)
    calm = jax.random.exponential(luck, (n,)) / (u * (0.15 + 0.3 * group))
    death = jnp.where(calm < times[:, 0], calm, times[:, 0] + (calm - times[:, 0]) / 3)
    ends = jnp.minimum(death, jax.random.uniform(end, (n,), minval=2, maxval=3))
    return pcjax.EventData.from_arrays(
        times, ends, times < ends[:, None], {"group": group}, died=death <= ends
    )


def lognormal(key, n):
    return np.log(2) ** 0.5 * jax.random.normal(key, (n,)) - np.log(2) / 2


NULLS = {
    "alpha 1": trial(),
    "alpha 2": trial(alpha=2.0),
    "alpha 0": trial(alpha=0.0),
    "lognormal": trial(
        frailty=0.0, covariates={"v": lognormal}, coef={"v": 1}, death_coef={"v": 1}
    ),
    "first event": first_event_triples_the_hazard,
    "no frailty": trial(frailty=0.0),
    "300 a group": EventDesign((300, 300), lambda t: 2 * (t / 6) ** 0.8, 6.0, 1.0, (0.13, 0.035)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NULLS)
def test_size_at_visits(name):
    def analysis(data):
        visits = 2 * VISITS if name == "300 a group" else VISITS
        return fit_joint(data.at_visits(visits), "group").events.wald_test()

    study = pcjax.monte_carlo(NULLS[name], analysis, 1000)
    assert study.failures == 0
    within_error(study.rejection_rate(), 0.05, 1000)


@pytest.mark.slow
def test_coverage_of_the_marginal_mean():
    def rate(t):
        """That of 1.5 t^0.9, times the mean of u exp(-0.45 u t) for an exponential frailty u."""
        return 1.35 * t**-0.1 / (1 + 0.45 * t) ** 2

    times = np.array([1.0, 2.0])
    truth = np.array([integrate.quad(rate, 0, t)[0] for t in times])

    def covers(data):
        lower, upper = fit_joint(data.at_visits(VISITS), "group").band(times, {"group": 1})
        return 1.0 * ((lower < truth) & (truth < upper))

    shares = np.mean(pcjax.monte_carlo(trial(), covers, 1000).results, axis=0)
    print(shares)
    for share in shares:
        within_error(share, 0.95, 1000)
