"""A table's figures and their Monte Carlo errors, against Morris, White and Crowther (2019)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import pcjax

SWEEP, SIZE = {"mean": [0.0, -2.0], "label": ["a"]}, 20_000


def normal(mean, label):
    return lambda key: mean + jax.random.normal(key, (25,))


def two_means(x):
    """The second leaves out nine values, so its variance is 25/16 of the first's."""
    return {"all": {"estimate": x.mean(), "stderr": x.std(ddof=1) / 5}, "some": x[:16].mean()}


@pytest.fixture(scope="module")
def study():
    return pcjax.monte_carlo(normal, two_means, SIZE, sweep=SWEEP)


def test_the_table_has_the_errors_of_table_6(study):
    table = study.table(lambda mean: mean, mc_error=True, relative_bias=True)
    row, found = table.iloc[2], study.results[1]["all"]
    sd, covered = (
        found["estimate"].std(ddof=1),
        abs(found["estimate"] + 2) < 1.959964 * found["stderr"],
    )
    close([row.bias, row.bias_mc_error], [found["estimate"].mean() + 2, sd / SIZE**0.5])
    close([row.relative_bias, row.relative_bias_mc_error], [row.bias / -2, row.bias_mc_error / 2])
    close(row.coverage_mc_error, (covered.mean() * (1 - covered.mean()) / SIZE) ** 0.5)
    close(row.sd_mc_error, sd / (2 * (SIZE - 1)) ** 0.5, 0.03)  # theirs is for normal estimates
    assert np.isnan(table.relative_bias[0])  # the truth is 0
    assert f"| {row.bias:z.3f} | {row.bias_mc_error:.3f} |" in table.to_markdown()
    plain = study.table(lambda mean: mean)
    assert list(plain) == [name for name in table if "mc_error" not in name and "relat" not in name]


def test_efficiency_has_its_paired_error(study):
    found = study.efficiency("all", "some", lambda mean: mean)
    assert found[["mean", "replicates", "failures"]].values.tolist() == [
        [0, SIZE, 0],
        [-2, SIZE, 0],
    ]
    ratio, error = found.efficiency[1], found.mc_error[1]
    assert abs(ratio - 25 / 16) < 3 * error
    close(error, 2 * ratio * ((1 - 16 / 25) / (SIZE - 1)) ** 0.5, 0.03)
    close(study.efficiency("some", "all", lambda mean: mean).efficiency, 1 / found.efficiency)


def test_its_error_holds_for_biased_and_skewed_estimators():
    def analysis(x):
        return {"mean": x.mean(), "least": 5 * x.min() + 0.3}

    whole = pcjax.monte_carlo(lambda key: jax.random.exponential(key, (5,)), analysis, 200_000)
    parts = [
        whole._replace(_results=(part,), _simulated=(np.ones(1000, bool),)).efficiency(
            "mean", "least", 1
        )
        for part in ({n: x[i::200] for n, x in whole.results.items()} for i in range(200))
    ]
    close(np.mean([p.mc_error for p in parts]), np.std([p.efficiency for p in parts]), 0.15)


def test_a_replicate_that_fails_in_either_is_left_out_of_both():
    def analysis(u):
        return {"a": u, "b": jnp.where(u[0] > 0.5, jnp.nan, 2 * u), "other": {"c": u[0]}}

    with pytest.warns(pcjax.ConvergenceWarning):
        study = pcjax.monte_carlo(lambda key: jax.random.uniform(key, (2,)), analysis, 100)
    found = study.efficiency("a", "b", [0, 0])
    close(found.efficiency, [4, 4])
    assert found.failures.tolist() == [study.failures] * 2
    with pytest.raises(ValueError, match="Choose from: 'a', 'b', 'other/c'"):
        study.efficiency("a", "z", 0)
    with pytest.raises(ValueError, match="same terms"):
        study.efficiency("a", "other/c", 0)


def test_a_truth_names_only_the_swept_parameters_that_it_needs(study):
    expected = study.table(lambda mean, label: mean)
    for truth in (lambda mean: mean, lambda *, mean, spare=0: mean, lambda **all: all["mean"]):
        assert study.table(truth).equals(expected)
    assert study.table(lambda: 1.0).equals(study.table(1.0))
    with pytest.raises(ValueError, match=r"any of the swept parameters, \['mean', 'label'\]"):
        study.table(lambda mu: mu)
