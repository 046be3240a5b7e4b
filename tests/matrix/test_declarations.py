"""No method escapes the matrix."""

import inspect

from matrix.cases import CASES

import pcjax
from pcjax._core.declarations import FEATURES


def test_every_declaration_has_a_case_and_every_method_a_declaration():
    table = pcjax.supported()
    assert set(table.index) == set(CASES) and list(table) == list(FEATURES)
    assert set(table.to_numpy().ravel()) == {"uses", "refuses", "ignores"}
    of_data = {
        name
        for name in pcjax.__all__
        if inspect.isfunction(function := getattr(pcjax, name))
        and next(iter(inspect.signature(function).parameters)) == "data"
    }
    assert of_data - {"report", "starting_curve"} <= set(table.index)
