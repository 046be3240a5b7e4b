"""Parameters with a range, as starts for `estimate`.

The loss, the estimates and their errors all have the natural values, and intervals stay in range.
"""

from pcjax._core.released import shown_names
from pcjax.parameters._ranged import Ranged as Ranged
from pcjax.parameters._ranges import Between, Covariance, Increasing, Positive, Simplex, UnitVector
from pcjax.parameters._ranges import NonNegative as NonNegative
from pcjax.parameters._ranges import Range as Range

__all__ = ["Between", "Covariance", "Increasing", "Positive", "Simplex", "UnitVector"]

__dir__ = shown_names(__name__)
