"""Simulated counts with informative visits and a dependent death."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from pcjax._core.errors import check_choice
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key, previous
from pcjax._numerics.running import running_sum
from pcjax._numerics.samplers import frailty, poisson, positive_stable
from pcjax.data import Column, PanelData
from pcjax.designs import _assemble as assemble
from pcjax.designs._schedules import enough_rows, poisson_arrivals

_EFFECT = 0.5  # of z on the log hazard of death given the frailty, and on the log visit rate
_HAZARD = 0.2
_SHORTEST = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class TerminalDesign:
    """The design of Li (2013), chapters 2 and 3, with one binary covariate "z".

    Follow-up is uniform on (0.25, 1) unless death comes first, at the hazard $0.2 v e^{z/2}$
    for a positive stable v that also scales the counts. Visits are thinned so that their marginal
    rate is proportional. A step in which the mean would fall has no events, as in the thesis.

    Args:
        size: The number of subjects.
        coef: The coefficient of z in the mean.
        history_coef: That of the number of past visits.
        link: "identity", "log", "additive" (m(t) + b z + a h) or a JAX function.
        baselines: m(t): one, or one per event type.
        visit_rates: The baseline visit rate of each event type.
        windows: The width of the history's window, or None for all: one, or one per type.
        dependence: The stable index in (0, 1]; at 1, death is independent of the counts.
        frailty: The variance of a gamma multiplier of the counts, shared by the types.
        visit_frailty: The variance, up to 0.25, of one on the visit rate, which breaks the model.

    >>> TerminalDesign(size=50, visit_rates=(8, 12))(0).event_types
    ('type1', 'type2')
    """

    size: int
    coef: Scalar = 0.0
    history_coef: Scalar = 0.0
    link: str | Callable = "identity"
    baselines: Callable | Sequence[Callable] = lambda t: t
    visit_rates: Sequence[float] = (10.0,)
    windows: float | Sequence[float | None] | None = None
    dependence: Scalar = 1.0
    frailty: Scalar = 0.0
    visit_frailty: float = 0.0

    def _mean(self, baseline: Array, eta: Array) -> Array:
        if callable(self.link):
            return self.link(baseline * jnp.exp(eta))
        check_choice("link", self.link, ("identity", "log", "additive"))
        if self.link == "identity":
            return baseline * jnp.exp(eta)
        return (jnp.log(baseline) if self.link == "log" else baseline) + eta

    def __call__(self, key: Array) -> PanelData:
        (n,), kinds, rho = assemble.checked_sizes(self.size), len(self.visit_rates), self.dependence
        keys = jax.random.split(as_key(key), 4 + kinds)
        u = jax.random.uniform(keys[0], (3, n))
        z, stable = 1.0 * (u[0] < 0.5), positive_stable(keys[1], rho, n)
        hazard = _HAZARD * jnp.exp(_EFFECT * z)
        death = -jnp.log1p(-u[1]) / (stable * hazard)
        followup = jnp.minimum(death, _SHORTEST + (1 - _SHORTEST) * u[2])
        multiplier, keenness = (
            frailty(keys[2], self.frailty, n),
            frailty(keys[3], self.visit_frailty, n),
        )

        types, valid, depth = {}, (rho > 0) & (rho <= 1), 0
        baselines, windows = (
            assemble.per_group(name, getattr(self, name), kinds)
            for name in ("baselines", "windows")
        )
        for index, (rate, baseline, window) in enumerate(zip(self.visit_rates, baselines, windows)):
            arrival_key, thinning_key, count_key = jax.random.split(keys[4 + index], 3)
            # 1 / S(t) = exp((hazard t)^rho) is below e on (0, 1), and largest at the end.
            highest = jnp.exp((hazard * followup) ** rho)
            expected = rate * math.exp(_EFFECT + 1) * (1 + 4 * self.visit_frailty**0.5)
            intensity = keenness * rate * jnp.exp(_EFFECT * z) * highest
            times, attended, _, overflow = poisson_arrivals(
                arrival_key, intensity, followup, expected
            )
            attended &= jax.random.uniform(thinning_key, times.shape) * highest < jnp.exp(
                (hazard * times) ** rho
            )

            if window is None:
                past = running_sum(1.0 * attended) - attended
            else:
                age = times[:, None] - times
                past = (attended & (age > 0) & (age <= window)).sum(1)
            selection = jnp.exp((1 + hazard * times) ** rho - (hazard * times) ** rho - stable)
            mean = (
                multiplier
                * selection
                * self._mean(baseline(times), self.coef * z + self.history_coef * past)
            )
            steps = jnp.maximum(mean - previous(mean, attended), 0)
            counts = poisson(count_key, jnp.where(attended, steps, 0))

            average = rate * (1 + math.exp(_EFFECT)) / 2 * (1 + _SHORTEST) / 2
            rows = enough_rows(
                n * average, n * (average + (0.5 + 2 * self.visit_frailty) * average**2)
            )
            types[f"type{index + 1}"], fitted = assemble.flatten(times, attended, counts, rows)
            valid, depth = valid & fitted & jnp.logical_not(overflow), max(depth, len(times))
        columns = {"z": Column(values=z, levels=(0, 1))}
        return assemble.panel(
            types, valid, depth, columns, followup=followup, died=1.0 * (death <= followup)
        )
