"""Checkpoints, several devices and a cluster all give the results of a plain run."""

import dataclasses
import importlib
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from support import close

import pcjax

pytestmark = pytest.mark.thorough
STUDY = """
import jax, pcjax
def design(key):
    return pcjax.simulate.poisson(key, jax.numpy.linspace(1, 50, 2000))
def analysis(x):
    return {"smooth": pcjax.solvers.isotonic(x).params[::500], "total": x.sum()}
def run(replicates=4096, **options):
    return pcjax.monte_carlo(design, analysis, replicates, 7, **options)
"""
SCRIPT = {"__name__": "__main__"}
exec(STUDY, SCRIPT)
run = SCRIPT["run"]


@pytest.fixture(scope="module")
def plain():
    return run().results


def same(results, plain):
    jax.tree.map(lambda a, b: close(a, b[: len(a)], 1e-12), results, plain)


def chunks(folder):
    return sorted(folder.glob("*.npz"))


def wait_for_chunks(folder, running):
    deadline = time.monotonic() + 200
    while len(chunks(folder)) < 2 and running() and time.monotonic() < deadline:
        time.sleep(0.005)


def test_a_killed_study_resumes_and_refuses_others(tmp_path, plain):
    with subprocess.Popen(
        [sys.executable, "-c", STUDY + f"run(output={str(tmp_path)!r})"]
    ) as process:
        wait_for_chunks(tmp_path, lambda: process.poll() is None)
        process.kill()
    kept = {file: file.stat().st_mtime_ns for file in chunks(tmp_path)}
    assert 2 <= len(kept) < 64
    with pytest.raises(pcjax.DataError, match="lacks"):
        pcjax.load_study(tmp_path)
    same(run(output=tmp_path, batch_size=8).results, plain)
    same(pcjax.load_study(tmp_path).results, plain)
    assert all(file.stat().st_mtime_ns == written for file, written in kept.items())


def test_a_folder_belongs_to_one_study(tmp_path):
    def study(design=jax.random.normal, analysis=lambda x: x > 9, seed=0):
        return pcjax.monte_carlo(design, analysis, 100, seed, output=tmp_path / "a")

    study()
    for change, reason in [
        ({"seed": 1}, "seed"),
        ({"design": jax.random.uniform}, "design"),
        ({"analysis": lambda x: x > 0}, "analysis"),
    ]:
        with pytest.raises(pcjax.DataError, match=f"another study: its {reason}"):
            study(**change)
    with pytest.raises(pcjax.DataError, match="other files"):
        pcjax.monte_carlo(jax.random.normal, abs, 10, output=tmp_path)


def test_several_devices(tmp_path, plain):
    code = STUDY + f"assert jax.local_device_count() == 3; run(200, output={str(tmp_path)!r})"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
    same(pcjax.load_study(tmp_path).results, plain)


def own_pytrees_travel(client):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Found:
        mean: float

    def analysis(data):
        def loss(p, data):
            return (data.visits.per_subject(data.visits.count) - p.mean) ** 2

        return pcjax.estimate(data, Found(1.0), loss=loss).params

    design = pcjax.simulate.PanelDesign((20,), lambda t: t)
    here, there = (pcjax.monte_carlo(design, analysis, 9, client=c).results for c in (None, client))
    close(there.mean, here.mean)

    def calling_python(u):
        jax.debug.callback(lambda: None)
        return u

    with pytest.warns(pcjax.DataWarning, match="could not be compared"):
        pcjax.monte_carlo(jax.random.uniform, calling_python, 9, client=client)


def stale_workers_are_refused(client, folder, monkeypatch):
    for side, factor in (("client", 2), ("workers", 3)):
        (folder / side).mkdir(parents=True)
        (folder / side / "my_model.py").write_text(f"def analysis(u):\n    return {factor}.0 * u\n")
    monkeypatch.syspath_prepend(folder / "client")
    client.run(exec, f"import sys; sys.path.insert(0, {str(folder / 'workers')!r})")
    analysis = importlib.import_module("my_model").analysis
    with pytest.raises(RuntimeError, match="Worker tcp://127.0.0.1.* another copy of .*my_model"):
        pcjax.monte_carlo(jax.random.uniform, analysis, 9, client=client)
    monkeypatch.setattr(pcjax.studies._cluster, "installation", lambda: "edited")
    with pytest.raises(RuntimeError, match="runs pcjax .* source of pcjax differs"):
        pcjax.monte_carlo(jax.random.uniform, jax.numpy.sin, 9, client=client)


def test_a_cluster_that_loses_a_worker(tmp_path, plain, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, done, progress = next(iter(client.run(os.getpid).values())), threading.Event(), []

        def kill():
            wait_for_chunks(tmp_path, lambda: not done.is_set())
            os.kill(victim, signal.SIGKILL)
            progress.append(len(chunks(tmp_path)))

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            same(run(output=tmp_path, client=client).results, plain)
        finally:
            done.set()
            killer.join()
        assert progress[0] < 64
        same(run(100, client=cluster.scheduler_address).results, plain)
        client.wait_for_workers(2)
        own_pytrees_travel(client)
        stale_workers_are_refused(client, tmp_path.parent / "modules", monkeypatch)
    assert np.load(chunks(tmp_path)[0], allow_pickle=False)["simulated"].all()
