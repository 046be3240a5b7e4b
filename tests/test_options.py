"""Options that no other test would miss. `make test-options` finds them."""

import functools
import inspect
import io
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from catalogue import FORMULA, data_for
from matplotlib.figure import Figure
from support import ROOT, close, quiet

import pcjax
from pcjax import inference, losses, simulate, solvers, survival
from pcjax.studies import _program
from pcjax.validation._scenarios import simulated

pytestmark = [pytest.mark.thorough, quiet]
DATA, GAPS = pcjax.datasets.bladder(), pcjax.datasets.bladder_gaps(first_four=True)
STATUS, TIMES, X = data_for("fit_current_status"), np.array([12.0, 24]), np.linspace(1, 2, 9)
NEW = {"number": 1, "size": 1, "treatment": "placebo"}
ALTERNATIVE = pcjax.gaps.GapAlternative(
    lambda t, theta, eta: jnp.exp(-((theta[0] * t) ** eta)), [1.0], 1.0, lambda t: jnp.exp(-t)
)


@functools.cache
def stored(name):
    return pcjax.load(ROOT / "tests" / "stored" / "result-v1" / f"{name}.json")


def method(name, member, *arguments):
    return lambda **options: getattr(stored(name), member)(*arguments, **options)


def spline_regression():
    return pcjax.fit_proportional_means(DATA, FORMULA, basis="spline")


def placebo(**options):
    return pcjax.fit_mean(DATA, basis="spline").band(TIMES, **options)


def drawn(plot):
    def pixels(**options):
        figure, content = Figure(), io.BytesIO()
        plot(ax=figure.subplots(), **options)
        figure.savefig(content, format="raw", dpi=30)
        return np.frombuffer(content.getvalue(), np.uint8)

    return pixels


def design(cls, *arguments, **fixed):
    return lambda **options: cls(*arguments, **fixed | options)(0)


def scheme(cls, *arguments, **fixed):
    return lambda **options: simulate.PanelDesign(
        (9,), jnp.sqrt, cls(*arguments, **fixed | options)
    )(0)


def resampler(function, *arguments):
    return partial(function, lambda w: w @ X, np.ones(9), *arguments, draws=5)


def shifted(mean, visits, shift=0.0):
    return losses.likelihood(mean, visits) + (shift - 2) ** 2


