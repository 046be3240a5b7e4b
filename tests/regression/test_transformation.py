import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import bladder_frame, close, quiet, read, real, weight_derivative

import pcjax
from pcjax import fit_additive, fit_transformation
from pcjax.regression import _transformation

pytestmark = [pytest.mark.thorough, quiet]
TOTAL = [-1.85561, 0.298555, 0.0401789], [0.348980, 0.0625222, 0.0248952]


@pytest.mark.parametrize(
    "options, coef, stderr",
    [
        ({}, *TOTAL),
        (
            {"link": "log", "history": 6},
            [-4.02996, 0.860257, 0.216871],
            [0.891146, 0.220803, 0.148115],
        ),
        (
            {"link": "box_cox", "exponent": 0.5},
            [-2.69171, 0.456077, 0.0544655],
            [0.501597, 0.0939273, 0.0374001],
        ),
        ({"link": "power", "exponent": 2}, *np.divide(TOTAL, 2)),
        ({"link": lambda x: x, "history": lambda n: n}, *TOTAL),
        ({"history": 6}, [-1.63470, 0.292793, 0.0760347], [0.322039, 0.0597589, 0.0729544]),
        ({"link": "log"}, [-3.96186, 0.857980, 0.0380465], [0.836517, 0.224580, 0.0811702]),
    ],
)
def test_reference_values(options, coef, stderr):
    with (
        pytest.warns(pcjax.AssumptionWarning, match="fewer than 200 subjects"),
        pytest.warns(pcjax.AssumptionWarning, match="overdispersed .frailty variance 0.18"),
    ):
        model = fit_transformation(read(real("bladder_visits.csv")), "thiotepa + number", **options)
    close([model.coef, model.stderr], [coef, stderr])
    close(
        [model.death_model.coef, model.death_model.stderr],
        [[0.318015, 0.135649], [0.444880, 0.106957]],
    )
    close(
        [model.visit_model.coef, model.visit_model.stderr],
        [[0.443938, -0.0261698], [0.118976, 0.0354033]],
    )
    if not options:
        test = model.goodness_of_fit()
        close([test.statistic, np.abs(test.observed).max()], 24.6731)
        close(test.pvalue, 0.39, 0, 0.05)


def test_additive_reference_values():
    skin = pcjax.read_panel(real("skin.csv"), count=["basal", "squamous"])
    model = fit_additive(skin, "dfmo + prior")
    close(
        [model.coef, model.stderr],
        [[-0.0823563, 0.103110, 0.0871744], [0.102297, 0.0231079, 0.0830480]],
    )
    assert model.death_model is None


def test_coefficients_by_type_equal_separate_fits():
    skin = pcjax.read_panel(real("skin.csv"), count=["basal", "squamous"])
    both = fit_additive(skin, "dfmo + prior", coefficients="by_type")
    alone = fit_additive(skin.select_type("squamous"), "dfmo + prior")
    close([both.coef[3:], both.stderr[3:]], [alone.coef, alone.stderr])
    close(both.baseline([100, 500], "squamous"), alone.baseline([100, 500]))


