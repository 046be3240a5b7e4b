"""Size, power, bias and coverage from stacked results, each with its Monte Carlo error."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from pcjax._core.errors import DataWarning, warn
from pcjax._core.names import element_names
from pcjax._core.types import PyTree
from pcjax._numerics.distributions import as_t, normal_critical
from pcjax.results.base import Result
from pcjax.results.estimates import USUAL_LEVEL
from pcjax.storage.records import Record, leaves_by_name

# What a summary reads from a result, if it has them.
PARTS = ("pvalue", "coef", "estimate", "stderr", "lower", "upper", "converged", "names", "error_df")
_TABLED = ("coef", "estimate", "ratio", "stderr", "lower", "upper", "pvalue")


def part(result: PyTree, name: str) -> PyTree:
    found = result.get(name) if isinstance(result, dict) else getattr(result, name, None)
    return None if callable(found) else found


def _nested(results: dict) -> dict:
    """Format 1 stored a user's own types as one dict with dotted keys."""
    if not any(isinstance(k, str) and "." in k and k.rpartition(".")[2] in PARTS for k in results):
        return results
    nested: dict = {}
    for key, item in results.items():
        head, _, rest = str(key).partition(".")
        if rest and head not in results:
            nested.setdefault(head, {})[rest] = item
        else:
            nested[key] = item
    return nested


def named_results(results: PyTree, name: str = "") -> Iterator[tuple[str, PyTree]]:
    """The separate tests, estimates and arrays inside what an analysis returned, made portable."""
    results = _nested(results) if isinstance(results, dict) else results
    whole = any(part(results, field) is not None for field in ("pvalue", "stderr", "lower"))
    if not whole and isinstance(results, Mapping | list | tuple | Record):
        keys = getattr(results, "_fields", range(len(results)))
        for key, item in results.items() if isinstance(results, Mapping) else zip(keys, results):
            yield from named_results(item, f"{name}/{key}" if name else str(key))
    elif results is not None:
        yield name, results


def proportion(hits: np.ndarray) -> tuple[float, float]:
    if not len(hits):
        return np.nan, np.nan
    share = float(hits.mean())
    return share, (share * (1 - share) / len(hits)) ** 0.5


def _mean(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / len(values) ** 0.5)


def _sd(values: np.ndarray) -> tuple[float, float]:
    """The error allows for heavy tails, by the delta method on the squared deviations."""
    sd = float(values.std(ddof=1))
    return sd, _mean((values - values.mean()) ** 2)[1] / (2 * sd) if sd else 0.0


def _rmse(errors: np.ndarray) -> tuple[float, float]:
    square, error = _mean(errors**2)
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def in_common_form(result: PyTree, level: float) -> PyTree:
    """One of pcjax's results as the dict that a user's analysis may return for its own."""
    if not (isinstance(result, Result) and hasattr(result, "estimates")):
        return result
    found = result.estimates()
    lower, upper = found.interval(level)
    columns = {"estimate": found.value, "stderr": found.stderr, "lower": lower, "upper": upper}
    known = {name: x for name, x in columns.items() if name == "estimate" or not np.isnan(x).all()}
    labels = {"names": found.names, "reordered": getattr(found, "_reordered", False)}
    return known | labels | {"pvalue": part(result, "pvalue")}


def _has_dict(tree: PyTree) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    return any(isinstance(node, dict) for node in nodes)


def _labels(values: PyTree, size: int) -> list[str]:
    """For each of the `size` columns of these stacked values: its name in a dict, or its number."""
    if not _has_dict(values):
        return [str(i) if size > 1 else "" for i in range(size)]
    leaves = leaves_by_name(values).items()
    return [name for label, x in leaves for name in element_names(label, x.shape[1:])]


def _terms(result: PyTree, size: int) -> tuple[Sequence[str], bool]:
    """The names of a result's estimates, and whether JAX may have put them in its own order."""
    given = (part(result, name) for name in ("coef", "estimate", "lower"))
    values = next((x for x in given if x is not None), None)
    reordered = _has_dict(values) and len(jax.tree.leaves(values)) > 1
    names = None if _has_dict(values) else part(result, "names")
    return names or _labels(values, size), reordered or bool(part(result, "reordered"))


def _truths(truth: PyTree, names: Sequence[str], reordered: bool) -> np.ndarray:
    """One for each name, and NaN where there is none."""
    if reordered and not isinstance(truth, Mapping) and np.size(truth) > 1:
        warn(
            f"The terms {list(names)} come from a dict, whose order JAX does not keep, so a list "
            "of truths is left out. Give truth as a dict with those names.",
            DataWarning,
        )
        truth = None
    if isinstance(truth, Mapping):
        flat = by_element(truth)
        truth = [
            flat.get(name, flat.get(re.sub(r"\.(\d+)$", r"[\1]", name), np.nan)) for name in names
        ]
    truth = np.ravel(np.nan if truth is None else truth)
    if len(truth) not in (1, len(names)):
        warn(f"truth has {len(truth)} values, for the terms {names}. It is left out.", DataWarning)
        truth = np.array([np.nan])
    return np.broadcast_to(truth, len(names))


def _warn_if_not_a_logarithm(name: str, values: np.ndarray, truth: float) -> None:
    middle = np.median(values)
    if "log_" in name and truth > 0 and abs(middle - np.log(truth)) < abs(middle - truth) / 3:
        warn(f"{name} is a logarithm. Should its truth be log({truth:g})?", DataWarning)


def _columns(result: PyTree, kept: np.ndarray, name: str) -> np.ndarray | None:
    """(terms, kept replicates) of this part of a result."""
    values = result if name == "estimate" and isinstance(result, np.ndarray) else part(result, name)
    # Errors and ends may be shaped like a user's parameters.
    arrays = [x for x in jax.tree.leaves(values) if isinstance(x, np.ndarray)]
    rows = [x[kept].reshape(kept.sum(), x[0].size) for x in arrays]
    return np.hstack(rows).T if rows else None


