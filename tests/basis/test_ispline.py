import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline
from support import close

from pcjax import ISpline


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("knots", [[], [1.0, 2.5, 7.0], [2.0, 2.0, 9.0]])
def test_matches_sums_of_b_splines(degree, knots):
    basis, t = ISpline(knots=knots, upper=10, degree=degree), np.linspace(0.013, 9.99, 57)
    size = len(knots) + degree
    edges = np.r_[[0] * (degree + 1), knots, [10] * (degree + 1)]
    peer = BSpline(edges, np.tril(np.ones((size + 1, size)), -1), degree)
    close(basis(t), peer(t), atol=1e-12)
    close(basis.derivative(t), peer(t, 1), atol=1e-11)
    close(basis([0, 10, 11]), np.outer([0, 1, 1], np.ones(size)))


def test_reference_values_and_traced_knots():
    evaluate = jax.jit(lambda knots: ISpline(knots=knots, upper=64)(10.0))
    close(evaluate(np.array([10.5, 17, 30.5])), [0.999892, 0.817582, 0.183680, 0, 0, 0])


@pytest.mark.parametrize(
    "options",
    [{"knots": [2, 1]}, {"knots": [5], "upper": 4}, {"degree": 0}, {"n_knots": 999}, {"knots": 3}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match="knots|degree"):
        ISpline(**options)


def test_taylor_coefficients_give_the_basis_within_a_piece():
    basis = ISpline(knots=[2.0, 7.0], upper=10)
    close(0.8 ** np.arange(4) @ basis.taylor(np.array(3.0), 1), basis(3.8))
