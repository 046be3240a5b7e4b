"""Linear, power-law, penalised and accelerated means. `pcjax calibrate` has their coverage."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import bladder_frame, close, read, weight_derivative

import pcjax
from pcjax import fit_accelerated_means, fit_mean

pytestmark = pytest.mark.thorough
DATA, TIMES = pcjax.datasets.bladder(), np.array([6.0, 24, 48])
VISITS, Z = DATA.visits, DATA["number"]
TOTALS = np.bincount(VISITS.subject, VISITS.count)


def test_a_linear_mean_is_the_crude_rate():
    fit, rate = fit_mean(DATA, basis="linear"), TOTALS.sum() / VISITS.last.sum()
    close([fit(100.0) / 100, fit.rate(3.0), fit.params["scale"]], rate)
    close(fit.stderr(1.0), np.linalg.norm(TOTALS - rate * VISITS.last) / VISITS.last.sum())
    with pytest.raises(ValueError, match="basis='power'"):
        fit.trend_test()


@pytest.mark.parametrize("with_covariate", [False, True])
def test_a_power_law_matches_scipy_and_a_numerical_sandwich(with_covariate, tmp_path):
    def each(x):
        ratio = np.exp(x[0] + x[2:].sum() * Z[VISITS.subject])
        rise = ratio * (VISITS.time ** np.exp(x[1]) - VISITS.start ** np.exp(x[1]))
        return np.bincount(VISITS.subject, rise - VISITS.count * np.log(rise))

    def scores(x):
        return np.array([weight_derivative(each, x, j, 1e-5) for j in range(len(x))])

    x = optimize.fsolve(
        lambda x: scores(x).sum(1), np.array([-1.5, 0, 0])[: 2 + with_covariate], xtol=1e-7
    )
    bread = np.linalg.inv(
        [weight_derivative(lambda x: scores(x).sum(1), x, j) for j in range(len(x))]
    )
    stderr = np.linalg.norm(bread @ scores(x), axis=1)
    if with_covariate:
        fit = pcjax.fit_proportional_means(DATA, "number", basis="power", se="uncorrected")
        close([*fit.coef, *fit.stderr], [x[2], stderr[2]], 1e-4)
    else:
        fit = fit_mean(DATA, basis="power")
        close(fit.derived(lambda curve: curve.shape).stderr, np.exp(x[1]) * stderr[1], 1e-4)
    fit.save(tmp_path / "f.json")
    fit = pcjax.load(tmp_path / "f.json")
    close([fit.params["scale"], fit.params["shape"]], np.exp(x[:2]))
    close(fit.trend_test().pvalue, 2 * stats.t.sf(abs(x[1] / stderr[1]), fit.error_df or 1e9), 1e-3)


def test_one_system_gets_its_law_and_a_warning_about_its_errors():
    with pytest.warns(pcjax.AssumptionWarning, match="With only 1"):
        fit = fit_mean(DATA.with_weights(TOTALS.max() == TOTALS), basis="power")
    close(fit(VISITS.last[TOTALS.argmax()]), TOTALS.max())
    with pytest.raises(pcjax.DataError, match="Give several"):
        fit.trend_test()


def test_a_penalty_runs_from_the_plain_spline_to_a_linear_rate():
    loose, stiff = (fit_mean(DATA, basis="spline", penalty=p) for p in (0.0, 1e12))
    plain = fit_mean(DATA, basis=loose.curve.basis)
    close([loose(TIMES), loose.stderr(TIMES)], [plain(TIMES), plain.stderr(TIMES)], 1e-4)
    quadratic = fit_mean(DATA, basis=pcjax.ISpline(n_knots=0, degree=2))
    close(stiff(TIMES), quadratic(TIMES), 1e-4)
    with pytest.raises(ValueError, match="basis='spline'"):
        fit_mean(DATA, penalty=1.0)


def test_the_data_choose_a_heavier_penalty_for_a_straighter_curve():
    def chosen(wave):
        rises = 2 * np.diff(VISITS_AT + wave * np.sin(VISITS_AT))
        counts = np.random.default_rng(0).poisson(rises, (200, 16))
        fit = fit_mean(
            pcjax.PanelData.from_arrays(VISITS_AT[1:], counts), basis="spline", penalty="auto"
        )
        assert (abs(fit(VISITS_AT[1:]) - rises.cumsum()) < 4 * fit.stderr(VISITS_AT[1:])).all()
        return fit.params["penalty"]

    assert chosen(0.0) > 100 * chosen(0.9)


VISITS_AT = np.arange(17.0) * 0.75


@pytest.mark.parametrize("estimator", ["conditional", "likelihood"])
def test_on_a_straight_line_time_and_rate_speed_up_alike(estimator):
    """With L(t) = c t, both estimators are Poisson regressions, of the rates or of the totals."""
    line = pcjax.ISpline(n_knots=0, degree=1)
    model, x = fit_accelerated_means(DATA, "number", line, estimator=estimator), np.c_[Z**0, Z]
    exposure = VISITS.last if estimator == "likelihood" else np.ones(116)

    def solved(w):
        def equations(b):
            speed = np.exp(x @ b)
            return (
                w
                * (TOTALS / VISITS.last / speed - 1)
                * (exposure * speed if estimator == "likelihood" else 1)
            ) @ x

        return optimize.fsolve(equations, [-2, 0], xtol=1e-12)

    b = solved(DATA.weights)
    effects = [weight_derivative(solved, DATA.weights, i)[1] for i in range(116)]
    close([*model.coef, *model.stderr], [b[1], np.linalg.norm(effects)])
    close(model.predict({"number": 3}, 10.0), 10 * np.exp(b @ [1, 3]))
    with pytest.warns(pcjax.AssumptionWarning, match="after every visit"):
        assert np.isnan(model.baseline(1e4))


def test_the_conditional_estimator_needs_repeated_visits():
    with pytest.raises(pcjax.DataError, match="estimator='likelihood'"):
        fit_accelerated_means(read(bladder_frame().drop_duplicates("id")), "number")
