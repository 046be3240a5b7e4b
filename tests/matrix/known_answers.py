"""The cells for which no two forms of the data agree. Each is held to an answer worked out here."""

import numpy as np
import pandas as pd
from matrix.cases import CUT, END, FRAMES, PAUSE, TIMES, N, counted_once, read, run, totals
from scipy import optimize, special
from support import close

import pcjax

EVENTS, VISITS = FRAMES["times"], FRAMES["visits"]
SUBJECTS = EVENTS.groupby("id").last()


def _never_seen(frame, **columns):
    """The frame, and twins of six of its subjects who have no time and no count."""
    twins = counted_once(frame, frame["id"] < 6).drop_duplicates("id")
    return pd.concat([frame, twins.assign(time=np.nan, count=np.nan, start=np.nan, **columns)])


# The joint model


def _joint_log_likelihood(frame, exact, p):
    """With alpha = 1 the gamma frailty integrates in closed form."""
    beta, gamma, (k, scale, power, death_scale, death_power) = *p[:2], np.exp(p[2:])
    seen, subjects = frame.dropna(subset="time"), frame.groupby("id").first()
    level = scale * np.exp(beta * seen.x)
    rises = level * (seen.time**power - seen.start**power)
    counted = seen["count"] @ np.log(level * power * seen.time ** (power - 1) if exact else rises)
    sums = seen.assign(rises=rises).groupby("id")[["count", "rises"]].sum()
    sums, died = sums.reindex(subjects.index, fill_value=0), subjects.died
    hazard, at_entry = (
        death_scale * np.exp(gamma * subjects.x) * time**death_power
        for time in (subjects.followup, subjects.start.fillna(0))
    )
    shape = 1 / k + sums["count"] + died
    each = (
        died * np.log(death_power * hazard / subjects.followup)
        + special.gammaln(shape)
        - special.gammaln(1 / k)
        + (shape - 1 / k) * np.log(k)
        - shape * np.log1p(k * (sums.rises + hazard))
        + np.log1p(k * at_entry) / k  # given that the subject lived to enter
    )
    return counted - special.gammaln(seen["count"] + 1).sum() + each.sum()


def joint_maximum(frame, kind="times"):
    def check(case):
        fit = run(case, read(case, frame, kind))
        start = np.log([1, 1, 0.3, 0.5, 1, 1e-3, 3])
        best = optimize.minimize(lambda p: -_joint_log_likelihood(frame, kind == "times", p), start)
        close(fit.log_likelihood, -best.fun, 1e-7)
        close(fit.estimates().value[:3], [*best.x[:2], np.exp(best.x[2])], 0, 1e-4)

    return check


# Events before death


