"""Few events in a group, small strata, and formulas that involve the groups."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, quiet, within_error

import pcjax
from pcjax import AssumptionWarning, DataError, mean_ratio


def cases(*events, size=500):
    counts = np.concatenate([np.arange(size) < n for n in events]).astype(int)
    arm = np.repeat(list("abc")[: len(events)], size)
    return pcjax.read_panel(pd.DataFrame({"time": 1.0, "count": counts, "arm": arm}), id=None)


@pytest.mark.parametrize("controls, treated", [(20, 2), (3, 0), (0, 4)])
@pytest.mark.thorough
def test_few_cases_get_the_exact_conditional_test(controls, treated):
    def lower_tail(ratio):
        law = stats.binom(controls + treated, ratio / (1 + ratio))
        return law.cdf(treated) - law.pmf(treated) / 2

    effect = mean_ratio(cases(controls, treated), "arm", permutations=0)
    close(effect.pvalue, 2 * min(lower_tail(1), 1 - lower_tail(1)), 1e-4)
    lower = treated and optimize.brentq(lambda r: lower_tail(r) - 0.975, 1e-6, 1e6)
    upper = optimize.brentq(lambda r: lower_tail(r) - 0.025, 1e-6, 1e6) if controls else np.inf
    close(effect.interval(), [lower, upper], 1e-3)


@pytest.mark.thorough
def test_two_groups_with_no_events_have_an_open_interval():
    with pytest.warns(AssumptionWarning, match="no events, so their ratio is unknown"):
        effect = mean_ratio(cases(0, 0, 6), "arm", permutations=0)
    lower, upper = effect.interval()
    assert (lower[0], upper[0], effect.pvalues[0]) == (0, np.inf, 1) and 1 < lower[1] < 3
    close(effect.pvalue, stats.chisquare([0, 0, 6]).pvalue, 1e-3)


@pytest.mark.thorough
def test_groups_that_share_no_time_say_so():
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], 500)
    frame = pd.DataFrame({"start": 1.0 * arm, "time": 1.0 + arm, "arm": arm})
    data = pcjax.read_panel(frame.assign(count=rng.poisson(0.1, 1000)), id=None, start="start")
    with pytest.warns(AssumptionWarning, match="share hardly any"):
        effect = mean_ratio(data, "arm", permutations=0)
    assert effect.interval() == (0, np.inf) and effect.pvalue > 0.9


def matched_pairs(key, pairs=40):
    first, second = jax.random.split(key)
    rate = 2 * jax.random.exponential(first, (pairs,)).repeat(2)
    covariates = {"arm": np.tile(["a", "b"], pairs), "pair": np.arange(pairs).repeat(2).astype(str)}
    counts = jax.random.poisson(second, rate)[:, None]
    return pcjax.PanelData.from_arrays([1.0], counts, covariates=covariates)


@pytest.mark.slow
@pytest.mark.parametrize("test", [
    lambda data: mean_ratio(data, "arm", strata="pair", permutations=0),
    lambda data: pcjax.fit_proportional_means(data, "arm + strata(pair)").wald_test(),
])  # fmt: skip
def test_the_size_with_matched_pairs(test):
    within_error(pcjax.monte_carlo(matched_pairs, test, 400).rejection_rate(), 0.05, 400)


@quiet
@pytest.mark.thorough
def test_small_strata_of_event_times_are_clusters_and_many_are_allowed():
    frame = pcjax.datasets.infections().to_frame()
    data = pcjax.read_events(frame.assign(pair=pd.factorize(frame.id)[0] // 2), time="stop")
    fits = [
        pcjax.fit_proportional_rates(data, "age + strata(pair)", cluster=cluster)
        for cluster in (None, "pair")
    ]
    close(fits[0].stderr, fits[1].stderr)
    many = matched_pairs(jax.random.key(0), 300)
    close(
        *(
            mean_ratio(many, "arm", permutations=0, **{o: "pair"}).pvalue
            for o in ("strata", "cluster")
        )
    )


def test_a_formula_that_involves_the_groups_is_refused():
    frame = pcjax.datasets.epilepsy().to_frame()
    treated = 1 * (frame.treatment == "progabide")
    data = pcjax.read_panel(frame.assign(dose=50 * treated, both=treated * frame.age))
    for formula in (
        "age + Treatment:age",
        "age + I(dose * age)",
        "I(age * (treatment == 'placebo'))",
    ):
        with pytest.raises(DataError, match="one subgroup"):
            mean_ratio(data, "treatment", formula)
    with pytest.warns(AssumptionWarning, match="0 throughout group 'placebo'"):
        mean_ratio(data, "treatment", "age + both", permutations=0)
