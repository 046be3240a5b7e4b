"""Every public fit, test and band, as a function from data and a time unit to its numbers.

And every command, as a line to run.
"""

import functools
import shutil
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, bladder_frame, read

import pcjax
from pcjax import survival
from pcjax._core.tree import namespace
from pcjax.parameters import Positive

FORMULA, TIMES = "number + size + treatment", np.array([12.0, 24, 36])


def one_examination(frame):
    """After one, two or three years, on the frame's own clock."""
    rows = frame.groupby("id").agg({"count": "max", "size": "first", "number": "first"})
    time = frame.time.max() / 64 * 12 * (1 + rows["size"] % 3)
    return pcjax.read_panel(
        rows.assign(time=time, count=rows["count"].clip(0, 1), many=rows.number > 1)
    )


def gaps(frame):
    return pcjax.read_gaps(frame.assign(event=frame["count"] > 0), time="time")


def events(frame):
    return pcjax.read_events(frame, event="count", died="died")


class Method(NamedTuple):
    analysis: Callable
    load: Callable = read
    rtol: float = 1e-6  # the Monte Carlo error, where the draws follow the order of the subjects
    named_groups: bool = False  # the numbers depend on which group is first
    weighted: bool = True  # a permutation refuses frequencies


def numbers(result, *names):
    parts = [getattr(result, name) for name in names]
    arrays = namespace(parts)  # NumPy where it can be, which spares a compilation for each shape
    return arrays.hstack([arrays.ravel(part) for part in parts])


def curve(fit, **options):
    return lambda data, unit: fit(data, **options)(unit * TIMES)


def band(fit, **options):
    return lambda data, unit: jnp.hstack(fit(data).band(unit * TIMES, **options))


def test(function, *arguments, names=("statistic", "pvalue"), **options):
    return lambda data, unit: numbers(function(data, *arguments, **options), *names)


def model(function, *arguments, **options):
    return test(function, *arguments, names=("coef", "stderr"), **options)


def estimates(function, *arguments, **options):
    return lambda data, unit: numbers(
        function(data, *arguments, **options).estimates(), "value", "stderr"
    )


def comparison(method, **options):
    return test(pcjax.compare, "treatment", method, **options)


def lifetimes(function, *columns):
    return lambda data: function(
        data.followup, data.died, *(data[c] for c in columns), data.weights
    )


def mean_count(mean, data):
    return data.visits.per_subject((data.visits.count - mean) ** 2)


def shrunk_count(data, ridge):
    visits = data.visits.per_subject(1.0 * data.visits.mask)
    return data.weights @ data.events_by_subject() / (data.weights @ visits + ridge)


def count_by_size(p, data):
    return mean_count(p[0] + p[1] * data.per_visit("size"), data)


def random_intercept(data, unit):
    def given_frailty(p, z, data):
        rate = jnp.exp(p["level"] + p["sd"] * z[:, 0])[data.visits.subject]
        return pcjax.losses.likelihood(lambda t: rate * t / unit, data.visits)

    start = {"level": -2.0, "sd": Positive(1.0)}
    return pcjax.estimate(data, start, loss=pcjax.marginal(given_frailty), likelihood=True)


def totals_differ(data, groups):
    members = (groups == np.arange(3)[:, None]) * data.weights
    return jnp.diff(members @ data.visits.per_subject(data.visits.count) / members.sum(1))


def regression(data):
    return pcjax.fit_proportional_means(data, FORMULA, basis="spline")


def process(data):
    return pcjax.fit_process(data, "number", frailty=True)


def transformation(data, unit):
    return pcjax.fit_transformation(data, "number", history=6 * unit)


spline = functools.partial(pcjax.fit_mean, basis="spline")
product_limit = lifetimes(survival.kaplan_meier)

