import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize
from support import bladder_frame, close, read, real, weight_derivative

import pcjax
from pcjax import fit_mean, inference, losses

DATA, TIMES = pcjax.datasets.bladder(), np.array([6.0, 12, 24, 36, 48, 64])
VISITS = DATA.visits


def test_reference_values():
    fit = fit_mean(DATA)
    close(fit(TIMES), [1.361503, 2.189357, 4.079148, 5.630954, 7.061807, 7.708388], 1e-6)
    close(fit.loglik, -603.234234, 0, 1e-6)
    assert fit.residual < 1e-8 and fit(0.5) == 0 and fit(1000) == fit(64)
    close(fit_mean(DATA, "pseudo")(TIMES), [3.5, 4.76, 7.464789, 9.917647, 9.917647, 17], 1e-6)


def test_skin_log_likelihood():
    close(fit_mean(pcjax.read_panel(real("skin.csv"))).loglik, -1492.450376, 0, 1e-6)


@pytest.mark.thorough
def test_few_times_match_a_plain_em():
    data = pcjax.simulate.PanelDesign((30, 30), lambda t: jnp.minimum(t, 4) / 3 + t / 50)(0)
    frame, grid = data.to_frame(), np.arange(1, 11)
    start = frame.groupby("id").time.shift(fill_value=0).to_numpy()
    covers, jumps = (start[:, None] < grid) & (grid <= frame.time.to_numpy()[:, None]), np.ones(10)
    for _ in range(20_000):
        jumps *= (
            (frame["count"].to_numpy() / np.maximum(covers @ jumps, 1e-300))
            @ covers
            / covers.sum(0)
        )
    close(fit_mean(data)(grid), jumps.cumsum())


def test_a_group_equals_its_own_file_and_may_have_no_events():
    frame = bladder_frame()
    frame.loc[frame.treatment == "pyridoxine", "count"] = 0
    fits = fit_mean(read(frame), by="treatment")
    assert fits.converged and not fits["pyridoxine"](TIMES).any()
    own = frame[frame.treatment == "thiotepa"]
    weights = 1.0 * (DATA["treatment"] == "thiotepa")
    close(fits["thiotepa"](TIMES), fit_mean(DATA.with_weights(weights))(TIMES))
    assert set(fits["thiotepa"].curve.times[1:][np.diff(fits["thiotepa"].curve.values) > 0]) <= set(
        own.time
    )


@pytest.mark.parametrize("basis", ["step", "spline"])
@pytest.mark.thorough
def test_least_squares_matches_nnls(basis):
    fit = fit_mean(DATA, "least_squares", basis)
    design = (
        fit.curve.basis
        if basis == "spline"
        else lambda t: 1.0 * (t[:, None] >= VISITS.distinct_times[1:])
    )
    close(
        -fit.loglik,
        optimize.nnls(design(VISITS.time) - design(VISITS.start), VISITS.count)[1] ** 2,
        1e-9,
    )


@pytest.mark.thorough
def test_gamma_frailty_spline_matches_scipy():
    fit = fit_mean(DATA, "gamma_frailty", "spline")
    rises, events = (
        fit.curve.basis(VISITS.time) - fit.curve.basis(VISITS.start),
        np.bincount(VISITS.subject, VISITS.count),
    )

    def loss(x):
        expected, d = rises @ x[1:], x[0]
        rising = sum(np.log1p(np.arange(n) * d).sum() for n in events)
        return (
            (events + 1 / d) @ np.log1p(d * np.bincount(VISITS.subject, expected))
            - rising
            - VISITS.count @ np.log(expected)
        )

    peer = optimize.minimize(loss, np.ones(7), bounds=[(1e-6, None)] * 7, options={"ftol": 1e-14})
    close(-fit.loglik, peer.fun, 1e-7)
    close(fit.params["dispersion"], peer.x[0], 1e-3)


def test_a_users_loss_with_its_own_parameter_on_the_step_basis():
    def poisson_and_a_level(mean, visits, level):
        rise = mean(visits.time) - mean(visits.start)
        return visits.per_subject(rise - visits.count * jnp.log(rise) + (visits.count - level) ** 2)

    fit = fit_mean(DATA, poisson_and_a_level, params={"level": losses.NonNegative(1.0)})
    close(fit(TIMES), fit_mean(DATA)(TIMES))
    close(fit.params["level"], VISITS.count.mean())


def test_a_first_order_solver_agrees_with_newton():
    fit = fit_mean(DATA, basis="spline", solver=optax.adam(0.02))
    close(fit(TIMES), fit_mean(DATA, basis="spline")(TIMES), 1e-3)


