"""Composites, adjusted p-values and strata, each against a version written by hand."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats
from support import close, quiet

import pcjax
from pcjax import DataError, Estimates
from pcjax.cli import main

pytestmark = quiet
CORRELATION = 0.5 + 0.5 * np.eye(3)
EVENTS = pd.DataFrame({"id": [1, 1, 2, 3], "time": [2.0, 5, 3, 4], "part": list("abab")})
SUBJECTS = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "end": [6.0, 9, 4, 7],
        "dead": [1, 0, 1, 1],
        "cause": ["CV", "", "CV", "X"],
    }
)


def three(z, cov=CORRELATION):
    return Estimates(names=tuple("abc"), value=np.array(z, float), cov=cov)


def test_holm_and_a_fixed_sequence():
    found = three([2.5, 1.0, 3.0])
    a, b, c = found.pvalues
    close(found.adjusted_pvalues("holm"), [2 * a, b, 3 * c])
    close(found.adjusted_pvalues("sequence"), [a, b, b])
    np.testing.assert_allclose(three([2.5, np.nan, 3]).adjusted_pvalues("sequence"), [a, np.nan, 1])


def test_dunnett():
    z, scale = np.array([2.35, -1.0, 3.3]), np.array([1.0, 20, 0.1])
    found = three(z * scale, CORRELATION * scale * scale[:, None])
    law = stats.multivariate_normal(cov=CORRELATION)
    expected = [1 - law.cdf(np.full(3, c), lower_limit=np.full(3, -c)) for c in np.abs(z)]
    close(found.adjusted_pvalues("dunnett"), expected, 0, 2e-4)
    close(expected[0], 0.05, 0, 0.001)  # the tables give 2.35 for three treatments
    stack = jax.tree.map(lambda x: np.stack([x, x]), found)
    close(stack.adjusted_pvalues("dunnett")[1], expected, 0, 2e-4)
    close(jax.jit(lambda each: each.adjusted_pvalues("dunnett"))(found), expected, 0, 2e-4)
    two = three([2.212, np.nan, 0]).adjusted_pvalues("dunnett")
    # The two that are known give 0.05 between them, and the other counts as independent.
    assert abs(two[0] - (1 - 0.95 * (1 - 2 * stats.norm.sf(2.212)))) < 5e-4 and np.isnan(two[1])
    with pytest.raises(ValueError, match="whole covariance"):
        three(z, np.where(np.eye(3) > 0, 1, np.nan)).adjusted_pvalues("dunnett")


def test_the_rate_table_adjusts_its_own_tests():
    options = {"per": 12, "margin": 1.5, "alternative": "less", "multiplicity": "dunnett"}
    table = pcjax.event_rates(pcjax.datasets.bladder(), "treatment", **options)
    cov, stderr = table.ratios.cov, table.ratios.stderr
    law = stats.multivariate_normal(cov=cov / stderr / stderr[:, None])
    expected = [1 - law.cdf([c, c]) for c in (np.log(1.5) - table.ratios.value) / stderr]
    close(table.summary().adjusted_pvalue[1:], expected, 0, 2e-4)
    close(table.pvalue, min(expected), 0, 2e-4)
    assert "dunnett" in repr(table)


def read(**options):
    return pcjax.read_events(
        EVENTS, subjects=SUBJECTS, event=None, followup="end", died="dead", **options
    )


def test_deaths_as_events():
    data = read()
    close(data.with_deaths_as_events().events_by_subject(), [3, 1, 2, 1])
    some = data.with_deaths_as_events(where="cause == 'CV'")
    rows = some.to_frame()
    assert rows.query("event > 0")[["stop", "event"]].values.tolist() == [
        [2, 1],
        [5, 1],
        [6, 1],
        [3, 1],
        [4, 2],
    ]
    close(some.died, data.died)
    close(jax.jit(lambda d: d.with_deaths_as_events().events_by_subject())(data), [3, 1, 2, 1])
    typed = read(event_type="part").with_deaths_as_events()
    close(typed.select_type("death").events_by_subject(), [1, 0, 1, 1])
    with pytest.raises(DataError, match="twice"):
        some.with_deaths_as_events()
    with pytest.raises(DataError, match="died="):
        pcjax.datasets.infections().with_deaths_as_events()


def test_a_death_in_an_episode_is_an_event_too():
    data = read(refractory=1.5, event_type="part")
    both = data.with_deaths_as_events()
    close(both.events_by_subject(), [3, 1, 2, 1])
    close(both.select_type("b").events_by_subject(), data.select_type("b").events_by_subject())
    close(
        [both.rows.time_at_risk(), both.followup], [data.rows.time_at_risk(), data.followup], 1e-8
    )
    close(pcjax.fit_mean(both)(9.0), 7 / 4)  # nobody is censored before then
    assert not jax.jit(lambda d: d.with_deaths_as_events().valid)(data)


def in_strata():
    design = pcjax.simulate.EventDesign((40, 40), lambda t: t / 2, (2.0, 5.0), 0.5, (0.1, 0.3))
    rows = design(0).to_frame().assign(site=lambda f: np.where(f["id"] % 3, "north", "south"))
    rows[["start", "stop"]] *= np.where(rows.site == "north", 1, 0.4)[:, None]
    return rows


def as_events(rows):
    return pcjax.read_events(rows, start="start", time="stop", died="died")


@pytest.mark.thorough
def test_a_stratified_log_rank_test():
    ends = in_strata().groupby("id").last()
    excess = variance = 0
    for _, death in ends[ends.died == 1].iterrows():
        share = ends.group[(ends.site == death.site) & (ends.stop >= death.stop)].mean()
        excess, variance = excess + death.group - share, variance + share * (1 - share)
    found = pcjax.survival.logrank(ends.stop, ends.died, ends.group, strata=ends.site)
    close(found.statistic, excess**2 / variance)
    codes = 1 * (ends.site == "north").to_numpy()
    traced = jax.jit(lambda s: pcjax.survival.logrank(ends.stop, ends.died, ends.group, strata=s))
    close(traced(codes).statistic, found.statistic)


def solved(rows, weights_at):
    """The root of the sum over events of z less its mean, with these weights by row."""
    events = rows[rows.event > 0]
    weights, z = (
        np.array([weights_at(event) for _, event in events.iterrows()]),
        rows.group.to_numpy(),
    )

    def score(b):
        risk = weights * np.exp(b * z)
        return (events.group - risk @ z / risk.sum(1)).sum()

    return optimize.brentq(score, -3, 3)


@pytest.mark.thorough
def test_strata_in_the_model_by_event_order():
    rows = in_strata().assign(number=lambda f: f.groupby("id").cumcount())

    def at_risk(event):
        alike = (rows.site == event.site) & (rows.number == event.number)
        return alike & (rows.start < event.stop) & (event.stop <= rows.stop)

    data = as_events(rows.drop(columns="number"))
    close(pcjax.fit_event_order(data, "group + strata(site)").coef, solved(rows, at_risk))
    shifted = pcjax.fit_event_order(data, "group + strata(site) + offset(group)")
    close(shifted.coef + 1, solved(rows, at_risk))
    with pytest.raises(DataError, match="on the stratum"):
        pcjax.fit_event_order(data, "site + strata(site)")


@pytest.mark.thorough
def test_strata_in_ghosh_and_lins_model():
    rows = in_strata()
    ends = rows.groupby("id").last()

    def still_followed(site, t):
        own = ends[ends.site == site]
        leaving = own.stop[(own.died == 0) & (own.stop < t)]
        return np.prod([1 - 1 / (own.stop >= each).sum() for each in leaving])

    at_death = np.array(
        [
            still_followed(*row) if dead else 1
            for *row, dead in rows[["site", "stop", "died"]].values
        ]
    )

    def weights(event):
        dead = (
            rows.died * (rows.stop < event.stop) * still_followed(event.site, event.stop) / at_death
        )
        return (rows.site == event.site) * (
            dead + (rows.start < event.stop) * (event.stop <= rows.stop)
        )

    def fit(data):
        return pcjax.fit_proportional_rates(
            data, "group + strata(site)", se="uncorrected", estimator="ghosh_lin"
        )

    data = as_events(rows)
    found = fit(data)
    close(found.coef, solved(rows, weights))
    close(jax.jit(lambda d: fit(d).estimates().cov)(data), found.cov)
    nudged = (fit(data.with_weights(1 + 1e-5 * step, "frequency")).coef for step in np.eye(80))
    close(found.stderr, np.linalg.norm([(coef - found.coef) / 1e-5 for coef in nudged]), 1e-3)


@pytest.mark.parametrize("whose, events", [("all", 7), ("cause == 'CV'", 6)])
def test_the_command_counts_deaths(whose, events, tmp_path):
    EVENTS.to_csv(tmp_path / "e.csv", index=False)
    SUBJECTS.assign(arm=list("ppqq")).to_csv(tmp_path / "s.csv", index=False)
    line = ["rates", str(tmp_path / "e.csv"), "--subjects", str(tmp_path / "s.csv"), "--by", "arm"]
    line += str.split("--event none --followup end --died dead --multiplicity holm --json")
    found = json.loads(CliRunner().invoke(main, [*line, "--deaths-as-events", whose]).stdout)
    assert sum(found["events"]) == events and found["multiplicity"] == "holm"


INFECTIONS = pcjax.datasets.infections()
ROWS = INFECTIONS.to_frame()


def infections(rows, **options):
    return pcjax.read_events(rows, time="stop", **options).with_reference("treatment", "placebo")


def test_the_rate_of_one_group():
    table = pcjax.event_rates(INFECTIONS)
    events, years = INFECTIONS.events_by_subject(), INFECTIONS.followup / 365.25

    def minus_loglik(x):
        mean, size = years * np.exp(x[0]), np.exp(-x[1])
        return -stats.nbinom.logpmf(events, size, size / (size + mean)).sum()

    best = optimize.minimize(minus_loglik, [0.0, 0.0], method="Nelder-Mead", tol=1e-10).x
    close([*table.estimates().value, np.log(table.dispersion)], best)
    row = table.summary(0.9).iloc[0]
    close(stats.poisson.sf(75, row.exact_lower * years.sum()), 0.05)
    close(stats.poisson.cdf(76, row.exact_upper * years.sum()), 0.05)
    assert "ratio" not in repr(table)
    assert "exact_lower" not in pcjax.event_rates(INFECTIONS, cluster="age").summary()
    with pytest.raises(ValueError, match="need groups"):
        pcjax.event_rates(INFECTIONS, margin=1.2)


def test_a_group_with_no_events_has_exact_limits(tmp_path):
    data = infections(ROWS.assign(event=ROWS.event * (ROWS.treatment == "placebo")))
    table = pcjax.event_rates(data, "treatment")
    (placebo, own), time = table.summary(0.9).itertuples(), table.time_at_risk / 365.25
    share = stats.binomtest(0, 56).proportion_ci(0.9).high
    close([own.rate_lower, own.rate_upper], [0, stats.chi2.ppf(0.95, 2) / 2 / time[1]])
    close([own.ratio_lower, own.ratio_upper], [0, share / (1 - share) * time[0] / time[1]])
    close(own.difference_lower, -placebo.rate_upper)
    close(
        own.difference_upper - own.difference,
        np.hypot(own.rate_upper, placebo.rate - placebo.rate_lower),
    )
    turned = pcjax.event_rates(data, "treatment", reference="interferon").summary(0.9).iloc[1]
    close([turned.ratio_lower, turned.ratio_upper], [1 / own.ratio_upper, np.inf])
    table.save(tmp_path / "a.json")
    pd.testing.assert_frame_equal(pcjax.load(tmp_path / "a.json").summary(), table.summary())
    alone = pcjax.event_rates(data.subset("treatment != 'placebo'")).summary(0.9)
    close(alone.rate_upper, own.rate_upper)
    clustered = pcjax.event_rates(data, "treatment", cluster="age")
    assert np.isnan(clustered.summary().ratio_upper).all() and "no limits" in repr(clustered)


def test_a_table_for_each_type(tmp_path):
    rare = (ROWS.treatment == "placebo") & (ROWS.stop > 200)
    rows = ROWS.assign(kind=np.where(rare, "rare", "usual"))
    rows.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(pcjax.AssumptionWarning, match="For the type 'rare': Only 0"):
        tables = infections(rows, event_type="kind").by_type(
            lambda part: pcjax.event_rates(part, "treatment")
        )
    alone = pcjax.event_rates(infections(rows.assign(event=rows.event * ~rare)), "treatment")
    pd.testing.assert_frame_equal(tables.summary().loc["usual"], alone.summary())
    assert "Note: For the type 'rare': There are no events in" in repr(tables)
    flags = f"--time stop --event event --event-type kind --by-type --plot {tmp_path}/a.png"
    done = CliRunner().invoke(main, ["rates", str(tmp_path / "a.csv"), *flags.split()])
    assert done.exit_code == 0 and "rare" in done.stdout and "usual" in done.stdout


@pytest.mark.thorough
def test_subgroups_by_proportional_rates_are_one_model_with_an_interaction():
    rows = ROWS.assign(site=ROWS["id"].astype(int) % 20, old=ROWS.age >= 15)
    rows["both"] = (rows.sex == "male") & (rows.treatment != "placebo")
    data, options = infections(rows), {"method": "proportional_rates", "cluster": "site"}
    found = pcjax.subgroups(data, "treatment", ["age >= 15", "sex"], "age + strata(sex)", **options)
    for factor, formula in (("age >= 15", "treatment * old"), ("sex", "treatment + both")):
        model = pcjax.fit_proportional_rates(data, f"age + {formula} + strata(sex)", cluster="site")
        picks = np.eye(len(model.names))[[1, -1]].cumsum(0)
        close(found.effects[factor].value, picks @ model.coef)
        close(found.effects[factor].cov, picks @ model.cov @ picks.T)
        close(found.interaction[factor].pvalue, model.pvalues[-1])


def test_a_subgroup_with_no_events_leaves_the_others_as_they_are():
    silent = (ROWS.sex == "female") & (ROWS.treatment != "placebo")
    data = infections(ROWS.assign(event=ROWS.event * ~silent))
    found = pcjax.subgroups(data, "treatment", "sex", method="proportional_rates").effects["sex"]
    rest = pcjax.fit_proportional_rates(infections(ROWS[~silent]), "treatment + sex")
    close([*found.value, found.stderr[1]], [-np.inf, rest.coef[0], rest.stderr[0]])


def test_a_measurement_is_no_factor():
    with pytest.raises(DataError, match=r"measurement.*'age >= 12', or 'C\(age\)'"):
        pcjax.subgroups(INFECTIONS, "treatment", "age")
    with pytest.raises(DataError, match="same for every subject"):
        pcjax.subgroups(INFECTIONS, "treatment", "age >= 120")
    data = infections(ROWS.assign(site=ROWS["id"].astype(int) % 13))
    with pytest.warns(pcjax.AssumptionWarning, match="each was taken as a level"):
        plain = pcjax.subgroups(data, "treatment", "site")
    assert pcjax.subgroups(data, "treatment", "C(site)").levels == plain.levels


def test_ratios_against_a_margin():
    found = three([-2.5, 1.0, 3.0])._replace(names=("g[a]", "g[b]", "x"))
    table = found.ratios("g", 0.9, margin=2.0, alternative="less")
    pvalues = stats.norm.cdf(np.array([-2.5, 1.0]) - np.log(2))
    close([table.pvalue, table.adjusted_pvalue], [pvalues, pvalues * [2, 1]])
    close(np.log(table.upper / table.ratio), stats.norm.ppf(0.95))


@pytest.mark.thorough
def test_a_plan_with_accrual_and_leavers_against_the_formula():
    rate, k, ratio, dropout = 0.05, 0.3, 0.7, 0.5
    design = {"visits": [12], "rate": rate, "overdispersion": k, "dropout": dropout}
    plan = pcjax.sample_size(ratio, **design, accrual=8, exit_visit=True, method="event_rates")
    rng = np.random.default_rng(0)
    time = np.minimum(rng.uniform(4, 12, 10**6), rng.exponential(-12 / np.log1p(-dropout), 10**6))
    variance = sum(1 / np.mean(m * time / (1 + k * m * time)) for m in (rate, ratio * rate))
    needed = variance * (stats.norm.ppf([0.975, 0.8]).sum() / np.log(ratio)) ** 2
    close(plan.per_group, needed, 0.08)  # without either option it is off by a quarter or more
    assert "negative binomial model (event_rates), two-sided at 0.05" in repr(plan)
    assert "from 4 to 12. Those who drop out count until they leave." in repr(plan)
    with pytest.raises(ValueError, match="below the last visit"):
        pcjax.sample_size(ratio, **design, accrual=12)


def three_arms(**options):
    covariates = {"old": lambda key, n: 1.0 * jax.random.bernoulli(key, 0.4, (n,))}
    return pcjax.simulate.EventDesign(
        (100, 100, 100),
        lambda t: t,
        (1.0, 2.0),
        frailty=0.7,
        covariates=covariates,
        coef={"old": 0.7},
        **options,
    )


def stratified_logrank(data):
    first = data.first_event()
    codes = data.groups("group").codes
    return pcjax.survival.logrank(first.time, first.event, codes, k=3, strata=data["old"])


NULL_TESTS = {
    "dunnett": lambda data: pcjax.event_rates(data, "group", "old", multiplicity="dunnett"),
    "interaction": lambda data: pcjax.subgroups(
        data, "group", "old > 0", method="proportional_rates"
    ).interaction["old > 0"],
    "log-rank": stratified_logrank,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NULL_TESTS)
def test_size(name):
    study = pcjax.monte_carlo(three_arms(), NULL_TESTS[name], 2000)
    print(name, np.mean(study.results.pvalue < 0.05), study.failed.mean())
    assert not study.failed.any() and 0.035 < np.mean(study.results.pvalue < 0.05) < 0.065
