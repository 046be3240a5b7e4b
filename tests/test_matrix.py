"""Every declaration against every feature, and seeded pairs of features.

A feature is given to a method in two forms that must have the same answer, such as a weight of 2
and a duplicate. A cell that "ignores" must also show its words, and one that "refuses" its remedy.
"""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close, quiet

import pcjax
from pcjax import DataError
from pcjax._core.declarations import DECLARED, FEATURES

pytestmark = [pytest.mark.thorough, quiet, pytest.mark.filterwarnings("ignore::pcjax.DataWarning")]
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
# These cells have no simple identity. Each is checked against a known answer by the test named.
HISTORIES, TRANSFORMATION = "data/test_histories.py", "regression/test_transformation.py"
JOINT = {"fit_joint": "joint/test_joint.py::test_it_maximises_a_likelihood_written_by_hand"}
ELSEWHERE = {
    "late_entry": JOINT,
    "holes": JOINT,
    "deaths": {
        **JOINT,
        "fit_reverse_mean": "reverse/test_reverse.py::test_reference_fits",
        "compare (method='reverse')": "reverse/test_reverse.py::test_reference_tests",
        "fit_reverse_means": "processes/test_processes.py::test_the_reverse_regression_equals",
        "compare (exact times)": "events/test_event_means.py::test_three_groups_with_deaths",
        "fit_transformation": f"{TRANSFORMATION}::test_time_varying_covariates_and_a_weight",
        "fit_additive": f"{TRANSFORMATION}::test_additive_model_matches_a_dense_version",
        "impute_dropouts": "trials/test_trials.py::test_who_is_imputed",
        "ProcessFit.forecast": f"{HISTORIES}::test_a_forecast_has_the_new_and_not_the_dead",
    },
    "changing_covariates": {
        "fit_transformation": f"{TRANSFORMATION}::test_time_varying_covariates_and_a_weight",
        "fit_additive": f"{TRANSFORMATION}::test_additive_model_matches_a_dense_version",
        "fit_proportional_rates (estimator='ghosh_lin')": (
            "regression/test_rates.py::test_changing_covariates_and_deaths"
        ),
    },
    "clusters": {"cross_validate": "inference/test_lasso.py::test_leaving_one_out_equals_a_loop"},
    "tied_events": {"visit_test": f"{HISTORIES}::test_the_check_of_visits_reads_whole_counts"},
    "time_off_risk": {
        "ProcessFit.forecast": f"{HISTORIES}::test_a_forecast_allows_for_future_episodes",
    },
    "never_seen": {
        **JOINT,
        "ProcessFit.forecast": f"{HISTORIES}::test_a_forecast_has_the_new_and_not_the_dead",
        "impute_dropouts": f"{HISTORIES}::test_one_never_seen_has_all_its_time_imputed",
    },
}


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


class Forms(NamedTuple):
    """The data with a feature, and data without it that must give the same."""

    given: object
    same: object = None
    options: dict = {}
    other_options: dict = {}
    times: np.ndarray = TIMES  # in the given data, where the others have TIMES
    factor: float = 1.0
    of_spread: bool = False
    read_off: Callable | None = None  # in place of `point`
    answer: object = None  # in place of what the same method gives for the other data


def frequency_weights(case, verdict):
    frame = FRAMES[case.frame]
    given = read(case, frame.assign(n=1 + (frame["id"] < 6)), weights="n")
    return Forms(given, read(case, pd.concat([frame, counted_once(frame, frame["id"] < 6)])))


def sampling_weights(case, verdict):
    """On any scale they are copies that stay together in a cluster."""
    data = read(case)
    given, copies = data.with_weights(7 * data["w"], "sampling"), data["w"] / data["w"].mean()
    return Forms(given, data.with_weights(copies), {}, {"cluster": "own"}, of_spread=True)


def clusters(case, verdict):
    """More of the same in a cluster adds nothing. Much more would change the working model."""
    data, options, more = read(case), {"cluster": "own"}, 1.01
    forms = Forms(data.with_weights(np.full(N, more)), data, options, options, of_spread=True)
    return forms._replace(factor=more, of_spread=False) if case.call is forecast else forms


def _unwatched_after(moment, case):
    """Nobody is watched for ten units of time, which therefore change nothing."""
    frame = FRAMES[case.frame]
    if case.splits:  # half the subjects lose their early rows, or a middle one, to new subjects
        lost = (frame["id"] < 12) & (frame.time <= CUT) & (frame.start >= moment / 3)
        moved = frame.assign(id=frame["id"] + N * lost)
        per_subject = N / moved["id"].nunique() if case.name.startswith("compare") else 1
        return Forms(read(case, moved), read(case), factor=per_subject)
    later = frame.assign(
        start=frame.start + 10 * (frame.start >= moment),
        time=frame.time + 10 * (frame.time > moment),
        followup=frame.followup + 10,
    )
    return Forms(read(case, later), read(case), times=TIMES + 10 * (moment < TIMES))


