"""From older stored content to the current form. The tables describe files: never edit them."""

from typing import TypeAlias

Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | None"

_KINDS_OF_VERSION_1 = {
    "BehrensFisherTest": "behrens_fisher",
    "Coefficients": "coefficients",
    "Column": "column",
    "Comparison": "comparison",
    "Design": "model_columns",
    "GapData": "gap_data",
    "GapFitTest": "gap_fit",
    "HypothesisTest": "test",
    "ISpline": "ispline",
    "KoziolGreenFit": "koziol_green",
    "KoziolGreenTest": "koziol_green_test",
    "LinearCurve": "linear_curve",
    "MeanFit": "mean",
    "OnsetDistribution": "onset",
    "PairwiseTests": "pairwise_tests",
    "PanelData": "panel_data",
    "ProportionalMeans": "proportional_means",
    "RateModel": "rate_model",
    "ResidualTest": "residual_test",
    "Results": "results",
    "ReverseMeanFit": "reverse_mean",
    "SampleSize": "sample_size",
    "Solution": "solution",
    "SplineCurve": "spline_curve",
    "StepCurve": "step_curve",
    "Study": "study",
    "SurvivalCurve": "survival_curve",
    "TransformationModel": "transformation",
    "Visits": "visits",
}
_WORKING_SPACE = ("_hessian", "_events")  # null in every file


def from_version_1(stored: Json) -> Json:
    """Version 1 named each class and its attributes, the private ones too."""
    if isinstance(stored, list):
        return [from_version_1(item) for item in stored]
    if not isinstance(stored, dict) or "dtype" in stored:
        return stored
    if isinstance(fields := stored.get("fields"), dict):
        kept = {
            n.lstrip("_"): from_version_1(v) for n, v in fields.items() if n not in _WORKING_SPACE
        }
        return {"kind": _KINDS_OF_VERSION_1[str(stored["type"])], "fields": kept}
    return {name: from_version_1(item) for name, item in stored.items()}


def upgraded(stored: Json, version: int) -> Json:
    return from_version_1(stored) if version == 1 else stored
