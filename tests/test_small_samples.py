"""Totals, single systems, small cells and the ends of curves, against known answers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, quiet

import pcjax
from pcjax import AssumptionWarning
from pcjax.processes._one_system import mtbf_factors

pytestmark = quiet
RANDOM = np.random.default_rng(0)
ARM = np.tile(["a", "b"], 50)
COUNTS = RANDOM.negative_binomial(2, np.where(ARM == "a", 0.3, 0.45))


def totals(count=COUNTS, exposure=365.0, **columns):
    frame = pd.DataFrame({"count": count, "exposure": exposure, "arm": ARM, **columns})
    return pcjax.read_totals(frame)


@pytest.mark.parametrize("exposures", [(364, 365), (365, 364), (100, 365)])
@pytest.mark.thorough
def test_totals_take_a_constant_rate(exposures):
    def limits(data):
        effect = pcjax.mean_ratio(data, "arm", permutations=0)
        return np.hstack([effect.ratio, *effect.interval()]), repr(effect)

    data = totals(exposure=np.tile(exposures, 50))
    for form in (data, pcjax.read_panel(data.to_frame())):
        found, printed = limits(form)
        close(found, limits(totals())[0] * exposures[0] / exposures[1], 1e-4)
        assert "constant rate" in printed


def test_rare_totals_have_the_exact_conditional_test():
    count = 1 * (np.arange(100) // 2 < np.where(ARM == "a", 5, 2))
    effect = pcjax.mean_ratio(totals(count, np.tile([1, 2], 50)), "arm", permutations=0)
    law = stats.binom(7, 2 / 3)
    close([effect.ratio, effect.pvalue], [0.2, 2 * law.cdf(2) - law.pmf(2)], 1e-3)


@pytest.mark.thorough
def test_the_printed_digits_of_a_limit_hold_over_seeds():
    data = totals()

    def printed(seed, **options):
        return (
            repr(pcjax.mean_ratio(data, "arm", seed=seed, **options))
            .partition("\n\nNote")[0]
            .split()[-3:-1]
        )

    for limits in zip(*map(printed, range(6))):
        places = min(len(text.partition(".")[2]) for text in limits)
        assert np.ptp(np.round(np.array(limits, float), places)) < 1.01 * 10.0**-places
    assert len(printed(0, permutations=0)[0]) > len(printed(0)[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "read_off",
    [
        lambda d, t: pcjax.fit_mean(d)(t),
        lambda d, t: pcjax.fit_mean(d, basis="spline").band([t]),
        lambda d, t: pcjax.fit_proportional_means(d, "number").predict({"number": 1}, t),
        lambda d, t: pcjax.fit_proportional_means(d, "number").baseline(t),
        lambda d, t: pcjax.fit_transformation(d, "number").baseline(t),
        lambda d, t: pcjax.fit_mean(pcjax.datasets.bladder_events())(t),
        lambda d, t: pcjax.survival.kaplan_meier(d.followup, d.died)(t),
    ],
)
def test_a_curve_read_past_the_data_says_so(read_off):
    for time in (64.0, 100.0):
        with warnings.catch_warnings(record=True, action="always") as caught:
            read_off(pcjax.datasets.bladder(), time)
        assert any("end at time 64" in str(w.message) for w in caught) == (time > 64)


@pytest.mark.thorough
def test_a_tiny_subgroup_has_the_models_errors_and_an_empty_one_no_ratio():
    def last_row(size, **options):
        data = totals(level=np.where(np.arange(100) < size, "small", "big"), count=COUNTS + 1)
        return pcjax.subgroups(data, "arm", "level", **options).summary().iloc[-1]

    with pytest.warns(AssumptionWarning, match="model's errors in place of robust"):
        robust = last_row(2, se="robust")
    close(*(row[["lower", "upper"]].astype(float) for row in (robust, last_row(2))))
    assert last_row(40, se="robust").upper != last_row(40).upper
    assert np.isnan(last_row(1).ratio) and last_row(1).note == "no subjects in one group"


@pytest.mark.thorough
def test_a_level_with_no_events_is_imputed_none():
    site = np.where(np.arange(100) < 4, "small", np.repeat(["n", "s"], 50))
    data = totals(COUNTS * (site != "small"), np.linspace(300, 365, 100), site=site)
    found = pcjax.impute_dropouts(data, "arm", 365, adjust="site", imputations=200)
    close(found.ratios.value, pcjax.event_rates(data, "arm", "site").ratios.value, 0, 0.02)


def test_balanced_rates_take_true_and_false_as_a_factor():
    smokes = np.arange(100) < 15
    data = totals(
        COUNTS * (1 + 2 * smokes), flag=smokes, text=np.where(smokes, "y", "n"), number=1 * smokes
    )
    flag, text, number = (
        pcjax.event_rates(data, "arm", name, average="balanced")
        for name in ("flag", "text", "number")
    )
    close(flag.rates.value, text.rates.value)
    assert "emmeans" in repr(number) and "emmeans" not in repr(flag) + repr(text)


def test_the_default_period_on_times_in_years_warns():
    with pytest.warns(AssumptionWarning, match="Give per="):
        pcjax.event_rates(totals(exposure=1.0), "arm")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Give per=")
        pcjax.event_rates(totals(exposure=1.0), "arm", per=365.25)
        pcjax.event_rates(totals(), "arm")


@pytest.mark.thorough
def test_the_default_trend_test_holds_its_size_in_nine_small_units():
    def pvalue():
        times = np.sort(RANDOM.random((9, 12)) + (np.arange(12) >= RANDOM.poisson(2, (9, 1))))
        return pcjax.trend_test(pcjax.EventData.from_arrays(times, 1.0, times < 1)).pvalue

    assert 0.015 < np.mean([pvalue() < 0.05 for _ in range(1000)]) < 0.06


def one_system(times, end):
    return pcjax.fit_process(pcjax.EventData.from_arrays([times], end))


@pytest.mark.parametrize("end", [1000, 900])
def test_one_systems_p_value_agrees_with_its_interval(end):
    fit = one_system([200, 450, 600, 700, 790, 850, 900], end)
    pvalue = fit.summary().pvalue["log_shape"]
    close(np.abs(np.array(fit.interval(1 - pvalue))[:, 1]).min(), 0, 0, 1e-9)


def test_crows_bounds():
    assert [f"{x:.3g}" for x in mtbf_factors(5, 8, 0.95)] == ["0.441", "7.15"]
    assert [f"{x:.3g}" for x in mtbf_factors(22, 42, 0.95)] == ["0.613", "2.06"]
    now = one_system([20, 90, 150, 300, 420], 420).current().loc["mtbf"]
    close(now[["lower", "upper"]] / now.estimate, mtbf_factors(5, 8, 0.95))


def test_crows_bounds_for_a_fixed_time_cover():
    """The mean is 8 t ^ 0.6 up to time 1, so the true time between failures there is 1 / 4.8."""
    counts = RANDOM.poisson(8, 4000)
    counts = counts[counts > 0]
    factors = {n: mtbf_factors(n, 2 * n, 0.9) for n in set(counts)}
    estimates = RANDOM.gamma(counts) / 0.6 / counts**2
    lower, upper = estimates * np.array([factors[n] for n in counts]).T
    for missed in (lower > 1 / 4.8, upper < 1 / 4.8):
        assert 0.015 < missed.mean() < 0.05


@pytest.mark.parametrize(
    "call, argument",
    [
        (lambda d: pcjax.fit_process(d).time_to([5, 10]), "events"),
        (lambda d: pcjax.fit_process(d).forecast("sex"), "horizon="),
        (lambda d: pcjax.fit_process(d).forecast({"1": 30}), "horizon="),
        (lambda d: pcjax.impute_dropouts(d, "treatment", {"1": 365}), "planned="),
        (lambda d: pcjax.event_rates(d, "treatment", margin=[0.8, 1.25]), "margin"),
        (lambda d: pcjax.fit_event_order(d, "treatment + cluster(sex)"), "cluster="),
    ],
)
def test_a_wrong_argument_is_named(call, argument):
    with pytest.raises(ValueError, match=argument):
        call(pcjax.datasets.infections())


@pytest.mark.thorough
def test_the_additive_model_says_that_it_gives_differences():
    assert "differences" in repr(pcjax.fit_additive(pcjax.datasets.epilepsy(), "age", None))
