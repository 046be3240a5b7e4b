"""From a formula to a model matrix, for known and traced data alike.

formulaic expands the formula into terms. The factors are evaluated here, so that the same code
runs inside a simulation and a saved model can code new data.
"""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.tree import Array, Tree, is_concrete, namespace, static
from pcjax.data._expressions import Evaluator, called, parse, unsupported
from pcjax.data._panel import PanelData
from pcjax.data._subjects import Column, find_name, fold

_FEWER = "Check for an id or a measurement that is being treated as categories."


class Design(Tree):
    """How covariates become model columns. A factor is (its text, whether that is a bare name)."""

    terms: tuple = static()
    names: tuple[str, ...] = static()
    levels: tuple = static()
    moments: tuple

    def matrix(self, new: Any) -> Array:
        """The model columns for a data frame or dict of new covariates."""
        if hasattr(new, "get_columns"):
            new = new.to_dict(as_series=False)
        if not isinstance(new, Mapping | pd.DataFrame):
            raise TypeError("Give the new covariates as a dict or a data frame.")

        def column(name: str) -> Column:
            values = new[find_name(name, list(new))]
            if not is_concrete(values):
                return Column(values=namespace(values).atleast_1d(values))
            cells = pd.Series(np.atleast_1d(np.asarray(values, object))).infer_objects()
            if cells.isna().any():
                raise DataError(
                    f"New covariate {name!r} is missing in row {cells.isna().argmax()}."
                )
            if pd.api.types.is_numeric_dtype(cells):
                return Column(values=cells.to_numpy(float))
            codes, labels = pd.factorize(cells.astype(str).str.strip())
            return Column(values=codes, levels=tuple(labels), text=True)

        evaluator = Evaluator(column, None, self.moments)
        names, matrix = _assemble(self.terms, evaluator, dict(self.levels))
        _check_finite(names, matrix, lambda row: f"row {row} of the new covariates")
        return matrix


@functools.lru_cache(maxsize=128)
def _terms(formula: str) -> tuple:
    names = [name.strip() for name in formula.split("+")]
    if all(name.isidentifier() for name in names):  # formulaic takes most of a second to import
        return tuple(((name, True),) for name in dict.fromkeys(names))

    from formulaic import Formula

    try:
        parsed = Formula(formula, _ordering="none")
        return tuple(
            tuple((f.expr, f.eval_method.value == "lookup") for f in term.factors)
            for term in getattr(parsed, "rhs", parsed)
            if term.degree > 0
        )
    except Exception as error:  # its parser raises several unrelated kinds
        raise DataError(
            f"The formula {formula!r} could not be read: {str(error).splitlines()[0]} "
            "Write it as in 'age + treatment', with backticks around unusual column names."
        ) from None


def _syntax(factor: tuple) -> ast.expr:
    text, is_name = factor
    return ast.Name(id=text) if is_name else parse(text)


def _categorical(node: ast.expr, evaluator: Evaluator, known: bool) -> tuple[str, Any] | None:
    """The column and reference level, if this factor is categorical."""
    if isinstance(node, ast.Name):
        column = evaluator.column(node.id)
        if column.doubtful:
            raise DataError(column.doubtful)
        return (node.id, None) if known or (column.text and evaluator.weights is not None) else None
    if not (isinstance(node, ast.Call) and called(node) in ("C", "factor")):
        return None
    options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if (
        options
        and isinstance(options[0], ast.Call)
        and str(called(options[0])).lower() == "treatment"
    ):
        options = [*options[0].args, *(keyword.value for keyword in options[0].keywords)]
    match node.args[:1], options:
        case [ast.Name(id=name)], []:
            return name, None
        case [ast.Name(id=name)], [ast.Constant(value=reference)]:
            return name, reference
    raise unsupported(node)


