"""The mean ratio, against its formulas written out slowly."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import close, quiet, real, within_error

import pcjax
from pcjax import DataError, mean_ratio, read_panel
from pcjax.studies import _program


def trial(seed=0, sizes=(40, 40), ratio=0.6, late=1.0):
    rng, n = np.random.default_rng(seed), sum(sizes)
    arm, x, time = (
        np.repeat(range(len(sizes)), sizes),
        rng.normal(size=n),
        rng.uniform(0.5, 1.5, (n, 3)).cumsum(1),
    )
    level = rng.gamma(2, 0.5, n) * ratio ** (arm > 0) * np.exp(0.4 * x)
    rises = np.diff(time**0.8, prepend=0) * late ** np.outer(arm, [-1, 0, 1])
    columns = {
        "id": np.arange(n),
        "arm": arm,
        "x": x,
        "site": np.arange(n) % 4,
        "ward": np.arange(n) // 10,
    }
    frame = pd.DataFrame(columns).loc[np.arange(n).repeat(3)].reset_index(drop=True)
    return frame.assign(time=time.ravel(), count=rng.poisson(level[:, None] * rises).ravel())


FRAME = trial()
DATA = read_panel(FRAME)


def slow(frame, columns=(), fixed=0.0, exact=False, offset=0.0):
    """The estimate, and the terms of the score at a `fixed` logarithm of the ratio."""
    y, time, subject = (frame[c].to_numpy() for c in ("count", "time", "id"))
    start, first = (
        frame.groupby("id").time.shift(fill_value=0).to_numpy(),
        frame.groupby("id").first(),
    )
    size = int(np.clip(min(y.sum() // 10, np.sqrt(y.sum()) // 2), 1, 30))
    last, exits = frame.groupby("id").time.max(), []
    apart = stats.ks_2samp(last[first.arm == 0], last[first.arm == 1]).statistic
    if apart * np.sqrt(len(first) * first.arm.var(ddof=0)) > 1.36:
        size = max(size - 7, min(size, 9))
        exits = np.quantile(last, np.arange(1, 8) / 8, method="inverted_cdf")
    inner = np.quantile(np.repeat(time, y), np.arange(1, size) / size, method="inverted_cdf")
    inner = np.union1d(inner, exits)
    size = len(inner) + 1
    edges, own = np.r_[0, inner, time.max()], np.eye(len(first))[subject].T
    e = np.maximum(np.minimum(time[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1]), 0)
    where = (
        1.0 * (np.digitize(time, edges, right=True)[:, None] == np.arange(1, size + 1))
        if exact
        else e
    )
    z, x, n = first.arm.to_numpy(float), first[list(columns)].to_numpy(float), own @ y

    def parts(p, beta):
        a, linear = np.exp(p[:size]), beta * z + x @ p[size + 1 :] + offset
        return a, np.exp(p[size]), np.exp(linear)[:, None] * (own @ e) * a, linear

    def loss(p, beta):
        a, theta, d, linear = parts(p, beta)
        frail = special.gammaln(n + 1 / theta) - special.gammaln(1 / theta) + n * np.log(theta)
        return (
            ((n + 1 / theta) * np.log1p(theta * d.sum(1)) - frail).sum()
            - y @ np.log(where @ a)
            - n @ linear
        )

    zero, options = np.zeros(size + 1 + x.shape[1]), {"jac": "3-point", "tol": 1e-7}
    beta = optimize.minimize(lambda p: loss(p[1:], p[0]), np.r_[0, zero], **options).x[0]
    a, theta, d, _ = parts(optimize.minimize(loss, zero, (fixed,), **options).x, fixed)
    mu, p = d.sum(1), where * a / (where @ a)[:, None]
    w = 1 / (1 + theta * mu)
    u, r = (1 + theta * n) * w, w * (n - mu)
    s = np.c_[own @ (y[:, None] * p) - u[:, None] * d, x * r[:, None]]
    h = w[:, None] * np.c_[d, x * mu[:, None]]
    top = np.c_[(p.T * y) @ p - (d.T * (u - w) / mu) @ d, h[:, :size].T @ x]
    information = np.r_[top, x.T @ h]
    free = np.r_[d.sum(0) > 1e-3, np.ones(x.shape[1], bool)]  # a rate of 0 is held there
    s, h, information = s[:, free], h[:, free], information[np.ix_(free, free)]
    return beta, lambda z=z: z * r - s @ np.linalg.solve(information, z @ h)


def studentised(terms):
    return terms.sum() / np.sqrt(terms @ terms)


@pytest.mark.parametrize("name, by, expected", [
    ("skin.csv", "dfmo", [1.427, -1.804, 0.727]),
    ("bladder_visits.csv", "thiotepa", [3.067, -1.235, 0.639]),
])  # fmt: skip
@pytest.mark.thorough
def test_reference_values(name, by, expected):
    effect = mean_ratio(read_panel(real(name)), by)
    close([effect.dispersion, effect.z, effect.ratio], expected, 0, 1e-3)


@pytest.mark.thorough
def test_the_estimate_the_score_and_the_shuffles():
    effect, (beta, terms) = mean_ratio(DATA, "arm", permutations=9999), slow(FRAME)
    close([effect.ratio, effect.z], [np.exp(beta), studentised(terms())], 1e-5)
    rng, z = np.random.default_rng(0), DATA["arm"]
    above = np.mean([studentised(terms(rng.permutation(z))) < effect.z for _ in range(9999)])
    within_error(effect.pvalue / 2, min(above, 1 - above), 9999, 9999)
    assert mean_ratio(DATA, "arm", permutations=9999, seed=1).interval() != effect.interval()
    assert effect.permutations == 9999


def test_the_interval_is_where_the_test_begins_to_reject():
    effect = mean_ratio(DATA, "arm", permutations=9999)
    rng, z = np.random.default_rng(0), DATA["arm"]
    for limit, tail in zip(effect.interval(0.9), (0.05, 0.95)):
        terms = slow(FRAME, fixed=np.log(limit))[1]
        draws = np.array([studentised(terms(rng.permutation(z))) for _ in range(4000)])
        within_error(np.mean(draws > studentised(terms())), tail, 4000, 9999)
    for level in (1 - 0.97 * effect.pvalue, 1 - 1.03 * effect.pvalue):
        lower, upper = effect.interval(level)
        assert (lower > 1 or upper < 1) == (effect.pvalue < 1 - level)
    with pytest.raises(ValueError, match="Raise permutations="):
        effect.interval(0.99999)


def test_covariates_strata_and_an_offset():
    frame = FRAME.join(pd.get_dummies(FRAME.site, prefix="s")).assign(size=np.exp(FRAME.id % 3 / 2))
    effect = mean_ratio(read_panel(frame), "arm", "x + offset(log(size))", "site")
    beta, terms = slow(frame, ["x", "s_1", "s_2", "s_3"], offset=np.arange(80) % 3 / 2)
    close([effect.ratio, effect.z], [np.exp(beta), studentised(terms())], 1e-5)


def test_clusters_are_shuffled_whole_and_within_strata():
    frame = FRAME.assign(side=FRAME.ward % 2)
    effect = mean_ratio(read_panel(frame), "arm", strata="side", cluster="ward", permutations=9999)
    terms = slow(frame, ["side"])[1]
    each = [
        studentised(terms(np.isin(np.arange(80) // 10, [*a, *b]) * 1.0).reshape(8, 10).sum(1))
        for a in itertools.combinations([0, 2, 4, 6], 2)
        for b in itertools.combinations([1, 3, 5, 7], 2)
    ]
    close(effect.z, each[-1], 1e-5)
    lower = np.mean(np.array(each) < each[-1]) + 0.5 / 36
    within_error(effect.pvalue / 2, min(lower, 1 - lower), 9999)
    assert len(effect.influence()) == 8


def test_clusters_that_hold_both_arms_refer_to_students_t():
    frame = FRAME.assign(clinic=FRAME.id % 10)
    effect = mean_ratio(read_panel(frame), "arm", cluster="clinic")
    expected = stats.ttest_1samp(slow(frame)[1]().reshape(8, 10).sum(0), 0)
    close(effect.pvalue, expected.pvalue, 0.03)
    assert effect.permutations == 0


def test_event_times():
    events = pcjax.datasets.infections()
    frame = events.to_frame().rename(columns={"stop": "time", "event": "count"})
    frame = frame.assign(id=pd.factorize(frame.id)[0], arm=frame.treatment == "interferon")
    effect, (beta, terms) = mean_ratio(events, "treatment"), slow(frame, exact=True)
    close([effect.ratio, effect.z], [np.exp(beta), studentised(terms())], 1e-5)


@pytest.mark.thorough
def test_several_groups_and_another_reference(tmp_path):
    frame = trial(1, (30, 25, 25))
    effect = mean_ratio(read_panel(frame), "arm", reference=2)
    pair = mean_ratio(read_panel(frame).with_weights(np.arange(80) >= 30), "arm", reference=2)
    assert effect.groups == (2, 0, 1) and effect.df == 2
    close(
        [effect.ratio[1], effect.pvalues[1], *np.array(effect.interval())[:, 1]],
        [pair.ratio, pair.pvalue, *pair.interval()],
        1e-6,
    )
    close(effect.adjusted_pvalues.min(), 2 * effect.pvalues.min())
    close(effect.interval(adjusted=True), effect.interval(0.975))
    terms, arms, rng = slow(frame)[1], frame.arm[::3].to_numpy(), np.random.default_rng(0)

    def overall(arms):
        both = np.array([terms(1.0 * (arms == arm)) for arm in (0, 1)])
        return both.sum(1) @ np.linalg.solve(both @ both.T, both.sum(1))

    close(effect.statistic, overall(arms), 1e-5)
    above = np.mean([overall(rng.permutation(arms)) > effect.statistic for _ in range(4000)])
    within_error(effect.pvalue, above, 999, 4000)
    effect.save(tmp_path / "e.json")
    pd.testing.assert_frame_equal(pcjax.load(tmp_path / "e.json").summary(), effect.summary())


def test_an_arm_with_no_events_has_an_open_interval():
    quiet_arm = FRAME.assign(count=FRAME["count"] * (1 - FRAME.arm))
    effect = mean_ratio(read_panel(quiet_arm), "arm", permutations=9999)
    lower, upper = effect.interval()
    assert (effect.ratio, lower) == (0, 0) and 0 < upper < 0.2
    assert "no smaller p-value" in repr(effect)
    flipped = mean_ratio(read_panel(quiet_arm), "arm", reference=1, permutations=9999)
    assert flipped.ratio == flipped.interval()[1] == np.inf
    close(flipped.interval()[0], 1 / upper, 0.1)


def test_influence_predicts_leaving_a_subject_out():
    effect = mean_ratio(DATA, "arm", permutations=9999)
    (_, subject), top = next(effect.influence().iterrows())
    without = mean_ratio(DATA.with_weights(DATA.ids != subject), "arm", permutations=9999)
    close(np.log(top.ratio_without / effect.ratio), np.log(without.ratio / effect.ratio), 0.3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cluster": "arm"}, "lies in one cluster"),
        ({"strata": "ward"}, r"arm\[1\]"),
        ({"reference": 5}, "no group"),
    ],
)
def test_designs_that_give_no_answer(options, message):
    with pytest.raises(DataError, match=message):
        mean_ratio(DATA, "arm", **options)


def test_a_ratio_that_changes_with_time_is_found():
    assert pcjax.proportionality_test(DATA, "arm").pvalue > 0.05
    assert pcjax.proportionality_test(read_panel(trial(late=2.0)), "arm").pvalue < 0.01


@pytest.mark.thorough
def test_the_options_of_the_test_of_proportionality():
    options = [{}, {"cluster": "ward"}, {"permutations": 0}, {"seed": 1}]
    assert len({pcjax.proportionality_test(DATA, "arm", **o).pvalue for o in options}) == 4


def leaving_after_events(risks):
    frame = trial(2, (150, 150), 1.0)
    chance = np.random.default_rng(0).random(900) < np.take(risks, frame.arm)
    leaves = chance & (frame["count"] > 0)
    return frame[leaves.groupby(frame.id).cumsum() - leaves == 0].drop(columns="ward")


def test_dropout_and_visits_that_follow_events_are_found():
    plain, frame = (
        (read_panel(leaving_after_events([r, r])) for r in (0, 0.6)),
        trial(3, (150, 150)),
    )
    assert [pcjax.dropout_test(data, "arm").pvalue < 0.001 for data in plain] == [False, True]
    sooner = frame.assign(
        time=np.where(frame.groupby("id")["count"].shift() > 0, 0.5, 1)
        * frame.groupby("id").time.diff().fillna(frame.time)
    )
    sooner["time"] = sooner.groupby("id").time.cumsum()
    assert [pcjax.visit_test(read_panel(f), "arm").pvalue < 0.001 for f in (frame, sooner)] == [
        False,
        True,
    ]
    data = read_panel(leaving_after_events([0.6, 0]))
    for test in (pcjax.dropout_test, pcjax.visit_test):
        assert test(data).statistic != test(data, "arm").statistic


@pytest.mark.parametrize(
    "frame, message",
    [
        (leaving_after_events([0.7, 0]), "leaving follows past events"),
        (FRAME, "cluster='ward'"),
        (trial(0, (20, 90)).drop(columns="ward"), "unequal, of 20 against 90"),
        (FRAME.drop(columns="ward").assign(died=FRAME.id < 20), "differ in their deaths"),
    ],
)
@pytest.mark.thorough
def test_the_default_test_names_the_mean_ratio_where_it_fails(frame, message):
    remedy = "fit_joint" if "died" in frame else "mean_ratio"
    with pytest.warns(pcjax.AssumptionWarning, match=f"(?=.*{message})(?=.*{remedy})"):
        pcjax.compare(read_panel(frame, died="died" if "died" in frame else None), "arm")


@pytest.mark.filterwarnings("error::pcjax.AssumptionWarning")
def test_the_default_test_is_quiet_on_a_plain_trial():
    pcjax.compare(read_panel(FRAME.drop(columns="ward")), "arm")


@quiet
@pytest.mark.slow
def test_a_planned_cluster_trial_with_unequal_arms_has_its_power():
    options = {
        "visits": [1, 2],
        "rate": 1.0,
        "allocation": 2,
        "cluster_size": 5,
        "cluster_variance": 0.1,
    }
    plan = pcjax.sample_size(0.6, method="mean_ratio", replicates=500, **options)
    assert plan.treated == 2 * plan.per_group and plan.per_group % 5 == 0
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], [plan.per_group, plan.treated])
    levels = rng.gamma(10, 0.1, (400, plan.total // 5)).repeat(5, 1) * 0.6**arm

    @jax.jit
    def pvalue(counts):
        data = pcjax.PanelData.from_arrays(
            [1, 2], counts, covariates={"arm": arm, "c": np.arange(len(arm)) // 5}
        )
        return mean_ratio(data, "arm", cluster="c").pvalue

    within_error(
        np.mean([pvalue(rng.poisson(x[:, None], (len(arm), 2))) < 0.05 for x in levels]),
        0.82,
        400,
        500,
    )


@pytest.mark.parametrize("site", [0, 2])
def test_a_stratum_with_no_events_changes_nothing(site):
    frame = FRAME.assign(count=FRAME["count"] * (FRAME.site != site), size=1.0)
    formula = "x + offset(log(size))"
    effect = mean_ratio(read_panel(frame), "arm", formula, "site")
    others = frame[frame.site != site].assign(id=lambda f: pd.factorize(f.id)[0])
    others = others.join(pd.get_dummies(others.site, prefix="s"))
    beta, terms = slow(others, ["x", "s_1", "s_3"])
    close([effect.ratio, effect.z], [np.exp(beta), studentised(terms())], 1e-4)


def test_unequal_deaths_warn():
    with pytest.warns(pcjax.AssumptionWarning, match="among the living"):
        mean_ratio(
            read_panel(FRAME.assign(died=FRAME.id < 20), died="died"), "arm", permutations=9999
        )


@pytest.mark.thorough
def test_unequal_follow_up_adds_pieces():
    frame = FRAME.assign(time=FRAME.time * (1 - 0.25 * FRAME.arm), count=FRAME["count"] + 1)
    close(mean_ratio(read_panel(frame), "arm").ratio, np.exp(slow(frame)[0]), 1e-3)


@pytest.mark.thorough
def test_a_steep_rise_after_one_arm_has_stopped_is_no_effect():
    visits = [pcjax.simulate.GridVisits(range(1, last + 1), 1.0) for last in (6, 3)]
    design = pcjax.simulate.PanelDesign((100, 100), lambda t: 3 * (t / 6) ** 4, visits, 0.5)
    study = pcjax.monte_carlo(design, lambda d: mean_ratio(d, "group", permutations=0), 1000)
    within_error(study.rejection_rate(), 0.05, 1000)


@pytest.mark.thorough
def test_a_study_on_a_grid_runs_side_by_side_and_equals_single_calls():
    """Under a trace the counts are one table by subject and interval."""
    design = pcjax.simulate.PanelDesign((40, 40), lambda t: 0.1 * t, frailty=1.0)

    def analysis(data):
        steady = pcjax.proportionality_test(data, "group", permutations=0)
        return pcjax.mean_ratio(data, "group", permutations=0).pvalue, steady.pvalue

    program = _program.Program(_program.Job(design, analysis, 0, None, False, True, "grid"), {})
    assert program.width > 1
    singly = [analysis(design(pcjax.studies.replicate_key(0, index))) for index in range(4)]
    close(np.transpose(program.run({}, 0, 4)[:2]), singly, 1e-6)
