"""From files to checked data. The names load on first use, so that `check` needs no JAX."""

import importlib
from typing import TYPE_CHECKING

from pcjax._core.account import Reading
from pcjax._core.released import shown_names

if TYPE_CHECKING:
    from pcjax.reading._readers import read_events, read_gaps, read_panel, read_totals
    from pcjax.reading.checking._check import check
    from pcjax.reading.checking._result import FileCheck

__all__ = ["FileCheck", "Reading", "check", "read_events", "read_gaps", "read_panel", "read_totals"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"check": "checking._check", "FileCheck": "checking._result"}.get(name, "_readers")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


__dir__ = shown_names(__name__)
