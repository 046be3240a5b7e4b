"""From files to checked data. The names load on first use, so that `check` needs no JAX."""

import importlib
from typing import TYPE_CHECKING

from pcjax._core.account import Reading

if TYPE_CHECKING:
    from pcjax.reading._checking import FileCheck, check
    from pcjax.reading._readers import read_events, read_gaps, read_panel

__all__ = ["FileCheck", "Reading", "check", "read_events", "read_gaps", "read_panel"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "_readers" if name.startswith("read_") else "_checking"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
