"""Settings for the tests and the docstring examples, which spend most of their time compiling.

Users have none of these settings. tests/test_new_processes.py runs every method without them.
"""

import gc
import importlib.metadata
import os
import shutil
from pathlib import Path

import pytest

KEPT = Path(__file__).parent / "build" / "compiled"
MOST_KEPT = 2 << 30  # bytes. JAX's cache has no limit of its own, and every edit adds to it.


def pytest_configure(config):
    gc.set_threshold(200_000, 50, 1000)  # tracing makes many objects and little garbage
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and later runs then share it
        if sum(file.stat().st_size for file in KEPT.glob("jax/*")) > MOST_KEPT:
            shutil.rmtree(KEPT)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(KEPT / "jax")
        os.environ["PCJAX_CACHE"] = str(KEPT / "pcjax")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if not config.getoption("markexpr").startswith("slow"):
        os.environ.setdefault("PCJAX_COMPILE", "quick")
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        if importlib.metadata.version("jax").startswith("0.10."):  # an unknown flag is fatal
            flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def _memory_mappings():
    """pcjax frees only its own programs, and the tests compile thousands of theirs."""
    from pcjax._compiling import code_space

    if code_space.share_in_use() > 0.6:
        import jax

        jax.clear_caches()
        code_space.free_if_crowded()


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem):  # a docstring has nowhere to put a mark
        item.add_marker("thorough")
