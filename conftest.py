"""Settings for the tests and the docstring examples, which spend most of their time compiling."""

import gc
import importlib.metadata
import os
import shutil
import tempfile


def pytest_configure(config):
    gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects and little garbage
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and subprocesses then share it
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="pcjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["PCJAX_CACHE"] = os.path.join(folder, "pcjax")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if config.getoption("markexpr") != "slow":
        os.environ.setdefault("PCJAX_COMPILE", "quick")
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        if importlib.metadata.version("jax").startswith("0.10."):  # an unknown flag is fatal
            flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ.setdefault("XLA_FLAGS", flags)
