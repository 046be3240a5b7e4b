"""From a formula to a model matrix, for known and traced data alike.

formulaic expands the formula into terms. The factors are evaluated here, so that the same code
runs inside a simulation and a saved model can code new data.
"""

import ast
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import find_name, fold
from pcjax._core.syntax import parse
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array
from pcjax._numerics.linalg import eliminate, unit_diagonal
from pcjax.data import Column, EventData, PanelData, Subjects
from pcjax.formula._expressions import Evaluator, called, unsupported
from pcjax.formula._terms import parse_formula

_FEWER = "Check for an id or a measurement that is being treated as categories."
NewCovariates: TypeAlias = Mapping[str, object] | pd.DataFrame


class ModelColumns(Tree):
    """How covariates become the model columns called `names`, in a fit and in new data.

    >>> import pcjax
    >>> model_matrix(pcjax.datasets.bladder(), "log(size)")[0].matrix({"size": 1}).tolist()
    [[0.0]]
    """

    terms: tuple = static()
    names: tuple[str, ...] = static()
    levels: tuple = static()
    moments: tuple

    def matrix(self, new: NewCovariates) -> Array:
        """The model columns for a data frame or dict of new covariates."""
        if hasattr(new, "get_columns"):
            new = {column.name: column.to_list() for column in new.get_columns()}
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

        evaluator = Evaluator(column, None, dict(self.levels), self.moments)
        names, matrix = _assemble(self.terms, evaluator)
        _check_finite(names, matrix, lambda row: f"row {row} of the new covariates")
        return matrix


D = TypeVar("D", bound=PanelData | EventData)


def for_outcome(data: D, formula: str | Sequence[str]) -> D:
    """The data of the event type on the left of the formula's ~, if it has one.

    >>> import pcjax
    >>> for_outcome(pcjax.datasets.bladder(), "count ~ size").event_types
    ('count',)
    """
    outcome = parse_formula(formula).outcome if isinstance(formula, str) else ()
    if not outcome:
        return data
    names = [":".join(text for text, _ in term) for term in outcome]
    try:
        types = {find_name(name, data.event_types, "event type") for name in names}
    except DataError as error:
        raise DataError(
            f"The left side of a formula must name an event type, or be left out. {error} "
            "To model another column, read the data with count= naming it."
        ) from None
    if len(types) == len(data.event_types):
        return data
    if len(types) > 1:
        raise DataError(
            f"The left side of a formula takes one event type or all of {data.event_types}. "
            f"For {names}, read the data with count= naming just those."
        )
    return cast(D, data.select_type(types.pop()))


def syntax_of(factor: tuple) -> ast.expr:
    text, is_name = factor
    if (tree := ast.Name(id=text) if is_name else parse(text)) is None:
        raise DataError(f"The term {text[:200]!r} of the formula cannot be read. Correct it.")
    return tree


