"""The stored form of each type: its kind in a file, where its class is, and its fields.

A file holds only the kinds and the fields' stored names. `name=attribute` marks a field whose
attribute is called otherwise, so a class may move or rename its insides by an edit here. A field
may be added if it has a default. Anything else needs a new version and a migration.
"""

import functools
import importlib

_CURVE_FIT = "curve cov converged last_visit error_df"
_COEFFICIENTS = "names coef stderr cov converged error_df"
_TEST = "method statistic df pvalue converged"
_FORECAST = (
    "total by_subject cost beyond converged shape=_shape ids=_ids variance=_variance age=_age "
    "past_events=_past_events totals=_totals costs=_costs"
)
_RATIO_TEST = f"{_TEST} by groups alternative margin ratios pvalues"
_SUBJECTS = "weights weight_kind columns=_columns life=_life is_composite=_is_composite"
_EVENTS = f"{_SUBJECTS} rows died cost event_types by_type=_by_type watch=_watch"
_PROPORTIONAL = (
    f"{_COEFFICIENTS} loss basis se loglik params residual iterations failed_draws "
    "curve=_curve centre=_centre joint_cov=_joint_cov design=_design "
    "offset=_offset offset_centre=_offset_centre strata=_strata "
    "params_stderr log_factorials=_log_factorials"
)

