"""Covariates that adjust a comparison of groups, and so must not depend on the groups."""

import ast
import itertools
from collections.abc import Sequence

import numpy as np

from pcjax._core.errors import DataError, warn
from pcjax._core.failure import require
from pcjax._core.names import find_name, fold
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax.data import Groups, Subjects
from pcjax.formula._matrix import split_terms, syntax_of

_BY_CHANCE = 1e-4
_REMEDY = (
    "The ratio would then be that of one subgroup, and not the trial's. Remove it, and for the "
    "effect within subgroups use subgroups."
)


def _determined(values: Array, groups: Groups, weights: Array) -> Array:
    """Whether a column is constant within each group, and differs between them."""
    xp = namespace(values, groups.codes, weights)
    members = (np.arange(groups.size)[:, None] == groups.codes) & (weights > 0)
    low = xp.where(members, values, np.inf).min(1)
    high = xp.where(members, values, -np.inf).max(1)
    return (low >= high).all() & (low.min() < high.max())


def _warn_if_product(name: str, values: Array, groups: Groups, weights: Array) -> None:
    """A column that was multiplied by a group's indicator is 0 throughout the other groups."""
    for code, label in enumerate(groups.labels):
        inside, outside = weights * (groups.codes == code), weights * (groups.codes != code)
        zeros = outside @ (values == 0) / outside.sum()
        if not inside @ (values != 0) and zeros ** inside.sum() < _BY_CHANCE:
            warn(
                f"Column {name!r} is 0 throughout group {label!r}, and not in the others, as a "
                f"product with the groups is. The ratio is then that where {name!r} is 0."
            )


def require_free_of_groups(data: Subjects, formula: str | Sequence[str], groups: Groups) -> Array:
    """Refuse a formula that involves the groups. Under a trace, return whether it is free of them.

    An offset may involve them, as it has no coefficient.

    >>> import pcjax
    >>> data = pcjax.datasets.epilepsy()
    >>> bool(require_free_of_groups(data, "age", data.groups("treatment")))
    True
    """
    factors = itertools.chain(*split_terms(formula)[0])
    nodes = (node for factor in factors for node in ast.walk(syntax_of(factor)))
    known = set(map(fold, data.columns))
    used = (node.id for node in nodes if isinstance(node, ast.Name) and fold(node.id) in known)
    valid = np.asarray(True)
    for name in dict.fromkeys(find_name(name, data.columns) for name in used):
        if name == find_name(groups.name, data.columns):
            raise DataError(f"adjust= involves the groups, {name!r}. {_REMEDY}")
        column = data.column(name)
        if column.values.ndim > 1:
            continue
        message = f"adjust= involves {name!r}, which the groups of {groups.name!r} determine."
        valid = valid & require(
            ~_determined(column.values, groups, data.weights), f"{message} {_REMEDY}"
        )
        if is_concrete(data) and not column.text:
            _warn_if_product(name, column.values, groups, data.weights)
    return valid
