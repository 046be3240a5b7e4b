"""Simulations against printed and nominal figures. `pcjax calibrate` is the full version."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import within_error

import pcjax
from pcjax import compare, monte_carlo, simulate
from pcjax.validation._scenarios import catalogue

pytestmark = pytest.mark.thorough


def test_thesis_table_4_1():
    def design(beta):
        return simulate.PanelDesign((100, 100), (lambda t: t, lambda t: jnp.exp(beta) * t))

    study = monte_carlo(
        design, lambda d: compare(d, "group", "rate"), sweep={"beta": [0, 0.1, 0.2]}
    )
    assert study.failures == 0
    for rate, printed in zip(study.rejection_rate(), [0.047, 0.542, 0.993]):
        within_error(rate, printed, 1000, 1000)


@pytest.mark.slow
def test_default_test_holds_its_size_with_unequal_continuous_visits():
    visits = simulate.ContinuousVisits(3), simulate.ContinuousVisits(12, power=1.5)
    design = simulate.PanelDesign((100, 100), lambda t: t, visits, 0.5)
    study = monte_carlo(design, lambda d: compare(d, "group", weight=["constant", "adaptive"]))
    for rate in study.rejection_rate().values():
        within_error(rate, 0.05, 1000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:variance='printed'")
@pytest.mark.parametrize("variance", ["pooled", "printed"])
def test_the_thesis_s_weights_by_group_hold_their_size(variance):
    weights = ["ratio_early", "ratio_late", "product_early", "product_late"]
    study = monte_carlo(
        simulate.PanelDesign((100, 100, 100), lambda t: t, frailty=0.5),
        lambda d: compare(d, "group", "integrated", weights, variance=variance),
        2000,
    )
    for rate in study.rejection_rate().values():
        within_error(rate, 0.05, 2000)


@pytest.mark.slow
def test_the_bootstrap_of_visits_holds_its_size():
    study = monte_carlo(
        simulate.PanelDesign((40, 60), lambda t: t),
        lambda d, key: pcjax.compare_visits(d, "group", draws=99, seed=key),
    )
    within_error(study.rejection_rate(), 0.05, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rate", "unequal_visits"])
def test_adaptive_is_near_the_best_weight(method):
    def design(scale, power):
        return simulate.PanelDesign((50, 50), (lambda t: t, lambda t: scale * t**power))

    cases = [(np.exp(b), 1.0) for b in (0.1, 0.2)] + [(b**0.5, 0.5) for b in (3, 5, 8)]
    weights, sweep = (
        ["constant", "early", "late", "adaptive"],
        [{"scale": s, "power": p} for s, p in cases],
    )
    rates = monte_carlo(
        design, lambda d: compare(d, "group", method, weights), 4000, sweep=sweep
    ).rejection_rate()
    assert (np.max(list(rates.values()), 0) - rates["adaptive"] <= 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["spline", "regression"])
def test_coverage_at_200_subjects(part):
    table = simulate.calibrate([part], sizes=[100])
    assert table[table.result.isin(["spline mean", "beta, spline"])].value.between(0.93, 0.97).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "expected"), [(50, [0.045, 0.036, 0.042]), (200, [0.041, 0.042, 0.051])]
)
def test_gap_tests_have_the_sizes_of_an_independent_implementation(n, expected):
    def size(beta, test):
        return monte_carlo(simulate.GapDesign.koziol_green(n, beta), test, 2000).rejection_rate()

    found = [
        size(0.5, lambda d: pcjax.koziol_green_test(d)),
        size(0.5, lambda d: pcjax.koziol_green_test(d, form="supremum")),
        size(0.3, lambda d: pcjax.gap_fit_test(d, "exponential")),
    ]
    for rate, reference in zip(found, expected):
        within_error(rate, reference, 2000, 500)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("n", "latest", "expected"),
    [(50, (2.0, 5.0), 0.047), (50, (0.5, 3.0), 0.069), (200, (2.0, 5.0), 0.031)],
)
def test_behrens_fisher_size(n, latest, expected):
    """Against an independent implementation, whose nearest figure to 200 a group is for 100."""
    design = simulate.CurrentStatusDesign((n, n), latest=latest)
    study = monte_carlo(
        design, lambda d, key: pcjax.behrens_fisher_test(d, "group", draws=200, seed=key)
    )
    # Only a sample whose groups are wholly separated may go without a p-value.
    assert study.failures < 5
    for index in np.flatnonzero(study.failed):
        with pytest.raises(pcjax.DataError, match="does not vary between bootstrap samples"):
            pcjax.behrens_fisher_test(design(simulate.replicate_key(0, index)), "group", draws=200)
    within_error(study.rejection_rate(), expected, 1000, 600)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hu-1", "hu-3", "li-4.1", "zhao-3.1", "zhao-sun-3-tied"])
def test_papers_tables(name):
    assert simulate.reproduce(name, quick=True).agrees.all()


def test_every_scenario_is_well_formed():
    for spec in catalogue().values():
        assert spec["kind"] in ("table", "cause", "figure")
        for row in spec.get("rows", ()):
            assert len(row) == len(spec["parameters"]) + len(spec.get("columns", ()))
    with pytest.raises(pcjax.DataError, match="skin.csv"):
        simulate.reproduce("li-4.4")


@pytest.mark.slow
def test_a_planned_trial_has_its_power():
    visits = simulate.GridVisits([3, 6, 9, 12], 1.0, 0.2)
    plan = pcjax.sample_size(0.7, visits=[3, 6, 9, 12], rate=0.25, dropout=0.2, overdispersion=0.5)
    assert plan.lower < plan.per_group < plan.upper < 1.2 * plan.lower
    design = simulate.PanelDesign(
        (plan.per_group,) * 2, (lambda t: 0.25 * t, lambda t: 0.175 * t), visits, 0.5
    )
    within_error(
        monte_carlo(design, lambda d: compare(d, "group"), 2000, 1).rejection_rate(),
        0.8,
        2000,
        2000,
    )


@pytest.mark.slow
def test_a_pilot_supplies_the_plan():
    design = simulate.PanelDesign(
        (2000, 2000), (lambda t: 0.25 * t, lambda t: 0.15 * t), simulate.ContinuousVisits(), 0.5
    )
    plan = pcjax.sample_size(pilot=design(0), by="group")
    known = pcjax.sample_size(
        0.6, visits=simulate.ContinuousVisits(), rate=0.25, overdispersion=0.5
    )
    assert plan.per_group == pytest.approx(known.per_group, rel=0.3)
