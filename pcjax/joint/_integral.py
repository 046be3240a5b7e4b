"""The integral over the frailty u, which is gamma with mean 1 and variance k."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from pcjax._core.types import Array, Scalar
from pcjax.losses import frailty_totals

# Trapezoids in s, where log u = mode + 2 sigma sinh(s). That reaches far into the left tail, which
# is heavy when k is large. For k up to 4 the logarithm is right to 1e-6 if alpha is from -1 to 2.
# A larger alpha makes the right side a cliff, and at k = 4 and alpha = 8 the error is 2e-3.
_S, _STEP = np.linspace(-3.6, 3.6, 81, retstep=True)
_NEWTON_STEPS, _LONGEST_STEP = 6, 2.0
_LARGEST_EXPONENT = 60.0  # the integrand is 0 long before, and its derivatives must stay finite


def _log_integrand(w: Array, shape: Array, hazard: Array, alpha: Array, died: Array) -> Array:
    """In w, the logarithm of the frailty over its mean given the events."""
    of_events, of_death = (jnp.minimum(x, _LARGEST_EXPONENT) for x in (w, alpha * w))
    return shape * (1 + w - jnp.exp(of_events)) + died * alpha * w - hazard * jnp.exp(of_death)


def _mode_and_width(shape: Array, hazard: Array, alpha: Array, died: Array) -> tuple[Array, Array]:
    """The integrand is log-concave. Its mode only places the nodes, and so need not be exact."""
    # For a positive alpha, death's term alone would put the mode here, and the true one is lower.
    rising = (alpha > 0) & (hazard > 0)
    by_death = jnp.log((shape + died * alpha) / (alpha * hazard)) / alpha
    w = jnp.where(rising, jnp.minimum(by_death, jnp.log1p(died * alpha / shape)), 0)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        w = state[0]
        of_events, of_death = shape * jnp.exp(w), alpha * hazard * jnp.exp(alpha * w)
        slope, curvature = shape + died * alpha - of_events - of_death, of_events + alpha * of_death
        return w + jnp.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP), curvature

    w, curvature = lax.fori_loop(0, _NEWTON_STEPS, step, (w, shape))
    return w, curvature**-0.5


@jax.jit
def _nodes(point: Array, died: Array) -> tuple[Array, Array, Array]:
    """The nodes, each one's share of the integral, and its logarithm. Nodes are the first axis."""
    shape, hazard, alpha = point
    mode, width = _mode_and_width(*lax.stop_gradient((shape, hazard, alpha, died)))
    w = mode + 2 * width * np.sinh(_S)[:, None]
    # Dividing by the peak keeps the terms from overflowing. cosh(s) is the Jacobian of sinh(s).
    peak = lax.stop_gradient(_log_integrand(mode, shape, hazard, alpha, died))
    terms = jnp.exp(_log_integrand(w, shape, hazard, alpha, died) - peak) * np.cosh(_S)[:, None]
    total = terms.sum(0)
    return w, terms / total, peak + jnp.log(2 * width * _STEP * total)


def _scores(w: Array, point: Array, died: Array) -> tuple[list[Array], Array]:
    """The log integrand's slopes in the shape, the hazard and alpha; and exp(alpha w)."""
    (_, hazard, alpha), of_events = point, jnp.exp(jnp.minimum(w, _LARGEST_EXPONENT))
    of_death = jnp.exp(jnp.minimum(alpha * w, _LARGEST_EXPONENT))
    return [1 + w - of_events, -of_death, w * (died - hazard * of_death)], of_death


@jax.jit
def _curvatures(point: Array, died: Array) -> Array:
    """The scores' covariance over the nodes, plus the mean of their own slopes (Louis 1982)."""
    w, shares, _ = _nodes(point, died)
    scores, of_death = _scores(w, point, died)
    centred = [score - (shares * score).sum(0) for score in scores]
    own = {(1, 2): -w * of_death, (2, 2): -point[1] * w**2 * of_death}
    upper = {
        (i, j): (shares * (centred[i] * centred[j] + own.get((i, j), 0))).sum(0)
        for i in range(3)
        for j in range(i, 3)
    }
    return jnp.array([[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)])


def _with_slopes(function: Callable, slopes: Callable) -> Callable:
    """Automatic derivatives would carry every parameter of the model through every node."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(
        lambda at, change: (wrapped(*at), (slopes(*at) * change[0]).sum(-2)),
    )
    return wrapped


@jax.jit
def _mean_scores(point: Array, died: Array) -> Array:
    w, shares, _ = _nodes(point, died)
    return jnp.stack([(shares * score).sum(0) for score in _scores(w, point, died)[0]])


# Of `point`, which has a column for each subject: the shape, the hazard and alpha.
_log_integral = _with_slopes(
    lambda point, died: _nodes(point, died)[2], _with_slopes(_mean_scores, _curvatures)
)


@jax.jit
def log_frailty_integral(
    events: Scalar, expected: Scalar, died: Scalar, hazard: Array, k: Array, alpha: Array
) -> Array:
    r"""$\log E[u^{n + \alpha \delta} \exp(-m u - h u^\alpha)]$, for each of a vector of hazards h.

    Here n is `events`, m is `expected` and delta is `died`. The events' own part is the usual gamma
    frailty's. Given them, u is gamma again, and only the part of death needs a quadrature.
    """
    n, m, delta = (jnp.broadcast_to(1.0 * x, hazard.shape) for x in (events, expected, died))
    shape, log_mean = 1 / k + n, jnp.log1p(k * n) - jnp.log1p(k * m)
    point = jnp.stack([shape, hazard * jnp.exp(alpha * log_mean), alpha + 0 * shape])
    # The same integral with no hazard, by which that with one is normalised.
    without_death = gammaln(shape) + shape * (1 - jnp.log(shape))
    of_death = alpha * delta * log_mean + _log_integral(point, delta) - without_death
    return of_death - frailty_totals(n, m, k)
