"""How hard a program is compiled, where it is kept, and that neither can change an answer."""

import io
import os
import pickle
import subprocess
import sys
import time
import warnings
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from support import close, compiles_nothing, posix_only

import pcjax
from pcjax import solvers
from pcjax._compiling import eviction, kernels, program_store
from pcjax._compiling.threads import side_by_side
from pcjax._core import installation, jax_internals, progress
from pcjax._core.errors import warn
from pcjax._numerics.arrays import as_key
from pcjax.solvers._isotonic import _solve

RISING = np.arange(7.0)


@pytest.fixture(autouse=True)
def efforts(tmp_path, monkeypatch):
    """The effort of each compilation, from an empty store and without JAX's own cache."""
    monkeypatch.setenv("PCJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("PCJAX_COMPILE", "auto")
    _solve.programs.clear()
    seen, compile_with = [], jax_internals.compile_with

    def noting(lowered, options):
        seen.append("quick" if options is kernels.QUICK else "full")
        return compile_with(lowered, options)

    monkeypatch.setattr(jax_internals, "compile_with", noting)
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield seen
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()
    _solve.programs.clear()


def fit(y=RISING):
    close(solvers.isotonic(y).params, y)


def test_effort_follows_size_and_use(efforts):
    with kernels.one_off():
        for _ in range(20):
            fit()
    assert efforts == ["quick"]
    for _ in range(20):
        fit()
    assert efforts == ["quick", "full"]
    fit(np.arange(20_000.0))
    assert efforts == ["quick", "full", "full"]


def test_many_refits_or_a_long_run_are_compiled_in_full(efforts, monkeypatch):
    @kernels.kernel("draws", refits="draws")
    def resampled(x, draws):
        return draws * x

    resampled(np.ones(1000), 10)
    resampled(np.ones(1000), 1000)
    assert efforts == ["quick", "full"]
    monkeypatch.setattr(kernels, "_LONG", 0.0)
    for _ in range(2):
        resampled(np.ones(1000), 10)
    assert efforts == ["quick", "full", "full"]


def test_the_environment_can_choose(efforts, monkeypatch):
    monkeypatch.setenv("PCJAX_COMPILE", "full")
    monkeypatch.setenv("PCJAX_CACHE", "off")
    fit()
    assert efforts == ["full"] and program_store.place_of("any") is None
    monkeypatch.setenv("PCJAX_COMPILE", "fast")
    with pytest.raises(ValueError, match="PCJAX_COMPILE"):
        fit(np.arange(3.0))


def test_a_stored_program_is_not_traced_and_a_damaged_one_is_replaced(efforts, tmp_path):
    secret = RISING + 0.123456789
    fit(secret)
    (entry,) = tmp_path.glob("programs/*")
    assert secret[0].tobytes() not in zlib.decompress(entry.read_bytes())
    _solve.programs.clear()
    with compiles_nothing():
        fit(2 * RISING)
    assert len(efforts) == 1

    content = bytearray(entry.read_bytes())
    middle = slice(len(content) // 2, len(content) // 2 + 64)
    content[middle] = bytes(byte ^ 1 for byte in content[middle])  # one bit may change nothing
    entry.write_bytes(content)
    for _ in range(2):
        _solve.programs.clear()
        fit()
    assert len(efforts) == 2


@posix_only
def test_a_folder_that_others_can_write_is_not_used(tmp_path):
    (tmp_path / "programs").mkdir()
    (tmp_path / "programs").chmod(0o777)
    fit()
    assert not list(tmp_path.glob("programs/*"))


def test_the_store_is_bounded(tmp_path, monkeypatch):
    fit()
    (first,) = tmp_path.glob("programs/*")
    os.utime(first, (0, 0))
    monkeypatch.setattr(eviction, "_MOST_BYTES", 1.5 * first.stat().st_size)
    fit(np.arange(6.0))
    assert len(list(tmp_path.glob("programs/*"))) == 1 and not first.exists()


def test_a_users_function_never_names_a_stored_program():
    assert program_store.place_of(pcjax.losses.likelihood) is not None
    assert program_store.place_of(lambda: 0) is None


@pytest.mark.thorough
def test_the_store_beside_jaxs_own_cache(tmp_path):
    """A program that came from that cache cannot be saved again."""
    script = "import pcjax; print(pcjax.solvers.isotonic([2.0, 1.0]).params)"
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for store, entries in (("first", 1), ("second", 0)):
        environment["PCJAX_CACHE"] = str(tmp_path / store)
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
        assert printed.split() == [b"[1.5", b"1.5]"]
        assert len(list(tmp_path.glob(f"{store}/programs/*"))) == entries


@pytest.mark.parametrize(
    "option", [{"xla_no_such_option": 1}, {"xla_cpu_use_fusion_emitters": "?"}]
)
def test_an_option_that_xla_refuses_changes_no_answer(option, monkeypatch):
    monkeypatch.setattr(kernels, "QUICK", kernels.QUICK | option)
    close(solvers.isotonic([1.0, 3.0, 2.0]).params, [1, 2.5, 2.5])


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1, -3])
def test_a_seed_makes_jaxs_own_key(seed):
    assert as_key(seed) == jax.random.key(seed)


def test_jobs_side_by_side_warn_and_fail_in_their_order():
    def job(name, delay, error=None):
        time.sleep(delay)
        warn(name, pcjax.AssumptionWarning)
        if error:
            raise error(name)
        return name

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert side_by_side(lambda: job("a", 0.05), lambda: job("b", 0)) == ["a", "b"]
    assert [str(w.message) for w in caught] == ["a", "b"]
    with pytest.raises(KeyError):
        side_by_side(lambda: job("a", 0.05, KeyError), lambda: job("b", 0, ValueError))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit()
    assert ("pcjax: Compiling" in stream.getvalue()) == terminal


