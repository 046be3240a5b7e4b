"""The part of the visits that a Poisson likelihood reads."""

from pcjax._core.tree import Tree
from pcjax._core.types import Array


class EventIntervals(Tree):
    """The intervals in which events were seen, on the times at which such an interval ends.

    The likelihood needs nothing else, and in sparse data this is a small part of the visits.
    """

    start: Array
    end: Array
    count: Array
    subject: Array
    last: Array
    rank: Array
    points: Array
