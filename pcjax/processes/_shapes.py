"""The shapes that a baseline mean M(t) may take."""

import jax.numpy as jnp
import numpy as np

from pcjax._core.tree import Tree, namespace, static
from pcjax._core.types import Array
from pcjax.basis import ISpline

SHAPES = ("constant", "power", "loglinear", "spline")
_NAMES = {
    "constant": ("log_scale",),
    "power": ("log_scale", "log_shape"),
    "loglinear": ("log_scale", "slope"),
}


def _relative_growth(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through 0."""
    xp = namespace(x)
    small = xp.abs(x) < 1e-4
    safe = xp.where(small, 1, x)
    return xp.where(small, 1 + x / 2 + x**2 / 6 + x**3 / 24, xp.expm1(safe) / safe)


class Baseline(Tree):
    """Its parameters are fitted on the clock t / `oldest`, on which they are far from collinear.

    After its end a spline holds the mean rate of its last piece, as the very last rate is noisy.
    """

    shape: str = static()
    oldest: Array
    spline: ISpline | None

    @property
    def names(self) -> tuple[str, ...]:
        if self.spline is None:
            return _NAMES[self.shape]
        return tuple(f"spline[{index}]" for index in range(self.spline.size))

    def start(self, rate: Array) -> Array:
        """The parameters of this constant rate."""
        if self.spline is not None:
            return rate * self.spline.linear_coef()
        return jnp.log(rate * self.oldest) * np.eye(len(self.names))[0]

    def lowest(self) -> Array:
        return np.full(len(self.names), -np.inf if self.spline is None else 0.0)

    def mean(self, params: Array, t: Array) -> Array:
        xp, age = namespace(self, params, t), t / self.oldest
        if self.spline is not None:
            knot, end = (
                xp.append(0.0, xp.asarray(self.spline.knots))[-1],
                xp.asarray(self.spline.upper),
            )
            last_rate = (params.sum() - self.spline(knot) @ params) / (end - knot)
            return self.spline(t) @ params + xp.maximum(t - end, 0) * last_rate
        if self.shape == "power":
            logs = params[0] + xp.exp(params[1]) * xp.log(xp.where(age > 0, age, 1))
            return xp.where(age > 0, xp.exp(logs), 0)
        growth = 1 if self.shape == "constant" else _relative_growth(params[1] * age)
        return xp.exp(params[0]) * age * growth

    def rate(self, params: Array, t: Array) -> Array:
        """At ages up to the oldest."""
        xp = namespace(self, params, t)
        if self.spline is not None:
            return self.spline.derivative(t) @ params
        return xp.exp(self.log_rate(params, t))

    def log_rate(self, params: Array, t: Array) -> Array:
        xp, age = namespace(self, params, t), t / self.oldest
        if self.spline is not None:
            return xp.log(self.rate(params, t))
        level = params[0] - xp.log(self.oldest)
        if self.shape == "power":
            return level + params[1] + xp.expm1(params[1]) * xp.log(age)
        return level + (0 if self.shape == "constant" else params[1]) * age

    def at_events(
        self, params: Array, start: Array, stop: Array, count: Array, exact: bool
    ) -> Array:
        """By row, count log dM: the rate at its end if times are `exact`, and else M's rise."""
        # Other rows take the ages of one with events, so that no slope is infinite.
        seen = count > 0
        start, stop = (jnp.where(seen, t, jnp.asarray(t)[seen.argmax()]) for t in (start, stop))
        if exact:
            return count * self.log_rate(params, stop)
        return count * jnp.log(self.mean(params, stop) - self.mean(params, start))

    def on_own_clock(self, params: Array, log_factor: Array) -> Array:
        """The parameters of exp(log_factor) M(t), for t in the data's unit."""
        xp = namespace(self, params, log_factor)
        if self.spline is not None:
            return params * xp.exp(log_factor)
        power = xp.exp(params[1]) if self.shape == "power" else 1
        log_scale = params[0] + log_factor - power * xp.log(self.oldest)
        return xp.append(log_scale, params[1:] / (self.oldest if self.shape == "loglinear" else 1))
