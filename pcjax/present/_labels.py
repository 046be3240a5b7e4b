"""Columns, groups and terms under the names, and in the order, that a reader expects."""

import ast
import itertools
import re
from collections.abc import Iterator, Sequence

from pcjax._core.names import Label, fold, in_a_list, whole_numbers_first
from pcjax._core.syntax import parse
from pcjax.data import EventData, PanelData, Subjects
from pcjax.formula import model_matrix, split_terms

_WRAPPED = re.compile(r"(?:C|factor)\(\s*(?:`([^`]+)`|([^,)]+)).*")
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_GRADES = {"none": 0, "low": 1, "mild": 1, "medium": 2, "moderate": 2, "high": 3, "severe": 3}
_ANSWERS = ("yes", "true", "false")
_SHORTEST_NAME = 3  # letters. A shorter label is a code, such as A or 1.


def column_label(data: Subjects, name: str) -> str:
    """The label that a SAS, Stata or SPSS file gave the column, or else its name."""
    readings = () if data.reading is None else filter(None, (data.reading, data.reading.subjects))
    given = (getattr(each, "labels", {}) for each in readings)  # an older pickle has none
    labels = {fold(key): label for own in given for key, label in own.items()}
    return labels.get(fold(name), name)


def group_name(data: Subjects, by: str, label: Label) -> str:
    """A label such as Placebo stands alone. One that says nothing by itself has its column."""
    text = str(label)
    speaks = len(text) >= _SHORTEST_NAME and any(map(str.isalpha, text))
    return text if speaks and fold(text) not in _ANSWERS else f"{column_label(data, by)} = {text}"


def _natural(label: Label) -> tuple:
    """A key by which 5 mg comes before 10 mg, <65 before 65-74, and low before high."""
    text = re.sub(r"[a-z]+", lambda word: str(_GRADES.get(word[0], word[0])), fold(label))
    bare = re.sub(r"^[<>=≤≥ ]+(?=\d)", "", text)
    side = (text[:1] in ">≥") - (text[:1] in "<≤")
    pieces = _NUMBER.split(bare)  # words and numbers in turn
    return tuple((float(piece), side) if index % 2 else piece for index, piece in enumerate(pieces))


def in_order(labels: Sequence[Label]) -> list[Label]:
    """Labels keep an order that was given to them. Alphabetical order gives way to the natural."""
    texts = [label for label in labels if isinstance(label, str)]
    alphabetical = len(texts) == len(labels) and texts == sorted(texts, key=whole_numbers_first)
    return sorted(labels, key=_natural) if alphabetical else list(labels)


def _factor_label(data: Subjects, text: str, is_name: bool) -> str:
    if is_name:
        return column_label(data, text)
    if wrapped := _WRAPPED.fullmatch(text):
        return column_label(data, (wrapped[1] or wrapped[2]).strip())
    tree = parse(text)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I":
        tree = tree.args[0]
    return text if tree is None else _expression_label(data, tree)


def _expression_label(data: Subjects, tree: ast.expr) -> str:
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in functions:
            node.id = column_label(data, node.id)
    return ast.unparse(tree)


def factor_in_words(data: Subjects, factor: str) -> str:
    """A factor of subgroups, which is a column or a cut of one."""
    return _factor_label(data, factor, fold(factor) in map(fold, data.columns))


def formula_in_words(data: Subjects, formula: str | Sequence[str]) -> str:
    """Its terms as a list in a sentence."""
    terms, calls = split_terms(formula)
    words = [" × ".join(_factor_label(data, *factor) for factor in term) for term in terms]
    return in_a_list(words + [_expression_label(data, call) for call in calls])


def term_labels(data: PanelData | EventData, formula: str | Sequence[str]) -> dict[str, str]:
    """What each of a regression's `names` compares, with each factor's levels in order."""
    design = model_matrix(data, formula, may_vary=True, extras=True)[0]
    levels = dict(design.levels)

    def readings(factor: tuple[str, bool]) -> Iterator[tuple[str, str]]:
        text, column = factor[0], _factor_label(data, *factor)
        if text not in levels:
            binary = text in data.columns and data.column(text, True).levels == (0, 1)
            yield text, f"{column}: 1 against 0" if binary else f"{column}, per unit"
            return
        reference, *others = levels[text]
        for level in (reference, *in_order(others)):
            yield f"{text}[T.{level}]", f"{column}: {level} against {reference}"
            yield f"{text}[{level}]", f"{column} = {level}"

    labels = {}
    for term in design.terms:
        for cell in itertools.product(*map(readings, term)):
            names, words = zip(*cell)
            labels[":".join(names)] = " × ".join(f"({w})" for w in words) if cell[1:] else words[0]
    # A term of several columns, such as a spline, keeps the model's names.
    named = {name: words for name, words in labels.items() if name in design.names}
    return named | {name: name for name in design.names if name not in named}
