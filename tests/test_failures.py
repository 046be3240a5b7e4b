"""Under a trace, what would raise or warn must give NaN."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import bladder_frame, quiet, read

import pcjax
from pcjax import ISpline, simulate, solvers, survival

pytestmark = pytest.mark.thorough
DATA = read(bladder_frame().assign(twice=lambda f: 2 * f.number))
GAPS = pcjax.datasets.bladder_gaps(first_four=True)
TWICE = DATA.with_weights(np.full(116, 2))
ONE_ARM = DATA.with_weights(DATA["treatment"] != "thiotepa")


def regress(formula):
    return lambda data: pcjax.fit_proportional_means(data, formula, estimator="sun_wei").coef


@quiet
@pytest.mark.parametrize(
    "analysis, argument",
    [
        (lambda d: pcjax.fit_mean(d, basis=ISpline(upper=10, n_knots=0))(5.0), DATA),
        (lambda d: pcjax.fit_current_status(d)(24.0), DATA),
        (lambda d: pcjax.fit_mean(d, "pseudo", by="treatment")["thiotepa"](24.0), ONE_ARM),
        (lambda d: pcjax.compare_visits(d, "treatment", permutations=9).pvalue, TWICE),
        (regress("number + twice"), DATA),
        (lambda knots: ISpline(knots=knots, upper=9)(3.0), np.array([4.0, 2.0])),
        (lambda t: survival.kaplan_meier(t, np.ones(2))(1.0), np.array([1.0, -2.0])),
        (lambda e: survival.kaplan_meier(np.ones(2), e).quantile(0.5), np.array([1.0, 2.0])),
        (lambda g: survival.logrank([1, 2, 3], [1, 1, 1], g, k=2).pvalue, np.array([0, 1, 2])),
        (lambda time: pcjax.fit_gap_distribution(GAPS, cutoff=time)(3.0), -1.0),
        (lambda cuts: pcjax.koziol_green_test(GAPS, cuts=cuts).pvalue, np.array([6.0, 3.0])),
        (lambda w: solvers.isotonic(jnp.ones(2), w).params, np.array([1.0, -1.0])),
        (lambda x: solvers.find_root(jnp.exp, x).params, np.zeros(1)),
        (lambda x: solvers.minimize(jnp.cos, x).params, 0.0),
        (lambda d: pcjax.compare(d, "treatment").pvalue, ONE_ARM),
        (lambda d: pcjax.fit_reverse_mean(d, ISpline(upper=40))(5), DATA),
        (lambda d: pcjax.fit_additive(d, "number + twice").coef, DATA),
    ],
)
def test_invalid_input_gives_nan(analysis, argument):
    assert np.isnan(jax.jit(analysis)(argument)).all()


def test_a_study_counts_fits_that_fail():
    def analysis(data):
        return pcjax.fit_mean(data, lambda mean, v: jnp.nan * mean(v.last), "spline")(5.0)

    with pytest.warns(pcjax.ConvergenceWarning, match="6 of 6"):
        pcjax.monte_carlo(simulate.PanelDesign((10,), jnp.sqrt), analysis, 6)


def test_a_study_counts_designs_whose_swept_parameter_is_out_of_range():
    def design(attendance):
        return simulate.PanelDesign((10,), jnp.sqrt, simulate.GridVisits([1, 2], attendance))

    with pytest.warns(pcjax.ConvergenceWarning):
        study = pcjax.monte_carlo(
            design, lambda d: d.visits.count.sum(), 3, sweep={"attendance": [0.5, 1.5]}
        )
    assert study.failed.sum(1).tolist() == [0, 3]


def test_quadratic_options_warn_before_a_long_run(monkeypatch):
    data = pcjax.datasets.bladder()
    model = pcjax.fit_transformation(data, "number")
    monkeypatch.setattr("pcjax._core.limits._MINUTE_OF_WORK", 1e4)
    for call in (
        lambda: pcjax.fit_transformation(data, "number", link="box_cox", exponent=0.5),
        model.goodness_of_fit,
        lambda: pcjax.compare(data, "treatment", "reverse", "visits"),
    ):
        with warnings.catch_warnings(), pytest.raises(UserWarning, match="may take a minute"):
            warnings.filterwarnings("error", ".*may take a minute")
            call()
