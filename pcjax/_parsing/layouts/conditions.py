"""A condition on rows. It is parsed, and never run as Python."""

import ast
import functools
import re
from collections.abc import Collection, Mapping
from typing import cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.names import Label, fold
from pcjax._core.syntax import ORDERINGS, parse
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Where
from pcjax._parsing.formats._sheet import Request
from pcjax._parsing.formats._sources import load_sheet
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._calendar import Calendar
from pcjax._parsing.layouts._roles import matching, spelled

_SPELLED = {"<>": "!=", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_SPELLED |= {word: word for word in ("and", "or", "not", "in")}
_GUIDE = "Compare columns with values, as in \"arm == 'a' and (age >= 18 or missing(age))\"."
# A truth is 1, 0 or this, so that "and" is the least, "or" the greatest, and "not" 1 minus it.
UNKNOWN = 0.5


def _parse(where: Where) -> ast.expr:
    if not isinstance(where, str):
        tests: list[ast.expr] = []
        for name, value in where.items():
            values = value if isinstance(value, list | tuple | set) else [value]
            choices = ast.List([ast.Constant(cast(Label, v)) for v in values])
            tests.append(ast.Compare(ast.Name(name), [ast.In()], [choices]))
        return ast.BoolOp(ast.And(), tests)
    if (tree := parse(where, _SPELLED)) is None:
        raise DataError(f"where={where[:200]!r} cannot be read. {_GUIDE}")
    return tree


def columns_in(where: Where) -> list[str]:
    """The names in a condition, among which are its columns."""
    return list(dict.fromkeys(n.id for n in ast.walk(_parse(where)) if isinstance(n, ast.Name)))


def columns_cut_by(where: Where) -> list[str]:
    """The names that a condition compares with anything but 0, which only marks a baseline."""
    names = []
    for node in ast.walk(_parse(where)):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if not any(isinstance(side, ast.Constant) and not side.value for side in sides[-1:]):
                names += [side.id for side in sides if isinstance(side, ast.Name)]
    return names


class Condition:
    """Columns that are `elsewhere`, in the other table, make a comparison unknown."""

    def __init__(self, table: Table, elsewhere: Collection[str] = (), quiet: bool = False) -> None:
        self.option = None if quiet else "where"
        self.table, self.elsewhere = table, set(map(fold, elsewhere))
        self.blanks: dict[str, np.ndarray] = {}

    def __call__(self, where: Where) -> np.ndarray:
        return self._truth(_parse(where))

    def _truth(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.BoolOp(op, values):
                join = np.minimum if isinstance(op, ast.And) else np.maximum
                return functools.reduce(join, map(self._truth, values))
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - self._truth(operand)
            case ast.Call(ast.Name("missing" | "is.na"), [ast.Name() as name], []):
                return self._compare(name, ast.Eq(), ast.Constant(None))
            case ast.Compare(left, ops, rights):
                return np.min([*map(self._compare, [left, *rights], ops, rights)], axis=0)
        raise DataError(f"where= cannot hold {ast.unparse(node)[:80]!r}. {_GUIDE}")

    def _is_column(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and (
            self.table.has(node.id) or fold(node.id) in self.elsewhere
        )

    def _value(self, node: ast.expr) -> object:
        """A word that names no column is a label, whose quotation marks the shell took."""
        match node:
            case ast.Constant(value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
            case ast.Name(word):
                return None if word == "None" else word
        raise DataError(f"where= cannot hold {ast.unparse(node)[:80]!r}. {_GUIDE}")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        columns = [cast(ast.Name, n).id for n in (left, right) if self._is_column(n)]
        if not columns:
            self.table.find(str(self._value(left)))
        if self.elsewhere & set(map(fold, columns)):
            return np.full(len(self.table), UNKNOWN)
        names = [self.table.find(name) for name in columns]
        if type(op) in ORDERINGS:
            a, b = (self._numbers(node, names) for node in (left, right))
            self.blanks |= {name: self.table.columns[name].codes < 0 for name in names}
            return np.where(np.isnan(a - b), UNKNOWN, ORDERINGS[type(op)](a, b))
        if len(names) == 2:
            a, b = (np.array([*map(spelled, self.table.columns[n].values())]) for n in names)
            same = a == b
        else:
            other = right if self._is_column(left) else left
            nodes = other.elts if isinstance(other, ast.List | ast.Tuple | ast.Set) else [other]
            same = matching(self.table, names[0], [*map(self._value, nodes)], self.option)
        return 1.0 * (same != isinstance(op, ast.NotEq | ast.NotIn))

    def _numbers(self, node: ast.expr, names: list[str]) -> np.ndarray:
        calendar = Calendar(self.table, names)
        dated = calendar.holds_dates(names[0])
        if self._is_column(node):
            name = self.table.find(cast(ast.Name, node).id)
            return calendar.moments(name) if dated else self.table.numbers(name)
        value = self._value(node)
        if dated and isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
            return np.asarray(np.datetime64(value, "us").astype(float))
        if dated or not isinstance(value, int | float):
            kind = "a date such as '2020-04-03'" if dated else "a number"
            raise DataError(f"where= must compare column {names[0]!r} with {kind}, not {value!r}.")
        return np.asarray(float(value))

    def refuse_unknown(self, truth: np.ndarray) -> None:
        for name, blank in self.blanks.items():
            self.table.refuse(
                name,
                blank & (truth == UNKNOWN),
                f"So where= cannot decide this row. Add 'and not missing({name})' to leave it "
                f"out, or 'or missing({name})' to keep it.",
            )


def rows_where(columns: dict, condition: Where, changing: Mapping[str, str]) -> np.ndarray:
    """The subjects that meet a condition. A column that is `changing` gives its reason instead."""
    options = Options(source=pd.DataFrame(columns), labels="exact")
    ledger = Ledger()
    table = Table(load_sheet(options.source, Request(options, (), ledger)), options, ledger)
    table.faults |= changing
    test = Condition(table)
    truth = test(condition)
    test.refuse_unknown(truth)
    return truth == 1