def _factor(factor: tuple, evaluator: Evaluator, levels: dict) -> list[tuple[str, Array]]:
    """A factor's columns, each with its label. Categories are recorded in `levels`."""
    text, node = factor[0], _syntax(factor)
    categorical = _categorical(node, evaluator, text in levels)
    if categorical is None:
        with np.errstate(all="ignore"):  # reported by subject afterwards
            values = evaluator(node)
        if np.ndim(values) == 0:
            raise unsupported(node)
        return (
            [("", values)]
            if values.ndim == 1
            else [(str(i + 1), v) for i, v in enumerate(values.T)]
        )
    name, reference = categorical
    column = evaluator.column(name)
    labels, codes = column.categories(name, column.values)
    spelled = [str(label) for label in labels]
    if text not in levels:
        check_limit("model columns", len(labels) - 1, f"Column {name!r} has that many. {_FEWER}")
        present = spelled
        if is_concrete(codes, evaluator.weights) and len(codes) == len(evaluator.weights):
            present = [spelled[code] for code in np.unique(codes[evaluator.weights > 0])]
        if len(present) < 2:
            raise DataError(f"Column {name!r} is constant. Remove it from the formula.")
        first = present[0] if reference is None else find_name(str(reference), present, "level")
        levels[text] = (first, *(label for label in present if label != first))
    elif evaluator.weights is None:
        spelled = [find_name(label, levels[text], f"level of {name!r} called") for label in spelled]
    xp = namespace(codes)
    return [
        (label, 1.0 * xp.asarray([label == other for other in spelled])[codes])
        for label in levels[text]
    ]


def _assemble(terms: tuple, evaluator: Evaluator, levels: dict) -> tuple[tuple[str, ...], Array]:
    factors = {f: _factor(f, evaluator, levels) for f in dict.fromkeys(itertools.chain(*terms))}
    present: set[frozenset] = {frozenset(term) for term in terms} | {frozenset()}
    names: list[str] = []
    columns = []
    for term in terms:
        parts = []
        for factor in term:
            # As in R: a level is dropped if the term without this factor is in the model.
            contrast = factor[0] in levels and frozenset(term) - {factor} in present
            mark = "T." if contrast else ""
            parts.append([
                (f"{factor[0]}[{mark}{label}]" if label else factor[0], values)
                for label, values in factors[factor][contrast:]
            ])  # fmt: skip
        check_limit("model columns", len(names) + math.prod(map(len, parts)), _FEWER)
        for combination in itertools.product(*parts):
            names.append(":".join(label for label, _ in combination))
            columns.append(math.prod(values for _, values in combination))
    xp = namespace(columns)
    return tuple(names), xp.stack(xp.broadcast_arrays(*columns), 1)


def _check_finite(names: Sequence[str], matrix: Array, describe: Callable) -> None:
    if is_concrete(matrix) and not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(
            f"The term {names[column]!r} is {matrix[row, column]} for {describe(row)}. "
            "Change the transform, or correct the value."
        )


def model_matrix(
    data: PanelData, formula: str | Sequence[str], may_vary: bool = False
) -> tuple[Design, Array, Array | None]:
    """The design, its matrix by subject, and its matrix by visit if a covariate changes.

    A list in place of a formula is taken as column names, as they stand.
    """
    terms = _terms(formula) if isinstance(formula, str) else tuple(((n, True),) for n in formula)
    if not terms:
        raise DataError("The formula has no covariates. Use fit_mean for a curve alone.")

    def with_visits(name: str) -> Column:
        column = data._column(name, may_vary)
        rows = column.values[data.visits.subject] if column.per_visit is None else column.per_visit
        return column._replace(values=namespace(column).concatenate([column.values, rows]))

    def describe(row: int) -> str:
        n = data.n_subjects
        return data._subject(row if row < n else data.visits.subject[row - n])

    changing = {fold(name) for name, c in data._columns.items() if c.per_visit is not None}
    varies = may_vary and any(
        isinstance(node, ast.Name) and fold(node.id) in changing
        for factor in itertools.chain(*terms)
        for node in ast.walk(_syntax(factor))
    )
    evaluator = Evaluator(with_visits if varies else data._column, data.weights)
    levels: dict[str, tuple] = {}
    names, matrix = _assemble(terms, evaluator, levels)
    _check_finite(names, matrix, describe)
    design = Design(
        terms=terms, names=names, levels=tuple(levels.items()), moments=tuple(evaluator.moments)
    )
    return design, matrix[: data.n_subjects], matrix[data.n_subjects :] if varies else None


def check_rank(names: Sequence[str], matrix: Array, weights: Array) -> None:
    """Refuse known columns that are constant or collinear, by name."""
    if not is_concrete(matrix, weights):
        return
    rows = np.asarray(matrix)[np.asarray(weights) > 0]
    for name, column in zip(names, rows.T):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise DataError(
                f"The term {name!r} is constant, so the baseline absorbs it. "
                "Remove it from the formula."
            )
    _, values, directions = np.linalg.svd(np.atleast_2d(np.corrcoef(rows.T)))
    if values[-1] < 1e-11:
        involved = np.abs(directions[values < 1e-11]).max(0) > 1e-4
        raise DataError(
            f"The terms {[name for name, flag in zip(names, involved) if flag]} are collinear: "
            "one follows from the others. Remove one of them from the formula."
        )
