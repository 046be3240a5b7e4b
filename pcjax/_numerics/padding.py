"""The lengths to which known data are padded, so that files of other sizes share a program."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

# The lengths that all small files share when padding is coarse.
SHARED_SUBJECTS, SHARED_ROWS = 1024, 4096
FEW_TIMES = 32  # methods have quicker forms for so few, which padding must not take away
_LARGEST_COARSE = 4  # times the shared length. Past that, a quickly compiled program runs too long.
is_coarse = ContextVar("coarse", default=False)


@contextlib.contextmanager
def coarse_padding(coarse: bool = True) -> Iterator[None]:
    """For work that is done once, where compiling costs far more than running on padding does."""
    token = is_coarse.set(coarse)
    try:
        yield
    finally:
        is_coarse.reset(token)


def bucket(size: int, shared: int = 0) -> int:
    """The padded length for `size` items. When padding is coarse, it is at least the `shared`."""
    power = 1 << max(size - 1, 15).bit_length()
    if is_coarse.get() and power <= _LARGEST_COARSE * shared:
        return max(power, shared)
    step = power // 4 if power <= 1 << 15 else power // 16
    return max(16, -(-size // step) * step)


def bucket_of_times(size: int, shared: int) -> int:
    """The same for a grid of distinct times."""
    if size > FEW_TIMES:
        return bucket(size, shared)
    return FEW_TIMES if is_coarse.get() else bucket(size)
