"""The calls behind a report. Every number on the page comes from one of these steps."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from pcjax._core.names import Label, fold
from pcjax._core.types import PyTree
from pcjax._numerics.arrays import weighted_quantile
from pcjax._numerics.draws import is_unweighted
from pcjax.data import EventData, GapData, PanelData, Subjects, feature_of
from pcjax.events import fit_event_mean
from pcjax.formula import split_terms, uses_changing
from pcjax.present._report.request import Request, round_times
from pcjax.present._report.script import Code, Script, module
from pcjax.survival import SurvivalCurve, kaplan_meier

pcjax, numpy = module("pcjax"), module("numpy")
_POINTS = 161
_FEWEST_FOR_FRAILTY = 5
LEVEL = 0.05
OTHER_SHAPES = ("loglinear_", "spline_")  # as the prefixes of their steps
MEASURES = ("area", "time_alive", "while_alive")


ASSUMPTIONS = {
    "missing_at_random": "They go on like those in their group who stayed",
    "jump_to_reference": "They go on at the reference group's rate",
    "copy_reference": "They were like the reference group all along",
}


def arms(script: Script) -> list[Label]:
    """The groups, with the reference first."""
    return list(script["groups"].value.index)


def sound(script: Script, step: str) -> PyTree:
    """A step's value, or None if it could not be had or did not converge."""
    value = script[step].value
    return value if value is not None and getattr(value, "converged", True) else None


def fits_badly(script: Script, prefix: str = "") -> bool:
    tests = (sound(script, prefix + step) for step in ("shape_test", "backtest"))
    return any(test is not None and test.pvalue < LEVEL for test in tests)


def tipping_step(group: int) -> str:
    return "tipping_point" + f"_{group}" * (group > 1)


def analyse(asked: Request, *meanwhile: Callable[[], object]) -> Script:
    """The steps, which have been run. Other work may be done in the `meanwhile`."""
    script, by = Script(), asked.by
    data = trial = Code("data", lambda: asked.data)
    if by is not None:
        ordered = data.with_reference(by, label=asked.reference, order=asked.reordered)
        trial = script.let("trial", ordered, True)
        _effect(script, asked, trial)
        _plan(script, asked, trial)
    elif asked.kind != "status":
        _fleet(script, asked, data)
    if asked.formula is not None:
        _regression(script, asked, trial if codes_as_trial(asked) else data)
    script.let("reading", data.reading)
    script.let("everyone", data.summary(), True)
    script.let("groups", trial.summary(by=by), True)
    timed = script.let("events", pcjax.EventData.of(trial)) if asked.kind == "gaps" else trial
    fits = _curves(script, asked, trial, timed)
    if getattr(asked.data, "cost", None) is not None:
        _costs(script, asked, trial)
    if by is not None:
        _sensitivity(script, asked, trial, timed, fits)
    _checks(script, asked, timed)
    script.run(*meanwhile)
    if "forecast" in script and fits_badly(script):
        for prefix in OTHER_SHAPES:
            _forecast(script, asked, data, prefix)
        script.run()
    return script


def _ratio(asked: Request, data: Code, **options: object) -> Code:
    return pcjax.mean_ratio(
        data,
        by=asked.by,
        adjust=asked.adjust,
        strata=asked.strata,
        cluster=asked.cluster,
        seed=asked.seed,
        **options,
    )


def _default_test(script: Script, asked: Request, trial: Code, weight: object = None) -> Code:
    options = {"by": asked.by, "weight": weight, "cluster": asked.cluster}
    if not isinstance(asked.data, PanelData):
        return pcjax.compare(trial, **options)
    if not asked.data.visits.whole:
        return pcjax.compare(trial, method="likelihood_score", **options)
    shared = script.let("shared", pcjax.comparison.shared_times(trial, asked.by))
    return pcjax.compare(shared.data, basis=shared.basis, **options)


def _behrens_fisher(asked: Request, trial: Code) -> Code:
    return pcjax.behrens_fisher_test(trial, by=asked.by, cluster=asked.cluster, seed=asked.seed)


def _rate_table(asked: Request, trial: Code) -> Code:
    options = {"adjust": asked.covariates, "per": asked.period.length, "cluster": asked.cluster}
    return pcjax.event_rates(trial, by=asked.by, **options)


def _adjustment(asked: Request) -> str | None:
    return asked.terms("strata" if asked.primary == "proportional_rates" else "C")


class _Effect(NamedTuple):
    fit: Code
    ratios: Code  # a row for each group but the first
    test: Code | None  # of no difference, unless the fit is its own
    against: Callable[..., Code]  # from a margin and a side, the p-values with Holm's correction


