"""From a formula's text to its outcome and its terms, by formulaic's parser."""

import functools
import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, cast

from pcjax._core.errors import DataError
from pcjax._core.limits import LIMITS, check_limit

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Term, Token

# Repeats and subtractions may remove terms again, so an expansion may pass the limit on the way.
_MOST_TERMS, _MOST_PRODUCTS = 10_000, 1_000_000
_FEWER = "Keep to interactions of two or three, as in (a + b + c)**2."
_NESTING = re.compile(r"""(?P<quoted>`[^`]*`|'[^']*'|"[^"]*")|%in%\s*(?P<group>\()?""")

Factor = tuple[str, bool]  # its text, and whether that is a bare name
Terms = tuple[tuple[Factor, ...], ...]


class Parsed(NamedTuple):
    outcome: Terms
    terms: Terms


def _most_terms(node: "ASTNode | Token") -> int:
    """A bound on the terms that this part of the syntax tree expands to."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sizes = node.operator.symbol, [_most_terms(part) for part in node.args]
    size = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
    if symbol in ("**", "^"):
        power = node.args[1]
        while hasattr(power, "operator"):
            power = power.args[-1]
        order = int(float(power.token))
        size = sum(math.comb(sizes[0], k) for k in range(1, min(order, sizes[0]) + 1))
        if order > LIMITS["model columns"] or sizes[0] ** order > _MOST_PRODUCTS:
            check_limit("model columns", size, _FEWER)
            raise DataError(f"The power {order} in the formula is too high to expand. {_FEWER}")
    if size > _MOST_TERMS:
        check_limit("model columns", size, _FEWER)
    return size


def _listed(side: "Iterable[Term]") -> Terms:
    return tuple(
        tuple((f.expr, f.eval_method.value == "lookup") for f in term.factors)
        for term in side
        if term.degree > 0
    )


def _nested_as_in_r(match: re.Match) -> str:
    """In R, a %in% b is a:b. formulaic would add b itself."""
    if match["group"]:
        raise DataError("A formula takes one term after %in%. Write the interaction with colons.")
    return match["quoted"] or ":"


@functools.lru_cache(maxsize=128)
def parse_formula(formula: str) -> Parsed:
    names = [name.strip() for name in formula.split("+")]
    if all(name.isidentifier() for name in names):  # formulaic takes most of a second to import
        return Parsed((), tuple(((name, True),) for name in dict.fromkeys(names)))

    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    try:
        text = _NESTING.sub(_nested_as_in_r, formula)
        _most_terms(DefaultFormulaParser().get_ast(text))
        parsed = cast("Iterable[Term]", Formula(text, _ordering="none"))
        left = getattr(parsed, "lhs", ())
        if any(term.degree == 0 for term in left):
            raise ValueError("Its left side is a number.")
        return Parsed(_listed(left), _listed(getattr(parsed, "rhs", parsed)))
    except DataError:
        raise
    except Exception as error:  # its parser raises several unrelated kinds
        raise DataError(
            f"The formula {formula!r} could not be read: {str(error).splitlines()[0]} "
            "Write it as in 'age + treatment', with backticks around unusual column names."
        ) from None
