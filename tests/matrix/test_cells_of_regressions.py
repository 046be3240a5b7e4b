"""The matrix's cells for the regressions."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("regressions")
def test_a_cell(check):
    check()
