"""Weight processes W(t)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.errors import check_choice
from pcjax._core.names import find_name
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.running import running_sum
from pcjax.comparison._sample import S, Sample, TimeWeights, Weight
from pcjax.data import Groups, Visits

NAMED = ("constant", "early", "late", "product", "group_early", "group_late")


def choose_weights(weights: list[Weight], groups: Groups, types: tuple[Visits, ...]) -> TimeWeights:
    by_group = any(isinstance(w, Mapping) or w in NAMED[4:] for w in weights)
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


def weight_table(sample: Sample[S], event_type: int = 0) -> Array:
    """(J, 1 or k, times). Y(t) is the share of subjects whose last visit is at or after t."""
    visits, chosen = sample.types[event_type], sample.time_weights
    assert chosen is not None
    members = (sample.member * lax.stop_gradient(sample.weights)).T
    remaining = running_sum(
        sum_by(visits.last_slot, members, len(visits.distinct_times)), reverse=True
    ).T
    own = divide(remaining, remaining[:, :1])
    pooled = divide(remaining.sum(0), remaining[:, 0].sum())
    product = pooled * divide(own, pooled).prod(0)
    own = own[: chosen.choice.shape[1]]
    table = chosen.given[event_type][..., : len(visits.distinct_times)]
    for index, values in enumerate((1.0, pooled, 1 - pooled, product, own, 1 - own)):
        table = jnp.where(chosen.choice[..., None] == index, values, table)
    return table


def weight_name(weight: Weight) -> str:
    if isinstance(weight, str):
        return weight
    name = getattr(weight, "__name__", "by_group" if isinstance(weight, Mapping) else "function")
    return "function" if name == "<lambda>" else name
