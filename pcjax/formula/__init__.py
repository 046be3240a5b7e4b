"""From a formula to a model matrix."""

from pcjax.formula._matrix import (
    ModelColumns,
    NewCovariates,
    check_rank,
    for_outcome,
    model_matrix,
    uses_changing,
)

__all__ = [
    "ModelColumns",
    "NewCovariates",
    "check_rank",
    "for_outcome",
    "model_matrix",
    "uses_changing",
]
