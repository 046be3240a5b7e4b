"""Tests that several groups have the same mean function."""

from pcjax._core.released import shown_names
from pcjax.comparison._compare import compare, compare_gaps
from pcjax.comparison._contrast import Contrast, contrast_test
from pcjax.comparison._design_warnings import deaths_differ, nested_column
from pcjax.comparison._design_warnings import model_for_deaths as model_for_deaths
from pcjax.comparison._history import dropout_test, visit_test
from pcjax.comparison._pairs import PairwiseTests, compare_pairs
from pcjax.comparison._result import Comparison
from pcjax.comparison._sample import Weight
from pcjax.comparison._shared_times import SharedTimes, shared_times
from pcjax.comparison._visit_process import compare_visits

__all__ = [
    "Comparison",
    "Contrast",
    "PairwiseTests",
    "SharedTimes",
    "Weight",
    "compare",
    "compare_gaps",
    "compare_pairs",
    "compare_visits",
    "contrast_test",
    "deaths_differ",
    "dropout_test",
    "nested_column",
    "shared_times",
    "visit_test",
]

__dir__ = shown_names(__name__)