# A key is a public name, and then any words that tell its entries apart.
METHODS = {
    "fit_mean step": Method(curve(pcjax.fit_mean)),
    "fit_mean spline": Method(curve(spline)),
    "MeanFit.band step": Method(band(functools.partial(pcjax.fit_mean, loss="pseudo")), rtol=0.08),
    "MeanFit.band spline": Method(band(spline)),
    "MeanFit.band simultaneous": Method(band(spline, simultaneous=True), rtol=0.02),
    "fit_mean power": Method(curve(pcjax.fit_mean, basis="power")),
    "fit_mean penalised": Method(curve(spline, penalty=0.1)),
    "fit_mean chosen penalty": Method(curve(spline, penalty="auto")),
    "MeanFit.likelihood_ratio_test": Method(
        test(
            lambda data: pcjax.fit_mean(data, basis="power").likelihood_ratio_test(
                pcjax.fit_mean(data, basis="linear")
            )
        )
    ),
    "ProportionalMeans.likelihood_ratio_test": Method(
        test(
            lambda data: pcjax.fit_proportional_means(data, "number + size").likelihood_ratio_test(
                pcjax.fit_proportional_means(data, "number")
            )
        )
    ),
    "MeanFit.trend_test": Method(
        test(lambda data: pcjax.fit_mean(data, basis="power").trend_test())
    ),
    "ProportionalMeans.trend_test": Method(
        test(lambda data: pcjax.fit_proportional_means(data, "number", basis="power").trend_test())
    ),
    "fit_accelerated_means": Method(
        model(
            pcjax.fit_accelerated_means,
            "number",
            pcjax.ISpline(n_knots=0, degree=2),
            estimator="likelihood",
        )
    ),
    "fit_accelerated_means conditional": Method(model(pcjax.fit_accelerated_means, "number")),
    "estimate": Method(
        lambda data, unit: numbers(pcjax.estimate(data, 0.0, loss=mean_count), "coef", "stderr")
    ),
    "estimate lasso": Method(
        lambda data, unit: pcjax.estimate(data, 0.0, loss=mean_count, l1=20.0).coef
    ),
    "estimate jackknife": Method(
        model(pcjax.estimate, Positive(1.0), loss=mean_count, se="jackknife", starts=2)
    ),
    "marginal": Method(
        lambda data, unit: numbers(
            random_intercept(data, unit), "coef", "cov", "log_likelihood", "bic"
        )
    ),
    "Estimate.profile": Method(
        lambda data, unit: jnp.stack(
            pcjax.estimate(data, 0.0, loss=mean_count).profile("value").interval()
        )
    ),
    "Estimate.likelihood_ratio_test": Method(
        test(
            lambda data: pcjax.estimate(
                data, np.zeros(2), loss=count_by_size
            ).likelihood_ratio_test(pcjax.estimate(data, 0.0, loss=mean_count))
        )
    ),
    "cross_validate": Method(
        lambda data, unit: pcjax.cross_validate(data, shrunk_count, mean_count, [0.0, 50.0]).scores,
        rtol=0.02,
    ),
    "contrast_test": Method(test(pcjax.contrast_test, "treatment", totals_differ)),
    "fit_rate_average": Method(curve(pcjax.fit_rate_average)),
    "compare unequal_visits": Method(comparison("unequal_visits")),
    "compare visit_adjusted": Method(comparison("visit_adjusted")),
    **{
        f"compare {name}": Method(comparison(name))
        for name in ("integrated", "score", "likelihood_score", "rate")
    },
    # Its p-value averages over fixed directions among the contrasts with the first group.
    "compare adaptive": Method(comparison("unequal_visits", weight="adaptive"), named_groups=True),
    "compare reverse": Method(comparison("reverse")),
    "compare_pairs": Method(
        test(pcjax.compare_pairs, "treatment", names=["adjusted_pvalue"]), named_groups=True
    ),
    "compare_visits": Method(
        test(pcjax.compare_visits, "treatment", names=["statistic"]), weighted=False
    ),
    "fit_proportional_means": Method(
        model(pcjax.fit_proportional_means, FORMULA), named_groups=True
    ),
    "ProportionalMeans.band": Method(
        lambda data, unit: jnp.hstack(
            regression(data).band({"number": 1, "size": 1, "treatment": "placebo"}, unit * TIMES)
        ),
        named_groups=True,
    ),
    "Coefficients.wald_test": Method(test(lambda data: regression(data).wald_test("treatment"))),
    "fit_transformation": Method(
        lambda data, unit: numbers(transformation(data, unit), "coef", "stderr")
    ),
    "TransformationModel.goodness_of_fit": Method(
        lambda data, unit: transformation(data, unit).goodness_of_fit(draws=50).statistic
    ),
    "fit_additive": Method(
        model(lambda data: pcjax.fit_additive(data, "number")),
        functools.partial(pcjax.read_panel, followup="followup"),
    ),
    "fit_reverse_mean": Method(curve(pcjax.fit_reverse_mean)),
    "ReverseMeanFit.band": Method(band(pcjax.fit_reverse_mean)),
    "fit_current_status": Method(curve(pcjax.fit_current_status), one_examination),
    "OnsetDistribution.band": Method(band(pcjax.fit_current_status), one_examination, rtol=0.2),
    "behrens_fisher_test": Method(
        test(pcjax.behrens_fisher_test, "many", names=["effect"], draws=50), one_examination
    ),
    "fit_event_mean": Method(curve(pcjax.fit_mean), events),
    "CostMean.band": Method(
        band(functools.partial(pcjax.fit_mean, cost=True)),
        lambda frame: pcjax.read_events(
            frame.assign(cost=frame["count"] * frame["size"]), event="count", cost="cost"
        ),
    ),
    "EventMean.band": Method(band(pcjax.fit_mean), events),
    "EventMeans.log_ratio": Method(
        lambda data, unit: numbers(
            pcjax.fit_mean(data, by="treatment").log_ratio(30 * unit, "while_alive"), "coef", "cov"
        ),
        events,
        named_groups=True,
    ),
    "difference_band": Method(
        lambda data, unit: jnp.hstack(
            pcjax.inference.difference_band(
                *pcjax.fit_mean(data, by="treatment").members[:2], unit * TIMES
            )
        ),
        events,
        named_groups=True,
    ),
    "compare robust": Method(comparison("robust"), events),
    "compare_gaps": Method(test(pcjax.compare_gaps, "treatment"), gaps),
    "fit_proportional_rates events": Method(
        model(pcjax.fit_proportional_rates, "number", estimator="ghosh_lin"), events
    ),
    "fit_proportional_rates panel": Method(
        model(pcjax.fit_proportional_rates, "late"),
        lambda frame: read(frame.assign(late=frame["size"] * (frame.time > frame.time.max() / 5))),
    ),
    "mean_ratio": Method(
        test(pcjax.mean_ratio, "treatment", names=("ratio", "pvalue"), permutations=0),
        named_groups=True,
    ),
    "proportionality_test": Method(test(pcjax.proportionality_test, "treatment", permutations=0)),
    "event_rates": Method(
        lambda data, unit: numbers(
            pcjax.event_rates(data, "treatment", "size", per=12 * unit).estimates(), "value", "cov"
        ),
        named_groups=True,
    ),
    "subgroups": Method(
        estimates(pcjax.subgroups, "treatment", "many"),
        lambda frame: read(frame.assign(many=frame.number > 1)),
        named_groups=True,
    ),
    "impute_dropouts": Method(
        lambda data, unit: (
            pcjax.impute_dropouts(data, "treatment", 64 * unit, imputations=200).ratios.stderr
        ),
        rtol=0.05,
        named_groups=True,
        weighted=False,
    ),
    "responders": Method(
        lambda data, unit: (
            pcjax.responders(data, "treatment", "number", 12.5 * unit).estimates().value
        ),
        named_groups=True,
    ),
    "fit_joint": Method(
        estimates(pcjax.fit_joint, "number"),
        functools.partial(pcjax.read_panel, followup="followup", died="died"),
        rtol=1e-5,
    ),
    "fit_event_order": Method(model(pcjax.fit_event_order, "number"), events),
    "fit_process": Method(lambda data, unit: process(data)(unit * TIMES, {"number": 2})),
    "fit_process forecast": Method(
        lambda data, unit: process(data).forecast(12 * unit).total, events
    ),
    "ProcessFit.goodness_of_fit": Method(
        test(lambda data: process(data).goodness_of_fit()), events
    ),
    "fit_process time_to_mtbf": Method(
        lambda data, unit: pcjax.fit_process(data).time_to_mtbf(7 * unit).value / unit
    ),
    "trend_test": Method(test(pcjax.trend_test)),
    "trend_test lewis_robinson": Method(test(pcjax.trend_test, "lewis_robinson"), events),
    "fit_reverse_means": Method(
        model(pcjax.fit_reverse_means, "number", pcjax.ISpline(n_knots=0, degree=2))
    ),
    "dropout_test": Method(test(pcjax.dropout_test, "treatment")),
    "visit_test": Method(test(pcjax.visit_test, "treatment")),
    "fit_proportional_means huang_wang_zhang": Method(
        model(pcjax.fit_proportional_means, "number", estimator="huang_wang_zhang")
    ),
    "fit_proportional_means strata": Method(
        model(pcjax.fit_proportional_means, "number + strata(treatment) + offset(size / 9)")
    ),
    "fit_gap_distribution": Method(curve(pcjax.fit_gap_distribution), gaps),
    "fit_koziol_green": Method(test(pcjax.fit_koziol_green, names=("beta", "stderr")), gaps),
    "koziol_green_test": Method(test(pcjax.koziol_green_test), gaps),
    "gap_fit_test": Method(test(pcjax.gap_fit_test), gaps),
    "kaplan_meier": Method(curve(product_limit)),
    "SurvivalCurve.band": Method(band(product_limit)),
    "SurvivalCurve.hazard_band": Method(
        lambda data, unit: jnp.hstack(product_limit(data).hazard_band(unit * TIMES))
    ),
    "cox": Method(model(lifetimes(survival.cox, "number"))),
    "logrank": Method(
        test(
            lambda data: survival.logrank(
                data.followup, data.died, 1 * (data["number"] > 1), data.weights, k=2
            )
        )
    ),
    "visit_rate": Method(model(survival.visit_rate, "number")),
}

