"""Each setting gets its own program, and a study means the same after it is saved."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, read

import pcjax
from pcjax import monte_carlo
from pcjax.simulate import GridVisits, PanelDesign

pytestmark = pytest.mark.thorough
failing = pytest.mark.filterwarnings("ignore::pcjax.ConvergenceWarning")


def constant(**setting):
    return lambda key: 0.0


def test_values_that_print_alike_get_their_own_programs():
    arrays = [np.where(np.arange(2000) == 1000, x, 0.0) for x in (1, 2)]
    panels = [read(bladder_frame().assign(size=x)) for x in (1, 2)]
    for values, total in (
        (arrays, np.sum),
        ([pd.DataFrame({"x": x}) for x in arrays], lambda frame: frame.x.sum()),
        (panels, lambda data: data["size"].mean()),
    ):
        study = monte_carlo(constant, lambda _, v, f=total: f(v), 2, sweep={"v": values})
        close(study.results, [[1, 1], [2, 2]])


def test_swept_lambdas_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp", **options) as cluster:
        sweep = {"f": [lambda i=i: 1.0 * i for i in range(40)]}
        study = monte_carlo(
            constant, lambda _, f: f(), 1, sweep=sweep, client=cluster.scheduler_address
        )
    close(np.ravel(study.results), np.arange(40))


class Outcome(NamedTuple):
    pvalue: float
    converged: bool


class Nested(NamedTuple):
    test: Outcome
    draw: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Derived:
    draw: float
    converged: bool
    label: str = dataclasses.field(default="mine", metadata={"static": True})

    @property
    def pvalue(self):
        return self.draw / 2


@failing
@pytest.mark.parametrize(
    "analysis",
    [
        lambda u: Outcome(u, u < 0.8),
        lambda u: Nested(Outcome(u, u < 0.8), u),
        lambda u: {"a": [Derived(u, u < 0.8)]},
    ],
)
def test_a_users_result_types_mean_the_same_after_reloading(analysis, tmp_path):
    study, resumed = (
        monte_carlo(jax.random.uniform, analysis, 200, output=tmp_path / "s") for _ in range(2)
    )
    study.save(tmp_path / "s.json")
    assert study.failures > 20 and "rejection_rate" in set(study.summary().metric)
    assert jax.tree.structure(resumed.results) == jax.tree.structure(study.results)
    for other in (resumed, pcjax.load(tmp_path / "s.json"), pcjax.load_study(tmp_path / "s")):
        assert other.failed.tolist() == study.failed.tolist()
        pd.testing.assert_frame_equal(other.summary(), study.summary())


def test_a_sweep_over_schemes_and_functions_is_saved_resumed_and_drawn(tmp_path):
    def run():
        return monte_carlo(
            lambda visits, mean: PanelDesign((9,), mean, visits),
            lambda d: {"pvalue": 1 / (1 + d.visits.count.sum())},
            5,
            sweep={"mean": [lambda t: t], "visits": [GridVisits([1, 2]), GridVisits([1, 9])]},
            output=tmp_path / "s",
        )

    study = run()
    study.save(tmp_path / "s.json")
    for other in (run(), pcjax.load(tmp_path / "s.json"), pcjax.load_study(tmp_path / "s")):
        assert other.settings[1]["visits"].times == (1, 9)
        table = other.summary(null={"visits": GridVisits([1, 2])})
        assert list(table.metric) == ["size", "power"]
        close(other.plot().lines[0].get_ydata(), study.rejection_rate())


def test_swept_names_and_strings_stay_whole():
    sweep = {"value": [3.0], "method": "rate"}
    study = monte_carlo(constant, lambda _, value: 2 * value, 2, sweep=sweep)
    assert study.summary().iloc[0][["value_", "method", "value"]].tolist() == [3, "rate", 6]
    with pytest.raises(ValueError, match="Did you mean 'value'"):
        study.summary(null={"valeu": 0})
    with pytest.warns(pcjax.DataWarning, match="truth names"):
        study.summary({"typo": 1.0})
    with pytest.raises(ValueError, match="Rename the swept"):
        monte_carlo(constant, lambda _, key: jnp.ndim(key), 2, sweep={"key": [1.0]})


@pytest.mark.parametrize("sweep", [dict.fromkeys("abc", range(1000)), {"a": range(10**12)}])
def test_a_huge_sweep_is_refused_before_it_is_expanded(sweep):
    with pytest.raises(pcjax.DataError, match="Too many"):
        monte_carlo(constant, abs, 1, sweep=sweep)