LEVEL, DRAWS = {"level": 0.5}, {"draws": 50, "seed": 1}
BAND = LEVEL | DRAWS | {"simultaneous": False}
# Each call, and the values of its options that must change what it returns.
CHANGES = {
    "effect interval": (method("behrens_fisher", "interval"), LEVEL),
    "coefficient summary": (method("visit_rate", "summary"), LEVEL),
    "regression summary": (method("regression", "summary"), LEVEL),
    "rate_ratios": (method("regression", "rate_ratios"), LEVEL),
    "wald_test": (method("regression", "wald_test"), {"value": 1.0}),
    "estimates": (method("gap_fit", "estimates"), LEVEL),
    "beta summary": (method("koziol_green", "summary"), LEVEL),
    "spline summary": (method("splines", "summary"), LEVEL | {"times": TIMES}),
    "survival summary": (method("gap_distribution", "summary"), LEVEL | {"times": TIMES}),
    "hazard_band": (lambda **o: pcjax.fit_gap_distribution(GAPS).hazard_band(TIMES, **o), LEVEL),
    "quantiles": (lambda **o: pcjax.fit_gap_distribution(GAPS).quantile_interval(0.5, **o), LEVEL),
    "spline band": (partial(placebo, simultaneous=True), BAND),
    "step band": (
        lambda **o: pcjax.fit_mean(DATA, "pseudo").band(np.arange(12.0, 37, 12), **o),
        LEVEL | {"seed": 1},
    ),
    "onset band": (
        lambda **o: pcjax.fit_current_status(STATUS).band(np.arange(12.0, 37, 12), **o),
        LEVEL,
    ),
    "regression band": (
        partial(lambda **o: spline_regression().band(NEW, TIMES, **o), simultaneous=True),
        BAND,
    ),
    "curve plot": (drawn(method("splines", "plot")), LEVEL | {"band": False}),
    "one curve's plot": (drawn(method("reverse", "plot")), LEVEL | {"band": False}),
    "survival plot": (
        drawn(lambda **o: pcjax.fit_gap_distribution(GAPS).plot(**o)),
        LEVEL | {"band": False},
    ),
    "coefficient plot": (drawn(method("regression", "plot")), LEVEL),
    "power plot": (drawn(method("study", "plot")), {"alpha": 0.5}),
    "study summary": (method("study", "summary"), {"alpha": 0.5}),
    "noncentrality": (partial(ALTERNATIVE.noncentrality, X), {"delta": 2.0}),
    "local power": (partial(ALTERNATIVE.power, X), {"delta": 2.0, "alpha": 0.5}),
    "pitman": (partial(ALTERNATIVE.pitman_efficiency, X, X[:3]), {"alpha": 0.5, "power": 0.3}),
    "continuous": (
        scheme(simulate.ContinuousVisits),
        {"most": 2, "lower": 5.0, "upper": 3.0, "resolution": 0.5},
    ),
    "grid": (scheme(simulate.GridVisits, range(1, 7)), {"attendance": 0.5, "dropout": 0.5}),
    "arrivals": (
        scheme(simulate.PoissonVisits, 0.1, (4, 8)),
        {"resolution": 2.0, "highest_rate": 0.2},
    ),
    "panel": (
        design(simulate.PanelDesign, (9,), jnp.sqrt, covariates={"x": lambda key, n: X}),
        {"coef": {"x": 1.0}, "covariates": {}},
    ),
    "onsets": (
        design(simulate.CurrentStatusDesign, (50, 50)),
        {"shapes": 4.0, "scales": 4.0, "latest": 4.0},
    ),
    "renewals": (
        design(simulate.GapDesign, 5, gaps_per_subject=40),
        {"gaps": simulate.weibull(2.0)},
    ),
    "weibull": (lambda **o: simulate.weibull(**o)(0.5), {"shape": 2.0, "rate": 2.0}),
    "reverse design": (
        design(simulate.ReverseDesign, (50,), lambda s: s),
        dict.fromkeys(["death_mean", "censoring_mean", "frailty", "earliest"], 0.5)
        | {"end": 6.5, "most_visits": 2},
    ),
    "terminal design": (
        design(simulate.TerminalDesign, 100, history_coef=0.1),
        dict.fromkeys(["coef", "history_coef", "windows", "dependence", "frailty"], 0.5)
        | {
            "link": "additive",
            "baselines": jnp.sqrt,
            "visit_rates": (10.0, 10.0),
            "visit_frailty": 1e-4,
        },
    ),
    "bootstrap": (resampler(inference.bootstrap), {"seed": 1, "draws": 6}),
    "subsample": (resampler(inference.subsample, 4), {"seed": 1, "draws": 6}),
    "multipliers": (resampler(inference.multiplier_bootstrap), {"seed": 1, "draws": 6}),
    "behrens_fisher": (
        partial(pcjax.behrens_fisher_test, STATUS, "many", draws=50),
        {"seed": 1, "draws": 60},
    ),
    "compare_visits": (
        partial(pcjax.compare_visits, DATA, "treatment"),
        {"seed": 1, "permutations": 9, "draws": 999},
    ),
    "compare splines": (
        partial(pcjax.compare, DATA, "treatment", basis="spline"),
        {"loss": "least_squares"},
    ),
    "placement": (
        lambda **o: pcjax.fit_mean(DATA, basis=pcjax.ISpline(**o)),
        {"placement": "uniform"},
    ),
    "rate_average": (partial(pcjax.fit_rate_average, DATA), {"by": "treatment"}),
    "cells": (partial(pcjax.gap_fit_test, GAPS), {"cells": 4}),
    "koziol_green": (partial(pcjax.koziol_green_test, GAPS), {"cells": 3, "cuts": TIMES}),
    "koziol_green supremum": (
        lambda **o: pcjax.koziol_green_test(DATA_LIKE_MODEL, "projected", "supremum", **o),
        DRAWS,
    ),
    "cox": (
        partial(survival.cox, DATA.followup, DATA.died, DATA["size"]),
        {"weights": DATA["number"]},
    ),
    "tail": (partial(pcjax.reverse.death_probabilities, DATA), {"tail": "tau"}),
    "npmle": (
        partial(solvers.npmle, DATA.visits, DATA.weights),
        {"covariates": DATA["size"][:, None]},
    ),
    "minimize": (partial(solvers.minimize, jnp.cosh, 2.0), {"tolerance": 0.5}),
    "find_root": (partial(solvers.find_root, jnp.sinh, np.ones(1)), {"tolerance": 0.5}),
    "solve": (
        partial(
            solvers.solve, solvers.Problem(start=np.ones(1), objective=lambda x: jnp.cosh(x[0]))
        ),
        {"tolerance": 0.5, "max_iterations": 1, "solver": lambda f, x, lower, upper: 0 * x},
    ),
    "regression's solver": (
        lambda **o: (
            pcjax.fit_proportional_means(
                DATA, "size", "pseudo", pcjax.ISpline(n_knots=0), **o
            ).iterations
        ),
        {"solver": optax.adam(0.05)},
    ),
    "mean's solver": (
        lambda **o: pcjax.fit_mean(DATA, basis="spline", **o).iterations,
        {"solver": optax.adam(0.02)},
    ),
    "sample_size": (
        lambda **o: (
            pcjax.sample_size(0.5, visits=[3, 6, 12], rate=0.25, replicates=200, **o).powers
        ),
        {"seed": 1, "alpha": 0.051, "power": 0.9},
    ),
}
DATA_LIKE_MODEL = pcjax.read_gaps(simulate.GapDesign.koziol_green(60, 0.5)(0).to_frame())


