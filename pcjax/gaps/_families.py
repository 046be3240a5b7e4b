"""Parametric families of gap distributions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from pcjax._compiling.functions import StaticArgument
from pcjax._core.errors import check_choice
from pcjax._core.types import Array, Scalar


@dataclasses.dataclass(frozen=True)
class Family:
    """A survival function S(t, theta) for t > 0, written in JAX.

    Args:
        survival: The function. theta is a vector.
        names: The parameters' names.
        start: Their starting values, or a function of the mean gap that returns them.
        positive: Which parameters must be positive. By default, all.

    >>> lomax = Family(lambda t, theta: (1 + t / theta[0]) ** -theta[1], ("scale", "shape"), (9, 2))
    >>> lomax.positive
    (True, True)
    """

    survival: Callable
    names: Sequence[str]
    start: Sequence[float] | Callable[[Array], Sequence[Scalar]]
    positive: Sequence[bool] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "positive", tuple(self.positive) or (True,) * len(self.names))
        if not callable(self.start):
            object.__setattr__(self, "start", tuple(map(float, self.start)))
        starts = self.names if callable(self.start) else self.start
        if not len(self.names) == len(self.positive) == len(starts):
            raise ValueError("names, start and positive need one entry for each parameter.")


def _shape_and_rate(survival: Callable) -> Family:
    return Family(
        lambda t, theta: survival(theta[0], theta[1] * t),
        ("shape", "rate"),
        lambda mean: (1.0, 1 / mean),
    )


FAMILIES = {
    "exponential": Family(
        lambda t, theta: jnp.exp(-theta[0] * t), ("rate",), lambda mean: (1 / mean,)
    ),
    "weibull": _shape_and_rate(lambda shape, x: jnp.exp(-(x**shape))),
    "gamma": _shape_and_rate(special.gammaincc),
    "loglogistic": _shape_and_rate(lambda shape, x: 1 / (1 + x**shape)),
    "lognormal": Family(
        lambda t, theta: special.ndtr((theta[0] - jnp.log(t)) / theta[1]),
        ("meanlog", "sdlog"),
        lambda mean: (jnp.log(mean) - 0.5, 1.0),
        (False, True),
    ),
}


def as_family(
    family: str | Family | Callable[[Array, Array], Array], start: Sequence[float] | None
) -> tuple[str, Family]:
    if callable(family):
        if start is None:
            raise ValueError("A function of (t, theta) needs start=, the starting values of theta.")
        names = [f"theta{index}" for index in range(len(start))]
        family = Family(family, names, start, [value > 0 for value in start])
    name = "custom"
    if not isinstance(family, Family):
        name = str(family).lower().replace("-", "").replace("_", "")
        check_choice("family", name, FAMILIES)
        family = FAMILIES[name]
    return name, family if start is None else dataclasses.replace(family, start=start)


def recognise_family(family: Family) -> StaticArgument[Family]:
    def trial(family: Family, t: Array, theta: Array) -> tuple[Array, Array]:
        start = family.start(t[0]) if callable(family.start) else family.start
        return family.survival(t, theta), jnp.asarray(start)

    if family in FAMILIES.values():
        return StaticArgument(family)
    shown = family.names, family.positive
    return StaticArgument(family, trial, np.ones(3), np.ones(len(family.names)), also=shown)


def twice_differentiable(survival: Callable) -> Callable:
    """survival(t, theta) for fixed t, with second derivatives from differences of the first.

    JAX has only one derivative of the incomplete gamma function, which many families use.
    """
    jacobian = jax.jacfwd(survival, 1)

    @jax.custom_jvp
    def slopes(t: Array, theta: Array) -> Array:
        return jacobian(t, theta)

    @slopes.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        t, theta = primals
        # Central differences are most accurate at a step near the cube root of the rounding error.
        size, step = len(theta), 1e-5 * jnp.where(jnp.abs(theta) > 1e-12, jnp.abs(theta), 1)
        shifts = jnp.concatenate([jnp.diag(step), -jnp.diag(step), jnp.zeros((1, size))])
        near = jax.vmap(functools.partial(jacobian, t))(theta + shifts)
        return near[-1], jnp.tensordot(tangents[1] / (2 * step), near[:size] - near[size:-1], 1)

    @jax.custom_jvp
    def value(t: Array, theta: Array) -> Array:
        return survival(t, theta)

    value.defjvp(lambda primals, tangents: (value(*primals), slopes(*primals) @ tangents[1]))
    return value
