"""The matrix's cells for the models of visits and of events before death."""

from matrix.cases import MARKS
from matrix.checks import every_check_of

pytestmark = MARKS


@every_check_of("visit models")
def test_a_cell(check):
    check()
