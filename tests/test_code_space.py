import jax
import pytest

import pcjax
from pcjax._core import code_space


@pytest.mark.skipif(not code_space._LIMIT.exists(), reason="only Linux limits mappings")
def test_programs_are_released_when_mappings_run_short(monkeypatch):
    def mappings():
        return code_space._IN_USE.read_bytes().count(b"\n")

    data = pcjax.datasets.bladder()
    expected = pcjax.fit_mean(data).loglik
    before = mappings()
    monkeypatch.setattr(code_space, "_CROWDED", 0)
    jax.monitoring.record_event_duration_secs("/jax/core/compile/backend_compile_duration", 1.0)
    assert mappings() < before - 50
    assert pcjax.fit_mean(data).loglik == expected
