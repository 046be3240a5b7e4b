"""Links g, and how each profiles out the baseline.

With G(u) = g(exp(u)), the log baseline u at each time makes the average of G(u + eta) over those
at risk equal the mean count seen then. Each link returns u, and the average of G times `values`.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.errors import check_choice
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.batching import in_blocks, map_where
from pcjax.regression._exposure import Exposure
from pcjax.solvers import Problem, solve
from pcjax.survival import Stratum


@dataclasses.dataclass(frozen=True)
class Link:
    kind: str | Callable
    exponent: float | None

    def __post_init__(self) -> None:
        if not callable(self.kind):
            check_choice("link", self.kind, ("identity", "power", "log", "box_cox"))
        if (self.kind in ("power", "box_cox")) != (self.exponent is not None):
            raise ValueError("Give exponent= with the 'power' and 'box_cox' links, and only then.")
        if self.exponent is not None and not (
            self.exponent > 0 or (self.exponent, self.kind) == (0, "box_cox")
        ):
            raise ValueError(f"exponent={self.exponent} does not give an increasing, convex link.")

    @property
    def name(self) -> str:
        name = getattr(self.kind, "__name__", str(self.kind))
        return name if self.exponent is None else f"{name} {self.exponent:g}"

    def of_log(self, u: Array) -> Array:
        """G, for the links that have no shortcut."""
        if callable(self.kind):
            return self.kind(jnp.exp(u))
        log_plus_one = jax.nn.softplus(u)
        return (
            jnp.expm1(self.exponent * log_plus_one) / self.exponent
            if self.exponent
            else log_plus_one
        )

    def profile(
        self,
        exposure: Exposure,
        visits: Stratum,
        gamma: Array,
        seen: Array,
        eta: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        """At each time, the u that solves (2.4), and the mean of `values` times the fitted count.

        The means are over those at risk. For the log and power links, u has a closed form.
        """
        if self.kind == "log":  # the fitted count is u + eta
            columns = jnp.column_stack([eta, values, eta[:, None] * values])
            means = visits.averages(gamma, columns)[1]
            mean_eta, mean_values, mean_product = jnp.split(means, [1, 1 + values.shape[1]], 1)
            u = seen[:, None] - mean_eta
            return u[:, 0], u * mean_values + mean_product
        if self.kind in ("identity", "power"):  # it is a level times exp(power eta)
            power = self.exponent or 1.0
            ratio = jnp.exp(power * eta)[:, None]
            means = visits.averages(gamma, jnp.hstack([ratio, ratio * values]))[1]
            level = divide(seen, means[:, 0])
            u = jnp.where(level > 0, jnp.log(jnp.where(level > 0, level, 1)) / power, -jnp.inf)
            return u, level[:, None] * means[:, 1:]
        return self._time_by_time(exposure, visits, gamma, seen, eta, values)

    def _time_by_time(
        self,
        exposure: Exposure,
        visits: Stratum,
        gamma: Array,
        seen: Array,
        eta: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        risk, size = visits.weights * jnp.exp(visits.covariates @ gamma), len(seen)
        lowest = self.of_log(jnp.asarray(-jnp.inf))

        def block(slots: Array) -> tuple[Array, Array]:
            segment, weight = exposure.table(slots)
            share = weight * risk[segment]
            share = divide(share, share.sum(1, keepdims=True))
            shifts, target = jnp.where(share > 0, eta[segment], 0), seen[slots]
            rises = (visits.events[slots] > 0) & (target > lowest)  # otherwise the baseline is 0
            u = self._level(share, shifts, target, rises)
            fitted = jnp.where(rises[:, None], self.of_log(u[:, None] + shifts), target[:, None])
            return jnp.where(rises, u, -jnp.inf), (
                (share * fitted)[..., None] * values[segment]
            ).sum(1)

        width = 32
        needed = in_blocks(visits.events > 0, width).any(1)
        u, means = map_where(block, in_blocks(jnp.arange(size), width, size - 1), needed)
        return u.ravel()[:size], means.reshape(-1, values.shape[1])[:size]

    def _level(self, share: Array, shifts: Array, target: Array, wanted: Array) -> Array:
        """The root at each time, or NaN if there is none."""

        def excess(u: Array) -> Array:
            average = (share * self.of_log(u[:, None] + shifts)).sum(1)
            return jnp.where(wanted, (average - target) / (1 + jnp.abs(target)), u)

        start = jnp.log(jnp.maximum(target, 0.1)) - (share * shifts).sum(1)
        start = lax.stop_gradient(jnp.where(wanted, start, 0))
        return solve(Problem(start=start, equations=excess, separate=True)).checked().params