FORMS = {
    "results": ("Results", "name labels members independent=_independent"),
    "estimates": (
        "Estimates",
        "names value cov converged error_df limits=_limits reordered=_reordered",
    ),
    "solution": (
        "solvers.Solution",
        "params value residual iterations converged status undetermined",
    ),
    "ispline": ("basis.ISpline", "knots upper degree n_knots placement"),
    "step_curve": ("basis.StepCurve", "times values"),
    "linear_curve": ("basis.LinearCurve", "times values"),
    "spline_curve": ("basis.SplineCurve", "basis coef"),
    "power_curve": ("basis.PowerCurve", "coef upper"),
    "model_columns": ("formula.ModelColumns", "terms names levels moments"),
    "column": (
        "data.Column",
        "values per_visit per_change levels text boolean unusable varies doubtful",
    ),
    "visits": (
        "data.Visits",
        "time start count total subject mask last grid=distinct_times slot start_slot last_slot "
        "whole",
    ),
    "panel_data": (
        "data.PanelData",
        f"{_SUBJECTS} followup died changes event_types types=visits_by_type summed=_summed "
        "most_visits totals_only",
    ),
    "watch": ("data._watch.Watch", "rows at_risk_row onsets covariates"),
    "life": ("data._life.Life", "entry end dead"),
    "changes": ("data.Changes", "start time visit"),
    "event_data": ("data.EventData", _EVENTS),
    "gap_data": (
        "data.GapData",
        f"{_SUBJECTS} gap event start subject mask followup in_order=_in_order",
    ),
    "coefficients": ("inference.Coefficients", _COEFFICIENTS),
    "test": ("inference.HypothesisTest", _TEST),
    "derived": ("inference.Derived", f"{_COEFFICIENTS} params reordered=_reordered"),
    "estimate": (
        "inference.Estimate",
        f"{_COEFFICIENTS} params status value residual iterations overidentification "
        "reordered=_reordered likelihood=_likelihood tried=_tried range=_range on_edge=_on_edge "
        "edge_interval=_edge_interval",
    ),
    "likelihood": (
        "inference._criteria.Likelihood",
        "value parameters effective subjects is_plain no_criteria",
    ),
    "profile": (
        "inference.Profile",
        "name estimate stderr converged error_df values=_values deviances=_deviances "
        "slopes=_slopes is_open=_is_open range=_range",
    ),
    "random_effects": ("inference.RandomEffects", "mode cov converged"),
    "cross_validation": ("inference.CrossValidation", "values scores best converged"),
    "rate_model": ("survival.RateModel", f"{_COEFFICIENTS} outcome baseline"),
    "survival_curve": (
        "survival.SurvivalCurve",
        "times survival hazard greenwood hazard_variance robust",
    ),
    "mean": (
        "mean.MeanFit",
        f"{_CURVE_FIT} loss basis loglik params residual iterations params_stderr "
        "log_factorials=_log_factorials",
    ),
    "event_mean": (
        "events.EventMean",
        "curve variance survival end converged error_df clock=_clock",
    ),
    "event_means": ("events.EventMeans", "name labels members independent=_independent"),
    "onset": ("current_status.OnsetDistribution", _CURVE_FIT),
    "reverse_mean": ("reverse.ReverseMeanFit", f"{_CURVE_FIT} tail leftover identified_until"),
    "comparison": (
        "comparison.Comparison",
        f"{_TEST} by groups weight permutations estimate cov z asymptotic_pvalue",
    ),
    "mean_ratio": (
        "ratio.MeanRatio",
        f"{_TEST} by groups ratio pvalues adjusted_pvalues z dispersion permutations "
        "limits=_saved_limits log_cov=_log_cov margin alternative",
    ),
    "cost_mean": ("events.CostMean", "curve variance survival end converged error_df clock=_clock"),
    "baseline": ("processes.Baseline", "shape oldest spline"),
    "process": (
        "processes.ProcessFit",
        f"{_COEFFICIENTS} se loglik events baseline=_baseline design=_design "
        "log_average=_log_average log_rate=_log_rate pivot_df=_pivot_df at_centre=_at_centre",
    ),
    "joint_model": ("joint._model.JointModel", "events deaths exact may_enter_late"),
    "joint": (
        "joint.JointFit",
        "se alpha_estimated log_likelihood converged error_df vector=_vector cov=_cov model=_model "
        "designs=_designs scalings=_scalings",
    ),
    "forecast": ("processes.Forecast", _FORECAST),
    "backtest": ("processes.Backtest", f"{_FORECAST} observed"),
    "event_rates": (
        "trials.EventRates",
        f"{_RATIO_TEST} se per rates differences dispersion dispersion_stderr loglik subjects "
        "events time_at_risk multiplicity adjusted_pvalues independent=_independent",
    ),
    "imputed_rates": (
        "trials.ImputedRates",
        f"{_RATIO_TEST} imputations dropouts time_imputed missing_information",
    ),
    "tipping_point": (
        "trials.TippingPoint",
        "groups alternative reference_factors factors ratios pvalues converged",
    ),
    "subgroups": (
        "trials.Subgroups",
        "method by groups levels overall effects interaction subjects events converged",
    ),
    "responders": (
        "trials.Responders",
        "by groups reduction subjects medians shares differences converged",
    ),
    "event_order": ("regression.EventOrderModel", f"{_COEFFICIENTS} clock"),
    "first_events": ("data.FirstEvents", _EVENTS),
    "strata": ("regression.Strata", "columns length seen"),
    "pairwise_tests": (
        "comparison.PairwiseTests",
        "method pairs statistic pvalue adjusted_pvalue converged",
    ),
    "behrens_fisher": (
        "current_status.BehrensFisherTest",
        f"{_TEST} groups effect stderr centre z horizon error_df",
    ),
    "proportional_means": ("regression.ProportionalMeans", _PROPORTIONAL),
    "proportional_rates": ("regression.ProportionalRates", _PROPORTIONAL),
    "accelerated_means": (
        "regression.AcceleratedMeans",
        f"{_COEFFICIENTS} estimator curve=_curve centre=_centre design=_design",
    ),
    "transformation": (
        "regression.TransformationModel",
        f"{_COEFFICIENTS} link event_types death_model visit_model visit_dispersion "
        "baselines=_baselines",
    ),
    "residual_test": ("regression.ResidualTest", f"{_TEST} point times observed simulated"),
    "gap_fit": (
        "gaps.GapFitTest",
        f"{_TEST} family loss names coef stderr cov params cuts observed expected",
    ),
    "koziol_green": (
        "gaps.KoziolGreenFit",
        "beta stderr information cumulative_hazard nelson_aalen converged",
    ),
    "koziol_green_test": ("gaps.KoziolGreenTest", f"{_TEST} form beta cuts"),
    "sample_size": (
        "planning.SampleSize",
        "method per_group lower upper power alpha rate_ratio overdispersion sizes powers "
        "replicates allocation cluster_size margin alternative weight follow_up=_follow_up",
    ),
    "study": (
        "studies.Study",
        "seed replicates settings=_settings results=_results simulated=_simulated",
    ),
}
_KINDS = {path.rpartition(".")[2]: kind for kind, (path, _) in FORMS.items()}


@functools.cache
def class_of(kind: str) -> type:
    module, _, name = f"pcjax.{FORMS[kind][0]}".rpartition(".")
    return getattr(importlib.import_module(module), name)


def kind_of(value: object) -> str | None:
    kind = _KINDS.get(type(value).__name__)
    return kind if kind and class_of(kind) is type(value) else None


def attributes(kind: str) -> dict[str, str]:
    """The attribute behind each stored field."""
    return {field.partition("=")[0]: field.rpartition("=")[2] for field in FORMS[kind][1].split()}
