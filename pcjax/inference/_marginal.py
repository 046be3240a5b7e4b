"""Integrating normal random effects out of a loss, by adaptive Gauss-Hermite quadrature."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._compiling.staging import staged
from pcjax._core.limits import check_count, check_limit
from pcjax._core.types import Array, PyTree
from pcjax._numerics.batching import map_batched
from pcjax.data import Subjects
from pcjax.inference._modes import descended, joint_loss, moving_mode, root_at

_USUAL_NODES = {1: 11, 2: 7, 3: 3}  # by dimension. With more, Laplace's method is the usual one.
_NODES_BY_AXIS = 5
_ELEMENTS_AT_ONCE = 1 << 22


class Modes(NamedTuple):
    mode: Array
    root: Array  # times its transpose, the inverse curvature there
    is_coupled: Array


@dataclasses.dataclass
class Integrals:
    """Those that a function takes while it is traced. It may be told to take them more finely."""

    are_finer: bool = False
    met: list[Modes] = dataclasses.field(default_factory=list)


_integrals: ContextVar[Integrals | None] = ContextVar("integrals", default=None)


@contextlib.contextmanager
def integrals_met(finer: bool = False) -> Iterator[list[Modes]]:
    """So a `marginal` loss is found even inside another function of the user's."""
    token = _integrals.set(integrals := Integrals(finer))
    try:
        yield integrals.met
    finally:
        _integrals.reset(token)


def _rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes u and log weights for the integral of f(u) / sqrt(2 pi), where f is nearly normal."""
    u, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return u, np.log(weights / weights.sum()) + u**2 / 2


def _log_terms(conditional: TracedFunction, modes: Modes, points: np.ndarray) -> Array:
    """(points, subjects): the log of the integrand, at points in units of each one's errors."""

    def at(u: Array) -> Array:
        return -joint_loss(conditional, modes.mode + (modes.root * u).sum(2))

    # With a first axis of 1, no check can take the points for a column by subject.
    rows = jnp.asarray(points[None])[0]
    size = max(map(np.size, [modes.mode, *conditional.constants]))
    if size * len(points) <= _ELEMENTS_AT_ONCE:
        return jax.vmap(at)(rows)
    return map_batched(jax.checkpoint(at), rows, _ELEMENTS_AT_ONCE // size)


def _on_grid(conditional: TracedFunction, modes: Modes, nodes: int) -> Array:
    """The log of the integral, but for the determinant."""
    u, log_weights = _rule(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=modes.mode.shape[1])))
    terms = _log_terms(conditional, modes, u[grid])
    return terms[0] if nodes == 1 else logsumexp(terms + log_weights[grid].sum(1)[:, None], 0)


def _by_axes(conditional: TracedFunction, modes: Modes) -> Array:
    """Laplace's, corrected by quadrature along each axis in turn, where a grid would be vast."""
    (u, log_weights), dim = _rule(_NODES_BY_AXIS), modes.mode.shape[1]
    terms = _log_terms(conditional, modes, np.kron(np.eye(dim), u[:, None]))
    terms = terms.reshape(dim, _NODES_BY_AXIS, -1)
    laplace = terms[0, _NODES_BY_AXIS // 2]
    return laplace + (logsumexp(terms + log_weights[:, None], 1) - laplace).sum(0)


@dataclasses.dataclass(frozen=True)
class _Marginal:
    conditional: Callable[[PyTree, Array, PyTree], Array]
    dim: int
    nodes: int

    def _given_effects(self, params: PyTree, data: Subjects) -> TracedFunction:
        """The loss as a function of z alone. All that does not depend on z is done once."""
        zero = np.zeros((data.n_subjects, self.dim))
        of_effects = with_fixed_part_done(lambda z: self.conditional(params, z, data), zero)
        traced = TracedFunction.of(of_effects, zero)
        if (shape := getattr(traced.trace.shapes, "shape", None)) != zero.shape[:1]:
            raise ValueError(
                f"The conditional loss must return one value per subject, shape {zero.shape[:1]}, "
                f"not {shape}. z has shape {zero.shape}, so the first effect is z[:, 0]."
            )
        return traced._replace(numbers=jnp.asarray(traced.numbers[None])[0])  # as for the points

    def _log_integral(self, conditional: TracedFunction, modes: Modes, finer: bool) -> Array:
        if not finer:
            return _on_grid(conditional, modes, self.nodes)
        if self.nodes == 1 and self.dim not in _USUAL_NODES:
            return _by_axes(conditional, modes)
        more = self.nodes + 1 + math.ceil(self.nodes / self.dim)
        return _on_grid(conditional, modes, max(more, _USUAL_NODES.get(self.dim, 1)))

    def _loss(self, params: PyTree, data: Subjects) -> Array:
        integrals, conditional = _integrals.get() or Integrals(), self._given_effects(params, data)
        found, is_coupled = descended(conditional, (data.n_subjects, self.dim))
        mode = moving_mode(conditional, found)
        integrals.met.append(modes := Modes(mode, root_at(conditional, mode), is_coupled))
        log_determinant = jnp.log(jnp.diagonal(modes.root, 0, 1, 2)).sum(1)
        return -log_determinant - self._log_integral(conditional, modes, integrals.are_finer)

    def __call__(self, params: PyTree, data: Subjects) -> Array:
        return staged(functools.partial(self._loss, params, data))


def marginal(
    conditional: Callable[[PyTree, Array, PyTree], Array], dim: int = 1, nodes: int | None = None
) -> Callable[[PyTree, PyTree], Array]:
    r"""A loss with each subject's normal random effects integrated out, for `estimate`.

    It is $-\log \int \exp(-\ell_i(\theta, z)) \phi(z) dz$, by Gauss-Hermite quadrature around the
    mode of each subject's integrand, and on the scale of its curvature (Liu and Pierce 1994). The
    derivatives allow for both to move with the parameters. A fit warns if more nodes would move an
    estimate by a tenth of its error, and its `random_effects()` gives the modes.

    Args:
        conditional: A JAX function of (params, z, data) that gives minus each subject's
            log-likelihood, given standard normal effects z of shape (subjects, dim). It scales
            them itself, and each subject's value must read that subject's row alone.
        dim: The number of effects that a subject has.
        nodes: Those along each dimension, where 1 is Laplace's method. By default there are 11, 7
            and 3 for one, two and three effects, and 1 for more.

    Returns:
        A function of (params, data) that gives one value per subject.

    >>> import jax.numpy as jnp, pcjax
    >>> def given_frailty(p, z, data):
    ...     rate = jnp.exp(p["level"] + p["sd"] * z[:, 0])[data.visits.subject]
    ...     return pcjax.losses.likelihood(lambda t: rate * t, data.visits)
    >>> start = {"level": 0.0, "sd": pcjax.parameters.Positive(0.5)}
    >>> fit = pcjax.estimate(pcjax.datasets.epilepsy(), start, loss=marginal(given_frailty))
    >>> round(float(fit.params["sd"]), 2)
    0.95
    """
    check_count("dim", dim, "model columns")
    nodes = _USUAL_NODES.get(dim, 1) if nodes is None else nodes
    check_count("nodes", nodes, "nodes")
    check_limit("nodes in a grid", int(nodes) ** dim, "Use fewer, or Laplace's method by nodes=1.")
    return _Marginal(conditional, int(dim), int(nodes))
