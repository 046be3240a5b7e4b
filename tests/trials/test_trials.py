"""The rate table, subgroups, margins, dropout, event order and responders.

Figures for the interferon trial are from R: MASS::glm.nb, emmeans, sandwich and survival::coxph.
"""

import json

import docx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from support import close, quiet, within_error

import pcjax
from pcjax import AssumptionWarning, DataError, event_rates, impute_dropouts, subgroups
from pcjax.cli import main

pytestmark = quiet
CGD, EPILEPSY = pcjax.datasets.infections(), pcjax.datasets.epilepsy()
FRAME = CGD.to_frame()


def read(frame, **options):
    return pcjax.read_events(frame, time="stop", **options).with_reference("treatment", "placebo")


def test_the_rate_table_equals_r():
    plain, table = event_rates(CGD, "treatment"), event_rates(CGD, "treatment", "sex + age")
    close(
        [*plain.ratios.value, *plain.ratios.stderr, plain.dispersion],
        [-1.031103, 0.313682, 0.913219],
    )
    close([*table.ratios.value, *table.ratios.stderr], [-1.043090, 0.310419])
    close([table.dispersion, table.loglik], [0.806517, -123.71969])
    close(
        [np.exp(table.rates.value), table.rates.stderr],
        [[1.079293, 0.380304], [0.180094, 0.252770]],
    )
    close([*table.differences.value, *table.differences.stderr], [-0.698989, 0.216877])
    close(table.summary().time_at_risk, [50.715948, 51.890486])
    for se, expected in (("observed", 0.309129), ("robust", 0.312856)):
        close(event_rates(CGD, "treatment", "sex + age", se=se).ratios.stderr, expected)
    for average, expected in (("means", [1.035, 0.365]), ("balanced", [0.994, 0.350])):
        found = event_rates(CGD, "treatment", "sex + age", average=average, per=36.525)
        close(10 * np.exp(found.rates.value), expected, 0, 6e-4)


def test_poisson_by_choice_or_for_want_of_dispersion():
    table = event_rates(CGD, "treatment", model="poisson", reference="interferon")
    close(table.summary().rate, table.summary().crude_rate)
    close([*table.ratios.stderr, table.events[0]], [(1 / 56 + 1 / 20) ** 0.5, 20])
    steady = EPILEPSY.to_frame().assign(count=lambda f: 1 + f.id.astype(int) % 2)
    with pytest.warns(AssumptionWarning, match="so this is a Poisson model"):
        even = event_rates(pcjax.read_panel(steady), "treatment")
    assert "Poisson, as the dispersion is 0" in repr(even)


@pytest.mark.parametrize("change, message", [
    (lambda f: f[(f.treatment == "placebo") | (f.time < 5)].assign(count=f["count"].clip(0, 9)),
     "differ in follow-up"),
    (lambda f: f.assign(count=np.where(f.id == "1", 3000, f["count"])), "not negative binomial"),
    (lambda f: f.assign(site=f.treatment + (f.id.astype(int) % 3).astype(str)), "'site' lies"),
    (lambda f: f.assign(count=f["count"] * (f.treatment == "placebo")), "Only 0 subjects"),
])  # fmt: skip
@pytest.mark.thorough
def test_it_names_the_mean_ratio_where_it_fails(change, message):
    data = pcjax.read_panel(change(EPILEPSY.to_frame().assign(old=lambda f: f.age > 28)))
    for method in (event_rates, lambda *given: subgroups(*given, "old")):
        with pytest.warns(AssumptionWarning, match=f"{message}.*mean_ratio"):
            method(data, "treatment")


@pytest.mark.thorough
def test_clusters_give_the_sandwich_of_their_sums():
    doubled = read(
        pd.concat([FRAME.assign(pair=FRAME.id), FRAME.assign(pair=FRAME.id, id=FRAME.id + "b")])
    )
    alone, paired = (
        event_rates(CGD, "treatment", se="robust"),
        event_rates(doubled, "treatment", cluster="pair"),
    )
    close(paired.ratios.stderr, alone.ratios.stderr * (128 / 127) ** 0.5)


@pytest.mark.thorough
def test_a_margin_agrees_with_the_interval():
    table = event_rates(CGD, "treatment")
    upper = np.exp(table.ratios.interval()[1][0])
    for alternative, expected in (("less", 0.025), ("two-sided", 0.05), ("greater", 0.975)):
        close(event_rates(CGD, "treatment", margin=upper, alternative=alternative).pvalue, expected)
    upper = pcjax.mean_ratio(CGD, "treatment", permutations=0).interval()[1]
    test = pcjax.mean_ratio(CGD, "treatment", permutations=0, margin=upper, alternative="less")
    close([test.pvalue, test.interval()[1]], [0.025, upper], 1e-4)