def _categorical(node: ast.expr, evaluator: Evaluator, known: bool) -> tuple[str, object] | None:
    """The column and reference level, if this factor is categorical."""
    if isinstance(node, ast.Name):
        column = evaluator.column(node.id)
        if column.doubtful:
            raise DataError(column.doubtful)
        return (node.id, None) if known or (column.text and evaluator.weights is not None) else None
    if not (isinstance(node, ast.Call) and called(node) in ("C", "factor")):
        return None
    holder, options = node, [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if options and str(called(options[0])).lower() == "treatment":
        evaluator.check_keywords(node, ("contr", "contrast", "contrasts"))
        holder = cast(ast.Call, options[0])
        options = [*holder.args, *(keyword.value for keyword in holder.keywords), *options[1:]]
    evaluator.check_keywords(holder, ("ref", "reference", "base"))
    # In R, a second argument of factor() lists the levels, and a number in contr.treatment() or
    # as base= is their count or a place among them. None of these is a level's own value.
    by_place = called(holder) == "treatment" or any(k.arg == "base" for k in holder.keywords)
    numbered = any(not isinstance(getattr(option, "value", ""), str) for option in options)
    if called(node) == "factor" and node.args[1:] or by_place and numbered:
        evaluator.refuse(node)
    match node.args[:1], options:
        case [ast.Name(id=name)], []:
            return name, None
        case [ast.Name(id=name)], [ast.Constant(value=reference)]:
            return name, reference
    raise unsupported(node)


def _factor(factor: tuple, evaluator: Evaluator, levels: dict) -> list[tuple[str, Array]]:
    """A factor's columns, each with its label. Categories are recorded in `levels`."""
    text, node = factor[0], syntax_of(factor)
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
        weights = evaluator.weights
        if weights is not None and is_concrete(codes, weights) and len(codes) == len(weights):
            present = [spelled[code] for code in np.unique(codes[weights > 0])]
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


def _as_two_levels(factor: tuple, terms: tuple, evaluator: Evaluator) -> bool:
    """Whether a comparison, or a column of true and false, needs a column for false too.

    As in R it is a factor, and so does in any term whose other factors are no term of their own.
    """
    key, others = f"{factor[0]} is logical", [frozenset(), *map(frozenset, terms)]
    if evaluator.weights is not None and factor[0] not in evaluator.levels:
        alone = any(factor in term and set(term) - {factor} not in others for term in terms)
        if alone and evaluator.is_logical(syntax_of(factor)):
            corrected("a comparison in an interaction", (0, 4))
            evaluator.levels[key] = ()
    return key in evaluator.levels


def _assemble(terms: tuple, evaluator: Evaluator) -> tuple[tuple[str, ...], Array]:
    levels = evaluator.levels
    factors = {f: _factor(f, evaluator, levels) for f in dict.fromkeys(itertools.chain(*terms))}
    ranked = [frozenset(), *map(frozenset, sorted(terms, key=len))]
    logical = {factor for factor in factors if _as_two_levels(factor, terms, evaluator)}
    for factor in logical:
        factors[factor] = [("False", 1 - factors[factor][0][1]), ("True", factors[factor][0][1])]
    categorical = frozenset(factor for factor in factors if factor[0] in levels) | logical
    names: list[str] = []
    columns = []
    for term in terms:
        own, parts = frozenset(term), []
        for factor in term:
            # As in R: a level is dropped if the term without this factor is in the model.
            contrast = factor in categorical and own - {factor} in ranked
            mark = "T." if contrast else ""
            bare = contrast and factor in logical  # its one column goes by its own name
            parts.append([
                (index, f"{factor[0]}[{mark}{label}]" if label and not bare else factor[0], values)
                for index, (label, values) in enumerate(factors[factor])
            ][contrast:])  # fmt: skip
        check_limit("model columns", math.prod(map(len, parts)) - 1, _FEWER)
        earlier = [t for t in ranked[: ranked.index(own)] if t - categorical == own - categorical]
        for cell in itertools.product(*parts):
            # The baseline or an earlier term may already cover the factors that this cell varies.
            varied = {factor for factor, (index, _, _) in zip(term, cell) if index} & categorical
            if not any(varied <= other for other in earlier):
                names.append(":".join(label for _, label, _ in cell))
                columns.append(math.prod(values for _, _, values in cell))
        check_limit("model columns", len(names), _FEWER)
    xp = namespace(columns)
    return tuple(names), xp.stack(xp.broadcast_arrays(*columns), 1)


def _check_finite(names: Sequence[str], matrix: Array, describe: Callable) -> None:
    if is_concrete(matrix) and not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(
            f"The term {names[column]!r} is {matrix[row, column]} for {describe(row)}. "
            "Change the transform, or correct the value."
        )


class Expression(str):
    """In a list of column names, one that is a factor to evaluate."""


def split_terms(formula: str | Sequence[str]) -> tuple[tuple, list[ast.Call]]:
    """The terms that have coefficients, and the calls of offset() and strata()."""
    if not isinstance(formula, str):
        return tuple(((str(name), not isinstance(name, Expression)),) for name in formula), []
    terms, calls = [], []
    for term in parse_formula(formula).terms:
        if any(called(node) == "cluster" for node in map(syntax_of, term)):
            raise DataError("A formula takes no cluster(). Name that column with cluster=.")
        found = [node for node in map(syntax_of, term) if called(node) in ("offset", "strata")]
        if found and len(term) > 1:
            raise DataError(
                "offset() and strata() cannot be part of an interaction. Use C() or I()."
            )
        calls += cast(list[ast.Call], found)
        terms += [term] * (not found)
    return tuple(terms), calls


def uses_changing(data: Subjects, formula: str | Sequence[str]) -> bool:
    """Whether the formula names a covariate that changes within a subject.

    >>> import pcjax
    >>> uses_changing(pcjax.datasets.bladder(), "size")
    False
    """
    changing, (terms, calls) = set(map(fold, data.changing_columns)), split_terms(formula)
    return any(
        isinstance(node, ast.Name) and fold(node.id) in changing
        for tree in (*map(syntax_of, itertools.chain(*terms)), *calls)
        for node in ast.walk(tree)
    )


def model_matrix(
    data: PanelData | EventData,
    formula: str | Sequence[str],
    may_vary: bool = False,
    extras: bool = False,
) -> tuple[ModelColumns, Array, Array | None]:
    """The columns, their matrix by subject, and by row if a covariate that `may_vary` does.

    The rows are `data.rows` and then any `data.changes`. There is no intercept.
    A list in place of a formula is taken as column names, as they stand. Unless the caller
    takes the `extras` from `formula_extras`, they are refused.

    >>> import pcjax
    >>> model_matrix(pcjax.datasets.bladder(), "size + treatment")[1].shape
    (116, 3)
    """
    terms, calls = split_terms(formula)
    if calls and not extras:
        raise DataError(
            f"This model takes no {called(calls[0])}(). Give it as a covariate, or use "
            "fit_proportional_means, fit_proportional_rates or mean_ratio."
        )
    if not terms:
        raise DataError("The formula has no covariates. Use fit_mean for a curve alone.")
    check_limit("model columns", len(terms), "Use fewer terms.")

    def owners() -> Array:
        subject, changes = data.rows.subject, getattr(data, "changes", None)
        return (
            subject if changes is None else namespace(data).append(subject, subject[changes.visit])
        )

    def with_visits(name: str) -> Column:
        column = data.column(name, may_vary)
        own = [x for x in (column.per_visit, column.per_change) if x is not None]
        rows = own or [namespace(data).asarray(column.values)[owners()]]
        return column._replace(values=namespace(data).concatenate([column.values, *rows]))

    def describe(row: int) -> str:
        n = data.n_subjects
        return data.describe(row if row < n else owners()[row - n])

    varies = may_vary and uses_changing(data, formula)
    levels: dict[str, tuple] = {}
    evaluator = Evaluator(with_visits if varies else data.column, data.weights, levels)
    names, matrix = _assemble(terms, evaluator)
    _check_finite(names, matrix, describe)
    design = ModelColumns(
        terms=terms, names=names, levels=tuple(levels.items()), moments=tuple(evaluator.moments)
    )
    return design, matrix[: data.n_subjects], matrix[data.n_subjects :] if varies else None


@functools.partial(jax.jit, inline=True)
def _has_full_rank(matrix: Array, weights: Array) -> Array:
    share = (weights > 0) / (weights > 0).sum()
    matrix = jnp.where(share[:, None] > 0, jax.lax.stop_gradient(matrix), 0)
    centred = matrix - share @ matrix
    cov = (centred.T * share) @ centred
    varies = jnp.sqrt(jnp.diagonal(cov)) > 1e-13 * jnp.abs(matrix).max(0)
    return (varies & (eliminate(unit_diagonal(cov)[0], cov[:, :0])[1] > 1e-11)).all()


def check_rank(names: Sequence[str], matrix: Array, weights: Array) -> Array:
    """Refuse columns that are constant or collinear, by name. Under a trace, return the verdict.

    >>> bool(check_rank(["x"], np.array([[1.0], [2.0]]), np.ones(2)))
    True
    """
    if not is_concrete(matrix, weights):
        return _has_full_rank(matrix, weights)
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
    return np.asarray(True)
