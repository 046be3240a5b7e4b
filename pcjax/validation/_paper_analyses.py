"""What the scenarios run besides pcjax's own functions, mostly to show why a figure differs.

Each returns a dict, whose entries a scenario sets beside the printed figures.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import integrate, optimize, stats

from pcjax._core.errors import DataError
from pcjax._core.types import Array, PyTree
from pcjax.comparison import compare
from pcjax.data import GapData, PanelData
from pcjax.gaps import gap_fit_test
from pcjax.inference import covariance, linearize
from pcjax.reading import read_panel
from pcjax.regression import fit_transformation
from pcjax.solvers import Problem, solve
from pcjax.validation._paper_designs import DESIGNS

_TWO_SIDED = float(stats.norm.isf(0.025))


def _misspecified_weibull(data: GapData, shape: float, gamma: float, variance: str) -> dict:
    """De Mel (2014), Table 5.4: the test of exp(-gamma t^shape), with nothing estimated."""
    fixed = {"shape": shape, "rate": gamma ** (1 / shape)}
    try:
        return {"statistic": gap_fit_test(data, cells=3, variance=variance, fixed=fixed).statistic}
    except DataError:  # the model leaves the last cell no probability to divide by
        return {"statistic": math.nan}


def _intervals(data: PanelData, **options: PyTree) -> dict:
    """Li (2013), Tables 2.3 and 2.4: the normal 95% intervals for the model of the mean."""
    fit = fit_transformation(data, **options)
    reach = _TWO_SIDED * fit.stderr
    return {"lower": fit.coef - reach, "upper": fit.coef + reach}


def _power(shift: float) -> float:
    """Of a two-sided 5% test, for a normal statistic with this mean."""
    return float(stats.norm.sf(_TWO_SIDED - shift) + stats.norm.cdf(-_TWO_SIDED - shift))


def _power_with_twice_the_subjects(power: float) -> dict:
    """The statistic's mean grows as the root of the sample size."""
    shift = optimize.brentq(lambda shift: _power(shift) - power, 0, 10)
    return {"power": _power(math.sqrt(2) * shift)}


def _power_by_theorem(n: int, case: float, parameter: float) -> dict:
    """Zhao (2008), Theorem 5.2.1, with n subjects a group in a design of his Table 5.1.

    The variance is integrated only as far as the examinations go, which overstates the power.
    """
    design = DESIGNS["current_status"](n, case, parameter)
    first, second = (
        stats.weibull_min(float(shape), scale=float(scale))
        for shape, scale in zip(design.shapes, design.scales)
    )

    def variance(own: PyTree, other: PyTree, latest: float) -> float:
        """The examinations are uniform, so their density is 1 / latest."""
        found = integrate.quad(lambda t: own.cdf(t) * own.sf(t) * other.pdf(t) ** 2, 0, latest)
        return found[0] * latest / n

    effect = integrate.quad(lambda u: first.sf(second.ppf(u)), 0, 1)[0]
    ends = [float(latest) for latest in design.latest]
    spread = math.sqrt(variance(first, second, ends[0]) + variance(second, first, ends[1]))
    return {"power": _power((effect - 0.5) / spread)}


def _late_over_early_variance(data: PanelData, **options: PyTree) -> dict:
    """What the early statistic is over the late one, if one term swamps both.

    In an interval where the pooled fit L hardly rises, the rises of Y L and (1 - Y) L differ only
    in sign. Dividing by that rise of L makes both statistics the same square over their variances.
    """
    tests = compare(data, weight=["early", "late"], **options)
    return {"ratio": tests["late"].cov[0, 0] / tests["early"].cov[0, 0]}


def _with_other_counts(data: PanelData, counts: list[list[int]], **options: PyTree) -> dict:
    """A test after changing some counts, each given as [subject, time, count]."""
    rows = data.to_frame()
    for subject, time, count in counts:
        rows.loc[(rows["id"] == str(subject)) & (rows["time"] == time), "count"] = count
    return {"statistic": compare(read_panel(rows), **options).statistic}


def _with_a_centred_hazard(
    data: PanelData, covariates: list[str], link: str, also_died: int | None = None
) -> dict:
    """Li (2013), equations (2.4) to (2.7), with two slips that bring them near Table 2.3.

    The baseline hazard of death is taken at the mean covariates, as R's `basehaz` gives it, but is
    used as if at 0. And the errors treat the visits' coefficients, gamma, as known.
    """
    z = np.column_stack([data[name] for name in covariates]).astype(float)
    died, ends = (
        (np.asarray(data.died) > 0) | (np.asarray(data.ids) == str(also_died)),
        data.followup,
    )
    visits = data.visits
    times, column = np.unique(visits.time, return_inverse=True)
    seen, total = np.zeros((2, len(z), len(times)))  # by subject and time
    seen[visits.subject, column], total[visits.subject, column] = 1, visits.total
    x = np.dstack([np.repeat(z[:, None], len(times), 1), seen.cumsum(1) - seen])
    outlives = ends >= ends[:, None]

    def root(equations: Callable[[Array], Array], size: int) -> Array:
        return solve(Problem(start=jnp.zeros(size), equations=equations)).params

    def coefficients(w: Array) -> Array:
        def at_risk(delta: Array) -> Array:
            return outlives * w * jnp.exp((z - z.mean(0)) @ delta)

        def death_score(delta: Array) -> Array:
            return (w * died) @ (z - at_risk(delta) @ z / at_risk(delta).sum(1)[:, None])

        delta = root(death_score, z.shape[1])
        hazard = (w * died / at_risk(delta).sum(1)) @ (ends[:, None] < times)
        omega = (ends[:, None] >= times) * jnp.exp(jnp.outer(jnp.exp(z @ delta), hazard))

        def expected_visits(gamma: Array) -> Array:
            rates = omega * jnp.exp(z @ gamma)[:, None]
            return rates * (w @ seen) / (w @ rates)

        gamma = root(lambda gamma: w * (seen - expected_visits(gamma)).sum(1) @ z, z.shape[1])
        expected = expected_visits(lax.stop_gradient(gamma))

        def mean_score(theta: Array) -> Array:
            if link == "log":
                fitted = x @ theta + w @ (total - expected * (x @ theta)) / (w @ seen)
            else:
                fitted = jnp.exp(x @ theta) * (w @ total) / (w @ (expected * jnp.exp(x @ theta)))
            return jnp.einsum("i,ij,ijk->k", w, total - expected * fitted, x)

        return root(mean_score, x.shape[2])

    coef, effects = jax.jit(lambda w: linearize(coefficients, w))(data.weights)
    return {"coef": coef, "stderr": jnp.sqrt(jnp.diag(covariance(effects, data.weights)))}


ANALYSES: dict[str, Callable[..., dict]] = {
    "misspecified_weibull": _misspecified_weibull,
    "intervals": _intervals,
    "power_with_twice_the_subjects": _power_with_twice_the_subjects,
    "power_by_theorem": _power_by_theorem,
    "late_over_early_variance": _late_over_early_variance,
    "with_other_counts": _with_other_counts,
    "with_a_centred_hazard": _with_a_centred_hazard,
}
