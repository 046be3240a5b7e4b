import jax
import numpy as np
import pytest

import pcjax
from pcjax._compiling import code_space

pytestmark = pytest.mark.thorough


@pytest.mark.skipif(not code_space._LIMIT.exists(), reason="only Linux limits mappings")
def test_programs_are_released_when_mappings_run_short(monkeypatch):
    def mappings():
        return code_space._IN_USE.read_bytes().count(b"\n")

    data = pcjax.datasets.bladder()
    expected = pcjax.fit_mean(data).loglik
    traces = []
    users_own = jax.jit(lambda x: traces.append(1) or x + 1)
    users_own(1.0)
    before = mappings()
    monkeypatch.setattr(code_space, "_CROWDED", 0)
    jax.monitoring.record_event_duration_secs("/jax/core/compile/backend_compile_duration", 1.0)
    assert mappings() > before - 50
    code_space.free_if_crowded()
    assert mappings() < before - 50
    assert pcjax.fit_mean(data).loglik == expected
    assert users_own(1.0) == 2 and len(traces) == 1


@pytest.mark.skipif(not code_space._LIMIT.exists(), reason="only Linux limits mappings")
def test_it_is_distinct_programs_that_use_mappings_up():
    """So the guard is needed although no call compiles twice."""

    def mappings():
        return code_space._IN_USE.read_bytes().count(b"\n")

    model = pcjax.survival.cox([1, 2, 3, 4], [1, 1, 1, 0], [0, 1, 0, 1])
    model.wald_test()
    before = mappings()
    for _ in range(200):
        model.wald_test()
    repeated = mappings()
    pcjax.survival.cox(np.arange(1, 700), np.ones(699), np.cos(np.arange(699)))
    assert repeated - before < 20 < mappings() - repeated
