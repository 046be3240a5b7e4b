"""B-splines against SciPy's."""

import jax
import numpy as np
import pytest
from scipy import interpolate
from support import close

from pcjax import AssumptionWarning, BSpline


def scipys(knots, degree):
    edges = np.r_[[-2.0] * (degree + 1), knots, [5.0] * (degree + 1)]
    return interpolate.BSpline(edges, np.eye(len(edges) - degree - 1), degree)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("knots", [[], [-1.0, 0.5, 3.0], [1.0, 1.0, 2.0]])
def test_values_and_derivatives(knots, degree):
    basis, t = BSpline(knots=knots, lower=-2, upper=5, degree=degree), np.linspace(-2, 5, 24)
    assert basis(t).shape == (24, basis.size)
    close(basis(t), scipys(knots, degree)(t))
    close(basis.derivative(t), scipys(knots, degree)(t, 1))


def test_under_a_trace_and_beyond_the_ends():
    def at(knots, t):
        return BSpline(knots=knots, lower=-2, upper=5)(t)

    knots, t = np.array([0.0, 1.0]), np.array([-3.0, -2.0, 0.3, 5.0, 6.0])
    close(jax.jit(at)(knots, t), scipys(knots, 3)(t))
    close(jax.jit(jax.vmap(jax.jacrev(at, 1), (None, 0)))(knots, t), scipys(knots, 3)(t, 1))
    with pytest.warns(AssumptionWarning, match="extrapolated to -3"):
        at(knots, t)


@pytest.mark.parametrize("knots", [[2.0, 1.0], [0.0], [5.0], [np.nan], 3])
def test_bad_knots(knots):
    with pytest.raises(ValueError, match="knots"):
        BSpline(knots=knots, upper=5)
