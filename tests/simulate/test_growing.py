"""More replicates or more settings in the same folder."""

import shutil

import jax
import numpy as np
import pytest
from support import ROOT

import pcjax
from pcjax.studies import _program


def run(replicates, powers, folder=None, analysis=lambda p: {"pvalue": p}):
    def design(power):
        return lambda key: jax.random.uniform(key) ** power

    return pcjax.monte_carlo(design, analysis, replicates, sweep={"power": powers}, output=folder)


def same(study, other):
    assert study.settings == other.settings
    jax.tree.map(np.testing.assert_array_equal, study.results, other.results)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


@pytest.fixture
def computed(monkeypatch):
    done, original = [], _program.Program.run

    def watched(program, settings, start, stop):
        done.extend((settings["power"], index) for index in range(start, stop))
        return original(program, settings, start, stop)

    monkeypatch.setattr(_program.Program, "run", watched)
    return done


def test_only_the_new_ones_are_computed_and_all_equal_a_fresh_run(tmp_path, computed):
    steps = (
        (100, [1.0, 3.0]),
        (150, [1.0, 3.0]),
        (150, [0.5, 3.0, 1.0]),
        (300, [1.0, 2.0, 0.5, 3.0]),
    )
    grown = [run(*step, tmp_path) for step in steps]
    assert sorted(computed) == [(power, i) for power in (0.5, 1, 2, 3) for i in range(300)]
    for study, step in zip([*grown, pcjax.load_study(tmp_path)], [*steps, steps[-1]]):
        same(study, run(*step))


def test_whole_numbers_may_be_joined_by_a_float(tmp_path):
    run(70, [1, 2], tmp_path)
    np.testing.assert_allclose(
        *(run(70, [1, 1.5, 2], f).results[2]["pvalue"] for f in (tmp_path, None))
    )


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        ((99, [1.0, 3.0]), "can grow but not fall"),
        ((200, [1.0, 2.0]), "not all among"),
        ((200, [1.0, 2.0, 3.0]), "its analysis"),
    ],
)
def test_anything_else_is_refused_and_changes_nothing(asked, reason, tmp_path):
    study = run(100, [1.0, 3.0], tmp_path)
    before = contents(tmp_path)
    with pytest.raises(pcjax.DataError, match=reason):
        run(*asked, tmp_path, lambda p: {"pvalue": p / 2})
    assert contents(tmp_path) == before
    same(pcjax.load_study(tmp_path), study)


def test_one_that_is_stopped_while_it_grows_resumes(tmp_path):
    run(100, [1.0], tmp_path)
    whole = run(200, [2.0, 1.0], tmp_path)
    (tmp_path / "cell0000-from000000100.npz").unlink()
    with pytest.raises(pcjax.DataError, match="lacks 28 replicates"):
        pcjax.load_study(tmp_path)
    same(run(200, [2.0, 1.0], tmp_path), whole)


@pytest.mark.parametrize("sample", ["study-v1", "study-v2", "study-v3"])
def test_stored_studies_grow(sample, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / sample, tmp_path / "study")
    opened = pcjax.load_study(folder)
    fresh = run(opened.replicates, [setting["power"] for setting in opened.settings])
    jax.tree.map(np.testing.assert_allclose, opened.results, fresh.results)
    run(200, [4.0, 1.0, 0.5, 2.0], folder)
    fresh = run(200, [4.0, 1.0, 0.5, 2.0])
    jax.tree.map(np.testing.assert_allclose, pcjax.load_study(folder).results, fresh.results)