def test_failure_warns_and_misuse_is_explained():
    with pytest.warns(pcjax.ConvergenceWarning):
        assert not fit_mean(DATA, lambda mean, v: v.per_subject(-mean(v.time)), "spline").converged
    with pytest.raises(ValueError, match="per_subject"):
        fit_mean(DATA, lambda mean, v: mean(v.time), "spline")
    with pytest.raises(pcjax.DataError, match="upper"):
        fit_mean(DATA, basis=pcjax.ISpline(upper=10))
    with pytest.raises(ValueError, match="Did you mean 'pseudo'"):
        fit_mean(DATA, "psuedo")


@pytest.mark.parametrize("basis", ["step", "spline"])
def test_influence_matches_finite_differences(basis):
    def curve(w):
        return fit_mean(DATA.with_weights(w), basis=basis)(TIMES)

    effects = jax.jit(lambda w: inference.influence(curve, w))(DATA.weights)
    for subject in (4, 50, 110):
        close(effects[subject], weight_derivative(curve, DATA.weights, subject, 1e-3), 1e-3, 1e-4)
    if basis == "spline":
        close(fit_mean(DATA, basis=basis).stderr(TIMES), np.linalg.norm(effects, axis=0))


@pytest.mark.parametrize("basis", ["step", "spline"])
@pytest.mark.thorough
def test_bands_nest_and_stay_non_negative(basis):
    fit, t = fit_mean(DATA, basis=basis), np.linspace(0, 70, 15)
    pointwise, whole = (fit.band(t, simultaneous=s, draws=100) for s in (False, True))
    assert (
        np.diff([0 * t, whole[0], pointwise[0], fit(t), pointwise[1], whole[1]], axis=0) > -1e-9
    ).all()
    assert (whole[1] > pointwise[1])[1:].all()


def test_rate_is_the_derivative():
    fit = fit_mean(DATA, basis="spline")
    close(fit.rate(TIMES[:-1]), (fit(TIMES[:-1] + 1e-5) - fit(TIMES[:-1] - 1e-5)) / 2e-5)


@pytest.mark.thorough
def test_cross_validation_sees_a_bend():
    design = pcjax.simulate.PanelDesign(
        (100,), lambda t: t + 9 * jnp.clip(t - 4, 0, 2), pcjax.simulate.GridVisits(range(1, 8))
    )
    fit = fit_mean(design(0), basis=pcjax.ISpline(n_knots="cv", degree=2))
    assert len(fit.curve.basis.knots) >= 2


def test_rate_average_matches_its_definition():
    t = np.arange(64) + 0.5
    inside = (VISITS.start[:, None] < t) & (t < VISITS.time[:, None])
    average = (VISITS.count / (VISITS.time - VISITS.start)) @ inside / inside.sum(0)
    fit = pcjax.fit_rate_average(DATA)
    close([fit(t + 0.5), fit.rate(t)], [average.cumsum(), average], atol=1e-9)


@pytest.mark.thorough
def test_spline_fits_converge_with_fewer_events_than_coefficients():
    design = pcjax.simulate.PanelDesign((6,), lambda t: 0.1 * t, pcjax.simulate.ContinuousVisits())
    basis = pcjax.ISpline(knots=[2, 3.25, 5.5, 7.75, 9], upper=10)
    study = pcjax.monte_carlo(design, lambda d: pcjax.fit_mean(d, basis=basis).converged, 3000)
    assert study.results.all()


@pytest.mark.thorough
def test_a_step_band_takes_weights_as_copies():
    frame = bladder_frame()
    copies = read(pd.concat([frame.assign(id=frame["id"] + 1000 * k) for k in range(4)]))
    weighted = fit_mean(DATA.with_weights(np.full(116, 4)), "pseudo").band(TIMES[1:4])
    close(weighted, fit_mean(copies, "pseudo").band(TIMES[1:4]), 0.04)


@pytest.mark.thorough
def test_a_loss_sees_the_true_sizes():
    def shrunk(mean, visits):
        sizes.add((visits.n_subjects, len(visits.time)))
        return losses.likelihood(mean, visits)

    sizes = set()
    fit_mean(DATA, shrunk, "spline")
    assert sizes == {(116, 292)}


@pytest.mark.parametrize("basis", ["step", "spline"])
@pytest.mark.thorough
def test_a_parameter_that_the_loss_ignores_is_named(basis):
    with pytest.warns(pcjax.ConvergenceWarning, match=r"\['idle'\]"):
        fit_mean(DATA, lambda mean, v, idle: losses.likelihood(mean, v), basis, params={"idle": 1})
