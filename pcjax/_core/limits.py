"""Upper limits, set far above real use, so that a slip is refused at once."""

from numbers import Integral
from typing import SupportsFloat

from pcjax._core.errors import DataError, warn

_MINUTE_OF_WORK = 1e10
LONGEST_WHOLE = 2.0**53  # from here on, a float cannot tell whole numbers from their neighbours
# Times closer than this, relatively, are ties that rounding has split.
TIE = 1e-12
# The share of a time for which a subject who dies in an episode is at risk of that event.
INSTANT = 1e-9
LIMITS = {
    "bytes in a file": 2_000_000_000,
    "rows": 20_000_000,
    "columns": 5_000,
    "cells in a table": 400_000_000,
    "groups": 50,
    "strata": 1_000,
    "event types": 20,
    "model columns": 200,
    "parameters": 2_000,
    "knots": 100,
    "nodes": 150,
    "nodes in a grid": 20_000,
    "starts": 10_000,
    "cells": 1_000,
    "draws": 1_000_000,
    "settings": 1_000_000,
    "replicates": 100_000_000,
}


def check_limit(what: str, number: int, remedy: str) -> None:
    if number > LIMITS[what]:
        raise DataError(f"Too many {what}: {number:,}, and the limit is {LIMITS[what]:,}. {remedy}")


def check_count(option: str, number: object, what: str, least: int = 1) -> None:
    """Check an option that counts something with a limit."""
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise ValueError(f"{option} must be a whole number, at least {least}, not {number!r}.")
    check_limit(what, int(number), f"Lower {option}.")


def warn_if_long(work: float, what: str, remedy: str) -> None:
    """Before a method whose `work`, in arithmetic steps, grows faster than its data."""
    if work > _MINUTE_OF_WORK:
        warn(f"{what}, so this may take a minute, or far longer. {remedy}", UserWarning)


def warn_if_few(
    count: SupportsFloat, fewest: int, finding: str = "", remedy: str = "", unit: str = "subjects"
) -> None:
    """The one rule for small samples. The calibration finds intervals narrow below the `fewest`."""
    if (count := float(count)) < fewest:
        usual = f"The errors come from how {unit} differ. With only {count:.4g}, they are rough"
        warn(
            f"{finding or usual}. With fewer than {fewest} {unit}, intervals cover too seldom and "
            f"tests reject too often. {remedy or 'Do not lean on a borderline p-value.'}"
        )
