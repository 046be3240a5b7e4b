"""The pieces of time within which the working model's rate is constant."""

import jax.numpy as jnp

from pcjax._core.limits import TIE
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.running import running_sum
from pcjax.data import Visits

MOST_PIECES = 30
_EVENTS_A_PIECE = 10  # at the least
# Cuts where follow-up ends. With 9 pieces by events, they make the 16 of a small file.
_CUTS_AT_EXITS, _KEPT_BY_EVENTS = 7, 9
_KOLMOGOROV = 1.36  # the 5% point


def number_of_pieces(events: Array) -> Array:
    """K, which grows as the root of the events, so that the pieces grow both finer and fuller."""
    xp = namespace(events)
    return xp.clip(xp.minimum(events // _EVENTS_A_PIECE, xp.sqrt(events) // 2), 1, MOST_PIECES)


def edges_of_pieces(rows: Visits, weights: Array, arms: Array, most_pieces: int) -> Array:
    """Quantiles of the rows' times, weighted by their counts. Spare edges repeat the last time.

    If the arms' follow-up differs, a rate that is not flat within a piece would pass for an effect.
    So the pieces are then also cut where follow-up ends.
    """
    events_by = running_sum(rows.per_time(weights[rows.subject] * rows.count))
    last_time, cut = len(events_by) - 1, jnp.arange(MOST_PIECES + 1)

    # Kolmogorov's statistic is the largest running sum of z - mean(z), in the order of leaving.
    centred = arms - divide(weights @ arms, weights.sum())
    each = weights[:, None] * jnp.column_stack([jnp.ones(len(centred)), centred])
    running = running_sum(sum_by(rows.last_slot, each, len(events_by)))
    exits_by, imbalance = running[:, 0], running[:, 1:]
    unequal = (imbalance**2 > _KOLMOGOROV**2 * (weights @ centred**2)).any()

    pieces = number_of_pieces(events_by[-1])
    fewer = jnp.maximum(pieces - _CUTS_AT_EXITS, jnp.minimum(pieces, _KEPT_BY_EVENTS))
    pieces = jnp.where(unequal, fewer, pieces)
    # A quantile that falls exactly on a time must not be rounded past it.
    by_events = jnp.searchsorted(events_by, events_by[-1] * cut / pieces * (1 - TIE))
    octile = (cut - pieces + 1) / (_CUTS_AT_EXITS + 1)
    by_exits = jnp.searchsorted(exits_by, exits_by[-1] * octile * (1 - TIE))
    places = jnp.select([cut < pieces, unequal & (octile < 1)], [by_events, by_exits], last_time)

    # Shapes are fixed under a trace, so a repeated cut moves to the end, as an empty piece.
    repeated = (places[:, None] == places) & (cut[:, None] > cut)
    places = jnp.sort(jnp.where(repeated.any(1), last_time, places))
    # With room for fewer pieces, as for totals, the last one reaches to the end.
    return jnp.asarray(rows.distinct_times)[jnp.append(places[:most_pieces], last_time)]
