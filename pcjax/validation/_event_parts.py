"""The calibration study's parts for event times, gaps and current status."""

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.linalg import standard_errors
from pcjax.comparison import compare, compare_gaps
from pcjax.current_status import behrens_fisher_test
from pcjax.data import EventData, GapData
from pcjax.designs import CurrentStatusDesign, EventDesign, GapDesign
from pcjax.gaps import fit_gap_distribution, fit_koziol_green, gap_fit_test, koziol_green_test
from pcjax.mean import fit_mean
from pcjax.ratio import mean_ratio
from pcjax.regression import fit_proportional_rates
from pcjax.validation._scoring import (
    Part,
    checked,
    coefficients_of,
    difference,
    estimated,
    interval,
    wald,
    whole,
)

_TIMES = np.array([1.0, 2.0, 3.0])
_DEATH_RATE = 0.2


def _events(data: EventData, key: Array) -> dict[str, object]:
    fit, dense = fit_mean(data), np.linspace(0.5, 4, 8)
    tests = compare(data, "group", weight=["constant", "adaptive"])
    return {
        "robust": tests["constant"],
        "robust, adaptive": tests["adaptive"],
        "compare_gaps": compare_gaps(data, "group"),
        "event mean": estimated(fit(_TIMES), fit.stderr(_TIMES), fit.band(_TIMES), _TIMES),
        "event band": whole(fit.band(dense, simultaneous=True, draws=200, seed=key), dense),
        "beta, lwyy": coefficients_of(fit_proportional_rates(data, "group"), np.zeros(1)),
    }


def _with_deaths(data: EventData) -> dict[str, object]:
    """With an exponential frailty S(t) = 1 / (1 + h t), and the mean is t S(t)."""
    h, tau = _DEATH_RATE, 3.0
    mean, alive = tau / (1 + h * tau), np.log1p(h * tau) / h
    truth = np.array([(tau - alive) / h, mean, alive, mean / alive])
    found = fit_mean(data).measures(tau, ["area", "mean", "time_alive", "while_alive"])
    model = fit_proportional_rates(data, "group", estimator="ghosh_lin")
    return {
        "robust, with deaths": compare(data, "group"),
        "measures with deaths": estimated(
            found.coef,
            standard_errors(found.cov),
            wald(found.coef, standard_errors(found.cov)),
            truth,
        ),
        "beta, ghosh_lin": coefficients_of(model, np.zeros(1)),
    }


def _gaps(data: GapData, shape: Array) -> dict:
    times, fit, test = np.array([0.5, 1.0]), fit_koziol_green(data), gap_fit_test(data)
    ends = wald(test.coef, test.stderr)
    return {
        "koziol_green_test": koziol_green_test(data),
        "gap_fit_test": {"pvalue": test.pvalue, "converged": test.converged},
        "gap family parameters": checked(test, interval(ends, jnp.array([shape, 1.0]))),
        "Koziol-Green beta": checked(fit, interval(fit.interval(), 0.5)),
        "gap survival": interval(fit_gap_distribution(data).band(times), jnp.exp(-(times**shape))),
    }


EVENT_PARTS = {
    "events": Part(
        lambda n, frailty: EventDesign((n, n), lambda t: t, (1, 5), frailty, events_per_subject=6),
        _events,
        {"frailty": [0.0, 1.0]},
        (2000, 2000, 1000),
    ),
    "deaths": Part(
        lambda n, frailty: EventDesign((n, n), lambda t: t, (1, 5), frailty, _DEATH_RATE),
        _with_deaths,
        {"frailty": [1]},
        (2000, 2000, 1000),
    ),
    "gaps": Part(
        lambda n, shape: GapDesign.koziol_green(n, 0.5, shape, gaps_per_subject=4 + 30 / n**0.5),
        _gaps,
        {"shape": [1.0, 2.0]},
    ),
    "event_difference": Part(
        lambda n, frailty: EventDesign(
            (n, n), (lambda t: t, lambda t: t / 2), (1, 5), frailty, events_per_subject=6
        ),
        lambda data: {
            "difference, events": difference(fit_mean(data, by="group"), _TIMES, -_TIMES / 2)
        },
        {"frailty": [0.0, 1.0]},
    ),
    "onset_ratio": Part(
        lambda n, unequal, shape: CurrentStatusDesign(
            (n, n), shape, latest=(2 - unequal, 2 + unequal)
        ),
        lambda data, key: {"mean_ratio, current status": mean_ratio(data, "group", seed=key)},
        {"unequal": [0.0, 1.0], "shape": [1.0, 4.0]},
        (1000, 1000, 500),
    ),
    "current_status": Part(
        lambda n, unequal: CurrentStatusDesign((n, n), latest=(2 - 1.5 * unequal, 2 + unequal)),
        lambda data, key: {
            "behrens_fisher_test": behrens_fisher_test(data, "group", draws=200, seed=key)
        },
        {"unequal": [0.0, 1.0]},
        (2000, 2000, 500),
    ),
}