def late_entry(case, verdict):
    return _unwatched_after(0.0, case)


def holes(case, verdict):
    if DECLARED[case.name].takes == "gaps" or case.call is pcjax.compare_gaps:
        return Forms(*reversed(time_off_risk(case, verdict)[:2]))
    if case.frame == "status":
        return _unwatched_after(CUT, case._replace(frame="visits"))
    return _unwatched_after(CUT, case)


def time_off_risk(case, verdict):
    frame = FRAMES["times"]
    given = read(case, frame, "times", refractory=PAUSE)
    if case.watched or case.frame != "times":
        return Forms(given, read(case, frame, "times"))
    after_event = frame.groupby("id")["count"].shift(fill_value=0)
    return Forms(given, read(case, frame.assign(start=frame.start + PAUSE * after_event)))


def deaths(case, verdict):
    """With no other censoring, the dead might as well have stayed and had no more events."""
    frame, alive = FRAMES[case.frame], case._replace(needs_deaths=False)
    if verdict != "uses":
        return Forms(read(case, died="died"), read(alive))
    stayed = frame.assign(followup=END, died=0)
    return Forms(read(alive, died="died"), read(alive, stayed, died="died"))


def event_types(case, verdict):
    frame = FRAMES[case.frame]
    if case.frame == "times":
        typed = frame.assign(part=np.where(frame.index % 3, "pump", "seal"))
        return Forms(read(case, typed, event_type="part"), read(case))
    if verdict == "uses":  # a second type that repeats the first
        twice = read(case, frame.assign(again=frame["count"]), count=["count", "again"])
        return Forms(twice, read(case), factor=2 if "visit_adjusted" in case.name else 1)
    parts = frame.assign(a=frame["count"] // 2, b=frame["count"] - frame["count"] // 2)
    return Forms(read(case, parts.drop(columns="count"), count=["a", "b"]), read(case))


def changing_covariates(case, verdict):
    """A subject whose covariate changes at CUT is one who leaves then, and one who enters."""
    frame = FRAMES["visits" if case.frame == "status" else case.frame]
    frame = frame.assign(count=frame["count"].clip(upper=1))
    changed = (frame.time > CUT) & (frame["id"] < 12)
    if "order" in case.name:  # the new subject's events would be numbered afresh
        changed &= (
            frame["count"].where(frame.time <= CUT, 0).groupby(frame["id"]).transform("sum") == 0
        )
    frame = frame.assign(x=frame.x + changed, arm=frame.arm.mask(changed, "c"))
    leaves = frame["id"].isin(frame["id"][changed]) & ~changed
    split = frame.assign(id=frame["id"] + N * changed, followup=frame.followup.mask(leaves, CUT))
    return Forms(read(case, frame), verdict == "uses" and read(case, split))


def costs(case, verdict):
    frame = FRAMES["times"].eval("price = count * (1 + id % 3)")
    given = read(case, frame, "times", cost="price")
    if case.call is forecast:
        events = point(run(case, read(case)))
        return Forms(given, answer=events * [1, frame.price.sum() / frame["count"].sum()])
    if verdict == "uses":
        repeated = read(case, frame.assign(count=frame.price), "times")
        return Forms(given, repeated, {"cost": True})
    return Forms(given, read(case, frame, "times"))


def tied_events(case, verdict):
    """Exact times that are tied, or a hair apart; and at visits, twice the counts."""
    frame = FRAMES[case.frame]
    if case.frame != "times":
        twice = read(case, frame.assign(count=2 * frame["count"]))
        return Forms(twice, read(case), factor=2 ** (case.degree or 0))
    tied = (frame["count"] > 0) & (frame["id"] < 12)
    extra = frame[tied].assign(time=frame.time - 1e-9)
    apart = pd.concat([frame.assign(start=frame.start.mask(tied, frame.time - 1e-9)), extra])
    options = {"pool_from": 1} if "order" in case.name else {}
    return Forms(
        read(case, frame.assign(count=frame["count"] + tied)), read(case, apart), options, options
    )


def totals_only(case, verdict):
    """Totals are one visit each, at the end of the exposure."""
    frame = FRAMES[case.frame]
    rows = frame.groupby("id").last().assign(count=frame.groupby("id")["count"].sum())
    rows = rows.reset_index().drop(columns="start")
    died = {"died": "died"} if case.needs_deaths else {}
    given = pcjax.read_totals(rows, exposure="time", followup="followup", **died)
    if case.name == "mean_ratio":  # whose working model is then the negative binomial one
        return Forms(given, answer=point(pcjax.event_rates(given, "arm", per=1)))
    return Forms(given, read(case, rows, "visits", start=None))


def never_seen(case, verdict):
    """Where they count, a twin for each subject halves the visits, and so the sums over them."""
    frame = FRAMES[case.frame]
    models_visits = case.name.startswith(("visit_rate", "fit_transformation", "fit_additive"))
    twinned = (frame.arm == "b") if verdict == "ignores" or models_visits else frame["id"] >= 0
    twins = counted_once(frame, twinned).drop_duplicates("id")
    twins = twins.assign(time=np.nan, count=np.nan, start=np.nan)
    twins = twins.assign(followup=0) if case.frame == "times" else twins
    forms = Forms(read(case, pd.concat([frame, twins])), read(case))
    if models_visits:

        def of_visits(model):
            return getattr(model, "visit_model", model).coef

        plain = of_visits(run(case, forms.same, "arm"))
        options = {"column": "arm"}
        return forms._replace(options=options, read_off=of_visits, answer=plain - np.log(2))
    if verdict == "ignores" and case.name.startswith("compare"):
        # A contrast is per subject, but its statistic is not.
        return forms._replace(read_off=lambda found: found.statistic)
    halved = case.name.startswith("compare")
    return forms._replace(factor=0.5**0.5 if case.name == "compare_visits" else 0.5**halved)


def test_every_declaration_has_a_case_and_every_method_a_declaration():
    table = pcjax.supported()
    assert set(table.index) == set(CASES) and list(table) == list(FEATURES)
    assert set(table.to_numpy().ravel()) == {"uses", "refuses", "ignores"}
    of_data = {
        name
        for name in pcjax.__all__
        if inspect.isfunction(function := getattr(pcjax, name))
        and next(iter(inspect.signature(function).parameters)) == "data"
    }
    assert of_data - {"report", "starting_curve"} <= set(table.index)


def check_refusal(case, feature, forms, words):
    if feature == "clusters":
        assert "cluster" not in inspect.signature(case.call).parameters
    elif feature == "changing_covariates" and case.column is None:
        if "by" in inspect.signature(case.call).parameters and case.frame != "status":
            with pytest.raises(DataError, match="use fit_proportional_rates"):
                case.call(forms.given, by="arm")
    else:
        with pytest.raises(DataError) as refusal:
            run(case, forms.given)
        # Data of another kind, and a column that changes, are refused in words of their own.
        own_words = (
            "at_visits",
            "read_events",
            "Read them with",
            "one visit per subject",
            "use fit_proportional_rates",
        )
        assert any(remedy in str(refusal.value) for remedy in (words, *own_words))


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", CASES)
def test_a_cell(name, feature):
    pcjax.supported()
    case, (verdict, words) = CASES[name], getattr(DECLARED[name], feature)
    if named := ELSEWHERE.get(feature, {}).get(name):
        file, _, test = named.partition("::")
        assert verdict == "uses" and f"def {test}" in (ROOT / "tests" / file).read_text("utf-8")
        return
    own = "estimate", "contrast_test", "cross_validate"
    if name in own and feature not in (*list(FEATURES)[:2], "clusters"):
        return check_handed_on(name, feature)
    if verdict == "uses" and feature in ("time_off_risk", "costs") and case.frame == "visits":
        case = case._replace(frame="times", watched=True)  # only exact times have these
    forms = globals()[feature](case, verdict)
    if verdict == "refuses":
        return check_refusal(case, feature, forms, words)
    found = run(case, forms.given, **forms.options)
    assert forms.options.get("cost") or words in repr(found)
    assert words or verdict == "uses"
    given = forms.read_off(found) if forms.read_off else point(found, forms.times)
    if forms.answer is not None:
        return close(given, forms.answer, 1e-4)
    expected = run(case, forms.same, **forms.other_options)
    if feature == "sampling_weights" and not hasattr(found, "estimates") and not callable(found):
        return close(given, point(expected), 0.025)  # a statistic, which has the variance in it
    close(given, forms.factor * (forms.read_off or point)(expected), 1e-4, 1e-7)
    if forms.of_spread:  # true clusters have a factor of G / (G - 1), and Student's t
        close(spread(found), spread(expected), 0.025 if feature == "sampling_weights" else 1e-4)


def check_handed_on(name, feature):
    """A user's function decides for itself, so it must get the feature."""
    forms, seen = globals()[feature](CASES["fit_proportional_rates"], "refuses"), []

    def loss(mean, data):
        seen.append(data)
        return (totals(data) - mean) ** 2

    if name == "estimate":
        found = pcjax.estimate(forms.given, 0.0, loss=loss)
        close(found.params, forms.given.events_by_subject().mean())
    elif name == "cross_validate":
        close(own_tuning(forms.given, loss).scores, np.mean((totals(forms.given) - 1) ** 2))
    else:
        pcjax.contrast_test(forms.given, "site", lambda d, groups: d.weights @ loss(groups, d))
    assert seen[0].changing_columns == forms.given.changing_columns
    assert seen[0].rows.whole == forms.given.rows.whole
    assert type(seen[0]) is type(forms.given) and seen[0].event_types == forms.given.event_types
    for part in ("died", "cost", "_watch"):
        assert (getattr(seen[0], part, None) is None) == (getattr(forms.given, part, None) is None)


def with_pair(case, features):
    """Data with two features, and the plain data that must give the same estimates."""
    frame, options, steps = FRAMES["times"], {}, []
    plain = frame
    if "frequency_weights" in features:
        frame, options["weights"] = frame.assign(n=1 + (frame["id"] < 6)), "n"
        plain = pd.concat([plain, counted_once(plain, plain["id"] < 6)])
    if "event_types" in features:
        frame = frame.assign(part=np.where(frame.index % 3, "pump", "seal"))
        options["event_type"] = "part"
    if "costs" in features:
        frame, options["cost"] = frame.eval("price = 5 * count"), "price"
    if "time_off_risk" in features:
        options["refractory"] = PAUSE
        if not case.watched:
            after_event = plain.groupby("id")["count"].shift(fill_value=0)
            plain = plain.assign(start=plain.start + PAUSE * after_event)
    if "event_types" in features:  # the others' episodes stay
        plain = plain.assign(count=plain["count"] * (plain.index % 3 > 0))
        steps.append(lambda data: data.select_type("pump"))
    if "never_seen" in features:
        twins = counted_once(frame, frame["id"] < 3).drop_duplicates("id").eval(f"id = id + {N}")
        blank = dict.fromkeys({"time", "count", "start", "price"} & set(twins), np.nan)
        frame = pd.concat([frame, twins.assign(**blank, followup=0)])
    if "window" in features:
        steps.append(lambda data: data.between(0, CUT))
        plain = plain[plain.time <= CUT].assign(followup=CUT, died=0)
    if "subset" in features:
        steps.append(lambda data: data.subset("x < 1.5"))
        plain = plain[plain.x < 1.5]
    deaths = {"died": "died"} if "deaths" in features else {}
    given = read(case, frame, **options, **deaths)
    for step in steps:
        given = step(given)
    return given, read(case, plain, **deaths)


PAIRED = str.split(
    "frequency_weights event_types costs time_off_risk never_seen window subset deaths"
)
PAIRS = list(itertools.combinations(PAIRED, 2))
TAKE_ALL = (
    "fit_mean (exact times)",
    "fit_mean (clock='at_risk')",
    "fit_proportional_rates",
    "mean_ratio",
    "event_rates",
    "fit_process",
    "trend_test",
)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_of_features(pair):
    for name in np.random.default_rng(PAIRS.index(pair)).choice(TAKE_ALL, 3, replace=False):
        found, expected = (run(CASES[name], data) for data in with_pair(CASES[name], pair))
        close(point(found, TIMES / 2), point(expected, TIMES / 2), 1e-5, 1e-8)
        close(spread(found), spread(expected), 1e-5, 1e-8)


def _empty_group(frame):
    return frame.assign(w=1 * (frame["id"] > 3), arm=frame.arm.mask(frame["id"] <= 3, "c"))


DEGENERATE = {
    "a group with no weight": (_empty_group, {"weights": "w"}, lambda f: f[f["id"] > 3]),
    "a calendar year": (lambda f: f.assign(x=2020 + f.x), {}, lambda f: f),
}


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.column])
def test_degenerate_data_that_change_nothing(name, kind):
    case, (change, options, plain) = CASES[name], DEGENERATE[kind]
    frame = FRAMES[case.frame]
    found, expected = (
        point(run(case, data), TIMES)
        for data in (read(case, change(frame), **options), read(case, plain(frame)))
    )
    # Only the scale of a process, which is at x = 0, moves with the origin of x.
    close(*(x[1:] if name == "fit_process" else x for x in (found, expected)), 1e-5, 1e-8)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.column == "arm"])
def test_a_group_of_one_subject_or_of_no_events(name):
    """One subject is refused. No events is a refusal or a result, and never another error."""
    case, frame = CASES[name], FRAMES[CASES[name].frame]
    if name not in ("dropout_test", "visit_test"):  # which compare no groups
        with pytest.raises(DataError, match="one subject"):
            run(case, read(case, frame.assign(arm=frame.arm.mask(frame["id"] == 0, "c"))))
    eventless = read(case, frame.assign(count=frame["count"] * (frame.arm == "a")))
    try:
        assert not np.isnan(point(run(case, eventless))).all()
    except DataError as refusal:
        assert str(refusal).count(".") >= 2  # the fault, and then the remedy
