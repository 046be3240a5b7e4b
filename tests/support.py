"""Data and checks that the tests share."""

import contextlib
import os
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import pcjax

ROOT = Path(__file__).parent.parent
REAL_DATA = Path(os.environ.get("PCJAX_DATA", ROOT.parent / "shared" / "data"))
quiet = pytest.mark.filterwarnings("ignore::pcjax.AssumptionWarning")
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX's files or signals")


def users_environment(**settings):
    """For a new process, without the settings that make the tests compile faster."""
    ours = ("JAX_", "XLA_", "TF_", "PCJAX_", "MPLBACKEND")
    return {k: v for k, v in os.environ.items() if not k.startswith(ours)} | settings


def real(name):
    if not (REAL_DATA / name).exists():
        pytest.skip(f"{name} is not distributed with pcjax")
    return REAL_DATA / name


def bladder_frame():
    return pd.read_csv(resources.files("pcjax.datasets") / "bladder.csv")


def read(frame, **options):
    return pcjax.read_panel(frame, followup="followup", died="died", **options)


def close(actual, expected, rtol=1e-5, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def weight_derivative(function, weights, subject, step=1e-4):
    shift = step * (np.arange(len(weights)) == subject)
    return (np.asarray(function(weights + shift)) - function(weights - shift)) / (2 * step)


def within_error(share, expected, replicates, printed_replicates=np.inf):
    """Three standard errors of the difference between two proportions."""
    spread = np.sqrt(expected * (1 - expected) * (1 / replicates + 1 / printed_replicates))
    assert abs(share - expected) <= 3 * spread, f"{share} against {expected}"


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        event.endswith("jaxpr_to_mlir_module_duration")
        and _compilations.append(details.get("fun_name"))
    )
)


@contextlib.contextmanager
def compiles_nothing():
    _compilations.clear()
    yield
    assert not _compilations, _compilations
