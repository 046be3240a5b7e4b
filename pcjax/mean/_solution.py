"""What the estimators of a mean function return, before any variance."""

from collections.abc import Sequence

import numpy as np

from pcjax._core.tree import Tree, is_concrete
from pcjax._core.types import Array
from pcjax.basis import Curve, StepCurve
from pcjax.data import Visits
from pcjax.solvers import Solution, Status


class MeanSolution(Tree):
    """A baseline `curve`, coefficients `coef`, the loss's `params`, and how the solver fared."""

    curve: Curve
    coef: Array
    params: dict[str, Array]
    solution: Solution

    def trimmed(self, visits: Visits) -> Curve:
        """The curve without the times that were added to pad these visits."""
        return self.curve.trimmed(visits) if isinstance(self.curve, StepCurve) else self.curve

    def why_not(self, names: Sequence[str] = ()) -> str:
        """The reason for a failure, if it is known, with those of the `names` that are at fault."""
        status, open_ = self.solution.status, self.solution.undetermined
        if not is_concrete(status) or status == Status.CONVERGED:
            return "Try basis='spline' with fewer knots."
        reason = Status(int(status)).reason
        if status != Status.UNDETERMINED or open_ is None:
            return f"{reason} basis='spline' with fewer knots may help."
        flags = dict(zip(names, open_[0])) | open_[1]
        return (
            f"{reason} They are: {[n for n, flag in flags.items() if np.any(flag)] or 'the curve'}."
        )
