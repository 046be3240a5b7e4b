import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, real

import pcjax
from pcjax import gap_fit_test, koziol_green_test

pytestmark = pytest.mark.thorough
DATA, TIMES = pcjax.datasets.bladder_gaps(first_four=True), [3, 6, 12, 24]


def test_reference_estimates():
    fit, model = pcjax.fit_gap_distribution(DATA), pcjax.fit_koziol_green(DATA)
    close(fit(TIMES), [0.773459, 0.597548, 0.454809, 0.346244])
    close(fit.cumulative_hazard(TIMES), [0.244348, 0.491304, 0.755826, 1.02369])
    close(model.cumulative_hazard(TIMES), [0.186477, 0.357882, 0.560132, 0.873923])
    close([model.beta, model.information], [0.777267, 46.1110])
    assert pcjax.fit_gap_distribution(DATA, cutoff=3)(24) > fit(24)
    assert list(pcjax.fit_gap_distribution(DATA, by="treatment")) == ["placebo", "thiotepa"]


@pytest.mark.parametrize(
    "method, chi_square, df, supremum",
    [
        ("score", 47.0442, 4, 3.53856),
        ("thesis", 35.7356, 5, 1.72048),
        ("projected", 50.0982, 5, 2.00890),
        ("influence", 87.3210, 5, 2.00890),
    ],
)
def test_koziol_green_reference_values(method, chi_square, df, supremum):
    cells, sup = koziol_green_test(DATA, method), koziol_green_test(DATA, method, "supremum")
    close([cells.statistic, cells.df, sup.statistic], [chi_square, df, supremum])
    close(cells.pvalue, stats.chi2.sf(cells.statistic, df))
    assert (
        sup.pvalue == pytest.approx(0.170688, rel=1e-5) if method == "thesis" else sup.pvalue < 0.01
    )


@pytest.mark.parametrize("variance, statistic", [("model", 9.21026), ("empirical", 8.16021)])
def test_weibull_reference_values(variance, statistic):
    test = gap_fit_test(DATA, cuts=TIMES, variance=variance)
    close([*test.coef, test.statistic], [0.629183, 0.0471828, statistic])
    close(test.cells().sum(), 1)


def test_air_conditioning():
    air = pcjax.read_gaps(real("air_conditioning.csv"), id="aircraft")
    weibull, exponential = gap_fit_test(air), gap_fit_test(air, "exponential")
    close(
        [*weibull.cuts, *weibull.coef, weibull.statistic],
        [18, 40.6, 71, 152.6, 0.850533, 0.0116829, 3.86787],
    )
    close([*exponential.coef, exponential.statistic, exponential.df], [0.0115178, 9.68001, 3])
    with pytest.warns(pcjax.AssumptionWarning, match="end on an event"):
        pcjax.fit_koziol_green(air)


@pytest.mark.parametrize(
    "family, loss, survival",
    [
        ("gamma", "hellinger", lambda a, b: stats.gamma.sf(TIMES, a, scale=1 / b)),
        ("lognormal", "pearson", lambda a, b: stats.lognorm.sf(TIMES, b, scale=np.exp(a))),
        ("loglogistic", "generalised_inverse", lambda a, b: stats.fisk.sf(TIMES, a, scale=1 / b)),
    ],
)
def test_families_and_losses_match_scipy(family, loss, survival):
    test, fit = gap_fit_test(DATA, family, loss=loss, cuts=TIMES), pcjax.fit_gap_distribution(DATA)
    s, v = fit(TIMES), fit.hazard_variance[np.searchsorted(fit.times, TIMES, "right") - 1]
    cov, observed = np.outer(s, s) * np.minimum.outer(v, v), -np.diff(np.r_[1, s, 0])

    def distance(theta):
        u, expected = s - survival(*theta), -np.diff(np.r_[1, survival(*theta), 0])
        return {
            "hellinger": ((np.sqrt(observed) - np.sqrt(expected)) ** 2).sum(),
            "pearson": ((observed - expected) ** 2 / expected).sum(),
            "generalised_inverse": u @ np.linalg.solve(cov, u),
        }[loss]

    close(
        test.coef, optimize.minimize(distance, 1.1 * test.coef, method="Nelder-Mead", tol=1e-11).x
    )
    close(test.survival(TIMES), survival(*test.coef))


def test_a_fixed_parameter_equals_a_users_smaller_family():
    fixed = gap_fit_test(DATA, fixed={"shape": 1})
    own = gap_fit_test(DATA, lambda t, theta: jnp.exp(-theta[0] * t), start=[0.3])
    close(
        [*fixed.coef, *fixed.stderr, fixed.statistic, fixed.df],
        [*own.coef, *own.stderr, own.statistic, 3],
    )


def test_tied_cuts_merge_and_too_few_cells_are_refused():
    def gaps(values):
        return pcjax.read_gaps(pd.DataFrame({"id": 1, "gap": values}), event=None)

    test = gap_fit_test(gaps(np.repeat([1, 2, 3, 4, 5], [90, 30, 30, 20, 8])))
    assert (test.df, len(test.cells())) == (1, 4)
    with pytest.raises(pcjax.DataError, match="cells"):
        gap_fit_test(gaps(np.repeat([1, 2], [150, 28])))


def test_local_power_reference_values():
    alternative = pcjax.gaps.GapAlternative(
        lambda t, theta, eta: jnp.exp(-((theta[0] * t) ** eta)),
        [1.0],
        1.0,
        lambda t: jnp.exp(-0.3 * t),
    )
    cuts = -np.log([0.8, 0.6, 0.4, 0.2])
    found = [
        alternative.noncentrality(cuts),
        alternative.power(cuts),
        alternative.bahadur_slope(cuts, 1.5),
    ]
    close(found, [2.99581, 0.274289, 0.506385])
    ratio = alternative.noncentrality(cuts) / alternative.noncentrality(cuts / 2)
    close(alternative.pitman_efficiency(cuts, cuts / 2), ratio)
