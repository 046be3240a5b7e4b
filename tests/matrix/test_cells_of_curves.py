"""The matrix's cells for the curves, the gap times and users' own models."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("curves")
def test_a_cell(check):
    check()
