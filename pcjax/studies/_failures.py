"""Which replicates failed, and why."""

from collections import Counter
from collections.abc import Iterator

import jax
import numpy as np

from pcjax._core.types import PyTree
from pcjax.results.estimates import Estimates
from pcjax.results.status import Status
from pcjax.storage.records import leaves_by_name

_ERRORS = frozenset({"stderr", "cov"})
# An interval may be open, and a ratio infinite.
_UNBOUNDED = frozenset({"lower", "upper", "ratio", "_log_cov"})
_INVALID_DATA = "The design gave invalid data, or more than its arrays hold."


def _is_estimates(node: object) -> bool:
    return isinstance(node, Estimates)


def _says_if_converged(results: PyTree, names: list[str]) -> bool:
    owner = names[: min(names.index(name) for name in _ERRORS & {*names})]
    return ".".join([*owner, "converged"]) in leaves_by_name(results)


def _unconverged(
    owner: list[str], failed: np.ndarray, status: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    plain = (
        f"The fit {'.'.join(owner)!r} did not converge." if owner else "The fit did not converge."
    )
    if status is not None and status.shape == failed.shape:
        yield from ((f"{plain} {why.reason}", failed & (status == why)) for why in Status if why)
    yield plain, failed


def _faults(results: PyTree, simulated: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each reason with the replicates that have it. Causes come before their effects."""
    yield _INVALID_DATA, ~simulated
    leaves = [
        (jax.tree_util.keystr(path, simple=True, separator=".").split(".") if path else [], leaf)
        for path, leaf in jax.tree.leaves_with_path(results, is_leaf=_is_estimates)
    ]
    by_name = {tuple(names): leaf for names, leaf in leaves}
    for names, leaf in leaves:
        if _is_estimates(leaf):
            yield from _unconverged(names, ~np.broadcast_to(leaf.converged, simulated.shape), None)
        elif names[-1:] == ["converged"]:
            failed = ~(leaf.reshape(len(leaf), -1) > 0).all(1)
            yield from _unconverged(names[:-1], failed, by_name.get((*names[:-1], "status")))
    for names, leaf in leaves:
        reason = (
            f"The result {'.'.join(names)!r} is not finite."
            if names
            else "The result is not finite."
        )
        if _is_estimates(leaf):  # errors may be unknown, and a logarithm infinite
            yield reason, np.isnan(leaf.value).all(1) & bool(leaf.names)
            continue
        values = leaf.reshape(len(leaf), -1)
        if _ERRORS & {*names} and np.isnan(values).all() and _says_if_converged(results, names):
            continue  # they were not asked for
        yield reason, (np.isnan(values) if _UNBOUNDED & {*names} else ~np.isfinite(values)).any(1)


def failed_replicates(results: PyTree, simulated: np.ndarray) -> np.ndarray:
    return np.any([failed for _, failed in _faults(results, simulated)], axis=0)


def reasons_for_failure(results: PyTree, simulated: np.ndarray) -> Counter[str]:
    """Each failed replicate is counted once, under its first reason."""
    counts: Counter[str] = Counter()
    counted = np.zeros(len(simulated), bool)
    for reason, failed in _faults(results, simulated):
        counts[reason] += int((failed & ~counted).sum())
        counted |= failed
    return +counts  # without those that are 0
