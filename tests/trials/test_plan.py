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
    assert abs(two[0] - 0.05) < 5e-4 and np.isnan(two[1])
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
