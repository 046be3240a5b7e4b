"""Local power and efficiency of the test of fit (De Mel 2014, sections 6 and 7)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.errors import check_probability
from pcjax._core.types import Array, Scalar
from pcjax.gaps._cells import checked_cuts, residual_form

_LATTICE = 1 << 17
_STEPS_PER_CELL = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class GapAlternative:
    """A larger family S(t, theta, eta) in which the tested one is eta = `null`.

    None of the methods takes a loss: at a given theta the statistic does not depend on it, so the
    efficiency of one loss against another is exactly 1. What matters is the choice of cuts.

    Args:
        survival: A JAX function of (t, theta, eta).
        theta: The true parameters of the tested family, which the test estimates.
        null: The value of eta under the null.
        followup: P(follow-up > t), a function of t.

    >>> weibull = GapAlternative(lambda t, theta, eta: jnp.exp(-(theta[0] * t) ** eta),
    ...                          theta=[1.0], null=1.0, followup=lambda t: jnp.exp(-0.3 * t))
    >>> round(weibull.power(-np.log([0.8, 0.6, 0.4, 0.2]), delta=1.0), 4)
    0.2743
    """

    survival: Callable
    theta: Sequence[float]
    null: Array
    followup: Callable

    def noncentrality(self, cuts: Sequence[float], delta: Scalar = 1.0) -> float:
        r"""Of the statistic at $\eta = \text{null} + \delta / \sqrt{n}$, for n subjects."""
        times, null = self._cuts(cuts), jnp.asarray(self.null, float)
        direction = jnp.broadcast_to(jnp.asarray(delta, float), null.shape)
        return self._form(
            times, jax.jvp(lambda eta: self._at(times, eta=eta), (null,), (direction,))[1]
        )

    def power(self, cuts: Sequence[float], delta: Scalar = 1.0, alpha: float = 0.05) -> float:
        r"""The limiting power at $\eta = \text{null} + \delta / \sqrt{n}$."""
        return _power(self.noncentrality(cuts, delta), self._df(cuts), alpha)

    def bahadur_slope(self, cuts: Sequence[float], eta: Array) -> float:
        """The approximate slope at a fixed eta, with theta and the covariance as under the null."""
        times = self._cuts(cuts)
        return self._form(times, self._at(times, eta=jnp.asarray(eta, float)) - self._at(times))

    def pitman_efficiency(
        self,
        cuts: Sequence[float],
        other_cuts: Sequence[float],
        delta: Scalar = 1.0,
        alpha: float = 0.05,
        power: float = 0.8,
    ) -> float:
        """The subjects needed with `other_cuts` per subject needed with `cuts`, for this power."""
        from scipy.optimize import brentq

        if not alpha < power < 1:
            raise ValueError("power must lie between alpha and 1.")

        def subjects(chosen: Sequence[float]) -> float:
            needed = brentq(lambda x: _power(x, self._df(chosen), alpha) - power, 1e-9, 1e3)
            return needed / self.noncentrality(chosen, delta)

        return subjects(other_cuts) / subjects(cuts)

    def _df(self, cuts: Sequence[float]) -> int:
        return len(cuts) - len(self.theta)

    def _cuts(self, cuts: Sequence[float]) -> Array:
        if self._df(cuts) < 1:
            raise ValueError(f"The test needs at least {len(self.theta) + 1} cuts.")
        return cast(Array, checked_cuts(0, cuts))

    def _at(self, t: Array, theta: Array | None = None, eta: Array | None = None) -> Array:
        theta = jnp.asarray(self.theta, float) if theta is None else theta
        return self.survival(t, theta, self.null if eta is None else eta)

    def _form(self, cuts: Array, difference: Array) -> float:
        slopes = jax.jacfwd(lambda theta: self._at(cuts, theta))(jnp.asarray(self.theta, float))
        value = float(
            residual_form(self._at(cuts), self._variance(cuts), difference, slopes, cuts > 0)
        )
        if not np.isfinite(value):
            raise ValueError("The cuts must lie where both gaps and follow-up can reach.")
        return value

    def _variance(self, cuts: Array) -> Array:
        """The integral of dHazard / (S m), with m(t) the mean number of gaps that have t to run."""
        horizon = float(cuts[-1])
        while self.followup(jnp.asarray(horizon)) > 1e-10:
            horizon *= 1.5
            if horizon > 1e4 * cuts[-1]:
                raise ValueError("followup must fall to 0, within 10,000 times the last cut.")
        step = horizon / _LATTICE
        lattice = step * np.arange(_LATTICE)
        mass = -np.diff(np.asarray(self._at(lattice + step / 2)), prepend=1)
        # The renewal measure is 1 / (1 - transform); damping keeps the transform from wrapping.
        damping, size = np.exp(-8 * lattice / horizon), 4 * _LATTICE
        renewals = np.fft.irfft(1 / (1 - np.fft.rfft(mass * damping, size)))[:_LATTICE] / damping
        watched = np.fft.rfft(np.asarray(self.followup(lattice)), size)
        gaps = np.fft.irfft(watched * np.fft.rfft(renewals, size).conj())[:_LATTICE]

        edges = np.linspace(np.append(0, cuts[:-1]), cuts, _STEPS_PER_CELL + 1)
        reciprocal = 1 / np.where(edges > 0, self._at(np.maximum(edges, 1e-300)), 1)
        middles = np.interp((edges[1:] + edges[:-1]) / 2, lattice, gaps)
        return np.cumsum(
            (np.diff(reciprocal, axis=0) / np.where(middles > 1e-9, middles, np.nan)).sum(0)
        )


def _power(noncentrality: float, df: int, alpha: float) -> float:
    from scipy.special import chdtri, chndtr

    check_probability("alpha", alpha)
    return float(1 - chndtr(chdtri(df, alpha), df, noncentrality))
