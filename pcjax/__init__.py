"""Recurrent events that are seen only as counts at visits, and their relatives, on JAX.

Importing pcjax turns on JAX's 64-bit mode. Everything else loads on first use.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_SUBPACKAGES = (
    "basis comparison current_status data datasets gaps inference losses mean present regression "
    "reverse simulate solvers survival"
).split()
_HOMES = {
    "_core.errors": "AssumptionWarning ConvergenceWarning DataError DataWarning",
    "_core.result": "Results",
    "_core.storage": "load",
    "basis": "ISpline",
    "comparison": "compare compare_pairs compare_visits",
    "data": "GapData PanelData Visits read_gaps read_panel",
    "current_status": "behrens_fisher_test fit_current_status",
    "gaps": "fit_gap_distribution fit_koziol_green gap_fit_test koziol_green_test",
    "mean": "fit_mean fit_rate_average",
    "present": "report",
    "regression": "fit_additive fit_proportional_means fit_transformation",
    "reverse": "fit_reverse_mean",
    "simulate": "load_study monte_carlo sample_size",
}
_HOME = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_HOME, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
