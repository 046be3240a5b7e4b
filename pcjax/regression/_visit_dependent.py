"""Estimating equations for proportional means when covariates also affect the visit rate.

If visits have the rate r(t) exp(g'z), the cumulative counts seen at them accrue at the rate
L(t) r(t) exp((b + g)'z). So b is a rate coefficient of those counts, less that of the visits.
"""

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.arrays import slot_of
from pcjax.basis import StepCurve
from pcjax.data import Visits
from pcjax.mean import MeanSolution, isotonic_mean
from pcjax.solvers import Problem, Solution, Status, solve
from pcjax.survival import Stratum, fit_rates


def _less_visit_rate(found: Solution, visits: Visits, w: Array, z: Array, ends: Array) -> Solution:
    rate = fit_rates([Stratum.of_visits(visits, w, z, ends, 1.0)])
    found = found._replace(params=found.params - rate.params)
    return found.failing(~rate.converged, Status.NO_PROGRESS)


def _sun_wei(visits: Visits, w: Array, z: Array, ends: Array) -> Solution:
    """sum_i (z_i - mean z) exp(-(b + g)'z_i) sum_j N_i(t_ij) = 0, for follow-up free of z."""
    centred, seen = z - w @ z / w.sum(), w * visits.per_subject(visits.total)
    found = solve(
        Problem(
            start=jnp.zeros(z.shape[1]),
            equations=lambda b: (seen * jnp.exp(-centred @ b)) @ centred,
        )
    )
    return _less_visit_rate(found, visits, w, z, ends)


def _hu_sun_wei(visits: Visits, w: Array, z: Array, ends: Array) -> Solution:
    """Centring z among those still in follow-up lets follow-up depend on it."""
    found = fit_rates([Stratum.of_visits(visits, w, z, ends, visits.total)])
    return _less_visit_rate(found, visits, w, z, ends)


def _conditional(visits: Visits, w: Array, z: Array, ends: Array) -> Solution:
    """Centring z among those seen at the same time needs no model for visits, but needs ties."""
    counts = Stratum.of_visits(visits, w, z, ends, visits.total)
    at_visit = Stratum(visits.per_time, w[visits.subject], z[visits.subject], *counts[3:])
    return fit_rates([at_visit])


ESTIMATORS = {
    "sun_wei": _sun_wei,
    "hu_sun_wei": _hu_sun_wei,
    "hu_sun_wei_conditional": _conditional,
}


def solve_equations(
    estimator: str, visits: Visits, weights: Array, covariates: Array, followup: Array
) -> MeanSolution:
    """The coefficients, and the isotonic baseline that goes with them."""
    found = ESTIMATORS[estimator](
        visits, weights, covariates, slot_of(visits.distinct_times, followup)
    )
    values = isotonic_mean(visits, weights, jnp.exp(covariates @ found.params))
    return MeanSolution(
        curve=StepCurve(times=visits.distinct_times, values=values),
        coef=found.params,
        params={},
        solution=found._replace(params=None, value=None, undetermined=None),
    )
