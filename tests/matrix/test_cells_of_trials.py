"""The matrix's cells for a trial's tables."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("trials")
def test_a_cell(check):
    check()
