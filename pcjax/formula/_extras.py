"""The terms offset() and strata(), which have no coefficients."""

import ast
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import lax

from pcjax._core.limits import check_limit
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, Scalar
from pcjax.data import EventData, PanelData
from pcjax.formula._expressions import called, unsupported
from pcjax.formula._matrix import Expression, ModelColumns, model_matrix, split_terms


class Extras(NamedTuple):
    """A formula's offset, about its `centre`, and each subject's `stratum`, of `strata` in all.

    The `*_columns` give the same for new data.

    >>> import pcjax
    >>> formula_extras(pcjax.datasets.bladder(), "size + strata(treatment)").strata
    3
    """

    has_covariates: bool
    offset_columns: ModelColumns | None = None
    offset: Array | None = None
    offset_by_row: Array | None = None  # if it changes within a subject
    centre: Array | None = None
    strata_columns: tuple[ModelColumns, ...] = ()
    stratum: Array | None = None
    strata: int = 1


def stratum_of(indicators: Sequence[Array]) -> Array:
    """One number for each combination of levels, from the indicators of all but each first.

    >>> stratum_of([np.array([[0.0, 1.0]]), np.array([[1.0]])]).tolist()
    [5]
    """
    codes: Scalar = 0
    for matrix in indicators:
        codes = codes * (matrix.shape[1] + 1) + matrix @ np.arange(1, matrix.shape[1] + 1)
    return cast(Array, codes).astype(int)


def _text(node: ast.expr) -> str:
    """The expression again, with every column's name in backticks."""
    functions = [call.func for call in ast.walk(node) if isinstance(call, ast.Call)]
    kept = {id(name) for function in functions for name in ast.walk(function)}
    for name in ast.walk(node):
        if isinstance(name, ast.Name) and id(name) not in kept:
            name.id = f"`{name.id}`"
    return ast.unparse(node)


def formula_extras(
    data: PanelData | EventData,
    formula: str | Sequence[str],
    strata: Sequence[str] = (),
    may_vary: bool = False,
) -> Extras:
    """The offset and the strata of a formula, with any further columns of `strata`.

    >>> import pcjax
    >>> formula_extras(pcjax.datasets.bladder(), "size + offset(log(number))").offset.shape
    (116,)
    """
    terms, calls = split_terms(formula)
    extras, offsets, names = Extras(bool(terms)), [], list(strata)
    for call in calls:
        if call.keywords or not call.args:
            raise unsupported(call)
        if called(call) == "offset" and len(call.args) == 1:
            offsets.append(f"({_text(call.args[0])})")
        elif called(call) == "strata" and all(isinstance(arg, ast.Name) for arg in call.args):
            names += [cast(ast.Name, arg).id for arg in call.args]
        else:
            raise unsupported(call)
    if offsets:
        columns, values, by_row = model_matrix(
            data, [Expression(f"I({' + '.join(offsets)})")], may_vary
        )
        centre = data.weights @ values[:, 0] / data.weights.sum()
        centre = centre if is_concrete(centre) else lax.stop_gradient(centre)
        extras = extras._replace(
            offset_columns=columns, offset=values[:, 0] - centre, centre=centre
        )
        extras = extras._replace(offset_by_row=None if by_row is None else by_row[:, 0] - centre)
    if not names:
        return extras
    for name in names:
        levels = len(data.column(name).categories(name, data.column(name).values)[0])
        remedy = f"For so many strata of {name!r}, as with matched sets, give cluster={name!r}."
        check_limit("model columns", levels - 1, remedy)
    coded = [model_matrix(data, [Expression(f"C(`{name}`)")])[:2] for name in dict.fromkeys(names)]
    count = math.prod(matrix.shape[1] + 1 for _, matrix in coded)
    check_limit("strata", count, "Use fewer columns of strata.")
    columns_of, indicators = zip(*coded)
    return extras._replace(strata_columns=columns_of, stratum=stratum_of(indicators), strata=count)