def flat(result):
    values = result.select_dtypes("number") if hasattr(result, "select_dtypes") else result
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(values)]).astype(float)


@pytest.mark.parametrize(
    "name, option",
    [(name, option) for name, (_, options) in CHANGES.items() for option in options],
)
def test_an_option_changes_the_result(name, option):
    call, options = CHANGES[name]
    usual, changed = flat(call()), flat(call(**{option: options[option]}))
    assert np.isfinite(usual).all() and np.isfinite(changed).all()
    assert usual.shape != changed.shape or not np.allclose(usual, changed, 1e-6, 1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "step",
        "splines",
        "regression",
        "gap_distribution",
        "gap_fit",
        "koziol_green",
        "residual_test",
        "sample_size",
        "study",
    ],
)
def test_a_plot_goes_on_the_given_axes(name):
    ax = Figure().subplots()
    assert stored(name).plot(ax) is ax and ax.lines


def test_more_plots_and_summaries():
    ax = Figure().subplots()
    assert pcjax.koziol_green_test(GAPS).plot(ax) is stored("study").plot_qq(ax) is ax
    study = pcjax.monte_carlo(
        lambda a, b: jax.random.normal,
        lambda x: {"estimate": x, "stderr": 1.0, "pvalue": 0.5, "coef": x},
        2000,
        sweep={"a": [1.0, 2.0], "b": [1.0, 2.0]},
    )
    assert study.plot(ax, x="a").get_xlabel() == "a"
    close(study.summary(0.0, level=0.5).query("metric == 'coverage'").value, 0.5, 0.07)


