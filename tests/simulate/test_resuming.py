"""A folder holds one study's chunks, whoever wrote them."""

import shutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, close

import pcjax
from pcjax.studies import _program, _resume

DRAWS = pcjax.monte_carlo(jax.random.uniform, jnp.sum, 640).results


def run(analysis, folder, replicates=640):
    return pcjax.monte_carlo(jax.random.uniform, analysis, replicates, output=folder)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.glob("*.npz")}


@pytest.fixture
def upgrade(monkeypatch):
    def change():
        for module in (_program, _resume):
            monkeypatch.setattr(module, "installation", lambda: "later")

    return change


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize(
    "first, second",
    [
        (lambda u: {"residual": u}, lambda u: {"residual": 2 * u}),
        (lambda u: {"iterations": u}, lambda u: {"iterations": 2 * u}),
        # Only one replicate, in the last chunk, tells these apart.
        (lambda u: u > DRAWS[-1], lambda u: u >= DRAWS[-1]),
    ],
)
def test_a_changed_analysis_is_refused_and_nothing_is_lost(
    first, second, upgraded, upgrade, tmp_path
):
    run(first, tmp_path)
    before = contents(tmp_path)
    if upgraded:
        upgrade()
    with pytest.raises(pcjax.DataError, match="its analysis"):
        run(second, tmp_path)
    assert contents(tmp_path) == before


def test_tiny_results_are_compared(tmp_path, upgrade):
    run(lambda u: 1e-12 * u, tmp_path)
    with pytest.raises(pcjax.DataError, match="its analysis"):
        run(lambda u: 2e-12 * u, tmp_path)
    upgrade()
    with pytest.warns(pcjax.DataWarning, match="recomputed"):
        close(run(lambda u: 2e-12 * u, tmp_path).results, 2e-12 * DRAWS, 1e-9, 0)


def test_the_same_program_is_not_run_again_and_a_harmless_edit_only_once(tmp_path, monkeypatch):
    run(lambda u: 2 * u, tmp_path)
    run(lambda u: u + u, tmp_path)
    monkeypatch.delattr(_program.Program, "run")
    close(run(lambda u: u + u, tmp_path).results, 2 * DRAWS)


def test_an_upgrade_may_add_fields_and_failures(tmp_path, upgrade):
    run(lambda u: {"a": u}, tmp_path)
    upgrade()
    with (
        pytest.warns(pcjax.DataWarning, match="recomputed"),
        pytest.warns(pcjax.ConvergenceWarning),
    ):
        run(lambda u: {"a": jnp.where(u > 0.9, jnp.nan, u), "b": u}, tmp_path)
    with pytest.warns(pcjax.ConvergenceWarning, match="replicates failed"):
        assert pcjax.load_study(tmp_path).failures == (DRAWS > 0.9).sum()
    assert len(list(tmp_path.glob("*.replaced-*"))) == 10


def test_a_long_study_is_rechecked_in_part_after_an_upgrade(tmp_path, upgrade, monkeypatch):
    run(lambda u: 2 * u, tmp_path)
    upgrade()
    monkeypatch.setattr(_resume, "_SECONDS_TO_RECHECK", 0)
    with pytest.warns(pcjax.DataWarning, match="taken as they are"):
        close(run(lambda u: u + u, tmp_path).results, 2 * DRAWS)


def test_a_second_run_is_locked_out(tmp_path):
    refused = []

    def analysis(u):
        with pytest.raises(pcjax.DataError, match="Another run") as caught:
            run(jnp.sum, tmp_path)
        refused.append(caught)
        return u

    close(run(analysis, tmp_path).results, DRAWS)
    assert refused


class Outcome(NamedTuple):
    pvalue: float
    converged: bool


class Both(NamedTuple):
    test: Outcome
    draw: float


@pytest.mark.filterwarnings("ignore::pcjax.ConvergenceWarning")
def test_named_tuples_of_format_1_open_and_resume(tmp_path):
    stored, failed = ROOT / "tests" / "stored", (DRAWS[:200] >= 0.8).tolist()
    folder = shutil.copytree(stored / "study-v1-named", tmp_path / "s")
    sorted(folder.glob("*.npz"))[1].unlink()
    kept = contents(folder)
    resumed = run(lambda u: Both(Outcome(u, u < 0.8), u), folder, 200)
    assert contents(folder).items() > kept.items()
    for study in (
        resumed,
        pcjax.load_study(folder),
        pcjax.load_study(stored / "study-v1-named"),
        pcjax.load(stored / "result-v1" / "named_study.json"),
    ):
        assert study.failed.tolist() == failed
        close(study.rejection_rate(0.4)["test"], np.mean(DRAWS[:200][~np.array(failed)] <= 0.4))
