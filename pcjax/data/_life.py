"""When each subject was followed, and whether it died. In a window the rows cannot show that."""

from typing import Self

from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array


class Life(Tree):
    """Each subject is followed for death over (`entry`, `end`], and is `dead` at that end or not.

    In a window, one who left or died before it has an `end` before its `entry`.
    """

    entry: Array
    end: Array
    dead: Array

    def within(self, lower: Array, upper: Array) -> Self:
        """A death after the window is none, and one before it stays a death."""
        xp = namespace(self, lower, upper)
        return self._replace(
            entry=xp.maximum(self.entry, lower),
            end=xp.minimum(self.end, upper),
            dead=self.dead * (self.end <= upper * (1 + TIE)),
        )

    @property
    def is_followed(self) -> Array:
        return self.end - self.entry > TIE * self.end
