"""From a formula to a model matrix."""

from pcjax._core.released import shown_names
from pcjax.formula._adjusting import require_free_of_groups as require_free_of_groups
from pcjax.formula._extras import Extras, formula_extras, stratum_of
from pcjax.formula._matrix import (
    ModelColumns,
    NewCovariates,
    check_rank,
    for_outcome,
    model_matrix,
    uses_changing,
)
from pcjax.formula._matrix import split_terms as split_terms

__all__ = [
    "Extras",
    "ModelColumns",
    "NewCovariates",
    "check_rank",
    "for_outcome",
    "formula_extras",
    "model_matrix",
    "stratum_of",
    "uses_changing",
]

__dir__ = shown_names(__name__)
