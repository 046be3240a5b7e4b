"""Stacked curves, as estimates at chosen times."""

import contextlib
import inspect
from collections.abc import Callable, Iterator

import jax
import numpy as np

from pcjax._core.types import ArrayLike, PyTree


def is_curve(result: PyTree) -> bool:
    return callable(result)


def _each(stack: PyTree, kept: np.ndarray) -> Iterator[PyTree]:
    leaves, structure = jax.tree.flatten(stack)
    for index in np.flatnonzero(kept):
        yield jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])


def typical_end(stack: PyTree, kept: np.ndarray) -> float:
    """The time up to which nine in ten of the replicates have data."""
    ends = [
        getattr(fit, "end", None) or getattr(fit, "upper", None) or fit.times[-1]
        for fit, _ in zip(_each(stack, kept), range(200))
    ]
    return float(np.quantile(ends, 0.1)) if ends else 1.0


def values_at(stack: PyTree, kept: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(replicates that did not fail, times)."""
    return np.reshape([fit(times) for fit in _each(stack, kept)], (-1, len(times)))


def as_estimates(stack: PyTree, kept: np.ndarray, times: ArrayLike | None, level: float) -> dict:
    """The replicates that did not fail, in the form that `metrics` reads."""
    if times is None:
        end = typical_end(stack, kept)
        digits = 2 - int(np.floor(np.log10(end)))
        times = np.floor(np.linspace(0, end, 6)[1:] * 10.0**digits + 1e-9) / 10.0**digits
    t = np.atleast_1d(np.asarray(times, float))
    found = {"times": t, "names": [f"t={x:g}" for x in t], "estimate": values_at(stack, kept, t)}
    # A step function has no error, and its band needs data that a study does not keep.
    with contextlib.suppress(ValueError, AttributeError):
        rows = np.array([(fit.stderr(t), *fit.band(t, level)) for fit in _each(stack, kept)])
        found |= dict(zip(("stderr", "lower", "upper"), rows.reshape(-1, 3, len(t)).swapaxes(0, 1)))
    return found


def curve_columns(stack: PyTree, kept: np.ndarray, times: ArrayLike) -> dict:
    """The same for every replicate, with NaN for those that failed."""
    found = as_estimates(stack, kept, times, 0.95)
    for name in found.keys() - {"times", "names"}:
        values, found[name] = found[name], np.full((len(kept), len(found["times"])), np.nan)
        found[name][kept] = values
    return {name: value for name, value in found.items() if name != "times"}


def for_setting(truth: PyTree, setting: dict) -> PyTree:
    """A function of the swept parameters is called with them. One of time is left a function."""
    if not callable(truth):
        return truth
    needed = _named_by(truth, setting)
    if _takes(truth, 0, needed) and (needed or not _takes(truth, 1, {})):
        return truth(**needed)
    if needed and _takes(truth, 1, needed):
        return lambda t: truth(t, **needed)
    return truth


def _named_by(function: Callable, setting: dict) -> dict:
    """The swept parameters that it takes."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # a built-in, which shows no signature
        return {}
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    by_name = {name for name, each in parameters.items() if each.kind is not each.POSITIONAL_ONLY}
    return {name: value for name, value in setting.items() if takes_all or name in by_name}


def _takes(function: Callable, positional: int, named: dict) -> bool:
    try:
        inspect.signature(function).bind(*[0] * positional, **named)
    except TypeError:
        return False
    except ValueError:  # a built-in, such as numpy.sqrt, which shows no signature
        return positional == 1 and not named
    return True