def _primary(script: Script, name: str, asked: Request, trial: Code, essential: bool) -> _Effect:
    """The primary analysis of these data, as a step of this name."""
    if asked.primary == "mean_ratio":
        fit = script.let(name, _ratio(asked, trial), essential)
        return _Effect(
            fit, fit.summary(), None, lambda **sides: _ratio(asked, trial, **sides).adjusted_pvalues
        )
    formula = " + ".join(filter(None, (f"`{asked.by}`", _adjustment(asked))))
    regress = pcjax.fit_joint if asked.primary == "joint" else pcjax.fit_proportional_rates
    model = regress(trial, formula, cluster=asked.cluster)
    fit = script.let(
        name, _rate_table(asked, trial) if asked.primary == "event_rates" else model, essential
    )
    logs = fit.events if asked.primary == "joint" else fit.estimates()
    # The groups' terms come first.
    others = asked.data.groups(str(asked.by)).size - 1
    terms = script.let(f"{name}_terms", logs.names[:others], essential)
    return _Effect(
        fit,
        logs.ratios(terms),
        logs.wald_test(terms),
        lambda **sides: logs.ratios(terms, **sides).adjusted_pvalue,
    )


def _effect(script: Script, asked: Request, trial: Code) -> None:
    effect = _primary(script, "effect", asked, trial, essential=True)
    script.let("ratios", effect.ratios, True)
    if asked.margin is not None:
        pvalues = effect.against(margin=asked.margin, alternative=asked.alternative)
        script.let("margin_pvalues", pvalues, True)
    if asked.primary == "joint":
        script.let("death_ratios", effect.fit.deaths.ratios(script.name("effect_terms")))
    if effect.test is not None:
        script.let("test", effect.test)
    if not asked.picks_test:
        return
    weight: object = None if asked.weight == "constant" else asked.weight
    if callable(weight) or isinstance(weight, dict) and any(map(callable, weight.values())):
        weight = Code("weight", lambda: asked.weight)
    if asked.method in ("behrens_fisher", "mean_ratio") and weight is not None:
        raise ValueError(f"method={asked.method!r} takes no weight=. Leave it out.")
    if asked.method is None:
        test = _default_test(script, asked, trial, weight)
    elif asked.method == "behrens_fisher":
        test = _behrens_fisher(asked, trial)
    else:
        test = pcjax.compare(
            trial, by=asked.by, method=asked.method, weight=weight, cluster=asked.cluster
        )
    script.let("test", test, True)


def _plan(script: Script, asked: Request, trial: Code) -> None:
    """The rate table, and whichever of the subgroups and dropout were asked for."""
    if asked.kind != "status":
        rates = (
            script.name("effect") if asked.primary == "event_rates" else _rate_table(asked, trial)
        )
        script.let("rate_table", script.let("rates", rates).summary())
    if asked.subgroups:
        found = pcjax.subgroups(
            trial,
            by=asked.by,
            factors=asked.subgroups,
            adjust=_adjustment(asked),
            method=None if asked.primary in ("mean_ratio", "event_rates") else asked.primary,
            cluster=asked.cluster,
        )
        script.let("subgroup_table", script.let("subgroups", found, True).summary(), True)
    if asked.planned is not None:
        options = {"by": asked.by, "adjust": asked.covariates, "planned": asked.planned}
        if asked.margin is not None:
            options |= {"margin": asked.margin, "alternative": asked.alternative}
        for name in ASSUMPTIONS:
            imputed = pcjax.impute_dropouts(trial, assumption=name, **options, seed=asked.seed)
            script.let(name, imputed, True)
        at_random = script.name("missing_at_random")
        for index in range(1, asked.data.groups(str(asked.by)).size):
            grid = at_random.tipping_point(group=at_random.groups[index])
            script.let(tipping_step(index), grid, True)


def _forecast(script: Script, asked: Request, data: Code, prefix: str = "") -> Code:
    """From the power law, or from the shape that the steps' `prefix` names. Returns the fit."""
    several, horizon = bool(asked.data.weights.sum() >= _FEWEST_FOR_FRAILTY), script.name("ahead")
    fit = pcjax.fit_process(data, shape=prefix[:-1] or None, frailty=several, cluster=asked.cluster)
    fit = script.let(f"{prefix}process", fit)
    script.let(f"{prefix}shape_test", fit.goodness_of_fit())
    ahead = fit.forecast(horizon, in_service=asked.in_service, seed=asked.seed)
    ahead = script.let(f"{prefix}forecast", ahead, asked.in_service is not None and not prefix)
    script.let(f"{prefix}forecast_table", ahead.summary())
    past = script.let(f"{prefix}backtest", fit.backtest(last=horizon, seed=asked.seed))
    script.let(f"{prefix}backtest_table", past.summary())
    script.let(f"{prefix}most_at_risk", ahead.most_at_risk())
    return fit


