"""More equations than parameters: the two-step generalised method of moments (Hansen 1982)."""

from collections.abc import Callable
from typing import NamedTuple

from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide

_MOST_RESCALINGS, _STEADY = 20, 1e-7
_REDUNDANT = 1e-10  # an eigenvalue of the equations' correlations


class _FirstStep(NamedTuple):
    cov: Array  # of the equations' sums, at the latest estimate
    change: Array
    rounds: Array


def efficient_weighting(
    covariance_at: Callable[[Array], Array],
    minimum: Callable[[Array], Array],
    start: Array,
    while_loop: Callable,
) -> tuple[Array, Array]:
    """The second step's matrix, which inverts the equations' covariance, and its rank.

    The first step divides each equation by its standard deviation at that step's own estimate, so
    that neither the equations' units nor the start matter. `minimum` gives the estimate for a
    matrix. The inverse is generalised, as cell frequencies, for one, add up to a constant.
    """
    first = covariance_at(start)
    xp = namespace(first)

    def rescaled(state: _FirstStep) -> _FirstStep:
        variances = xp.diagonal(state.cov)
        cov = covariance_at(minimum(xp.diag(divide(1.0, variances))))
        change = xp.abs(divide(xp.diagonal(cov) - variances, variances)).max()
        return _FirstStep(cov, change, state.rounds + 1)

    cov = while_loop(
        lambda state: (state.change > _STEADY) & (state.rounds < _MOST_RESCALINGS),
        rescaled,
        _FirstStep(first, xp.asarray(xp.inf), xp.asarray(0)),
    ).cov
    scale = divide(1.0, xp.sqrt(xp.diagonal(cov)))
    variances, axes = xp.linalg.eigh(xp.nan_to_num(cov * scale * scale[:, None]))
    kept = variances > _REDUNDANT
    inverse = (axes * divide(1.0 * kept, variances)) @ axes.T
    return inverse * scale * scale[:, None], kept.sum()
