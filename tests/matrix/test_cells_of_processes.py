"""The matrix's cells for the parametric processes."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("processes")
def test_a_cell(check):
    check()