def _fleet(script: Script, asked: Request, data: Code) -> None:
    script.let("trend", pcjax.trend_test(data, cluster=asked.cluster))
    script.let("ahead", asked.ahead)
    fit = _forecast(script, asked, data)
    script.let("shape", numpy.exp(fit.summary().loc["log_shape"][["coef", "lower", "upper"]]))
    script.let("rate_now", script.let("now", fit.current()).loc["rate"].mul(asked.period.length))


def regresses_on_groups(asked: Request) -> bool:
    factors = (text for term in split_terms(asked.formula or ())[0] for text, _ in term)
    return any(fold(asked.by) in fold(text) for text in factors)


def codes_as_trial(asked: Request) -> bool:
    """Whether the regression has the same reference. Numbers may be a dose, and stay numbers."""
    return asked.by is not None and asked.data.column(asked.by).text


def regression_kind(asked: Request) -> str:
    """'means' or 'rates' for panel data; 'ghosh_lin' or 'event_rates' for exact times."""
    data = asked.timed
    if isinstance(data, EventData):
        unbroken = data.rows.whole and not feature_of(data, "time_off_risk")
        return "ghosh_lin" if asked.has_deaths and unbroken else "event_rates"
    return "rates" if uses_changing(data, asked.formula or ()) else "means"


def _regression(script: Script, asked: Request, data: Code) -> None:
    kind = regression_kind(asked)
    fit = pcjax.fit_proportional_means if kind == "means" else pcjax.fit_proportional_rates
    formula = asked.formula if isinstance(asked.formula, str) else list(asked.formula or ())
    estimator = kind if kind == "ghosh_lin" else None
    model = script.let(
        "model", fit(data, formula, estimator=estimator, cluster=asked.cluster), True
    )
    script.let("adjusted", model.rate_ratios(), True)


def _grid(script: Script, prefix: str, end: float) -> Code:
    times = script.let(f"{prefix}times", round_times(end))
    spread = numpy.linspace(0, float(f"{end:.6g}"), _POINTS)
    return script.let(f"{prefix}grid", numpy.union1d(times, spread))


def _curves(script: Script, asked: Request, trial: Code, timed: Code) -> Code:
    by, options = asked.by, {"by": asked.by, "cluster": asked.cluster}
    if asked.schedule is None:
        grid = _grid(script, "", max(asked.followed(0.05)))
    else:
        grid = script.let("times", asked.schedule)
    if asked.kind == "status":
        fit = pcjax.fit_current_status(trial, **options)
    else:
        smooth = asked.kind == "panel" and asked.schedule is None
        fit = pcjax.fit_mean(trial, basis="spline" if smooth else None, **options)
    fits, table = script.let("fits", fit), pcjax.inference.curve_table
    script.let("curves", table(fits, grid, seed=asked.seed))
    watched = timed.while_watched() if feature_of(asked.timed, "time_off_risk") else timed
    script.let("at_risk", watched.at_risk(grid, by=by))
    if asked.has_deaths and (asked.timed.rows.whole or not asked.at_visits):
        script.let("survival", table(timed.by_group(by, _survival(asked)), grid))
    if isinstance(gaps := asked.data, GapData):
        order = np.argsort(gaps.gap)
        end = float(weighted_quantile(gaps.gap[order], gaps.gap_weights()[order], 0.95))
        grid = _grid(script, "gap_", end or float(gaps.gap.max()))
        pooled = script.let("gap_fits", pcjax.fit_gap_distribution(trial, by=by))
        script.let("gap_curves", table(pooled, grid))
        script.let("gap_at_risk", trial.at_risk(grid, by=by))
    return fits


def _costs(script: Script, asked: Request, trial: Code) -> None:
    each = script.let("cost_by_subject", numpy.asarray(trial.rows.per_subject(trial.cost)), True)
    script.let("total_cost", numpy.dot(trial.frequencies, each), True)
    script.let("events_by_subject", trial.events_by_subject(), True)
    fits = pcjax.fit_mean(trial, by=asked.by, cluster=asked.cluster, cost=True)
    script.let("cost_fits", fits)


