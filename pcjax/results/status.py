"""Why a fit stopped."""

import enum


class Status(enum.IntEnum):
    """Why a solver stopped. Under a trace a status is its number.

    >>> Status(1).name
    'STEP_LIMIT'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    NO_PROGRESS = 2
    NOT_FINITE = 3
    UNDETERMINED = 4
    NOT_A_MINIMUM = 5
    INVALID_INPUT = 6
    DIVERGED = 7
    UNBOUNDED = 8

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"

    @property
    def reason(self) -> str:
        """The cause and its remedy, as a sentence."""
        return _REASONS[self]


_REASONS = (
    "It converged.",
    "It ran out of steps. A parameter may be running to infinity; if not, allow more steps.",
    "No step brought it closer. Check that the function is smooth, and try another start.",
    "The function or a derivative is NaN or infinite. Check the start and the bounds, and "
    "write x log y as losses.xlogy(x, y).",
    "Some parameters can change without changing the fit. Remove them, or hold them fixed.",
    "It stopped at a saddle point or a maximum. Try another start.",
    "The data or the options are not valid. Make the same call outside jit for the reason.",
    "Its steps left the loss higher than at the start. Lower the learning rate.",
    "Some parameters run to infinity, as a log rate does in a group with no events. Bound them, "
    "penalise them, or remove them.",
)
