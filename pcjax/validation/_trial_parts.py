"""The calibration study's parts for trials as they are run."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import lagged
from pcjax._numerics.samplers import frailty, poisson
from pcjax.comparison import compare, dropout_test, visit_test
from pcjax.data import Column, PanelData
from pcjax.designs import ContinuousVisits, GridVisits, PanelDesign
from pcjax.mean import fit_mean
from pcjax.ratio import mean_ratio, proportionality_test
from pcjax.regression import fit_proportional_means
from pcjax.trials import event_rates, impute_dropouts, responders, subgroups
from pcjax.validation._scoring import Part, coefficients_of, interval

_VISITS = np.arange(1.0, 7.0)
_MEAN = 2 * (np.arange(7) / 6) ** 0.8
_RATIO = 0.7
TRIALS = (
    "plain",
    "allocation 1:9",
    "leaving after events",
    "unequal deaths",
    "seasons and unequal follow-up",
    "lognormal rates",
    "rare events",
    "bursts",
    "self-exciting",
    "underdispersed",
)


def _counts(key: Array, is_: Callable[[str], Array], level: Array) -> Array:
    """By subject and visit. The last three kinds are not mixed Poisson."""
    keys = jax.random.split(key, 4)
    rises = np.diff(_MEAN) * jnp.where(
        is_("seasons and unequal follow-up"), 1 + 0.8 * np.sin(_VISITS), 1
    )
    counts = poisson(keys[0], level[:, None] * rises * jnp.where(is_("rare events"), 0.1, 1))
    counts += poisson(keys[1], 2.0 * is_("bursts") * counts)
    counts += poisson(keys[2], 0.8 * is_("self-exciting") * lagged(counts.T).T)
    return jnp.where(
        is_("underdispersed"), jax.random.uniform(keys[3], counts.shape) < rises, counts
    )


def _trial(n: int, trial: Array, ratio: float = 1.0) -> Callable[[Array], PanelData]:
    def is_(name: str) -> Array:
        return trial == TRIALS.index(name)

    def draw(key: Array) -> PanelData:
        keys, size = jax.random.split(key, 6), 2 * n
        treated = np.arange(size) >= jnp.where(is_("allocation 1:9"), size // 10, n)
        lognormal = jnp.exp(1.2 * jax.random.normal(keys[0], (size,)) - 0.72)
        level = jnp.where(is_("lognormal rates"), lognormal, frailty(keys[1], 1.0, size))
        counts = _counts(keys[2], is_, level)
        if ratio != 1:  # dropping events at random scales any mean
            kept = jax.random.binomial(keys[3], counts, ratio)
            counts = jnp.where(treated[:, None], kept, counts)
        # The chance of leaving after each visit.
        after_events = (counts > 0) * jnp.where(treated, 0.05, 0.3)[:, None]
        death = -jnp.expm1(-level * jnp.where(treated, 0.035, 0.13))[:, None]
        stopped = jnp.maximum(treated[:, None] & (_VISITS >= 4), 0.03)
        kinds = "leaving after events", "unequal deaths", "seasons and unequal follow-up"
        chance = jnp.select(
            [*map(is_, kinds)], jnp.broadcast_arrays(after_events, death, stopped), 0.03
        )
        leaves = jax.random.uniform(keys[4], counts.shape) < chance
        stays = jnp.cumsum(leaves, 1) - leaves == 0
        return PanelData.from_arrays(
            _VISITS, counts, stays, {"group": 1 * treated}, {"group": (0, 1)}
        )

    return draw


def _tests(data: PanelData, key: Array) -> dict[str, object]:
    return {
        "mean_ratio": {"pvalue": mean_ratio(data, "group", seed=key).pvalue},
        "unequal_visits, in trials": compare(data, "group"),
    }


def _ratio_interval(data: PanelData, key: Array) -> dict[str, object]:
    return {"mean_ratio": interval(mean_ratio(data, "group", seed=key).interval(), _RATIO)}


def _analysis_plan(data: PanelData, key: Array) -> dict[str, object]:
    """With no effect, so an interval's coverage is 1 less the size of its test."""
    keys, size = jax.random.split(key), data.n_subjects
    extra = {
        "sex": Column(values=np.arange(size) % 2, levels=(0, 1)),
        "base": 1 + poisson(keys[0], jnp.full(size, 2.0)),
    }
    data = data.with_covariates(extra)
    changes = responders(data, "group", "base", 6.0).differences
    found = {
        "event_rates": event_rates(data, "group"),
        "event_rates, robust": event_rates(data, "group", se="robust"),
        "subgroups": subgroups(data, "group", "sex").interaction["sex"],
        "impute_dropouts": impute_dropouts(data, "group", 6.0, imputations=20, seed=keys[1]),
    }
    tests = {name: {"pvalue": test.pvalue} for name, test in found.items()}
    return tests | {"responders": interval(changes.interval(), 0.0)}


