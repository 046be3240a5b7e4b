"""Simulated renewal processes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.limits import check_limit
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import as_key, lagged
from pcjax._numerics.batching import in_blocks
from pcjax._numerics.platforms import by_platform
from pcjax._numerics.running import running_sum
from pcjax.data import GapData
from pcjax.designs._assemble import checked_sizes, flagged_weights
from pcjax.designs._schedules import enough_rows, require

_TABLE = 1 << 18  # the most entries in a table of subjects by rows


def weibull(shape: Scalar = 1.0, rate: Scalar = 1.0) -> Callable:
    r"""The quantile function of $S(t) = \exp(-(\text{rate} \cdot t)^{\text{shape}})$.

    Args:
        shape: 1 for the exponential law, and more for a rising hazard.
        rate: The reciprocal of the scale.

    Returns:
        A function from probabilities to times, as the designs take.

    >>> round(float(weibull(rate=2.0)(0.5)), 4)
    0.3466
    """
    return lambda u: (-namespace(u).log1p(-u)) ** (1 / shape) / rate


class _Dealing(NamedTuple):
    subject: Array
    elapsed: Array


def _deal_in_turn(stream: Array, followup: Array) -> tuple[Array, dict]:
    n = len(followup)

    def take(state: _Dealing, gap: Array) -> tuple[_Dealing, dict[str, Array]]:
        subject, elapsed = state
        live, own = subject < n, jnp.minimum(subject, n - 1)
        left = lax.dynamic_index_in_dim(followup, own, keepdims=False) - elapsed
        complete = live & (gap <= left)
        row = {"gap": jnp.minimum(gap, left) * live, "event": 1.0 * complete, "start": elapsed}
        state = _Dealing(subject + (live & ~complete), jnp.where(complete, elapsed + gap, 0))
        return state, row | {"subject": own, "mask": live}

    (served, _), rows = lax.scan(take, _Dealing(jnp.int32(0), jnp.zeros(())), stream)
    return served == n, rows


def _deal_at_once(stream: Array, followup: Array) -> tuple[Array, dict]:
    """A subject maps each first row to the next subject's, and the maps compose as a tree."""
    n, size = len(followup), len(stream)
    reached = running_sum(jnp.append(0.0, jnp.minimum(stream, 2 * followup.max() + 1e-300)))

    def several(first: Array, ends: Array) -> tuple[Array, Array]:
        following = jnp.searchsorted(reached, lax.stop_gradient(reached + ends[:, None]), "right")
        following = jnp.pad(following, ((0, 0), (0, 1)), constant_values=size + 1)
        after = lax.associative_scan(lambda a, b: jnp.take_along_axis(b, a, 1), following)[:, first]
        return after[-1], after

    blocks = in_blocks(followup, min(max(_TABLE // size, 1), n))
    after = lax.scan(several, jnp.int32(0), blocks)[1].ravel()[:n]
    index = jnp.arange(size)
    subject = jnp.searchsorted(after, index, "right")
    live, own = subject < n, jnp.minimum(subject, n - 1)
    elapsed = (reached[:-1] - reached[lagged(after)[own]]) * live
    row = {"gap": jnp.minimum(stream, followup[own] - elapsed) * live, "start": elapsed}
    row |= {"event": 1.0 * (live & (index + 1 < after[own])), "subject": own, "mask": live}
    return after[-1] <= size, row


@kernel()
def _deal(stream: Array, followup: Array) -> tuple[Array, dict]:
    """Hand out one stream of gaps to the subjects in turn, so that none has a cap of its own."""
    return by_platform(_deal_in_turn, _deal_at_once, stream, followup)


@dataclasses.dataclass(frozen=True, eq=False)
class GapDesign:
    """Independent gaps until follow-up ends, with the last one censored.

    There is no cap on a subject's events. If a whole data set outgrows its arrays, a direct call
    enlarges them, and a study counts the replicate as failed.

    Args:
        size: The number of subjects.
        gaps: The quantile function of a gap.
        followup: The quantile function of follow-up.
        gaps_per_subject: Room for this many gaps per subject on average. It is worked out from
            the two distributions, unless their parameters are swept.

    >>> GapDesign(20, gaps=weibull(shape=1.5), followup=lambda u: 4 * u)(0).n_subjects
    20
    """

    size: int
    gaps: Callable = weibull()
    followup: Callable = weibull(rate=0.3)
    gaps_per_subject: float | None = None

    @classmethod
    def koziol_green(
        cls,
        size: int,
        beta: Scalar,
        shape: Scalar = 1.0,
        rate: Scalar = 1.0,
        gaps_per_subject: float | None = None,
    ) -> "GapDesign":
        r"""Weibull gaps with $P(\text{follow-up} > t) = S(t)^\beta$."""
        return cls(
            size, weibull(shape, rate), weibull(shape, rate * beta ** (1 / shape)), gaps_per_subject
        )

    @functools.cached_property
    def rows(self) -> int:
        """The rows set aside for gaps in one data set."""
        if self.gaps_per_subject is not None:
            return math.ceil(self.size * self.gaps_per_subject)
        shares = (np.arange(8192) + 0.5) / 8192
        with jax.ensure_compile_time_eval():
            gaps, ends = self.gaps(shares), self.followup(shares)
        require(
            is_concrete(gaps, ends),
            "Swept distributions need gaps_per_subject= to size the arrays.",
        )
        ends = np.broadcast_to(ends, shares.shape)
        gaps = np.minimum(np.asarray(gaps), ends.max())
        require(gaps.min() >= 0 and gaps.mean() > 0, "Gaps and follow-up must be positive.")
        # Lorden's (1970) bound on the mean of a renewal count, and its usual variance.
        excess, renewals = np.mean(gaps**2) / gaps.mean() ** 2, ends / gaps.mean()
        variance = renewals.var() + renewals.mean() * excess + excess**2
        return enough_rows(self.size * (renewals.mean() + excess), self.size * variance)

    def __call__(self, key: Array) -> GapData:
        (n,), rows = checked_sizes(self.size), self.rows
        end_key, gap_key = jax.random.split(as_key(key))
        followup = jnp.broadcast_to(1.0 * self.followup(jax.random.uniform(end_key, (n,))), (n,))
        while True:
            check_limit("rows", rows, "Shorten the follow-up.")
            stream = self.gaps(jax.random.uniform(gap_key, (rows,)))
            served, table = _deal(stream, followup)
            valid = (stream >= 0).all() & (followup >= 0).all()
            if not is_concrete(served) or served or not valid:
                break
            rows *= 2
        return to_host(GapData.from_rows(table, flagged_weights(served & valid, n), followup))
