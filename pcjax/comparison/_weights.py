"""Weight processes W(t)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.errors import check_choice
from pcjax._core.names import find_name
from pcjax._core.tree import namespace
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide, lagged, sum_by
from pcjax._numerics.running import running_sum
from pcjax.comparison._sample import S, Sample, TimeWeights, Weight
from pcjax.data import Groups, Visits

_COMMON = ("constant", "early", "late", "product")
_BY_GROUP = (
    "group_early",
    "group_late",
    "ratio_early",
    "ratio_late",
    "product_early",
    "product_late",
)
NAMED = _COMMON + _BY_GROUP


def choose_weights(weights: list[Weight], groups: Groups, types: tuple[Visits, ...]) -> TimeWeights:
    by_group = any(isinstance(w, Mapping) or w in _BY_GROUP for w in weights)
    table = []
    for weight in weights:
        row = [weight] * (groups.size if by_group else 1)
        if isinstance(weight, Mapping):
            keys = {str(key): key for key in weight}
            what = "weight for group"
            row = [weight[keys[find_name(str(g), list(keys), what)]] for g in groups.labels]
        for item in row:
            if not callable(item):
                check_choice("weight", item, NAMED)
        table.append(row)

    def given(visits: Visits) -> Array:
        rows = [
            [
                visits.tabulate(w) if callable(w) else np.zeros(len(visits.padded.distinct_times))
                for w in r
            ]
            for r in table
        ]
        return namespace(rows).asarray(rows)

    choice = np.array([[-1 if callable(w) else NAMED.index(w) for w in row] for row in table])
    return TimeWeights(choice=choice, given=tuple(given(visits) for visits in types))


def _named_weights(leaving: Array, by_group: bool) -> dict[str, Scalar]:
    """From the subjects who make their last visit, by time and group (Zhao 2008, section 4.3)."""
    remaining = running_sum(leaving, reverse=True).T
    sizes = remaining[:, :1]
    own, pooled = divide(remaining, sizes), divide(remaining.sum(0), sizes.sum())
    ratio = divide(own, pooled)
    common = {"constant": 1.0, "early": pooled, "late": 1 - pooled}
    common["product"] = pooled * ratio.prod(0)
    if not by_group:
        return common
    # Counted forwards: until someone leaves, 1 - Y may be a rounding error, and no divisor.
    gone = lagged(running_sum(leaving)).T
    own_gone = divide(gone, sizes)
    late_ratio = divide(own_gone, divide(gone.sum(0), sizes.sum()))
    return common | {
        "group_early": own,
        "group_late": 1 - own,
        "ratio_early": ratio,
        "ratio_late": late_ratio,
        "product_early": own[0] * ratio,
        "product_late": own_gone[0] * late_ratio,
    }


def weight_table(sample: Sample[S], event_type: int = 0) -> Array:
    """(J, 1 or k, times). Y(t) is the share of subjects whose last visit is at or after t."""
    visits, chosen = sample.types[event_type], sample.time_weights
    assert chosen is not None
    members = (sample.member * lax.stop_gradient(sample.weights)).T
    leaving = sum_by(visits.last_slot, members, len(visits.distinct_times))
    table = chosen.given[event_type][..., : len(visits.distinct_times)]
    for name, values in _named_weights(leaving, chosen.choice.shape[1] > 1).items():
        table = jnp.where(chosen.choice[..., None] == NAMED.index(name), values, table)
    return table


def weight_name(weight: Weight) -> str:
    if isinstance(weight, str):
        return weight
    name = getattr(weight, "__name__", "by_group" if isinstance(weight, Mapping) else "function")
    return "function" if name == "<lambda>" else name
