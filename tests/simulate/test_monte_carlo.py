import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import pcjax
from pcjax import monte_carlo
from pcjax.simulate import PanelDesign, replicate_key
from pcjax.studies import _program

pytestmark = pytest.mark.thorough


def normal(mean):
    return lambda key: mean + jax.random.normal(key, (25,))


def z_test(x):
    return {"pvalue": jax.scipy.special.erfc(5 * jnp.abs(x.mean()) / 2**0.5)}


def test_a_replicate_is_the_direct_call_under_any_batch_size():
    design = PanelDesign((30, 30), (lambda t: t, lambda t: 9 * t), frailty=0.5)
    direct = [design(replicate_key(3, i)).visits.count.sum() for i in (0, 69)]
    studies = [
        monte_carlo(design, lambda d: d.visits.count.sum(), 70, 3, batch_size=b).results
        for b in (1, 9)
    ]
    assert studies[0].tolist() == studies[1].tolist() and studies[0][[0, 69]].tolist() == direct


def test_a_sweep_compiles_once_and_summarises():
    def analysis(x):
        return {"test": z_test(x), "mean": {"estimate": x.mean(), "stderr": 0.2}}

    _program._programs.kept.clear()
    study = monte_carlo(normal, analysis, 20_000, sweep={"mean": [0, 0.4]})
    monte_carlo(normal, lambda x: analysis(x), 100, seed=5, sweep={"mean": [1.5]})
    assert len(_program._programs.kept) == 1
    table = study.summary(lambda mean: mean, null={"mean": 0}).set_index(["mean", "metric"])
    exact = {
        (0, "size"): 0.05,
        (0.4, "power"): 0.516,
        (0.4, "bias"): 0,
        (0, "sd"): 0.2,
        (0.4, "coverage"): 0.95,
    }
    for cell, value in exact.items():
        assert abs(table.value[cell] - value) < 3 * table.mc_error[cell] < 0.011
    close(study.rejection_rate()["test"], table.value[[(0, "size"), (0.4, "power")]])


def test_a_repeated_study_of_fits_compiles_once():
    _program._programs.kept.clear()
    for seed in (0, 1):
        design = PanelDesign((10, 10), lambda t: t)
        monte_carlo(design, lambda d: pcjax.compare(d, "group", "rate"), 4, seed)
    assert len(_program._programs.kept) == 1


@pytest.mark.parametrize("kind", [float, np.array, lambda x: jnp.array([x, 0])])
def test_a_changed_closure_is_not_served_from_the_cache(kind):
    shift = [kind(0.0)]

    def design(key):
        return jax.random.normal(key) + shift[0]

    before = monte_carlo(design, jnp.sum, 5).results
    shift[0] = kind(1.0)
    close(monte_carlo(design, jnp.sum, 5).results, before + 1)


def test_failures_are_counted_and_shown():
    def analysis(u):
        return {"pvalue": jnp.where(u < 0.2, jnp.nan, u), "converged": u < 0.9}

    u = monte_carlo(jax.random.uniform, jnp.sum, 200).results
    with pytest.warns(pcjax.ConvergenceWarning, match="replicates failed"):
        study = monte_carlo(jax.random.uniform, analysis, 200)
    failed = (u < 0.2) | (u >= 0.9)
    assert (
        study.failed.tolist() == failed.tolist()
        and study.summary().failures[0] == study.failures == failed.sum()
    )
    assert study.rejection_rate(0.5) == np.mean(u[~failed] <= 0.5)


@pytest.mark.parametrize(
    "options", [{"replicates": 0}, {"replicates": 10**9}, {"sweep": {"a": []}}, {"seed": 0.5}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match="replicates|sweep|seed"):
        monte_carlo(jax.random.uniform, jnp.sum, **options)
