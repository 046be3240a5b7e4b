"""The settings of a sweep."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from numbers import Real

import numpy as np
import pandas as pd

from pcjax._core.limits import LIMITS, check_limit
from pcjax._core.types import PyTree

Setting = dict[str, PyTree]  # the values are the user's own, and go back to the user's functions
Sweep = Mapping[str, object] | Iterable[Mapping[str, object]]
_FEWER = "Sweep fewer settings."


class Task:
    """A range of one setting's replicates. Dask would look inside a tuple or a dataclass."""

    def __init__(self, cell: int, program: int, settings: Setting, start: int, stop: int) -> None:
        self.cell, self.program, self.settings = cell, program, settings
        self.start, self.stop = start, stop


def _bounded(values: Iterable[PyTree]) -> list[PyTree]:
    if isinstance(values, Sized):
        check_limit("settings", len(values), _FEWER)
    listed = list(itertools.islice(values, LIMITS["settings"] + 1))
    check_limit("settings", len(listed), _FEWER)
    return listed


def _values(name: str, values: object) -> list[object]:
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"sweep would take the column names of {name!r}. Put the frame in a list.")
    alone = isinstance(values, str | bytes) or getattr(values, "ndim", None) == 0
    return _bounded(values) if isinstance(values, Iterable) and not alone else [values]


def expand(sweep: Sweep | None, replicates: int) -> list[Setting]:
    if sweep is None:
        return [{}]
    if isinstance(sweep, Mapping):
        axes = [_values(name, values) for name, values in sweep.items()]
        count = math.prod(map(len, axes))
        listed: Iterable = (dict(zip(sweep, values)) for values in itertools.product(*axes))
    else:
        listed = _bounded(sweep)
        count = len(listed)
        if not all(isinstance(setting, Mapping | pd.Series) for setting in listed):
            raise ValueError("sweep must be {name: values}, or a list of {name: value}.")
    check_limit("replicates", replicates * count, _FEWER)
    check_limit("settings", count, _FEWER)
    settings = [
        {n: v.item() if isinstance(v, np.generic) else v for n, v in s.items()} for s in listed
    ]
    if not settings or not settings[0] or any(s.keys() != settings[0].keys() for s in settings):
        raise ValueError("sweep needs at least one setting, and the same names in every setting.")
    for name in settings[0]:
        values = [setting[name] for setting in settings]
        if all(isinstance(v, Real) for v in values) and any(isinstance(v, float) for v in values):
            for setting in settings:
                setting[name] = float(setting[name])
    return settings


def _identity(value: object) -> Hashable:
    """Equal only for values that are surely the same. How they print says too little."""
    if type(value) in (str, int, float, bool, type(None)):
        return f"{type(value).__name__} {value!r}"
    if type(value) in (list, tuple) and isinstance(value, Sequence):
        return type(value), tuple(map(_identity, value))
    return id(value)


def program_numbers(settings: Sequence[Setting]) -> list[int]:
    """Settings share a program if they differ only in floats, which are its arguments."""
    numbers: dict[Hashable, int] = {}
    keys = (
        tuple((n, float if isinstance(v, float) else _identity(v)) for n, v in sorted(s.items()))
        for s in settings
    )
    return [numbers.setdefault(key, len(numbers)) for key in keys]