@pytest.mark.thorough
def test_the_sample_size_agrees_with_zhu_and_lakkis():
    variance = (1 / 1.5 + 1 / 1.35) + 2 * 0.5
    formula = variance * (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2 / np.log(0.9 / 1.4) ** 2
    plan = pcjax.sample_size(
        0.9,
        visits=[1],
        rate=1.5,
        overdispersion=0.5,
        method="event_rates",
        margin=1.4,
        alternative="less",
        alpha=0.025,
    )
    close(plan.per_group, formula, 0.07)


@pytest.mark.thorough
def test_subgroups_equal_the_model_with_an_interaction():
    found = subgroups(CGD, "treatment", ["sex"], "age + sex")
    close(found.effects["sex"].value, [-0.99255, -1.052628])
    close(found.effects["sex"].stderr, [0.795316, 0.339528])
    close(found.interaction["sex"].pvalue, 0.944956)
    assert found.summary().loc["sex", "male", "interferon"].tolist()[:4] == [51, 17, 53, 48]


@pytest.mark.thorough
def test_subgroups_by_the_mean_ratio():
    found = subgroups(CGD, "treatment", "sex", method="mean_ratio").summary()
    alone = pcjax.mean_ratio(CGD.subset("sex == 'male'"), "treatment", permutations=0)
    close(
        found.iloc[2][["ratio", "lower", "upper"]].astype(float), [alone.ratio, *alone.interval()]
    )


def test_a_level_with_no_events_is_shown_as_such():
    eventless = FRAME.groupby("id").event.transform("sum") == 0
    site = np.where(eventless & (FRAME.age > 20), "none", FRAME.sex)
    with pytest.warns(AssumptionWarning, match="0 events at one level of 'site'"):
        found = subgroups(read(FRAME.assign(site=site)), "treatment", "site")
    assert found.summary().note.tolist() == ["", "", "", "no events"]
    assert found.interaction["site"].df == 1
    assert "no events" in [text.get_text() for text in found.plot().texts]


@pytest.mark.parametrize("assumption, expected", [
    ("missing_at_random", [-1.03, 0.314]),
    ("jump_to_reference", [-0.76, 0.308]),
    ("copy_reference", [-0.86, 0.308]),
])  # fmt: skip
@pytest.mark.thorough
def test_imputation_against_a_version_in_scipy(assumption, expected):
    found = impute_dropouts(CGD, "treatment", 365, assumption)
    close([*found.ratios.value, *found.ratios.stderr], expected, 0, 0.02)


def test_who_is_imputed_and_under_which_assumption():
    observed = event_rates(CGD, "treatment").ratios
    last = FRAME.groupby("id").stop.transform("max")
    data = read(FRAME.assign(own=last, died=FRAME.stop == last), died="died")
    for found in (
        impute_dropouts(data, "treatment", 365),
        impute_dropouts(read(FRAME.assign(own=last)), "treatment", "own"),
    ):
        close([found.ratios.value, found.ratios.stderr], [observed.value, observed.stderr])
    by_sex = {"male": "jump_to_reference", "female": "missing_at_random"}
    assert -0.9 < impute_dropouts(CGD, "treatment", 365, by_sex, reason="sex").ratios.value < -0.78
    with pytest.raises(DataError, match="'female'. Give that label"):
        impute_dropouts(CGD, "treatment", 365, {"male": "copy_reference"}, reason="sex")


@pytest.mark.thorough
def test_the_tipping_point_uses_the_same_random_numbers():
    found = impute_dropouts(CGD, "treatment", 365)
    grid = found.tipping_point([1, 8], [1, 0.25])
    close(grid.pvalues[0, 0], found.pvalue)
    assert grid.pvalues[0, 0] < grid.pvalues[1, 0] < 0.05 < grid.pvalues[0, 1]


@pytest.mark.thorough
def test_first_and_later_events_equal_coxph():
    first = CGD.first_event()
    cox = pcjax.survival.cox(
        first.time, first.event, first.indicator("treatment", "interferon"), se="model"
    )
    close([*cox.coef, *cox.stderr], [-1.093977, 0.334787])
    same = pcjax.fit_event_order(first, "treatment", se="model")
    close([same.coef, same.stderr], [cox.coef, cox.stderr])
    for clock, expected in (("total", [-0.859387, 0.292000]), ("gap", [-0.875927, 0.280890])):
        model = pcjax.fit_event_order(CGD, "treatment", clock)
        close([*model.coef, *model.stderr], expected)
    close(pcjax.fit_event_order(CGD, "treatment", pool_from=1).coef, -1.097081)


def test_responders_against_pandas_and_scipy():
    rows = (
        EPILEPSY.to_frame()
        .groupby("id")
        .agg({"count": "sum", "base": "first", "treatment": "first"})
    )
    change = 100 * (rows["count"] / 8 / (rows.base / 4) - 1)
    table = pcjax.responders(EPILEPSY, "treatment", "base", 4, reduction=0.6).summary()
    close(table.median_change, change.groupby(rows.treatment).median())
    treated = change[rows.treatment == "progabide"]
    wilson = stats.binomtest(int((treated <= -60).sum()), 31).proportion_ci(method="wilson")
    close(table.loc["progabide", ["share_lower", "share_upper"]], wilson)
    close(
        table.loc["progabide", ["median_change_lower", "median_change_upper"]],
        stats.quantile_test(treated).confidence_interval(),
    )
    cut = EPILEPSY.to_frame().query("treatment == 'placebo' or time < 5")
    with pytest.warns(AssumptionWarning, match="differ in follow-up"):
        pcjax.responders(pcjax.read_panel(cut), "treatment", "base", 8)
    with pytest.raises(DataError, match="no percentage change"):
        pcjax.responders(
            EPILEPSY.with_covariates({"base": np.arange(59.0)}), "treatment", "base", 8
        )


@pytest.mark.thorough
def test_the_rate_table_in_a_study():
    design = pcjax.designs.PanelDesign((100, 100), [lambda t: t, lambda t: 0.7 * t], frailty=1.0)
    study = pcjax.monte_carlo(design, lambda d: event_rates(d, "group", margin=0.7), 2000)
    table = study.summary(np.log(0.7)).set_index("metric").value
    within_error(table["rejection_rate"], 0.05, 2000)
    close(table["coverage"], 1 - table["rejection_rate"])


@pytest.mark.parametrize("command, direct", [
    ("rates --by treatment --se robust", lambda d: event_rates(d, "treatment", se="robust")),
    ("subgroups --by treatment --factors sex", lambda d: subgroups(d, "treatment", "sex")),
    ("order treatment --clock gap", lambda d: pcjax.fit_event_order(d, "treatment", "gap")),
    (
        "dropouts --by treatment --planned 365 --assumption copy_reference",
        lambda d: impute_dropouts(d, "treatment", 365, "copy_reference"),
    ),
    (
        "responders --by treatment --baseline-count age --period 900",
        lambda d: pcjax.responders(d, "treatment", "age", 900),
    ),
])  # fmt: skip
def test_the_commands(command, direct, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv", index=False)
    name, *flags = command.split()
    flags += [
        "--time=stop",
        "--event=event",
        "--json",
        "--csv=a.docx",
        "--save=a.json",
        "--plot=a.png",
    ]
    done = CliRunner().invoke(main, [name, "a.csv", *flags], catch_exceptions=False)
    expected = direct(pcjax.read_events(FRAME, time="stop"))
    close(
        [row["estimate"] for row in json.loads(done.stdout)["estimates"]],
        expected.estimates().value,
    )
    pd.testing.assert_frame_equal(pcjax.load("a.json").summary(), expected.summary())
    assert len(docx.Document("a.docx").tables[0].rows) == len(expected.summary()) + 1


@pytest.mark.thorough
def test_the_report_carries_the_plan(tmp_path):
    options = {"subgroups": ["sex"], "margin": 0.8, "planned": 365, "tables": tmp_path / "a.docx"}
    opening = pcjax.report(CGD, tmp_path / "a.html", by="treatment", unit="days", **options)
    assert "was shown to be below 0.8" in opening
    cells = [
        cell.text
        for table in docx.Document(tmp_path / "a.docx").tables
        for row in table.rows
        for cell in row.cells
    ]
    assert {"0.36 (0.19 to 0.66)", "sex: male", "They go on at the reference group's rate"} <= set(
        cells
    )
    assert "Keene, Roger, Hartley and Kenward (2014)" in (tmp_path / "a.html").read_text("utf-8")
