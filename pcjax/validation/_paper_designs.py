"""The papers' data designs, under the names and parameters that the scenario files use.

A choice between cases is a float flag wherever it can be, so that tables share a compiled program.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, Scalar
from pcjax.designs import (
    ContinuousVisits,
    CurrentStatusDesign,
    GapDesign,
    PanelDesign,
    PoissonVisits,
    ReverseDesign,
    TerminalDesign,
    weibull,
)


def _two_means(beta: Array, crossing: Array) -> tuple[Callable, Callable]:
    return lambda t: t, lambda t: jnp.where(
        crossing, jnp.sqrt(jnp.abs(beta) * t), jnp.exp(beta) * t
    )


def _three_groups(n: int, beta1: Array, beta2: Array, frailty: Array) -> PanelDesign:
    means = (lambda t: t, lambda t: jnp.exp(beta1) * t, lambda t: jnp.exp(beta2) * t)
    return PanelDesign((n, n, n), means, frailty=frailty)


def _two_groups(n: int, beta: Array, crossing: Array, frailty: Array) -> PanelDesign:
    return PanelDesign((n, n), _two_means(beta, crossing), frailty=frailty)


def _unequal_visits(
    n: int,
    b1: int,
    b2: int,
    theta: Array,
    beta: Array,
    crossing: Array,
    frailty: Array,
    n2: int = 0,
    resolution: float | None = None,
) -> PanelDesign:
    visits = [
        ContinuousVisits(most, power=power, resolution=resolution)
        for most, power in ((b1, 0.0), (b2, theta))
    ]
    return PanelDesign((n, n2 or n), _two_means(beta, crossing), visits, frailty)


def _current_status(n: int, case: Array, parameter: Array) -> CurrentStatusDesign:
    def by_case(*values: Scalar) -> Array:
        return jnp.select([case == 1, case == 2, case == 3], list(values))

    return CurrentStatusDesign(
        (n, n),
        shapes=(by_case(1, 3, 1), by_case(1, 3, 0.5)),
        scales=(1.0, by_case(1 / parameter, parameter, parameter)),
        latest=(2.0, by_case(5, 2, 10)),
    )


_BASELINES = {
    "t": lambda t: t,
    "sqrt": jnp.sqrt,
    "exp": jnp.exp,
    "exp_square": lambda t: jnp.exp(t**2),
}


def _terminal(
    n: int,
    rho: Array,
    beta: Array,
    alpha: Array,
    link: str,
    baselines: list,
    rates: list,
    windows: list,
    frailty: Scalar = 0.0,
    uneven_visits: bool = False,
) -> TerminalDesign:
    return TerminalDesign(
        n,
        beta,
        alpha,
        link,
        baselines=[_BASELINES[name] for name in baselines],
        visit_rates=rates,
        windows=[window or None for window in windows],
        dependence=rho,
        frailty=frailty,
        visit_frailty=0.01 if uneven_visits else 0.0,
    )


def _visit_rates(
    n: int,
    gamma: Array,
    beta: Array,
    linear: Array,
    logarithmic: Array,
    shortest: int = 16,
    resolution: float | None = None,
) -> PanelDesign:
    """Types that share a frailty and visits add up to one process, which is what is tested."""

    def mean(t: Array) -> Array:
        return linear * t + logarithmic * jnp.log1p(t)

    visits = [
        PoissonVisits(0.75 * jnp.exp(effect), (shortest, 20), resolution, 0.92)
        for effect in (0.0, gamma)
    ]
    return PanelDesign((n, n), (mean, lambda t: jnp.exp(beta) * mean(t)), visits, 0.1)


def _reverse(
    n: int, beta: Array, crossing: Array, kappa1: Array, kappa2: Array, death2: Array
) -> ReverseDesign:
    means = (lambda s: s, lambda s: jnp.where(crossing, 10 * s / (s + beta), beta * s))
    return ReverseDesign((n, n), means, (1.0, death2), (3 * kappa1, 3 * kappa2))


def _one_reverse(n: int, kappa: Array) -> ReverseDesign:
    return ReverseDesign((n,), lambda s: s, censoring_mean=3 * kappa)


def _gaps(
    n: int, shape: Array, rate: Array, beta: Array, window: Array, rows: int | None = None
) -> GapDesign:
    """Follow-up is uniform up to `window`, else Koziol-Green with `beta`, else exponential."""
    xp = jnp if rows else np  # the rows are worked out from known values
    law = weibull(xp.where(beta > 0, shape, 1), xp.where(beta > 0, rate * beta ** (1 / shape), 1))
    return GapDesign(
        n, weibull(shape, rate), lambda u: xp.where(window > 0, window * u, law(u)), rows
    )


DESIGNS: dict[str, Callable] = {
    "three_groups": _three_groups,
    "two_groups": _two_groups,
    "unequal_visits": _unequal_visits,
    "current_status": _current_status,
    "terminal": _terminal,
    "visit_rates": _visit_rates,
    "reverse": _reverse,
    "one_reverse": _one_reverse,
    "gaps": _gaps,
}
