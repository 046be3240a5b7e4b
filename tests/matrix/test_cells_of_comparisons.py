"""The matrix's cells for the tests that compare groups."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("comparisons")
def test_a_cell(check):
    check()