def test_loading_makes_room_as_compiling_does(monkeypatch):
    fit()
    _solve.programs.clear()
    calls = []
    monkeypatch.setattr(program_store.code_space, "free_if_crowded", lambda: calls.append(1))
    with compiles_nothing():
        fit()
    assert calls


def test_the_store_deletes_only_its_own_files(tmp_path, monkeypatch):
    (tmp_path / "programs").mkdir(mode=0o700, exist_ok=True)
    theirs = [tmp_path / "programs" / name for name in ("notes.txt", "a" * 64)]
    for file in theirs:
        file.write_text("mine")
    monkeypatch.setattr(eviction, "_MOST_BYTES", 0)
    fit()
    assert sorted(tmp_path.glob("programs/*")) == sorted(theirs)


def test_what_older_releases_left_counts_and_goes_first(tmp_path, monkeypatch):
    fit()
    (current,) = tmp_path.glob("programs/*")
    saved = pickle.loads(zlib.decompress(current.read_bytes()))
    as_it_was = zlib.compress(pickle.dumps((saved.code, saved.outputs)), 1)
    (tmp_path / "studies").mkdir()
    programs = [tmp_path / "programs" / ("b" * 64), tmp_path / f"studies/jit_f-{'c' * 64}-cache"]
    unfinished = [current.with_name(n) for n in ("tmpk3_x9a1z", f".{current.name}.0a1b.partial")]
    for file in programs + unfinished:
        file.write_bytes(as_it_was)
        os.utime(file, (0, 0))
    fit(np.arange(6.0))
    assert all(f.exists() for f in programs) and not any(f.exists() for f in unfinished)
    monkeypatch.setattr(eviction, "_MOST_BYTES", 3.5 * len(as_it_was))
    fit(np.arange(5.0))
    assert current.exists() and not any(file.exists() for file in programs)


def test_a_failed_write_leaves_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    fit()
    assert not list(tmp_path.glob("programs/*"))


def test_a_program_that_calls_python_is_not_stored(tmp_path):
    """Only lowering keeps the callback alive, so its address would mean nothing elsewhere."""
    lowered = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(RISING)
    assert jax_internals.saved(lowered, jax_internals.compile_with(lowered, {})) is None


def test_a_stored_program_that_raises_is_compiled_afresh(efforts, monkeypatch):
    def broken(**arguments):
        raise jax.errors.JaxRuntimeError("Symbols not found")

    fit()
    _solve.programs.clear()
    monkeypatch.setattr(jax_internals, "loaded", lambda *_: broken)
    fit()
    fit()
    assert len(efforts) == 2


def test_a_programs_name_covers_jaxs_settings_and_the_source_at_import(monkeypatch):
    usual = program_store.place_of("fit")
    with jax.numpy_dtype_promotion("strict"):
        assert program_store.place_of("fit") not in (usual, None)
    monkeypatch.setattr(installation, "_source_files", lambda: [("upgraded.py", 1, 1)])
    assert program_store.place_of("fit") is None


def test_a_setting_in_a_with_block_reaches_studies_and_side_jobs():
    def draw(key):
        return jax.random.uniform(key, (3,))

    def first():
        return pcjax.monte_carlo(draw, lambda u: u, replicates=2).results[0]

    usual = first()
    with jax.threefry_partitionable(False):
        close(first(), draw(pcjax.studies.replicate_key(0, 0)))
        assert (first() != usual).all()
        assert side_by_side(*[lambda: jax.config.jax_threefry_partitionable] * 2) == [False] * 2


def test_a_corrected_derivative_rule_is_used():
    data = pcjax.datasets.bladder()

    def minimum(slip):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: (x[0] ** 2, (2 * x[0] + slip) * dx[0]))
        return pcjax.estimate(
            data, 0.0, equations=lambda p, d: jax.vmap(jax.grad(square))(p - d["size"])
        )

    close([minimum(1.0).params + 0.5, minimum(0.0).params], [data["size"].mean()] * 2)


@pytest.mark.parametrize(
    ("fit", "share"),
    [
        (lambda data, loss: pcjax.fit_mean(data, loss)([4.0, 8.0]), 2e-3),
        pytest.param(
            lambda data, loss: pcjax.fit_mean(data, loss, "power")([4.0, 8.0]),
            3e-3,
            marks=pytest.mark.thorough,
        ),
        pytest.param(
            lambda data, loss: pcjax.fit_proportional_means(data, "age", loss, "spline").stderr,
            4e-3,
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_a_new_number_in_a_loss_of_the_mean_is_used_and_compiles_nothing(fit, share):
    def loss_with(share):
        def loss(mean, visits):
            poisson = pcjax.losses.likelihood(mean, visits) + mean(2.0) / 50
            return poisson + share * visits.per_subject((visits.total - mean(visits.time)) ** 2)

        return loss

    data = pcjax.datasets.epilepsy()
    first = fit(data, loss_with(share / 20))
    with compiles_nothing():
        second = fit(data, loss_with(share))
    # An array is part of the program, so this number is not one that was put in place of another.
    close(second, fit(data, loss_with(np.array([share]))), 1e-6)
    assert not np.allclose(first, second, rtol=1e-3, atol=0)


def test_a_band_refuses_a_loss_whose_globals_have_changed():
    power = [2.0]

    def loss(mean, visits):
        return visits.per_subject(jnp.abs(visits.total - mean(visits.time)) ** power[0])

    fitted = pcjax.fit_mean(pcjax.datasets.epilepsy(), loss)
    power[0] = 4.0
    with pytest.raises(ValueError, match="no longer computes"):
        fitted.band([2.0])
