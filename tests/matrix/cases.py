"""The matrix's data, and a call of each declared method on them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from support import quiet

import pcjax

MARKS = [pytest.mark.thorough, quiet, pytest.mark.filterwarnings("ignore::pcjax.DataWarning")]
N, END, CUT, PAUSE = 120, 6.0, 3.0, 0.01
TIMES = np.array([2.0, 5.0])


def _simulated():
    """Rows that end at events, and rows that end at visits. Everyone has a row that ends at CUT."""
    random, events, visits = np.random.default_rng(0), [], []
    for i in range(N):
        x, dies = random.normal(), random.random() < 0.4
        end = random.uniform(3.5, END) if dies else END
        own = {"id": i, "own": i, "arm": "ab"[i % 2], "x": x, "site": "nnss"[i % 4], "base": 4}
        own |= {"followup": end, "died": int(dies), "w": random.choice([1, 4])}
        rate = 0.5 * np.exp(0.3 * x + 0.4 * (i % 2)) * random.gamma(4, 1 / 4)
        times = np.flatnonzero(random.random(int(end * 20)) < rate / 20) / 20
        times = times + random.uniform(0.015, 0.035, len(times))  # so no two are within a PAUSE
        stops = np.union1d(times, [CUT, end])
        events += [own | {"time": t, "count": int(t in times)} for t in stops]
        seen = [t for t in np.arange(1.0, end + 0.01) if t == CUT or random.random() < 0.8]
        counts = np.diff(np.searchsorted(times, [0, *seen]))
        visits += [own | {"time": t, "count": n} for t, n in zip(seen, counts)]
    frames = {"times": pd.DataFrame(events), "visits": pd.DataFrame(visits)}
    first = frames["visits"].assign(count=lambda f: 1 * (f.groupby("id")["count"].cumsum() > 1))
    frames["status"] = first.groupby("id").sample(random_state=0)
    return {k: f.assign(start=f.groupby("id").time.shift(fill_value=0)) for k, f in frames.items()}


FRAMES = _simulated()


class Case(NamedTuple):
    """`call` takes the data, and then the covariate or the groups that it is to use."""

    call: Callable
    column: str | None = None
    frame: str = "visits"
    needs_deaths: bool = False
    watched: bool = False  # it goes by the time watched, and not by the time at risk
    splits: bool = False  # its curve is smooth, so a subject is split in place of moving the clock
    degree: int | None = None  # twice the counts at visits multiply its estimates by 2 ** degree
    name: str = ""


def totals(data):
    return data.rows.per_subject(data.rows.count)


def own_model(data, cluster=None):
    return pcjax.estimate(data, 0.0, loss=lambda m, d: (totals(d) - m) ** 2, cluster=cluster)


def own_tuning(data, score=lambda m, d: (totals(d) - m) ** 2, cluster=None):
    """With no fit to vary, the score is a plain weighted mean, whatever the folds."""
    return pcjax.cross_validate(data, lambda d, value: value, score, [1.0], cluster=cluster)


def own_contrast(data, by, cluster=None):
    def difference(d, groups):
        sums = (groups == np.arange(2)[:, None]) * d.weights
        return (sums @ totals(d) / sums.sum(1)) @ np.array([-1, 1])

    return pcjax.contrast_test(data, by, difference, cluster=cluster)


def forecast(data, formula, cluster=None):
    return pcjax.fit_process(data, formula, "constant", cluster=cluster).forecast(1.0)


SMOOTH = pcjax.ISpline(n_knots=0, degree=2)
CASES = {
    "fit_mean": Case(pcjax.fit_mean, degree=1),
    "fit_mean (exact times)": Case(pcjax.fit_mean, frame="times", watched=True),
    "fit_mean (clock='at_risk')": Case(partial(pcjax.fit_mean, clock="at_risk"), frame="times"),
    "fit_rate_average": Case(pcjax.fit_rate_average, degree=1),
    "fit_reverse_mean": Case(
        partial(pcjax.fit_reverse_mean, basis=SMOOTH), needs_deaths=True, splits=True, degree=1
    ),
    "fit_reverse_means": Case(
        partial(pcjax.fit_reverse_means, basis="power"),
        "x",
        needs_deaths=True,
        splits=True,
        degree=0,
    ),
    "fit_current_status": Case(pcjax.fit_current_status, frame="status"),
    "behrens_fisher_test": Case(partial(pcjax.behrens_fisher_test, draws=4000), "arm", "status"),
    "fit_gap_distribution": Case(pcjax.fit_gap_distribution, frame="times"),
    "fit_koziol_green": Case(pcjax.fit_koziol_green, frame="times"),
    "koziol_green_test": Case(pcjax.koziol_green_test, frame="times"),
    "gap_fit_test": Case(pcjax.gap_fit_test, frame="times"),
    "compare": Case(pcjax.compare, "arm", degree=1),
    "compare (method='score')": Case(partial(pcjax.compare, method="score"), "arm", degree=1),
    "compare (method='likelihood_score')": Case(
        partial(pcjax.compare, method="likelihood_score"), "arm", degree=1
    ),
    "compare (method='visit_adjusted')": Case(
        partial(pcjax.compare, method="visit_adjusted"), "arm", degree=1
    ),
    "compare (method='reverse')": Case(
        partial(pcjax.compare, method="reverse", basis=SMOOTH),
        "arm",
        needs_deaths=True,
        splits=True,
        degree=1,
    ),
    "compare (exact times)": Case(pcjax.compare, "arm", "times", watched=True),
    "compare_gaps": Case(pcjax.compare_gaps, "arm", "times"),
    "compare_pairs": Case(pcjax.compare_pairs, "arm", degree=0),
    "compare_visits": Case(partial(pcjax.compare_visits, permutations=9), "arm", degree=0),
    "contrast_test": Case(own_contrast, "arm", "times"),
    "estimate": Case(own_model, frame="times"),
    "cross_validate": Case(own_tuning, frame="times"),
    "dropout_test": Case(pcjax.dropout_test, "arm", "times", watched=True),
    "visit_test": Case(pcjax.visit_test, "arm"),
    "visit_rate": Case(pcjax.survival.visit_rate, "x", degree=0),
    "fit_proportional_means": Case(pcjax.fit_proportional_means, "x", degree=0),
    "fit_proportional_means (estimator='sun_wei')": Case(
        partial(pcjax.fit_proportional_means, estimator="sun_wei"), "x", degree=0
    ),
    "fit_proportional_rates": Case(pcjax.fit_proportional_rates, "x", "times"),
    "fit_proportional_rates (estimator='ghosh_lin')": Case(
        partial(pcjax.fit_proportional_rates, estimator="ghosh_lin"), "x", "times", True
    ),
    "fit_event_order": Case(pcjax.fit_event_order, "x", "times"),
    "fit_accelerated_means": Case(
        partial(pcjax.fit_accelerated_means, basis=SMOOTH, estimator="likelihood"),
        "x",
        splits=True,
        degree=0,
    ),
    "fit_transformation": Case(partial(pcjax.fit_transformation, history=None), "x", degree=0),
    "fit_additive": Case(partial(pcjax.fit_additive, history=None), "x", degree=1),
    "mean_ratio": Case(partial(pcjax.mean_ratio, permutations=0), "arm", "times"),
    "proportionality_test": Case(
        partial(pcjax.proportionality_test, permutations=0), "arm", "times"
    ),
    "event_rates": Case(partial(pcjax.event_rates, per=1, se="robust"), "arm", "times"),
    "subgroups": Case(partial(pcjax.subgroups, factors="site", se="robust"), "arm", "times"),
    "impute_dropouts": Case(
        partial(pcjax.impute_dropouts, planned=1.0, imputations=4), "arm", "times"
    ),
    "responders": Case(partial(pcjax.responders, baseline="base", period=6), "arm", "times"),
    "fit_process": Case(partial(pcjax.fit_process, shape="constant", se="robust"), "x", "times"),
    "ProcessFit.forecast": Case(forecast, "x", "times"),
    "fit_joint": Case(partial(pcjax.fit_joint, shape="power", alpha=1.0), "x", "times", True),
    "trend_test": Case(pcjax.trend_test, frame="times"),
}
CASES = {name: case._replace(name=name) for name, case in CASES.items()}

# Each family has a file of tests, and so a worker, to itself. A method's cells share programs.
_OF_FAMILY = {
    "comparisons": ("compare", "behrens_fisher", "dropout_test", "visit_test"),
    "regressions": ("fit_proportional", "fit_event_order", "fit_accelerated", "visit_rate"),
    "visit models": ("fit_transformation", "fit_additive", "fit_reverse"),
    "trials": ("mean_ratio", "proportionality", "event_rates", "subgroups", "impute", "responders"),
    "processes": ("fit_process", "ProcessFit", "fit_joint", "trend_test"),
}


def family_of(name):
    return next(
        (family for family, starts in _OF_FAMILY.items() if name.startswith(starts)), "curves"
    )


def read(case, frame=None, kind=None, **options):
    frame, exact = FRAMES[case.frame] if frame is None else frame, (kind or case.frame) == "times"
    options = {"start": "start", "followup": "followup"} | options
    options |= {"died": "died"} if case.needs_deaths else {}
    if exact:
        return pcjax.read_events(frame, event="count", **options)
    return pcjax.read_panel(frame, **options)


def run(case, data, column=None, **options):
    return case.call(data, *filter(None, [column or case.column]), **options)


def point(result, times=TIMES):
    if isinstance(result, pcjax.inference.CrossValidation):
        return result.scores
    if isinstance(result, pcjax.processes.ProcessFit | pcjax.gaps.KoziolGreenFit):
        return result.estimates().value
    if callable(result):
        return result(times / 4 if isinstance(result, pcjax.survival.SurvivalCurve) else times)
    return result.estimates().value if hasattr(result, "estimates") else result.statistic


def spread(result):
    """What depends on the variance."""
    if isinstance(result, pcjax.mean.CurveFit) and result.cov is None:
        lower, upper = result.band(TIMES, draws=100)
        return upper - lower
    if callable(result) and not hasattr(result, "coef"):
        return result.stderr(TIMES)
    return result.estimates().stderr if hasattr(result, "estimates") else result.statistic


def counted_once(frame, keep):
    return frame[keep].assign(id=lambda f: f["id"] + N)