@pytest.mark.parametrize("cluster", [None, "site"])
def test_types_with_their_own_visits_equal_separate_fits(cluster):
    """The types share the visit rate's coefficient. A shift within a month leaves it as it is."""
    first = bladder_frame().drop(columns="died")
    first = first.assign(kind="first", site=pd.factorize(first.id)[0] // 2)
    second = first.assign(kind="second", time=first.time - 0.25, count=first["count"] % 3)
    data = pcjax.read_panel(pd.concat([first, second]), followup="followup", event_type="kind")
    both = fit_additive(data, "number", coefficients="by_type", cluster=cluster)
    alone = fit_additive(pcjax.read_panel(second, followup="followup"), "number", cluster=cluster)
    close([both.coef[2:], both.stderr[2:]], [alone.coef, alone.stderr])


def test_time_varying_covariates_and_a_weight_match_a_dense_version():
    frame = bladder_frame().assign(x=np.random.default_rng(0).normal(size=292))
    data, t = read(frame), np.arange(1, 65)
    model = fit_transformation(data, "x", history=12, weight=np.sqrt)

    x, past, visit, total = np.zeros((4, 116, 64))
    for i, (_, rows) in enumerate(frame.groupby("id")):
        times = rows.time.to_numpy()
        x[i] = rows.x.to_numpy()[np.minimum(np.searchsorted(times, t), len(rows) - 1)]
        past[i] = ((times[:, None] < t) & (times[:, None] >= t - 12)).sum(0)
        visit[i, times - 1], total[i, times - 1] = 1, rows["count"].cumsum()
    followed, death = (
        data.followup[:, None] >= t,
        (data.followup[:, None] == t) * data.died[:, None],
    )

    def score(events, risk, values, weight=1):
        return (weight * events * (values - (risk * values).sum(0) / risk.sum(0))).sum()

    delta = optimize.brentq(lambda d: score(death, followed * np.exp(d * x), x), -2, 2)
    hazard = np.exp(delta * x) * death.sum(0) / (followed * np.exp(delta * x)).sum(0)
    omega = followed * np.exp(hazard.cumsum(1) - hazard)
    gamma = optimize.brentq(lambda g: score(visit, omega * np.exp(g * x), x), -2, 2)

    def equations(theta):
        risk = omega * np.exp((gamma + theta[0]) * x + theta[1] * past)
        return [score(total, risk, values, np.sqrt(t)) for values in (x, past)]

    theta = optimize.fsolve(equations, [0, 0], xtol=1e-12)
    close(
        [*model.death_model.coef, *model.visit_model.coef, *model.coef],
        [delta, gamma, *theta],
        1e-7,
    )
    risk = omega[:, 11] * np.exp(gamma * x[:, 11])
    level = (
        total[:, 11].sum()
        / visit[:, 11].sum()
        * risk.sum()
        / (risk @ np.exp(theta @ [x[:, 11], past[:, 11]]))
    )
    close(model.baseline(12), level)

    def coef(w):
        return fit_transformation(data.with_weights(w), "x", history=12, weight=np.sqrt).coef

    effects = np.array([coef(1 + 1e-6 * shift) - model.coef for shift in np.eye(116)]) / 1e-6
    close(model.cov, effects.T @ effects, 1e-3)


@pytest.mark.parametrize(
    "options", [{"link": "power"}, {"exponent": 2}, {"history": -1}, {"history": "all"}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match="exponent|history"):
        fit_transformation(pcjax.datasets.bladder(), "number", **options)


def dense(frame):
    """By subject and month: whether there was a visit, the total seen, and the earlier visits."""
    visit, total = np.zeros((2, 116, 64))
    rows = pd.factorize(frame["id"], sort=True)[0], frame.time - 1
    visit[rows], total[rows] = 1, frame.groupby("id")["count"].cumsum()
    return visit, total, visit.cumsum(1) - visit


def visit_shares(data, visit, w):
    """Each subject's share of a month's visits under the fitted rate model."""
    z, followed = data["number"][:, None], data.followup[:, None] >= np.arange(1, 65)

    def shares(g):
        risk = w * followed * np.exp(g * z)
        return risk / risk.sum(0)

    def score(g):
        return (w * visit * (z - (shares(g) * z).sum(0))).sum()

    return shares(optimize.brentq(score, -2, 2, xtol=1e-14))


@pytest.mark.parametrize("coefficients", ["common", "by_type"])
def test_additive_model_matches_a_dense_version(coefficients):
    frame = bladder_frame().assign(other=lambda f: 1 * (f["count"] > 1))
    data = pcjax.read_panel(frame, count=["count", "other"], followup="followup")
    visit, first, _ = dense(frame)
    totals, root = [first, dense(frame.assign(count=frame.other))[1]], np.sqrt(np.arange(1, 65))
    z = data["number"][:, None]

    def coef(w):
        w = w[:, None]
        share = visit_shares(data, visit, w)
        centred, visits = z - (share * z).sum(0), (w * visit).sum(0)
        each = [(root * w * total * centred).sum() for total in totals]
        each = np.array(each) / (root * visits * share * centred**2).sum()
        return each if coefficients == "by_type" else each.mean(keepdims=True)

    model = fit_additive(data, "number", None, coefficients=coefficients, weight=np.sqrt)
    effects = np.array([weight_derivative(coef, data.weights, i) for i in range(116)])
    close(model.coef, coef(data.weights))
    close(model.cov, effects.T @ effects)
    share = visit_shares(data, visit, 1)[:, 11]
    level = totals[1][:, 11].sum() / visit[:, 11].sum() - model.coef[-1] * share @ z[:, 0]
    close(model.baseline(12, "other"), level)


def test_box_cox_link_and_its_residual_process_match_a_dense_version():
    frame = bladder_frame()
    data, (visit, total, _) = pcjax.read_panel(frame, followup="followup"), dense(frame)
    z, share = data["number"], visit_shares(data, visit, 1)

    def residuals(b):
        def means(level):
            return 2 * (np.sqrt(1 + level * np.exp(b * z)) - 1)

        table = total.copy()
        for t in np.flatnonzero(total.any(0)):
            visits, seen = visit[:, t].sum(), total[:, t].sum()
            level = optimize.brentq(
                lambda m, t=t, v=visits, s=seen: v * share[:, t] @ means(m) - s, 0, 1e6
            )
            table[:, t] -= visits * share[:, t] * means(level)
        return table

    coef = optimize.brentq(lambda b: z @ residuals(b).sum(1), -1, 1)
    model = fit_transformation(data, "number", "box_cox", None, exponent=0.5)
    close(model.coef, coef)
    process = (z <= np.unique(z)[:, None]) @ residuals(coef).cumsum(1)
    test = model.goodness_of_fit(draws=50)
    close(test.statistic, np.abs(process).max() / 116**0.5)
    close(test.pvalue * 51, round(test.pvalue * 51))
    assert not np.allclose(model.goodness_of_fit(draws=50, seed=1).simulated, test.simulated)


@pytest.mark.parametrize("effect, first", [(0.5, 9), (2.5, 2)])
def test_interpolated_survival_weights_equal_the_sums_over_deaths(effect, first, monkeypatch):
    """With the strong effect, hazards differ so much that the first pieces are too few."""
    rng, n = np.random.default_rng(0), 150
    x, censoring = rng.normal(size=n), rng.uniform(1, 3, n)
    death = rng.exponential(2 * np.exp(-effect * x))
    subject, end = np.repeat(np.arange(n), 3), np.minimum(death, censoring)
    frame = pd.DataFrame(
        {
            "id": subject,
            "time": end[subject] * np.sort(rng.random((n, 3))).ravel(),
            "count": rng.poisson(2, 3 * n),
            "x": x[subject] + 0.1 * rng.normal(size=3 * n),
            "followup": end[subject],
            "died": (death < censoring)[subject],
        }
    )
    asked, models = [], []
    for interpolate in (0, 1):

        def pieces(deaths, subjects, least, interpolate=interpolate):
            asked.append(least)
            return interpolate * (first if len(asked) <= 2 else least)

        monkeypatch.setattr(_transformation, "pieces_for", pieces)
        models.append(fit_transformation(read(frame), "x", history=None))
    close(*([m.coef, m.stderr] for m in models), 1e-8)
    assert (len(asked) > 2) == (effect > 1)
