"""Parsing the expressions of formulas and of conditions. Neither is ever run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping

ORDERINGS: dict[type, Callable] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LONGEST, _DEEPEST = 10_000, 100
_TOKENS = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`|(<>|[<>!=]=|&&?|\|\|?|[=!])|([^\W\d][\w.]*)""")


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level:
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1
    return depth


def parse(text: str, spellings: Mapping[str, str] | None = None) -> ast.expr | None:
    """The syntax tree, or None if there is none. A name in backticks is one name.

    Given `spellings`, these signs and words stand for Python's, and any other word is a name.
    """
    names: dict[str, str] = {}

    def respell(match: re.Match) -> str:
        label, quoted, sign, word = match.groups()
        in_number = word and match.start() and text[match.start() - 1] in "0123456789."
        if quoted is None and spellings is None or in_number:
            return match[0]
        if label:
            return repr(label[1:-1])
        if spellings and (sign or word and word.lower() in spellings):
            return f" {spellings.get(match[0].lower(), match[0])} "
        placeholder = f"_name{len(names)}_"
        names[placeholder] = word or quoted
        return placeholder

    try:
        tree = ast.parse(_TOKENS.sub(respell, text[:_LONGEST]).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree if len(text) <= _LONGEST and _depth(tree) <= _DEEPEST else None
