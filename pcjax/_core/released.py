"""Released names that are no longer shown. They stay importable, for programs that use them."""

import importlib
import sys
from collections.abc import Callable

# By package: what the methods are built from, which the reference and tab completion leave out.
PLUMBING = {
    "basis": "Curve SmoothCurve place_knots",
    "comparison": "Contrast Weight deaths_differ",
    "data": "Changes Column EventIntervals Groups read_gaps read_panel",
    "designs": "Schedule Scheme VisitScheme",
    "events": "Processes fit_event_mean",
    "formula": "Extras ModelColumns NewCovariates check_rank for_outcome formula_extras "
    "model_matrix stratum_of uses_changing",
    "gaps": "warn_if_dependent",
    "inference": "Scaling check_bounded effective_df linearize normal_band subsample_band "
    "unbounded",
    "losses": "frailty_totals",
    "mean": "Loss MeanModel MeanSolution Refit at_changing_rates curve_df isotonic_mean mean_model "
    "solve_mean trend_test with_knots",
    "regression": "Strata",
    "reverse": "Deaths reverse_moments",
    "solvers": "Solver Steps isotonic_step recognise_solver",
    "studies": "Cluster",
    "survival": "Lifetimes Stratum at_risk fit_rates product_limit",
}
# Names that have moved to a package above their old one.
_MOVED = {"pcjax.data.read_gaps": "pcjax.reading", "pcjax.data.read_panel": "pcjax.reading"}
# Members of the data types that only the methods call.
PLUMBING_MEMBERS = str.split(
    "active check column clusters describe event_intervals from_intervals from_rows from_table "
    "from_visits masked only pad padded require_events require_groups require_whole tabulate valid "
    "visited warn_if_unobserved with_groups with_visits end_at_events figures "
    "as_costs turned of_data warn_if_overdispersed"
)


def shown_names(package: str) -> Callable[[], list[str]]:
    """A package's `__dir__`: its public names, less the plumbing."""
    hidden = PLUMBING.get(package.rpartition(".")[2], "").split()
    return lambda: [name for name in sys.modules[package].__all__ if name not in hidden]


def moved_names(package: str) -> Callable[[str], object]:
    """A package's `__getattr__`, which hands on the names that it used to hold."""

    def find(name: str) -> object:
        if f"{package}.{name}" not in _MOVED:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_MOVED[f"{package}.{name}"]), name)

    return find