def _few_events(n: int, expected: Array, ratio: Array) -> PanelDesign:
    """The first group expects so many events in all."""
    means = (lambda t: expected / n * t / 6, lambda t: ratio * expected / n * t / 6)
    return PanelDesign((n, n), means, GridVisits(_VISITS, 1.0, 0.15), 1.0)


def _tails(data: PanelData, key: Array, ratio: Array) -> dict[str, object]:
    return {
        "mean_ratio, few events": interval(mean_ratio(data, "group", seed=key).interval(), ratio)
    }


def _sites(n: int, randomised: str) -> Callable[[Array], PanelData]:
    """Sites of ten, whose rates vary. Either they are randomised, or the subjects within them."""

    def draw(key: Array) -> PanelData:
        keys, index = jax.random.split(key, 4), np.arange(2 * n)
        x, site = jax.random.normal(keys[0], index.shape), index // 10
        level = frailty(keys[1], 0.25, site[-1] + 1)[site] * frailty(keys[2], 0.6, 2 * n)
        counts = poisson(keys[3], (level * jnp.exp(0.5 * x - 0.125))[:, None] * np.diff(_MEAN))
        covariates: dict[str, Array] = {
            "group": (site if randomised == "sites" else index) % 2,
            "site": site,
            "x": x,
        }
        return PanelData.from_arrays(_VISITS, counts, covariates=covariates)

    return draw


def _by_site(data: PanelData, key: Array, randomised: str) -> dict[str, object]:
    if randomised != "sites":
        effect = mean_ratio(data, "group", "x", "site", seed=key)
        return {"mean_ratio, adjusted and stratified": {"pvalue": effect.pvalue}}
    model = fit_proportional_means(data, "group + x", cluster="site")
    curve = fit_mean(data, basis="spline", cluster="site")
    return {
        "mean_ratio, clustered": {
            "pvalue": mean_ratio(data, "group", cluster="site", seed=key).pvalue
        },
        "unequal_visits, clustered": compare(data, "group", cluster="site"),
        "beta, clustered": interval(model.interval(), np.array([0, 0.5])),
        "spline mean, clustered": interval(curve.band(_VISITS[1::2]), _MEAN[2::2]),
    }


def _checks(data: PanelData, key: Array) -> dict[str, object]:
    return {
        "dropout_test": dropout_test(data, "group"),
        "visit_test": visit_test(data, "group"),
        "proportionality_test": proportionality_test(data, "group", seed=key),
    }


def _unequal_rates(n: int, visits: str) -> PanelDesign:
    scheme = GridVisits(range(1, 11), 0.5, 0.3) if visits == "grid" else ContinuousVisits()
    return PanelDesign((n, n), (lambda t: 0.5 * t**0.8, lambda t: 0.3 * t**0.8), scheme, 1.0)


TRIAL_PARTS = {
    "trials": Part(_trial, _tests, {"trial": np.arange(10.0)}, (2000, 2000, 500), TRIALS),
    "trial_intervals": Part(
        functools.partial(_trial, ratio=_RATIO),
        _ratio_interval,
        {"trial": np.arange(10.0)},
        (500, 500, 200),
        TRIALS,
    ),
    "analysis_plan": Part(_trial, _analysis_plan, {"trial": np.arange(10.0)}, (1000,) * 3, TRIALS),
    "few_events": Part(
        _few_events, _tails, {"expected": [3.0, 10.0, 30.0], "ratio": [1.0, 0.2]}, (500,) * 3
    ),
    "sites": Part(_sites, _by_site, {"randomised": ["sites", "subjects"]}, (2000, 2000, 500)),
    "checks": Part(_unequal_rates, _checks, {"visits": ["grid", "continuous"]}, (2000, 2000, 500)),
    "eight_arms": Part(
        lambda n, frailty: PanelDesign(
            (n // 4,) * 8, lambda t: t / 3, GridVisits(_VISITS), frailty
        ),
        lambda data: {
            f"wald_test{', small sample' * small}": model.wald_test(small_sample=small)
            for model in [fit_proportional_means(data, "C(group)")]
            for small in (False, True)
        },
        {"frailty": [0.0, 1.0]},
    ),
    "two_stages": Part(
        _trial,
        lambda data: {
            "beta, huang_wang_zhang": coefficients_of(
                fit_proportional_means(data, "group", estimator="huang_wang_zhang"), np.zeros(1)
            )
        },
        {"trial": [0.0, 3.0]},
        (1000, 1000, 500),
        TRIALS,
    ),
    "between_visits": Part(
        _trial,
        lambda data, key: {
            "step mean, between visits": interval(
                fit_mean(data, "pseudo").band(1.5, draws=200, seed=key), 2 * 0.25**0.8
            )
        },
        {"trial": [0.0]},
        (500, 500, 200),
        TRIALS,
    ),
}
