"""The calibration study's parts for trends, forecasts, costs and the reverse regression."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.samplers import frailty, gamma, poisson
from pcjax.comparison import compare
from pcjax.data import EventData, Groups, PanelData
from pcjax.designs import ReverseDesign
from pcjax.mean import fit_mean
from pcjax.processes import fit_process, trend_test
from pcjax.ratio import mean_ratio
from pcjax.regression import fit_event_order, fit_proportional_rates
from pcjax.reverse import fit_reverse_means
from pcjax.trials import event_rates
from pcjax.validation._scoring import Part, coefficients_of, interval

_MOST_EVENTS, _HORIZON, _SHAPE = 80, 1.0, 1.4
_BURSTY = 0.4  # the shape of the gaps' gamma law


def _events(key: Array, level: Array, age: Array, shape: float, gap_shape: float = 1) -> EventData:
    """Gamma gaps of mean 1, on the clock level t^shape, in a process that has run for long."""
    keys, size = jax.random.split(key, 3), (len(age), _MOST_EVENTS)
    gaps = gamma(keys[0], jnp.full(size, gap_shape).at[:, 0].add(1)) / gap_shape
    gaps = gaps.at[:, 0].multiply(jax.random.uniform(keys[1], age.shape))
    times = (jnp.cumsum(gaps, 1) / level[:, None]) ** (1 / shape)
    costs, group = jnp.exp(jax.random.normal(keys[2], size) - 0.5), np.arange(len(age)) % 2
    return EventData.from_arrays(times, age, times < age[:, None], {"group": group}, cost=costs)


def _steady(n: int, units: str, gaps: str) -> Callable[[Array], EventData]:
    gap_shape = 1.0 if gaps == "Poisson" else _BURSTY

    def draw(key: Array) -> EventData:
        keys = jax.random.split(key, 3)
        if units == "one":
            return _events(keys[0], jnp.array([30.0]), jnp.ones(1), 1, gap_shape)
        age = jax.random.uniform(keys[1], (n,), minval=0.5, maxval=1.5)
        return _events(keys[0], 3 * frailty(keys[2], 1.0, n), age, 1, gap_shape)

    return draw


def _trends(data: EventData, units: str, gaps: str) -> dict[str, object]:
    methods = ("laplace", "mil_hdbk_189", "lewis_robinson", "robust")[: 3 + (units != "one")]
    return {f"trend_test, {name}, {units}, {gaps}": trend_test(data, name) for name in methods}


def _fleet(n: int, times: str, dispersion: Array) -> Callable[[Array], dict]:
    def draw(key: Array) -> dict:
        keys = jax.random.split(key, 6)
        age = jax.random.uniform(keys[0], (n,), minval=0.5, maxval=1.5)
        level = 2 * frailty(keys[1], dispersion, n) * 0.7 ** (np.arange(n) % 2)
        events = _events(keys[2], level, age, _SHAPE)
        later = poisson(keys[3], (level @ ((age + _HORIZON) ** _SHAPE - age**_SHAPE))[None])[0]
        costs = jnp.exp(jax.random.normal(keys[4], (n * _MOST_EVENTS,)) - 0.5)
        visits = age[:, None] * np.array([0.3, 0.7, 1.0])
        return {
            "data": events if times == "exact" else events.at_visits(visits),
            "events": later,
            "cost": costs @ (np.arange(len(costs)) < later),
        }

    return draw


def _forecasts(fleet: dict, key: Array) -> dict[str, object]:
    data: EventData | PanelData = fleet["data"]
    fit = fit_process(data, "group", frailty=True)
    forecast, (lower, upper) = fit.forecast(_HORIZON, draws=250, seed=key), fit.interval()
    found: dict[str, object] = {
        "forecast": interval(forecast.interval(), fleet["events"]),
        "fit_process": interval((lower[:3], upper[:3]), np.log([2, _SHAPE, 0.7])),
        "fit_process, goodness_of_fit": fit.goodness_of_fit(),
    }
    if isinstance(data, EventData):
        found["forecast of cost"] = interval(forecast.cost_interval(), fleet["cost"])
        found["mean cost"] = interval(fit_mean(data, cost=True).band(1.0), 1.7)
    return found


def _before_death(n: int, frailty: Array) -> ReverseDesign:
    """A curve that is far from a line, in groups whose deaths differ."""
    means = (lambda s: 10 * s / (s + 1), lambda s: 12.5 * s / (s + 1))
    return ReverseDesign((n, n), means, (1.0, 2.0), 1.5, frailty)


def _confounded(n: int, confounding: Array) -> Callable[[Array], EventData]:
    """x raises both the rate and the chance of treatment, which itself does nothing."""

    def draw(key: Array) -> EventData:
        keys = jax.random.split(key, 4)
        x = jax.random.normal(keys[0], (2 * n,))
        chance = jax.nn.sigmoid(confounding * x)
        treated = jax.random.bernoulli(keys[1], chance)
        level = 2 * jnp.exp(0.4 * x - 0.08) * frailty(keys[2], 0.5, 2 * n)  # whose mean is 2
        group = Groups("group", (0, 1), treated.astype(int))
        data = _events(keys[3], level, jnp.ones(2 * n), 1).with_groups(group)
        return data.with_weights(1 / jnp.where(treated, chance, 1 - chance), "sampling")

    return draw


def _weighted(data: EventData) -> dict[str, object]:
    found = {
        "mean_ratio": mean_ratio(data, "group"),
        "event_rates": event_rates(data, "group", per=1),
        "compare": compare(data, "group"),
        "fit_proportional_rates": fit_proportional_rates(data, "group").wald_test(),
        "fit_mean": interval(fit_mean(data, by="group")[1].band(1.0), 2.0),
    }
    return {f"{name}, propensity weights": result for name, result in found.items()}


FLEET_PARTS = {
    "sampling_weights": Part(_confounded, _weighted, {"confounding": [0.5, 1.0]}),
    "trends": Part(_steady, _trends, {"units": ["one", "many"], "gaps": ["Poisson", "bursts"]}),
    "forecasts": Part(
        _fleet, _forecasts, {"times": ["exact", "panel"], "dispersion": [0.05, 1.0]}, (1000,) * 3
    ),
    "event_order": Part(
        lambda n, gaps: _steady(2 * n, "many", gaps),
        lambda data: {
            f"fit_event_order, {clock}": coefficients_of(
                fit_event_order(data, "group", clock), np.zeros(1)
            )
            for clock in ("total", "gap")
        },
        {"gaps": ["Poisson"]},
        (1000,) * 3,
    ),
    "reverse_means": Part(
        _before_death,
        lambda data: {
            "fit_reverse_means": coefficients_of(fit_reverse_means(data, "group"), np.log([1.25]))
        },
        {"frailty": [0.0, 0.5]},
    ),
}