def _counted_back_from_death(effect):
    """A mean of 2 s^2 in the last s units of life, which ends at END for all.

    Half of arm b leave alive at CUT, so their counts fit only if their deaths are placed right.
    """
    frame = pd.DataFrame({"id": np.arange(N).repeat(6), "time": np.tile(np.arange(1.0, 7), N)})
    second, leaves = frame["id"] % 2, frame["id"] % 4 == 1
    rises = (END - frame.time + 1) ** 2 - (END - frame.time) ** 2
    frailty = 1 + 2 * (frame["id"] // 4 % 2)
    frame = frame.assign(start=frame.time - 1, x=second, arm=np.where(second, "b", "a"))
    frame = frame.assign(count=frailty * rises * effect**second, died=1 - leaves)
    return frame.assign(followup=np.where(leaves, CUT, END)).query("time <= followup")


def reverse_mean(case):
    close(run(case, read(case, _counted_back_from_death(1)))(TIMES), 2 * TIMES**2)


def reverse_regression(case):
    close(run(case, read(case, _counted_back_from_death(3))).coef, np.log(3))


def reverse_comparison(case):
    frame = _counted_back_from_death(1)
    close(run(case, read(case, frame)).statistic, 0, 0, 1e-9)
    assert run(case, read(case, frame.assign(died=1))).statistic > 1


# Models that weight by survival or by censoring


def _on_grid(frame, times):
    """By subject and time: the covariate, whether a row ends then, and the total seen by then."""
    x, ends, total = np.zeros((3, N, len(times)))
    for i, rows in frame.groupby("id"):
        x[i] = rows.x.to_numpy()[np.minimum(np.searchsorted(rows.time, times), len(rows) - 1)]
        places = np.searchsorted(times, rows.time)
        ends[i, places], total[i, places] = 1, rows["count"].cumsum()
    return x, ends, total


def _centred(x, risk):
    return x - (risk * x).sum(0) / risk.sum(0)


def _rate_coefficient(events, at_risk, x):
    return optimize.brentq(lambda b: (events * _centred(x, at_risk * np.exp(b * x))).sum(), -3, 3)


def _changing(frame):
    return frame.assign(x=frame.x + (frame.time > CUT) * (frame["id"] % 3))


def li_stages(frame, deaths):
    """Li's (2013) three equations, on arrays by subject and time."""

    def check(case):
        times, end = np.union1d(frame.time, frame.followup), SUBJECTS.followup.to_numpy()[:, None]
        (x, visit, total), at_risk = _on_grid(frame, times), 1.0 * (times <= end)
        if deaths:
            death = (times == end) * SUBJECTS.died.to_numpy()[:, None]
            ratio = np.exp(_rate_coefficient(death, at_risk, x) * x)
            hazard = ratio * death.sum(0) / (at_risk * ratio).sum(0)
            at_risk *= np.exp(hazard.cumsum(1) - hazard)
        risk = at_risk * np.exp(_rate_coefficient(visit, at_risk, x) * x)
        if case.name == "fit_additive":
            centred, visits = _centred(x, risk), visit.sum(0) * risk / risk.sum(0)
            expected = (total * centred).sum() / (visits * centred**2).sum()
        else:
            expected = _rate_coefficient(total, risk, x)
        close(run(case, read(case._replace(needs_deaths=deaths), frame)).coef, expected)

    return check


def ghosh_lin_with_a_changing_covariate(case):
    """Nobody leaves alive before the end, so the dead stay at risk with their last value."""
    frame, times = _changing(EVENTS), np.unique(EVENTS.time)
    x, _, total = _on_grid(frame, times)
    events = np.diff(np.maximum.accumulate(total, 1), prepend=0)
    close(run(case, read(case, frame)).coef, _rate_coefficient(events, np.ones_like(x), x))


def comparison_of_means_with_deaths(case):
    """Nobody leaves alive before the end, so a mean jumps by the events over the arm's size."""
    living, jumps = [], []
    for _, arm in EVENTS.groupby("arm"):
        ends = arm.groupby("id").followup.last().to_numpy()[:, None]
        living.append((ends >= EVENTS.time.to_numpy()).sum(0))
        jumps.append(EVENTS["count"] * EVENTS.index.isin(arm.index) / len(ends))
    weight = living[0] * living[1] / sum(living) / N
    close(run(case, read(case, died="died")).estimate, weight @ (jumps[1] - jumps[0]))


# Imputation and forecasts


def the_dead_are_not_imputed(case):
    for options, imputed in ({}, SUBJECTS.groupby("arm").died.sum()), ({"died": "died"}, 0):
        found = pcjax.impute_dropouts(read(case, **options), "arm", END, imputations=4)
        close(found.dropouts, imputed)


def all_the_time_of_the_unseen_is_imputed(case):
    stayed = _never_seen(VISITS.assign(followup=END))
    seen, with_unseen = (
        pcjax.impute_dropouts(read(case, frame, "visits"), "arm", END, imputations=4)
        for frame in (stayed.dropna(), stayed)
    )
    close(with_unseen.dropouts - seen.dropouts, [3, 3])
    close(with_unseen.time_imputed - seen.time_imputed, [3 * END, 3 * END])


def _forecast_and_rates(data):
    """Each unit's forecast for one unit of time, and its rate by Poisson regression."""
    fit = pcjax.fit_process(data, "x", "constant")
    found = fit.forecast(1.0, in_service=np.ones(data.n_subjects, bool))
    x, time = np.asarray(data["x"]), data.rows.time_at_risk()
    slope = _rate_coefficient(totals(data)[:, None], time[:, None], x[:, None])
    rates = np.exp(slope * x) * totals(data).sum() / (time @ np.exp(slope * x))
    return found.most_at_risk(None).expected[data.ids], rates


def no_forecast_for_the_dead(case):
    data = read(case, died="died")
    found, rates = _forecast_and_rates(data)
    close(found, rates * (1 - data.died))


def a_forecast_for_the_unseen(case):
    close(*_forecast_and_rates(read(case, _never_seen(EVENTS, followup=0))))


def a_forecast_less_future_pauses(case):
    """In the long run, an event takes its wait and then its pause."""
    found, rates = _forecast_and_rates(read(case, refractory=PAUSE))
    close(found, 1 / (1 / rates + PAUSE), 1e-4)


# The rest


def folds_of_whole_clusters(case):
    data = read(case)
    found = pcjax.cross_validate(
        data,
        lambda d, _: d.weights @ totals(d) / d.weights.sum(),
        lambda mean, d: (totals(d) - mean) ** 2,
        [0.0],
        folds=2,
        cluster="site",
    )
    events = EVENTS.groupby("id")["count"].sum()
    means = events.groupby(SUBJECTS.site).mean()
    other_site = SUBJECTS.site.map({"n": means["s"], "s": means["n"]})
    close(found.scores, np.mean((events - other_site) ** 2))


def visits_that_follow_the_size_of_a_count(case):
    """Those with two events come back sooner than those with one, and all have had some."""
    random, rows = np.random.default_rng(0), []
    for i in range(N):
        counts = random.integers(1, 3, 5)
        times = np.cumsum([1, *(random.uniform(1, 2, 4) / counts[:-1])])
        rows += [{"id": i, "arm": i % 2, "time": t, "count": n} for t, n in zip(times, counts)]
    assert run(case, pcjax.read_panel(pd.DataFrame(rows))).pvalue < 1e-6


_THIRD = EVENTS["id"] % 3 == 0
KNOWN_ANSWERS = {
    ("fit_joint", "deaths"): joint_maximum(EVENTS),
    ("fit_joint", "late_entry"): joint_maximum(EVENTS[~_THIRD | (EVENTS.time > CUT)]),
    ("fit_joint", "holes"): joint_maximum(
        EVENTS[~(_THIRD & EVENTS.start.between(0, CUT, "neither"))]
    ),
    ("fit_joint", "never_seen"): joint_maximum(_never_seen(VISITS), "visits"),
    ("fit_reverse_mean", "deaths"): reverse_mean,
    ("fit_reverse_means", "deaths"): reverse_regression,
    ("compare (method='reverse')", "deaths"): reverse_comparison,
    ("compare (exact times)", "deaths"): comparison_of_means_with_deaths,
    ("fit_transformation", "deaths"): li_stages(VISITS, deaths=True),
    ("fit_additive", "deaths"): li_stages(VISITS, deaths=True),
    ("fit_transformation", "changing_covariates"): li_stages(_changing(VISITS), deaths=False),
    ("fit_additive", "changing_covariates"): li_stages(_changing(VISITS), deaths=False),
    (
        "fit_proportional_rates (estimator='ghosh_lin')",
        "changing_covariates",
    ): ghosh_lin_with_a_changing_covariate,
    ("impute_dropouts", "deaths"): the_dead_are_not_imputed,
    ("impute_dropouts", "never_seen"): all_the_time_of_the_unseen_is_imputed,
    ("ProcessFit.forecast", "deaths"): no_forecast_for_the_dead,
    ("ProcessFit.forecast", "never_seen"): a_forecast_for_the_unseen,
    ("ProcessFit.forecast", "time_off_risk"): a_forecast_less_future_pauses,
    ("cross_validate", "clusters"): folds_of_whole_clusters,
    ("visit_test", "tied_events"): visits_that_follow_the_size_of_a_count,
}
