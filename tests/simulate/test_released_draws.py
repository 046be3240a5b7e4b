"""A released design keeps its draws, or users' unfinished studies could not resume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pcjax import simulate

COVARIATES = {"covariates": {"x": lambda key, n: jax.random.normal(key, (n,))}, "coef": {"x": 0.3}}
DESIGNS = {
    "grid": simulate.PanelDesign((9, 9), jnp.sqrt, simulate.GridVisits([1, 2, 4], 0.7, 0.2), 0.5),
    "continuous": simulate.PanelDesign((9,), jnp.sqrt, simulate.ContinuousVisits(), **COVARIATES),
    "reverse": simulate.ReverseDesign((9, 9), lambda s: s),
    "terminal": simulate.TerminalDesign(9, 0.5),
    "gaps": simulate.GapDesign(9),
    "current status": simulate.CurrentStatusDesign((9, 9)),
}


def checksum(design):
    frame = design(simulate.replicate_key(3, 5)).to_frame().iloc[:, 1:3].to_numpy(float)
    return float(np.cos(np.arange(frame.size)) @ frame.ravel())


RELEASED = {
    "grid": 3.16262969,
    "continuous": -26.765157421,
    "reverse": 0.431953911,
    "terminal": -0.658980226,
    "gaps": -0.4046366,
    "current status": -0.990556144,
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_draws_are_those_of_the_first_release(name):
    assert checksum(DESIGNS[name]) == pytest.approx(RELEASED[name], abs=1e-8)
