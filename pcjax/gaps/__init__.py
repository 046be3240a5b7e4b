"""Gap times of a renewal process (De Mel 2014)."""

from pcjax._core.released import shown_names
from pcjax.gaps._distribution import fit_gap_distribution
from pcjax.gaps._efficiency import GapAlternative
from pcjax.gaps._families import Family
from pcjax.gaps._fit_result import GapFitTest
from pcjax.gaps._koziol_green import KoziolGreenFit, fit_koziol_green
from pcjax.gaps._koziol_green_checks import KoziolGreenTest, koziol_green_test
from pcjax.gaps._minimum_chi_square import gap_fit_test
from pcjax.gaps._renewal import GAPS as GAPS
from pcjax.gaps._renewal import warn_if_dependent

__all__ = [
    "Family",
    "GapAlternative",
    "GapFitTest",
    "KoziolGreenFit",
    "KoziolGreenTest",
    "fit_gap_distribution",
    "fit_koziol_green",
    "gap_fit_test",
    "koziol_green_test",
    "warn_if_dependent",
]

__dir__ = shown_names(__name__)
