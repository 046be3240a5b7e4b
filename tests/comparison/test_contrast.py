import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import close

import pcjax
from pcjax import contrast_test

DATA = pcjax.datasets.bladder()
SIZES = [DATA["size"][DATA["treatment"] == arm] for arm in ("thiotepa", "placebo", "pyridoxine")]


def difference(data, groups):
    means = [jnp.average(data["size"], weights=data.weights * (groups == g)) for g in (0, 1)]
    return means[1] - means[0]


def test_a_difference_of_means_is_welchs_and_permutes_as_scipy_does():
    def welch(a, b):
        return (b.mean() - a.mean()) / np.sqrt(a.var() / len(a) + b.var() / len(b))

    two = DATA.with_weights(DATA["treatment"] != "pyridoxine")
    options = {"permutations": 3999, "order": ["thiotepa", "placebo"]}
    test = contrast_test(two, "treatment", difference, **options)
    close(test.z, welch(*SIZES[:2]))
    peer = stats.permutation_test(
        SIZES[:2], lambda a, b: welch(a, b) ** 2, alternative="greater", rng=0
    )
    close(test.pvalue, peer.pvalue, 0, 0.03)
    assert test.pvalue * 4000 == pytest.approx(round(test.pvalue * 4000))
    assert contrast_test(two, "treatment", difference, **options, seed=1).pvalue != test.pvalue
    assert pcjax.compare(two, "treatment", difference, **options).pvalue == test.pvalue


@pytest.mark.thorough
def test_a_contrast_of_fits_by_the_column_equals_one_by_the_groups():
    def by_column(data, groups):
        fits = pcjax.fit_rate_average(data, by="treatment")
        return jnp.diff(jnp.array([fit(24.0) for fit in fits.values()]))

    def by_groups(data, groups):
        parts = (data.with_weights(data.weights * (groups == g)) for g in range(3))
        return jnp.diff(jnp.array([pcjax.fit_rate_average(part)(24.0) for part in parts]))

    first, second = (contrast_test(DATA, "treatment", c, 99) for c in (by_column, by_groups))
    close([first.df, first.statistic, first.pvalue], [2, second.statistic, second.pvalue])


@pytest.mark.parametrize(
    "contrast",
    [
        lambda d, g: jnp.mean(d["size"], where=g == 1) - jnp.mean(d["size"], where=g == 0),
        lambda d, g: (
            d.weights * d["size"] @ ((g == 1) / (g == 1).sum() - (g == 0) / (g == 0).sum())
        ),
        lambda d, g: d["size"].mean(),
    ],
)
def test_a_contrast_that_ignores_the_weights_is_refused(contrast):
    with pytest.raises(ValueError, match="data.weights"):
        contrast_test(DATA, "treatment", contrast)


@pytest.mark.thorough
def test_a_contrast_and_a_scheme_of_ones_own_plan_a_trial():
    def log_ratio(data, groups):
        events = data.visits.per_subject(data.visits.count)
        return jnp.diff(
            jnp.log(
                jnp.array(
                    [jnp.average(events, weights=data.weights * (groups == g)) for g in (0, 1)]
                )
            )
        )

    options = {"visits": lambda key, n: np.array([4.0]), "rate": 0.5, "replicates": 1000}
    plan = pcjax.sample_size(0.7, method=log_ratio, **options)
    close(plan.per_group, (1 / 2 + 1 / 1.4) * (2.8016 / np.log(0.7)) ** 2, 0.1)
    same = pcjax.sample_size(0.7, test=lambda d: contrast_test(d, "group", log_ratio), **options)
    assert (same.per_group, same.method) == (plan.per_group, "<lambda>")
