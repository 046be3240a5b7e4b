"""Settings for the tests and the docstring examples, which spend most of their time compiling."""

import gc
import importlib.metadata
import os
import shutil
import tempfile

import pytest


def pytest_configure(config):
    gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects and little garbage
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and subprocesses then share it
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="pcjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["PCJAX_CACHE"] = os.path.join(folder, "pcjax")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if config.getoption("markexpr") != "slow":
        os.environ.setdefault("PCJAX_COMPILE", "quick")
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        if importlib.metadata.version("jax").startswith("0.10."):  # an unknown flag is fatal
            flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def _memory_mappings():
    """pcjax frees only its own programs, and the tests compile thousands of theirs."""
    from pcjax._compiling import code_space

    if code_space.share_in_use() > 0.6:
        import jax

        jax.clear_caches()
        code_space.free_if_crowded()


# `make test` leaves these to `make test-thorough`, and CI runs both. Tests in one file share their
# compiled programs, so the line is drawn between files.
THOROUGH = (
    "pcjax/",
    "tests/cli/test_cli.py::test_a_messy_spreadsheet_becomes_a_report",
    "tests/current_status/",
    "tests/events/",
    "tests/gaps/",
    "tests/inference/test_estimate",
    "tests/mean/test_ready_made",
    "tests/present/test_report",
    "tests/ratio/test_mean_ratio.py::test_several_groups",
    "tests/regression/test_design_terms",
    "tests/regression/test_rates",
    "tests/regression/test_transformation",
    "tests/reverse/",
    "tests/simulate/test_monte_carlo",
    "tests/simulate/test_s",
    "tests/test_accelerators",
    "tests/test_code_space",
    "tests/test_compilation",
    "tests/test_docs",
    "tests/test_examples",
    "tests/test_options",
)
# The costliest tests of methods that other tests also run. `make test-slow` has them.
SLOW = (
    "test_a_backtest_equals_a_fit_to_the_cut_file",
    "test_a_frailty_likelihood_against_scipy[step]",
    "test_a_reports_script_runs_and_a_narrow_console_copes",
    "test_a_study_on_a_grid_runs_side_by_side",
    "test_article[",
    "test_curves_are_summarised_at_times",
    "test_estimates_can_be_traced[fit_accelerated_means]",
    "test_fuzzed_files[1]",
    "test_fuzzed_files[2]",
    "test_generated_files[foreign",
    "test_holes_covariates_and_a_frailty_against_scipy[constant",
    "test_holes_covariates_and_a_frailty_against_scipy[loglinear",
    "test_interpolated_survival_weights_equal_the_sums_over_deaths[0.5-9]",
    "test_its_code_gives_every_number[status]",
    "test_late_entry_and_holes_work_where_increments_are_read",
    "test_minimum_chi_square_is_gmm_and_holds_its_size",
    "test_page[deaths]",
    "test_page[forecasts]",
    "test_page[mean-ratio]",
    "test_page[results]",
    "test_page[simulation]",
    "test_page[trials]",
    "test_pearson_residuals_allow_for_a_fitted_frailty",
    "test_pooled_gaps_warn_only_when_subjects_differ",
    "test_several_groups_and_another_reference",
    "test_several_groups_have_one_p_value_and_deaths_beside_it",
    "test_subgroups_by_the_mean_ratio",
    "test_the_contract[fit_accelerated_means]",
    "test_the_npmle_takes_few_dependent_steps",
    "test_the_report_carries_the_plan",
    "test_the_size_with_matched_pairs",
    "test_the_spline_and_the_sandwich_equal_the_mean_models",
    "test_the_tipping_point_uses_the_same_random_numbers",
    "test_thesis_table_4_1",
)
SLOW_EXAMPLES = ("calibrate", "check_accelerator")


def pytest_itemcollected(item):
    if item.nodeid.startswith(THOROUGH):
        item.add_marker("thorough")
    is_example = item.name.startswith("pcjax.")
    if item.name.startswith(SLOW) or (is_example and item.name.endswith(SLOW_EXAMPLES)):
        item.add_marker("slow")
