"""What a fit keeps so that more can be asked of it. None of it is saved."""

from collections.abc import Callable
from typing import NamedTuple

from pcjax._core.types import Array
from pcjax.inference._errors import Errors
from pcjax.inference._own_model import OwnModel


class Kept(NamedTuple):
    model: OwnModel
    terms: Callable  # the user's function, from which the model was traced
    x: Array  # the solution
    errors: Errors | None
    ids: Array | None

    @property
    def is_free(self) -> Array:
        """Which unknowns after the step curve were estimated."""
        assert self.errors is not None
        return (self.model.lower < self.model.upper)[len(self.x) - len(self.errors.bread) :]


def kept_loss(kept: Kept | None, what: str) -> Kept:
    if kept is None or kept.model.form == "equations":
        raise ValueError(
            f"Only a fit of a loss has {what}, and one that was saved, pickled or returned from "
            "jit does not keep it. Fit again."
        )
    return kept


def kept_errors(kept: Kept | None, what: str) -> tuple[Kept, Errors]:
    kept = kept_loss(kept, what)
    if kept.errors is None:
        raise ValueError(
            f"Only a fit with errors has {what}. Fit again without errors=False, l1= or steps=."
        )
    return kept, kept.errors
