import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import bladder_frame, close, read, real

import pcjax
from pcjax import survival

SUBJECTS = (
    bladder_frame().groupby("id").first().assign(w=np.random.default_rng(0).integers(1, 3, 116))
)


@pytest.fixture
def lifelines():
    return pytest.importorskip("lifelines")


def test_the_slope_of_the_rates_score_is_its_derivative():
    rng = np.random.default_rng(0)
    at_risk, z = 1.0 * (rng.random((5, 20)) < 0.6), rng.normal(size=(20, 3))
    events = np.array([2.0, 0, 1, 3, 1])
    stratum = survival.Stratum(lambda rows: at_risk @ rows, rng.random(20), z, events, z[:7].sum(0))
    score, slope = jax.jit(stratum.score_and_slope)(coef := rng.normal(size=3))
    close(score, stratum.score(coef))
    close(slope, jax.jacfwd(stratum.score)(coef))


def test_kaplan_meier_matches_lifelines(lifelines):
    ours = survival.kaplan_meier(SUBJECTS.followup, SUBJECTS.died, SUBJECTS.w)
    peer = lifelines.KaplanMeierFitter().fit(SUBJECTS.followup, SUBJECTS.died, weights=SUBJECTS.w)
    close(ours(peer.timeline), peer.survival_function_.iloc[:, 0])
    close(np.transpose(ours.band(peer.timeline)), peer.confidence_interval_)
    assert ours.quantile(0.25) == peer.percentile(0.75)
    assert ours.quantile(0.9) == np.inf
    assert ours.quantile_interval(0.25)[0] == lifelines.utils.qth_survival_time(
        0.75, peer.confidence_interval_.iloc[:, 0]
    )


def test_logrank_matches_lifelines(lifelines):
    expanded = SUBJECTS.loc[SUBJECTS.index.repeat(SUBJECTS.w)]
    peer = lifelines.statistics.multivariate_logrank_test(
        expanded.followup, expanded.treatment, expanded.died
    )
    ours = survival.logrank(SUBJECTS.followup, SUBJECTS.died, SUBJECTS.treatment, SUBJECTS.w)
    close([ours.statistic, ours.pvalue], [peer.test_statistic, peer.p_value])


def test_cox_matches_lifelines_without_ties(lifelines):
    frame = SUBJECTS[["followup", "died", "number", "size"]].assign(
        followup=SUBJECTS.followup + SUBJECTS.index / 1000
    )
    peer = lifelines.CoxPHFitter().fit(
        frame,
        "followup",
        "died",
        robust=True,
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )
    ours = survival.cox(frame.followup, frame.died, frame[["number", "size"]])
    close([ours.coef, ours.stderr], [peer.params_, peer.standard_errors_], 1e-4)
    at_zero = peer.predict_cumulative_hazard(pd.DataFrame({"number": [0], "size": [0]})).iloc[:, 0]
    close(ours.baseline(at_zero.index), at_zero, 1e-4)


def test_reference_values_with_ties():
    data = read(real("bladder_visits.csv"))
    deaths = survival.cox(
        data.followup, data.died, np.column_stack([data["thiotepa"], data["number"]])
    )
    close([deaths.coef, deaths.stderr], [[0.318015, 0.135649], [0.444880, 0.106957]])
    close(survival.visit_rate(data, "thiotepa").coef, 0.479542)


def test_bad_input():
    with pytest.raises(pcjax.DataError, match="position 1"):
        survival.kaplan_meier([1, -2], [1, 1])
    with pytest.raises(pcjax.DataError, match="x0.*infinity"):
        survival.cox([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0, 1])


def test_series_in_different_orders_warn():
    with pytest.warns(pcjax.DataWarning, match="different indexes"):
        survival.kaplan_meier(SUBJECTS.followup, SUBJECTS.died[::-1])


def test_visit_rate_matches_its_score_equation():
    data = pcjax.datasets.bladder()
    z, followed = data["number"], data.followup >= data.visits.time[:, None]

    def score(b):
        risk = followed * np.exp(b * z)
        return (z[data.visits.subject] - risk @ z / risk.sum(1)).sum()

    close(survival.visit_rate(data, "number").coef, optimize.brentq(score, -1, 1))
