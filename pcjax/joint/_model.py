"""The joint frailty model (Liu, Wolfe and Huang 2004), for exact times and for panel counts.

Given its frailty u, a subject has events at the rate u exp(b'z) dL(t), and dies at the rate
u^alpha exp(g'x) dH(t). The covariates are the data's columns "z" and "x", centred and scaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax._numerics.batching import map_batched
from pcjax._numerics.running import running_sum
from pcjax.data import PanelData
from pcjax.joint._integral import log_frailty_integral
from pcjax.processes import Baseline

# The mean is a sum over these shares of the time. They crowd near 0, where a rate may be infinite.
_GRID = np.linspace(0, 1, 257) ** 3
_ROWS_AT_ONCE = 4


class Parameters(NamedTuple):
    beta: Array
    gamma: Array
    dispersion: Array
    alpha: Array
    events: Array  # of L
    deaths: Array  # of H


class JointModel(Tree):
    """The two baselines, and whether the events' times are `exact`."""

    events: Baseline
    deaths: Baseline
    exact: bool = static()
    may_enter_late: bool = static(True)

    def split(self, vector: Array, z: Array, x: Array) -> Parameters:
        sizes = z.shape[-1], x.shape[-1], (), (), len(self.events.names), len(self.deaths.names)
        return ravel_pytree(Parameters(*map(np.zeros, sizes)))[1](jnp.asarray(vector))

    def loss(self, p: Parameters, data: PanelData) -> Array:
        """Minus each subject's log-likelihood, without the factorials of counts."""
        rows, died, end = data.visits, data["died"], data.followup
        events, of_events, of_death = (
            rows.events_by_subject(),
            data["z"] @ p.beta,
            data["x"] @ p.gamma,
        )
        # Events are expected over the time in which they were counted, and death over all of it.
        if rows.whole:
            counted = self.events.mean(p.events, rows.last)
        else:
            rise = self.events.mean(p.events, rows.time) - self.events.mean(p.events, rows.start)
            counted = rows.per_subject(rise)

        def integral(
            events: Array | float, expected: Array | float, died: Array | float, t: Array
        ) -> Array:
            hazard = jnp.exp(of_death) * self.deaths.mean(p.deaths, t)
            return log_frailty_integral(events, expected, died, hazard, p.dispersion, p.alpha)

        at_death = self.deaths.log_rate(p.deaths, jnp.where(died > 0, end, end[died.argmax()]))
        at_events = self.events.at_events(p.events, rows.start, rows.time, rows.count, self.exact)
        loglik = rows.per_subject(at_events) + events * of_events + died * (at_death + of_death)
        loglik += integral(events, jnp.exp(of_events) * counted, died, end)
        # One who enters late is known to have lived so long.
        return integral(0.0, 0.0, 0.0, data["entry"]) - loglik if self.may_enter_late else -loglik

    def curves(self, p: Parameters, times: Array, z: Array, x: Array) -> Array:
        r"""For one subject's covariates, the mean number of events and the chance of being alive.

        The mean is $\int E[u \exp(-u^\alpha h(s))] e^{b'z} dL(s)$, by the midpoint rule.
        """

        def alive(power: float, t: Array) -> Array:
            hazard = jnp.exp(x @ p.gamma) * self.deaths.mean(p.deaths, t)
            return jnp.exp(log_frailty_integral(power, 0.0, 0.0, hazard, p.dispersion, p.alpha))

        grid = jnp.sort(jnp.append(times.max() * _GRID, times))
        steps = alive(1.0, (grid[1:] + grid[:-1]) / 2) * jnp.diff(self.events.mean(p.events, grid))
        mean = jnp.append(0.0, running_sum(steps))[jnp.searchsorted(grid, times)]
        return jnp.stack([jnp.exp(z @ p.beta) * mean, alive(0.0, times)])


@kernel()
def average_curves(
    model: JointModel, vector: Array, times: Array, z: Array, x: Array, shares: Array
) -> tuple[Array, Array]:
    """(averages, mean and survival, times), and their slopes in the parameters along a last axis.

    `shares` has a row for each average, and a column for each row of the covariates.
    """

    def averaged(vector: Array) -> tuple[Array, Array]:
        p = model.split(vector, z, x)
        each = map_batched(
            lambda row: model.curves(p, times, z[row], x[row]), jnp.arange(len(z)), _ROWS_AT_ONCE
        )
        return 2 * (jnp.tensordot(shares, each, 1),)

    slopes, values = jax.jacfwd(averaged, has_aux=True)(vector)
    return values, slopes