def errors_by_term(result: PyTree, kept: np.ndarray, truth: PyTree) -> dict[str, np.ndarray]:
    """Each estimate less its truth, in the kept replicates. NaN where no truth is given."""
    result = in_common_form(result, USUAL_LEVEL)
    estimates = _columns(result, kept, "estimate" if part(result, "coef") is None else "coef")
    if estimates is None:
        return {}
    names, reordered = _terms(result, len(estimates))
    return dict(zip(names, estimates - _truths(truth, names, reordered)[:, None]))


def efficiency(errors: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """The others' mean squared error over these, with its paired error by the delta method."""
    if len(errors) < 2:
        return np.nan, np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        own, other = errors**2, others**2
        ratio = float(other.mean() / own.mean())
        return ratio, float(_mean(other - ratio * own)[1] / own.mean())


def metrics(
    result: PyTree, kept: np.ndarray, truth: PyTree, alpha: float, level: float
) -> Iterator[tuple[str, str, float, float]]:
    """(term, metric, value, Monte Carlo error) for one of the `named_results`.

    The metrics and their errors are those of Morris, White and Crowther (2019).
    """
    # Without a truth, a test is summed up by its rejections alone.
    only_test = truth is None and part(result, "coef") is None
    result = in_common_form(result, level)

    columns = functools.partial(_columns, result, kept)
    estimate, pvalues = columns("coef"), columns("pvalue")
    if pvalues is not None:
        for name, column in zip(_labels(part(result, "pvalue"), len(pvalues)), pvalues):
            yield name, "rejection_rate", *proportion(column <= alpha)
        if only_test or estimate is None and columns("estimate") is None:
            return
    estimate = columns("estimate") if estimate is None else estimate
    stderr, lower, upper = columns("stderr"), columns("lower"), columns("upper")
    if lower is None and stderr is not None and estimate is not None:
        margin = as_t(normal_critical(level), columns("error_df")) * stderr
        lower, upper = estimate - margin, estimate + margin
    shown = lower if estimate is None else estimate
    if shown is None:
        for name, values in _figures(result).items():
            yield from metrics(
                {"estimate": values, "names": [name]},
                kept,
                truth if isinstance(truth, Mapping) else None,
                alpha,
                level,
            )
        return
    names, reordered = _terms(result, len(shown))
    for i, (name, true) in enumerate(zip(names, _truths(truth, names, reordered))):
        if kept.sum() < 2:
            yield name, "mean", np.nan, np.nan
            continue
        if estimate is not None:
            values = estimate[i].astype(float)
            yield (
                (name, "mean", *_mean(values))
                if np.isnan(true)
                else (name, "bias", *_mean(values - true))
            )
            yield name, "sd", *_sd(values)
            if not np.isnan(true):
                _warn_if_not_a_logarithm(name, values, true)
                if true != 0:
                    yield name, "relative_bias", *_mean(values / true - 1)
                yield name, "rmse", *_rmse(values - true)
        if stderr is not None:
            yield name, "mean_stderr", *_mean(stderr[i])
        if lower is not None and upper is not None and not np.isnan(true):
            yield name, "coverage", *proportion((lower[i] <= true) & (true <= upper[i]))


def _figures(result: PyTree) -> dict[str, np.ndarray]:
    """A result's own single numbers, by replicate."""
    leaves = leaves_by_name(result).items()
    return {n: x for n, x in leaves if np.ndim(x) == 1 and "." not in n and n != "converged"}


def by_replicate(name: str, result: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """The headings and columns of one of the `named_results`."""
    if isinstance(result, np.ndarray):
        fields = {"": result}
    else:
        fields = {field: part(result, field) for field in _TABLED}
        fields = {field: x for field, x in fields.items() if x is not None}
        fields |= {n: x for n, x in _figures(result).items() if n not in fields}
    terms = part(result, "names")
    if fields.keys().isdisjoint({"", "coef", "estimate"}) and hasattr(result, "estimates"):
        common = in_common_form(result, 0.95)
        terms, own = common["names"], ("estimate", "stderr", "lower", "upper")
        fields |= {name: common[name] for name in own if name in common and name not in fields}
    for field, values in fields.items():
        arrays = [x.reshape(len(x), -1) for x in jax.tree.leaves(values)]
        heading, columns = ".".join(filter(None, (name, field))) or "value", np.hstack(arrays).T
        if _has_dict(values) and not isinstance(result, Result):
            yield from zip((f"{heading}[{x}]" for x in _labels(values, len(columns))), columns)
        elif terms and field in _TABLED and field != "pvalue" and len(terms) == len(columns):
            yield from zip((f"{heading}[{term}]" for term in terms), columns)
        else:
            shape = values.shape[1:] if isinstance(values, np.ndarray) else (len(columns),)
            yield from zip(element_names(heading, shape), columns)


def by_element(truth: Mapping[object, PyTree]) -> dict[object, PyTree]:
    """True values that are nested as parameters are, under the names of their terms."""

    def is_array(node: object) -> bool:
        return isinstance(node, list) and all(isinstance(x, int | float) for x in node)

    flat: dict[object, PyTree] = {}
    for key, item in truth.items():
        arrays = jax.tree.map(np.asarray, {str(key): item}, is_leaf=is_array)
        for name, values in leaves_by_name(arrays).items():
            flat |= dict(zip(element_names(name, values.shape), values.ravel()))
        flat |= (
            {key: np.ravel(item)[0]}
            if jax.tree_util.all_leaves([item]) and np.size(item) == 1
            else {}
        )
    return flat
