"""The power law and its sandwich in SciPy, with derivatives by hand. It imports no JAX."""

import numpy as np
from scipy import optimize

START = np.array([0.0, 0, 0, 1])


def power_law_by_hand(start, stop, counts, subject, columns):
    """The first column's coefficient, and its error."""
    log_start, log_stop = np.log(np.where(start > 0, start, 1)), np.log(stop)

    def pieces(p):
        """The expected counts, and the slopes of their logarithms."""
        before, after = np.exp(p[3] * log_start) * (start > 0), np.exp(p[3] * log_stop)
        in_shape = (after * log_stop - before * log_start) / (after - before)
        return np.exp(columns @ p[:3]) * (after - before), np.c_[columns, in_shape], before, after

    def objective(p):
        expected, slopes, *_ = pieces(p)
        return expected.sum() - counts @ np.log(expected), (expected - counts) @ slopes

    options = {"ftol": 1e-13, "gtol": 1e-7}
    bounds = [(None, None)] * 3 + [(0.05, None)]
    p = optimize.minimize(objective, START, jac=True, bounds=bounds, options=options).x
    expected, slopes, before, after = pieces(p)
    bend = (after * log_stop**2 - before * log_start**2) / (after - before) - slopes[:, 3] ** 2
    hessian = (slopes.T * expected) @ slopes
    hessian[3, 3] += (expected - counts) @ bend
    scores = np.array([np.bincount(subject, (counts - expected) * slope) for slope in slopes.T])
    return p[0], np.linalg.norm(np.linalg.solve(hessian, scores)[0])
