"""The arithmetic inside a formula. It is interpreted here, never passed to `eval`."""

import ast
import operator
from collections.abc import Callable, Collection, Iterator

import numpy as np
from jax import lax

from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError
from pcjax._core.names import find_name, fold
from pcjax._core.syntax import ORDERINGS
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import weighted_quantile
from pcjax.data import Column

_FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_KEYWORDS = {"ns": ("df",), "poly": ("degree",)}
_MOST_COLUMNS = 10  # of a polynomial or a spline
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    **ORDERINGS,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def called(node: ast.expr) -> str | None:
    """The name of the function in a call such as log(x) or np.log(x)."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) or getattr(node.func, "attr", None)
    return None


def unsupported(node: ast.expr) -> DataError:
    return DataError(
        f"A formula cannot contain {ast.unparse(node)!r}. It takes columns (in backticks if the "
        "name is unusual), C(column) or C(column, 'reference'), arithmetic and comparisons in "
        "I(...), center, scale, poly(x, degree), ns(x, df), "
        "offset(x), strata(column) and "
        f"{', '.join(_FUNCTIONS)}."
    )


class Evaluator:
    """Evaluates numeric factors. A fit learns `moments` and `levels`; a prediction replays them."""

    def __init__(
        self,
        column: Callable[[str], Column],
        weights: Array | None,
        levels: dict[str, tuple],
        moments: tuple = (),
    ) -> None:
        self.column, self.weights, self.levels = column, weights, levels
        self.replayed: Iterator = iter(moments)
        self.moments: list[Array] = []

    def mean(self, values: Array) -> Array:
        if self.weights is None:
            return next(self.replayed)
        return self._learnt(self.weights @ values[: len(self.weights)] / self.weights.sum())

    def quantiles(self, values: Array, probabilities: np.ndarray) -> Array:
        if self.weights is None:
            return next(self.replayed)
        xp = namespace(values, self.weights)
        order = xp.argsort(values[: len(self.weights)])
        values, weights = xp.asarray(values)[order], xp.asarray(self.weights)[order]
        return self._learnt(weighted_quantile(values, weights, probabilities))

    def _learnt(self, figure: Array) -> Array:
        self.moments.append(figure if is_concrete(figure) else lax.stop_gradient(figure))
        return self.moments[-1]

    def __call__(self, node: ast.expr) -> Array:
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.asarray(value, float)
            case ast.Name(id=name):
                column = self.column(name)
                if column.text:
                    raise DataError(
                        column.doubtful or f"Column {name!r} is text, so it takes no arithmetic."
                    )
                return column.values
            case ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str() as label)],
            ):
                return 1.0 * _OPERATORS[type(test)](self.matches(name, label), True)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self(operand))
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                return 1.0 * _OPERATORS[type(op)](self(left), self(right))
            case ast.Call(args=[first, *rest]):
                self.check_keywords(node, _KEYWORDS.get(str(called(node)), ()))
                return self.call(node, self(first), rest + [k.value for k in node.keywords])
        raise unsupported(node)

    def refuse(self, node: ast.expr) -> None:
        """Only in a fit. A model that was saved with such a term predicts as it was fitted."""
        if self.weights is not None:
            raise unsupported(node)

    def check_keywords(self, call: ast.Call, known: Collection[str]) -> None:
        if any(keyword.arg not in known for keyword in call.keywords):
            self.refuse(call)

    def is_logical(self, node: ast.expr) -> bool:
        """Whether R would take it for true and false, and so for a factor."""
        match node:
            case ast.Name(id=name):
                return self.column(name).boolean
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.is_logical(inner)
        return isinstance(node, ast.Compare)

    def matches(self, name: str, label: str) -> Array:
        column, key = self.column(name), f"{name} =="
        labels, codes = column.categories(name, column.values)
        spelled = tuple(map(str, labels))
        if self.weights is not None:
            self.levels[key] = spelled
        known = self.levels.get(key) or self.levels.get(name)
        if known is None:  # a model saved in format 1 has no record of them
            hits = [fold(other) == fold(label) for other in spelled]
        else:
            what = f"value of {name!r} called"
            hits = [find_name(x, known, what) == find_name(label, known, what) for x in spelled]
        return namespace(codes).asarray(hits)[codes]

    def call(self, node: ast.Call, x: Array, rest: list[ast.expr]) -> Array:
        name = called(node)
        if name in _FUNCTIONS and len(rest) == (name in ("minimum", "maximum")):
            arguments = [x, *map(self, rest)]
            return getattr(namespace(arguments), name)(*arguments)
        match name, rest:
            case "I", []:
                return x
            case "center", []:
                return x - self.mean(x)
            case "scale", []:
                return self.scaled(x)
            case "standardize", []:
                return self.orthonormal(x, 1)[:, 0]
            case "poly", [ast.Constant(value=int() as degree)] if 1 <= degree <= _MOST_COLUMNS:
                return self.orthonormal(x, degree)
            case "ns", [ast.Constant(value=int() as df)] if 1 <= df <= _MOST_COLUMNS:
                return self.natural_spline(x, df)
        raise unsupported(node)

    def natural_spline(self, x: Array, df: int) -> Array:
        """Cubic between knots at the quantiles, and straight beyond the least and greatest values.

        It spans what R's ns does, in the truncated power basis.
        """
        knots = self.quantiles(x, np.linspace(0, 1, df + 1))
        xp = namespace(x, knots)
        if is_concrete(knots) and not (np.diff(knots) > 0).all():
            raise DataError(f"The knots of ns(), {knots.tolist()}, are tied. Lower its df.")
        x, knots = ((values - knots[0]) / (knots[-1] - knots[0]) for values in (x, knots))
        cubes = xp.maximum(x[:, None] - knots, 0) ** 3
        bent = (cubes[:, :-1] - cubes[:, -1:]) / (1 - knots[:-1])
        return xp.column_stack([x, bent[:, :-1] - bent[:, -1:]])

    def scaled(self, x: Array) -> Array:
        """As in R, over a standard deviation whose divisor is n - 1."""
        # These are the three moments of `orthonormal`, which older saved models hold.
        x = x - self.mean(x)
        x = x - self.mean(x)
        if self.weights is None:
            return x / self.mean(x**2) ** 0.5
        corrected("scale() in a formula", (0, 4))
        n = self.weights.sum()
        return x / self.mean(x**2 * n / namespace(n).where(n > 1, n - 1, n)) ** 0.5

    def orthonormal(self, x: Array, degree: int) -> Array:
        """Polynomials of mean 0 and mean square 1, by Gram-Schmidt."""
        xp = namespace(x, self.weights, self.moments)
        x = x - self.mean(x)
        columns = [xp.ones_like(x)]
        for _ in range(degree):
            new = x * columns[-1]
            for earlier in columns:
                new = new - earlier * self.mean(new * earlier)
            columns.append(new / self.mean(new**2) ** 0.5)
        return xp.stack(columns[1:], 1)