def test_names_starts_and_bounds():
    assert survival.cox(DATA.followup, DATA.died, DATA["size"], names=["s"]).names == ("s",)
    assert pcjax.gaps.Family(np.exp, ["a"], [1.0], positive=[False]).positive == (False,)
    assert inference.linearize(lambda w: (w @ X, 7), np.ones(9), has_aux=True)[2] == 7
    model = pcjax.fit_proportional_means(
        DATA, "size", shifted, pcjax.ISpline(n_knots=0), params={"shift": 0.0}
    )
    close(model.params["shift"], 2)
    bounded = losses.GeneralisedLeastSquares(jnp.minimum, most_visits=2)(lambda t: t, DATA.visits)
    assert (np.isnan(bounded) == (np.bincount(DATA.visits.subject) > 2)).all()
    assert pcjax.present.to_csv(pd.DataFrame({"a": [1], "b": 2}), separator=";") == "a;b\n1;2\n"


READERS = pcjax.read_panel, pcjax.read_gaps, pcjax.read_events


@pytest.mark.filterwarnings("ignore::pcjax.DataWarning")
@pytest.mark.parametrize("reader", READERS)
def test_row_options_of_every_reader(reader, tmp_path):
    text = "Site,4,2020\nid,time,count,event,n,x\n1,43840,1,1,2,5\n2,43840,1,1,3\n3,43840,1,1,4,5\n"
    (tmp_path / "a.csv").write_text(text)
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for name in "ab":
            pd.DataFrame({"id": [1, 2, 3], "s": name}).to_excel(book, sheet_name=name, index=False)
    options = {"header": 2, "ragged": True, "weights": "n", "drop_missing": "x", "where": "n < 4"}
    options |= {"time": "time", "baseline": "2020-01-01", "dates": "excel"}
    data = reader(tmp_path / "a.csv", subjects=tmp_path / "b.xlsx", subject_sheet="b", **options)
    assert [*data.weights, *data.followup, *data["s"]] == [2, 9, "b"]


def test_the_options_of_event_means():
    fits = pcjax.events.fit_event_mean(pcjax.datasets.infections(), by="treatment")
    fit, ax = fits["placebo"], Figure().subplots()
    close(fit.summary([100], 0.5).upper, fit.band(100, 0.5)[1])
    assert fit.plot(ax, band=False) is ax and not ax.collections
    top = fit.plot(ax, level=0.5).collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, fit.band(fit.end, 0.5)[1])
    close(np.exp(fits.log_ratio(300, "area").coef), fits["interferon"].area(300) / fit.area(300))
    assert fits.measures(300, ["area"])["placebo"].names == ("area",)
    assert simulate.EventDesign((3,), jnp.sqrt, followup=2)(0).followup.tolist() == [2, 2, 2]


@pytest.mark.parametrize("reader", READERS)
def test_file_options_of_every_reader(reader, tmp_path):
    text = "Who;when;from;count;event;arm\n"
    text += "я;03/04/2020;01/04/2020;1;1;A\nб;04/04/2020;01/04/2020;1;1;a"
    (tmp_path / "a.csv").write_bytes(text.encode("cp1251"))
    options = {"id": "who", "time": "when", "baseline": "from", "dayfirst": True, "labels": "merge"}
    data = reader(tmp_path / "a.csv", encoding="cp1251", time_unit="hours", **options)
    assert [*data.ids, *data.followup, *data["arm"]] == ["б", "я", 72, 48, "A", "A"]
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name in "ab":
            rows = pd.DataFrame(
                {"id": [name], "time": "1,234", "length": "1,234", "count": 1, "event": 1}
            )
            rows.to_excel(book, sheet_name=name, index=False)
    role = {"gap": "length"} if reader is pcjax.read_gaps else {}
    data = reader(tmp_path / "a.xlsx", sheet="b", decimal=",", **role)
    assert [*data.ids, *data.followup] == ["b", 1.234]


class Handed(Exception):
    pass


