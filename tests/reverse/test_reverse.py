import jax
import numpy as np
import pytest
from scipy import optimize
from support import bladder_frame, close, quiet, weight_derivative

import pcjax
from pcjax import compare, fit_reverse_mean
from pcjax.reverse._deaths import Deaths

pytestmark = [pytest.mark.thorough, quiet]
BLADDER = pcjax.datasets.bladder()
DATA = BLADDER.with_weights(BLADDER["treatment"] != "pyridoxine")
BASIS = pcjax.ISpline(knots=[10.5, 17, 30.5], upper=64)


@pytest.mark.parametrize(
    "tail, pooled, placebo",
    [
        (
            "drop",
            [0, 0.292140, 1.17074, 0.226409, 0, 1.95838],
            [0, 0.455089, 1.52789, 0.821980, 0, 19.1544],
        ),
        ("tau", [0, 0.692560, 0.409706, 0, 0, 1.96314], [0, 0.485985, 0.886210, 0, 0, 2.70828]),
    ],
)
def test_reference_fits(tail, pooled, placebo):
    with pytest.warns(pcjax.AssumptionWarning, match="leaves 52%"):
        fit = fit_reverse_mean(DATA, tail=tail)
    close(fit.curve.basis.knots, BASIS.knots)
    close([*fit.curve.coef, fit.leftover], [*pooled, 0.518523])
    close(fit_reverse_mean(DATA, BASIS, tail=tail, by="treatment")["placebo"].curve.coef, placebo)


def test_the_fit_minimises_the_public_loss_and_its_sandwich_covers_both_stages():
    fit, (times, chances) = (
        fit_reverse_mean(BLADDER, BASIS),
        pcjax.reverse.death_probabilities(BLADDER),
    )
    visits = BLADDER.visits
    root = np.sqrt(chances[visits.subject])
    rises = BASIS(times - visits.start[:, None]) - BASIS(times - visits.time[:, None])
    coef, norm = optimize.nnls(
        (root[..., None] * rises).reshape(-1, 6), (root * visits.count[:, None]).ravel()
    )
    close(fit.curve.coef, coef, atol=1e-9)
    close(pcjax.losses.reverse_least_squares(fit, visits, times, chances).sum(), norm**2)

    def value(w):
        return fit_reverse_mean(BLADDER.with_weights(w), BASIS)(24.0)

    close(
        fit.stderr(24.0),
        np.linalg.norm([weight_derivative(value, BLADDER.weights, i) for i in range(116)]),
    )


SEPARATE = {"drop": [970.962, 16.6937, 171.811], "tau": [235.727, 3.63106, 12.5971]}
HISTOGRAM = {"variance": "histogram", "bins": [0, 16, 32, 48, 64]}


@pytest.mark.parametrize(
    "options, u, stderr",
    [
        ({"form": "shared"}, [141.576, 2.40725, 6.56655], [71.3918, 1.19307, 3.53122]),
        ({}, SEPARATE["drop"], [424.414, 7.15956, 81.4461]),
        (HISTOGRAM | {"tail": "tau"}, SEPARATE["tau"], [132.067, 2.29101, 6.28195]),
        (HISTOGRAM, SEPARATE["drop"], [55.5502, 0.918045, 5.22973]),
        ({"tail": "tau"}, SEPARATE["tau"], [117.924, 1.93659, 5.74363]),
        (
            {"form": "shared", "tail": "tau"},
            [294.050, 4.53806, 17.0298],
            [136.481, 2.24032, 6.94359],
        ),
    ],
)
def test_reference_tests(options, u, stderr):
    tests = compare(
        DATA, "treatment", "reverse", ["constant", "visits", "mean"], **options
    ).values()
    close(
        [[-t.estimate[0] for t in tests], [t.cov[0, 0] ** 0.5 for t in tests]],
        np.array([u, stderr]) / 85**0.5,
    )


def test_three_groups_in_any_order_and_a_users_weight():
    def identity(s):
        return s

    orders = (None, ["thiotepa", "placebo", "pyridoxine"])
    found = [
        compare(BLADDER, "treatment", "reverse", ["constant", identity], order=order)
        for order in orders
    ]
    statistics = [test.statistic for tests in found for test in tests.values()]
    close(statistics, statistics[0])


def test_missing_deaths_and_unidentified_curves():
    with pytest.raises(pcjax.DataError, match="died="):
        fit_reverse_mean(pcjax.read_panel(bladder_frame()))
    with pytest.warns(pcjax.AssumptionWarning, match="not identified"):
        fit_reverse_mean(BLADDER, pcjax.ISpline(knots=[10, 20, 62], upper=64))


@pytest.mark.parametrize(
    "knots, degree", [([10.5, 17, 30.5], 3), ([12.0, 12, 12.001], 5), ([1e-3, 63.99], 1)]
)
def test_sums_by_polynomial_pieces_equal_the_sums_over_deaths(knots, degree):
    deaths, weights = Deaths.of(BLADDER, None, "tau")[0], BLADDER.pad(BLADDER.weights)
    basis, codes = pcjax.ISpline(knots=knots, upper=64, degree=degree), np.arange(len(weights)) % 2
    inputs = BLADDER.visits.padded, deaths, weights, codes, weights * (codes == [[0], [1]])
    tilt = np.random.default_rng(0).random((2, len(deaths.times)))

    def moments(features):
        return jax.jit(lambda *x: pcjax.reverse.reverse_moments(features, *x))(*inputs, tilt)

    close(moments(basis), moments(lambda t: basis(t)), 1e-9, 1e-9)