# Between them these use every primitive, custom rule and outside call that any method does.
REPRESENTATIVES = (
    "estimate",
    "marginal",
    "fit_joint",
    "behrens_fisher_test",
    "ReverseMeanFit.band",
    "compare adaptive",
    "gap_fit_test",
    "TransformationModel.goodness_of_fit",
    "MeanFit.band step",
    "compare_gaps",
    "fit_mean chosen penalty",
    "fit_accelerated_means",
    "fit_accelerated_means conditional",
    "mean_ratio",
    "fit_process forecast",
    "visit_test",
)


def whole_only_for_a_release(*others):
    """Run a test on the representatives in CI, and on every method in `make test-release`."""
    in_ci = {*REPRESENTATIVES, *others}
    names = [
        pytest.param(name, marks=[pytest.mark.release, *[pytest.mark.slow] * (name not in in_ci)])
        for name in (*METHODS, *others)
    ]
    return pytest.mark.parametrize("name", names)


VALVES = "valves.csv --event status"
BLADDER = "visits.csv --followup followup --died died"
# A key is a command, and then any words that tell its entries apart. See `write_files`.
COMMANDS = {
    "check": "visits.csv",
    "demo": "",
    "fit": f"{BLADDER} --by treatment --basis spline --times 12,24 --json",
    "ratio": f"{BLADDER} --by treatment --checks --json",
    "compare": f"{BLADDER} --by treatment --weight adaptive --json",
    "regress": f"{BLADDER} '{FORMULA}' --json",
    "rates": f"{BLADDER} --by treatment --per 12 --json",
    "subgroups": f"{BLADDER} --by treatment --factors many --json",
    "dropouts": f"{BLADDER} --by treatment --planned 64 --imputations 200 --json",
    "responders": f"{BLADDER} --by treatment --baseline-count number --period 12 --json",
    "order": "visits.csv number --event count --died died --json",
    "joint": f"{BLADDER} number --by treatment --times 12,24 --json",
    "process": f"{VALVES} --goodness-of-fit --json",
    "trend": f"{VALVES} --json",
    "forecast": f"{VALVES} --horizon 365 --until 5 --json",
    "forecast backtest": f"{VALVES} --horizon 200 --backtest --json",
    "gaps": "gaps.csv --koziol-green --json",
    "report": f"{BLADDER} --by treatment --planned 64",
    "report fleet": f"{VALVES} --horizon 365",
    "power": "--rate-ratio 0.5 --visits 1,2 --rate 1 --overdispersion 0.5 --replicates 64 --json",
    "reproduce": "li-4.1 --quick --replicates 16 --json",
    "calibrate": "events --sizes 30 --replicates 16 --json",
    "accelerator": "gaps --replicates 8 --json",
}


def write_files(folder):
    frame = bladder_frame()
    frame.assign(many=frame.number > 1).to_csv(folder / "visits.csv", index=False)
    pcjax.datasets.bladder_gaps(first_four=True).to_frame().to_csv(folder / "gaps.csv", index=False)
    shutil.copy(ROOT / "tests/processes/valve_seats.csv", folder / "valves.csv")


@functools.cache
def data_for(name):
    return METHODS[name].load(bladder_frame())