def handed_on(monkeypatch, function, *arguments, **options):
    """What a function gives to the study runner."""

    def stop(design, analysis, replicates, seed, **run):
        raise Handed(
            run | {"design": design, "analysis": analysis, "replicates": replicates, "seed": seed}
        )

    caller = simulated if function is simulate.reproduce else inspect.unwrap(function)
    monkeypatch.setitem(caller.__globals__, "monte_carlo", stop)
    with pytest.raises(Handed) as caught:
        function(*arguments, **options)
    return caught.value.args[0]


def test_studies_hand_their_options_to_the_runner(monkeypatch, tmp_path):
    run = {"replicates": 7, "seed": 3, "client": "there", "progress": True}
    found = handed_on(monkeypatch, simulate.calibrate, ["gaps"], sizes=[4], output=tmp_path, **run)
    assert found.items() >= (run | {"output": tmp_path / "gaps-4"}).items()
    found = handed_on(monkeypatch, simulate.reproduce, "zhao-4.1", quick=True, output="o", **run)
    assert found.items() >= (run | {"output": "o"}).items() and len(found["sweep"]) == 2
    plan = {"attendance": 0.5, "dropout": 0.25, "method": "integrated", "weight": "early"}
    found = handed_on(monkeypatch, pcjax.sample_size, 0.5, visits=[1, 2], rate=1.0, **plan, **run)
    visits, test = (
        found["design"](1).visits,
        found["analysis"](found["design"](1)(0), 20),
    )
    assert found.items() >= run.items()
    assert [visits.attendance, visits.dropout, test.method, test.weight] == list(plan.values())
    with pytest.raises(pcjax.DataError, match="two arms"):
        pcjax.sample_size(pilot=DATA, by="treatment")


def test_reproduce_reads_the_given_folder(tmp_path):
    (tmp_path / "skin.csv").write_text("")
    with pytest.raises(pcjax.DataError, match="empty"):
        simulate.reproduce("li-4.4", data=tmp_path)


def test_the_runners_own_options(monkeypatch, capsys):
    widths, thresholds, compile = [], [], _program.Program._compile

    def watched(program):
        widths.append(program.width)
        thresholds.append(jax.config.jax_persistent_cache_min_compile_time_secs)
        return compile(program)

    monkeypatch.setattr(_program.Program, "_compile", watched)
    _program._programs.kept.clear()
    pcjax.monte_carlo(jax.random.normal, jnp.sin, 9, batch_size=3, progress=True, cache=False)
    assert (widths, thresholds) == ([3], [np.inf]) and "0/9" in capsys.readouterr().err
    with pytest.raises(ValueError, match="scheme"):
        pcjax.monte_carlo(jax.random.normal, jnp.sin, 9, client="nonsense://")


@pytest.mark.parametrize("resample", [inference.bootstrap, partial(inference.subsample, size=4)])
def test_batch_size_sets_the_width(resample):
    program = jax.make_jaxpr(lambda: resample(jnp.sin, np.ones(9), draws=21, batch_size=7))()
    assert "f64[7,9]" in str(program)


@pytest.mark.parametrize(
    "fit",
    [
        lambda data, se: pcjax.fit_proportional_rates(data, "treatment", se=se),
        lambda data, se: pcjax.fit_event_order(data, "treatment", se=se),
        lambda data, se: pcjax.fit_process(data, se=se),
        lambda data, se: pcjax.event_rates(data, "treatment", se=se),
        lambda data, se: pcjax.subgroups(data, "treatment", "sex", se=se),
        lambda data, se: pcjax.survival.cox(
            data.followup, data["age"] > 9, data.followup % 7, se=se
        ),
    ],
)
@pytest.mark.thorough
@quiet
def test_robust_and_sandwich_are_two_names_for_one_thing(fit):
    data = pcjax.datasets.infections()
    robust, sandwich = (fit(data, se).estimates().stderr for se in ("robust", "sandwich"))
    assert np.array_equal(robust, sandwich)
    with pytest.raises(ValueError, match="Unknown se"):
        fit(data, "sturdy")
