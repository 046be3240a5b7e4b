import numpy as np
import pytest
from scipy import optimize, stats
from support import bladder_frame, close, read, real, weight_derivative

import pcjax
from pcjax import fit_proportional_means as fit

DATA, FORMULA = pcjax.datasets.bladder(), "number + size + treatment"


@pytest.mark.parametrize(
    "loss, bladder",
    [
        ("pseudo", [0.144593, -0.045018, 0.195146, -0.688069]),
        ("likelihood", [0.206909, -0.035531, 0.066431, -0.797232]),
    ],
)
def test_reference_values(loss, bladder):
    close(fit(DATA, FORMULA, loss).coef, bladder, 0, 1e-6)


@pytest.mark.parametrize(
    "loss, coef",
    [
        ("pseudo", [-0.159083, 0.079779, 0.287272, 0.002685]),
        ("likelihood", [-0.198457, 0.077920, 0.215332, 0.005976]),
    ],
)
@pytest.mark.thorough
def test_skin_reference_values(loss, coef):
    skin = pcjax.read_panel(real("skin.csv"))
    close(fit(skin, "dfmo + prior + male + age", loss).coef, coef, 0, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"basis": "spline"},
        pytest.param({"loss": "gamma_frailty"}, marks=pytest.mark.thorough),
        {"estimator": "hu_sun_wei"},
    ],
)
@pytest.mark.thorough
def test_sandwich_matches_finite_differences(options):
    def coef(w):
        return fit(DATA.with_weights(w), FORMULA, **options).coef

    effects = np.array([weight_derivative(coef, DATA.weights, i, 1e-3) for i in range(116)])
    close(fit(DATA, FORMULA, se="uncorrected", **options).cov, effects.T @ effects, 2e-3, 2e-5)


def test_the_correction_brings_the_sandwich_near_the_jackknife():
    left_out = np.array([fit(DATA.with_weights(w), FORMULA).coef for w in 1 - np.eye(116)])
    close(fit(DATA, FORMULA).stderr, np.sqrt(115) * left_out.std(0), 0.05)


@pytest.mark.thorough
def test_bootstrap_matches_the_peers():
    model = fit(DATA, FORMULA, se="bootstrap", draws=300, strata="treatment")
    close(model.stderr, [0.080, 0.079, 0.414, 0.349], 0.2)


@pytest.mark.thorough
def test_bootstrap_errors_are_the_spread_of_refits():
    options = {"draws": 300, "seed": 4}
    model = fit(DATA, FORMULA, se="bootstrap", strata="treatment", **options)
    # Draws depend on the number of weights, which a fit pads to 128.
    weights, strata = np.arange(128) < 116, np.resize(DATA["treatment"], 128)
    samples = pcjax.inference.bootstrap(lambda w: w[:116], weights, strata=strata, **options)
    refits = [fit(DATA.with_weights(np.asarray(w)), FORMULA).coef for w in samples]
    close(model.stderr, np.std(refits, 0, ddof=1))


def test_a_grid_as_long_as_the_subjects_is_not_taken_for_one_time_each():
    def loss(mean, visits):
        return pcjax.losses.likelihood(mean, visits) + mean(np.linspace(0, 60, 116)).mean()

    with pytest.raises(ValueError, match="mean.baseline"):
        fit(DATA, "number", loss, "spline")


def test_badly_scaled_covariates():
    model = fit(
        read(
            bladder_frame().assign(
                number=lambda f: 1e9 + 36525 * f.number, size=lambda f: f["size"] / 1e8
            )
        ),
        FORMULA,
    )
    plain = fit(DATA, FORMULA)
    close([model.coef, model.stderr] * np.array([36525, 1e-8, 1, 1]), [plain.coef, plain.stderr])
    close(model.predict({"number": 1e9, "size": 0, "treatment": "placebo"}, 24), plain.baseline(24))


def test_an_infinite_coefficient_is_named():
    frame = bladder_frame()
    frame.loc[frame.treatment == "thiotepa", "count"] = 0
    with pytest.raises(pcjax.DataError, match=r"\['treatment\[T.thiotepa\]'\] runs to infinity"):
        fit(read(frame), FORMULA)


def test_wald_tests_ratios_residuals_and_prediction():
    model = fit(DATA, FORMULA, basis="spline", se="uncorrected")
    b, v = model.coef[2:], model.cov[2:, 2:]
    close(model.wald_test("treatment").pvalue, stats.chi2.sf(b @ np.linalg.solve(v, b), 2))
    close(model.wald_test([0, 1, 0, 0]).pvalue, model.summary().pvalue["size"])
    close(model.rate_ratios().upper, np.exp(model.coef + 1.959964 * model.stderr))
    close(model.residuals().residual.sum(), 0, atol=1e-6)
    new = {"number": [2, 3], "size": 1, "treatment": "thiotepa"}
    close(model.predict(new, 24)[0], model.baseline(24) * np.exp(model.coef @ [2, 1, 0, 1]))

    def prediction(w):
        return fit(DATA.with_weights(w), FORMULA, basis="spline").predict(new, 24)

    stderr = np.linalg.norm(
        [weight_derivative(prediction, DATA.weights, i) for i in range(116)], axis=0
    )
    root = np.sqrt(model.predict(new, 24))
    close(model.band(new, 24)[1], (root + 1.959964 * stderr / (2 * root)) ** 2, 1e-4)
    with pytest.raises(pcjax.DataError, match="Did you mean 'placebo'"):
        model.predict(new | {"treatment": "plcebo"}, 24)


@pytest.mark.parametrize("estimator", ["sun_wei", "hu_sun_wei", "hu_sun_wei_conditional"])
@pytest.mark.thorough
def test_estimating_equations_match_plain_versions(estimator):
    visits, z = DATA.visits, DATA["number"]
    followed = DATA.followup >= visits.time[:, None]
    seen = np.zeros_like(followed)
    for row, time in enumerate(visits.time):
        seen[row, visits.subject[visits.time == time]] = True

    def rate(marks, among):
        def score(b):
            return marks @ (
                z[visits.subject] - among @ (z * np.exp(b * z)) / (among @ np.exp(b * z))
            )

        return optimize.brentq(score, -2, 2)

    gamma, centred = rate(np.ones(len(visits.time)), followed), (z - z.mean())[visits.subject]
    expected = {
        "sun_wei": optimize.brentq(lambda b: visits.total @ (centred * np.exp(-b * centred)), -2, 2)
        - gamma,
        "hu_sun_wei": rate(visits.total, followed) - gamma,
        "hu_sun_wei_conditional": rate(visits.total, seen),
    }
    close(fit(DATA, "number", estimator=estimator).coef, expected[estimator])
