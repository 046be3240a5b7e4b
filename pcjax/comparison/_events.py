"""The robust k-sample test for exact event times (Lawless and Nadeau 1995; Ghosh and Lin 2000).

Group g's contrast is sum_t W Y_g (dM_g - sum_h Y_h dM_h / Y), for the groups' mean functions M.
With two groups that is sum W Y_0 Y_1 / Y (dM_1 - dM_0). The variance is the derivative in the
weights through the dM alone, so each subject is taken against its own group's mean.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.comparison._sample import Contrasts, Plan, Request, Rerun, Sample, of_indicators
from pcjax.comparison._weights import choose_weights, weight_table
from pcjax.data import EventData, Visits
from pcjax.events import Processes
from pcjax.gaps import warn_if_dependent


def _test(sample: Sample[Array | None]) -> Contrasts:
    def by_group(w: Array, read: Callable[[Processes], Array]) -> Array:
        return jax.vmap(lambda own: read(Processes(sample.visits, sample.settings, own)))(
            sample.member * w
        )

    fixed = lax.stop_gradient(sample.weights)
    exposed, weight = by_group(fixed, lambda p: p.exposed), weight_table(sample)[:, 0] / fixed.sum()
    shares = divide(exposed, exposed.sum(0))

    def contrasts(w: Array) -> tuple[Array, tuple[Array, Array]]:
        jumps = by_group(w, Processes.mean_jumps)
        excess = exposed * (jumps - (shares * jumps).sum(0))
        return weight @ excess[1:].T, (
            jnp.abs(weight) @ (exposed * jumps).sum(0),
            jnp.asarray(True),
        )

    return sample.by_influence(contrasts)


def _plan(request: Request[EventData], rows: Visits, died: Array | None) -> Plan[Array | None]:
    time_weights = choose_weights(request.weights, request.groups, (rows,))
    if time_weights.choice.shape[1] > 1:
        raise ValueError("For event times, the test needs one weight for all groups.")
    padded = rows.padded
    sample = request.sample([padded], time_weights, None if died is None else padded.pad(died))
    return Plan(_test, sample, of_indicators)


def robust(request: Request[EventData]) -> Plan[Array | None]:
    return _plan(request, request.data.while_watched().rows, request.data.died)


def gaps(request: Request[EventData]) -> Plan[Array | None]:
    """The same on the clock that restarts at each event: a log-rank test clustered by subject."""
    data = request.data.to_gaps()
    rows = Visits.from_intervals(
        data.subject, 0 * data.gap, data.gap, data.event, data.mask, data.n_subjects
    )
    plan = _plan(request._replace(data=request.data._replace(weights=data.weights)), rows, None)

    def review(_: Rerun) -> None:
        warn_if_dependent(data.split(request.groups))

    return plan._replace(review=review)
