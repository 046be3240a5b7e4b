"""The built-in losses for panel counts. Terms that do not involve the model are left out."""

from collections.abc import Callable

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax.data import Visits
from pcjax.losses._frailty import frailty_totals

_NEGLIGIBLE = 1e-60  # below this, the higher derivatives of a logarithm would overflow


def xlogy(x: Array, y: Array) -> Array:
    """x log y, which is 0 where x is 0, whatever y.

    Its derivative in x is log y there too, unless y is 0 as well; it is then taken as 0.

    Args:
        x: Counts, usually.
        y: Their means.

    Returns:
        An array of their common shape.

    >>> float(xlogy(0.0, 0.0))
    0.0
    """
    has_logarithm = (y > _NEGLIGIBLE) & (y < jnp.inf)
    return x * jnp.log(jnp.where((x == 0) & jnp.logical_not(has_logarithm), 1, y))


def increments(mean: Callable, visits: Visits) -> Array:
    """The expected new events at each visit: mean(time) - mean(start).

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.

    Returns:
        One value per visit.

    >>> import pcjax
    >>> increments(lambda t: 2 * t, pcjax.datasets.bladder().visits)[:2].tolist()
    [2.0, 8.0]
    """
    if getattr(mean, "visits", None) is visits:
        return mean.increments()  # type: ignore[attr-defined]
    return mean(visits.time) - mean(visits.start)


def pseudo(mean: Callable, visits: Visits) -> Array:
    r"""$\sum_j L(t_j) - N(t_j) \log L(t_j)$: cumulative counts as independent Poisson variables.

    Sun and Kalbfleisch (1995); Wellner and Zhang (2000).

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.

    Returns:
        One value per subject.

    >>> import pcjax
    >>> pseudo(lambda t: t, pcjax.datasets.bladder().visits)[:2].tolist()
    [1.0, 4.0]
    """
    expected = mean(visits.time)
    return visits.per_subject(expected - xlogy(visits.total, expected))


def likelihood(mean: Callable, visits: Visits) -> Array:
    r"""$\sum_j \Delta L_j - \Delta N_j \log \Delta L_j$: a Poisson process (Wellner and Zhang
    2000).

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.

    Returns:
        One value per subject.

    >>> import pcjax
    >>> likelihood(lambda t: t, pcjax.datasets.bladder().visits)[:2].tolist()
    [1.0, 4.0]
    """
    expected = increments(mean, visits)
    return visits.per_subject(expected - xlogy(visits.count, expected))


def least_squares(mean: Callable, visits: Visits) -> Array:
    r"""$\sum_j (\Delta N_j - \Delta L_j)^2$.

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.

    Returns:
        One value per subject.

    >>> import pcjax
    >>> least_squares(lambda t: t, pcjax.datasets.bladder().visits)[:2].tolist()
    [1.0, 16.0]
    """
    return visits.per_subject((visits.count - increments(mean, visits)) ** 2)


def gamma_frailty(mean: Callable, visits: Visits, dispersion: Array) -> Array:
    r"""A Poisson process times a gamma frailty of mean 1 and variance d = `dispersion`.

    $(N + 1/d) \log(1 + dL) - \sum_{k<N} \log(1 + kd) - \sum_j \Delta N_j \log \Delta L_j$, with N
    and L taken at the last visit (Zhang and Jamshidian 2003). At d = 0 it is `likelihood`.

    Args:
        mean: The mean function L, which takes an array of times.
        visits: The `Visits`.
        dispersion: The frailty's variance.

    Returns:
        One value per subject.

    >>> import pcjax
    >>> gamma_frailty(lambda t: t, pcjax.datasets.bladder().visits, 0.0)[:2].tolist()
    [1.0, 4.0]
    """
    expected = increments(mean, visits)
    events, total = visits.per_subject(visits.count), visits.per_subject(expected)
    counted = visits.per_subject(xlogy(visits.count, expected))
    return frailty_totals(events, total, dispersion) - counted
