"""A study of a user's own model, which runs as two programs and is checked at every setting."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, compiles_nothing

import pcjax
from pcjax import AssumptionWarning, estimate, monte_carlo
from pcjax.designs import GridVisits, PanelDesign
from pcjax.studies import _program, replicate_key

pytestmark = pytest.mark.thorough
AGES = np.linspace(20, 60, 40)


def design(rate=1.0, n=40):
    covariates = {"age": lambda key, n: AGES[:n]}
    return PanelDesign((n,), lambda t: rate * t, GridVisits([1, 2, 3]), covariates=covariates)


def totals(data):
    return data.visits.per_subject(data.visits.count)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_its_stages_give_the_direct_call(batch_size):
    def analysis(data, key, rate):
        noise = jax.random.normal(key, (40,))
        fit = estimate(data, 1.0, loss=lambda m, d: (totals(d) + noise + d["age"] / 50 - m) ** 2)
        return {"mean": fit.params, "stderr": fit.stderr, "rate": rate, "one": 1, "ages": AGES}

    study = monte_carlo(design, analysis, 70, 3, sweep={"rate": [1.0, 2.5]}, batch_size=batch_size)
    for rate, results in zip((1.0, 2.5), study.results):
        for index in (0, 21, 69):
            key = replicate_key(3, index)
            direct = analysis(design(rate)(key), jax.random.fold_in(key, 2**31 - 1), rate)
            jax.tree.map(lambda a, b: close(a[index], b, 1e-9), results, direct)  # noqa: B023


def test_an_edit_leaves_the_draws_alone_and_a_new_number_compiles_nothing(monkeypatch):
    def study(rate, loss):
        return monte_carlo(design(rate), lambda d: estimate(d, 1.0, loss=loss).params, 5).results

    def squares(shift):
        return lambda m, d: (totals(d) + shift - m) ** 2

    first, compiled, stored = study(1.5, squares(0.5)), [], _program.Program._stored
    with compiles_nothing():
        close(study(1.5, squares(2.5)), first + 2)
        assert (study(9.5, squares(0.5)) > first).all()
    monkeypatch.setattr(
        _program.Program, "_stored", lambda *given: compiled.append(given) or stored(*given)
    )
    by_time = study(1.5, lambda m, d: (totals(d) / d.visits.last - m) ** 2 * d["age"])
    assert len(compiled) == 1 and (by_time < first).all()


def test_every_value_of_a_sweep_is_checked_and_its_folder_repeats_the_warnings(tmp_path):
    def analysis(data, power):  # at a power of 1 the loss is weighted twice
        return estimate(data, 1.0, loss=lambda m, d: d.weights**power * (totals(d) - m) ** 2)

    def run():
        sweep = {"power": [0.0, 1.0]}
        return monte_carlo(lambda power: design(), analysis, 3, sweep=sweep, output=tmp_path)

    heard = []
    for opened in (run, run, lambda: pcjax.load_study(tmp_path)):
        with warnings.catch_warnings(record=True, action="always") as seen:
            assert opened().failed.tolist() == [[False] * 3, [True] * 3]
        heard.append([(each.category, str(each.message)) for each in seen])
    assert heard[0] == heard[1] == heard[2]
    (kind, doubt), *_, (_, failures) = heard[0]
    assert kind is AssumptionWarning and "1 of the settings: {'power': 1.0}" in doubt
    assert failures.startswith("3 of 6 replicates failed")


def test_a_study_on_no_stages_is_checked_too():
    """A call to Python keeps a replicate whole."""

    def analysis(data):
        jax.debug.callback(lambda: None)
        return estimate(data, 1.0, loss=lambda m, d: (totals(d) - jnp.mean(totals(d)) - m) ** 2)

    with pytest.warns(AssumptionWarning, match="first replicate"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pcjax.ConvergenceWarning)
        monte_carlo(design(), analysis, 2)