def _survival(asked: Request) -> Code:
    def by_visits(part: PyTree) -> SurvivalCurve:
        return kaplan_meier(part.followup, part.died, part.weights)

    def by_events(part: EventData) -> SurvivalCurve:
        return cast(PyTree, fit_event_mean(part)).survival

    if asked.at_visits:
        text = "lambda part: pcjax.survival.kaplan_meier(part.followup, part.died, part.weights)"
        return Code(text, lambda: by_visits)
    return Code("lambda part: pcjax.fit_mean(part).survival", lambda: by_events)


def _without_busiest(asked: Request, trial: Code) -> Code:
    """One subject fewer, even where its row has a frequency."""
    data = asked.timed
    busiest = int((data.events_by_subject() * (data.weights > 0)).argmax())
    weights = np.maximum(data.weights - (np.arange(data.n_subjects) == busiest), 0)
    text = f"numpy.maximum(data.weights - (numpy.arange(data.n_subjects) == {busiest}), 0)"
    return trial.with_weights(Code(text, lambda: weights))


def _sensitivity(script: Script, asked: Request, trial: Code, timed: Code, fits: Code) -> None:
    def regression(name: str, fit: Code, estimator: str | None = None) -> None:
        model = script.let(name, fit(trial, [asked.by], estimator=estimator, cluster=asked.cluster))
        script.let(f"{name}_ratios", model.rate_ratios())
        script.let(f"{name}_test", model.wald_test())

    if asked.kind == "status":
        script.let("onsets_test", _behrens_fisher(asked, trial))
        return
    if asked.primary != "mean_ratio":
        script.let(
            "mean_ratio_ratios", script.let("mean_ratio_test", _ratio(asked, trial)).summary()
        )
    regression(
        "poisson", pcjax.fit_proportional_means if asked.at_visits else pcjax.fit_proportional_rates
    )
    if asked.at_visits:
        regression("informative", pcjax.fit_proportional_means, "huang_wang_zhang")
    elif asked.has_deaths:
        horizon = script.let("horizon", round_times(min(asked.followed(0.1)))[-1])
        script.let("measures", fits.measures(horizon, MEASURES).summary())
        for name in ("mean", "while_alive"):
            logs = script.let(name, fits.log_ratio(horizon, name))
            script.let(f"{name}_ratios", numpy.exp(logs.summary()[["coef", "lower", "upper"]]))
            script.let(f"{name}_test", logs.wald_test())
    without = _primary(script, "without", asked, _without_busiest(asked, trial), essential=False)
    script.let("without_test", without.fit if without.test is None else without.test)
    script.let("without_ratios", without.ratios)
    if not asked.picks_test:
        script.let("curves_test", _default_test(script, asked, trial))
    if asked.kind == "gaps":
        script.let("gaps_test", pcjax.compare_gaps(trial, by=asked.by, cluster=asked.cluster))


def _mean_followups(parts: list[Subjects]) -> list[float]:
    return [float(np.average(part.followup, weights=part.weights)) for part in parts]


def _checks(script: Script, asked: Request, timed: Code) -> None:
    data, by, name = asked.timed, asked.by, "events" if asked.kind == "gaps" else "trial"
    if asked.kind != "status":
        script.let("dropout", pcjax.dropout_test(timed, by=by))
    if asked.kind == "panel":
        script.let("visits", pcjax.visit_test(timed, by=by))
    if by is None:
        return
    if asked.kind != "status":
        steady = pcjax.proportionality_test(timed, by=by, cluster=asked.cluster, seed=asked.seed)
        script.let("steady", steady)
    if asked.at_visits and is_unweighted(data.weights):
        script.let("schedules", pcjax.compare_visits(timed, by=by, seed=asked.seed))
    script.let("nested", pcjax.comparison.nested_column(timed, timed.groups(by)))
    kept = (
        timed
        if (data.weights > 0).all()
        else timed.subset(Code(f"{name}.weights > 0", lambda: data.weights > 0))
    )

    def logrank(event: Code) -> Code:
        return pcjax.survival.logrank(kept.followup, event, kept[by], kept.weights)

    if asked.kind != "status" and not asked.followed_alike:
        left = numpy.logical_not(kept.died) if asked.has_deaths else numpy.ones(kept.n_subjects)
        script.let("followup", logrank(left))
        text = (
            "[numpy.average(part.followup, weights=part.weights) "
            f"for part in {name}.split({name}.groups({by!r}))]"
        )
        parts = timed.split(timed.groups(by))
        script.let("mean_followup", Code(text, lambda: _mean_followups(parts._value())))
    if asked.has_deaths and asked.watched.whole:
        script.let("deaths", logrank(kept.died))
