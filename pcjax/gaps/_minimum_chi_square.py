"""Minimum chi-square estimation and the random-cells test of fit (De Mel 2014, section 5)."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax import losses
from pcjax._compiling.functions import StaticArgument
from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError, check_choice
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, slot_of
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import standard_errors
from pcjax._numerics.running import running_max, running_sum
from pcjax._preparing import prepare
from pcjax.data import EventData, GapData
from pcjax.gaps._cells import checked_cuts, quantile_cuts, residual_form, upto, within
from pcjax.gaps._families import Family, as_family, recognise_family, twice_differentiable
from pcjax.gaps._fit_result import GapFitTest
from pcjax.gaps._renewal import GAPS, warn_if_dependent
from pcjax.inference import covariance, linearize
from pcjax.results.base import check_converged
from pcjax.solvers import Problem, solve
from pcjax.survival import Lifetimes, product_limit

_LOSSES: dict[str, Callable] = {
    "hellinger": losses.hellinger,
    "identity": losses.identity_form,
    "pearson": losses.pearson_form,
    "generalised_inverse": losses.generalised_inverse_form,
}


def _cells(survival: Array) -> Array:
    return -jnp.diff(survival, axis=0, prepend=1, append=0)


@kernel("known_family", "free", "known_loss", "variance", "cells")
def _test(
    gaps: Lifetimes,
    known_family: StaticArgument[Family],
    free: tuple,
    held: Array,
    known_loss: StaticArgument[Callable],
    variance: str,
    cells: int,
    cuts: Array | None,
) -> dict:
    family, loss = known_family.value, known_loss.value
    grid, (events, exposed) = gaps.grid, gaps.counts()
    if cuts is None:
        cuts = quantile_cuts(grid, events, np.arange(1, cells) / cells)
        useful = (within(grid, events, cuts) > 0) & (
            product_limit(events, exposed)[slot_of(grid, cuts)] > 1e-12
        )
        cuts = running_max(jnp.where(useful, cuts, cuts[0]))  # a cell without gaps joins the next
    slots, used = slot_of(grid, cuts), cuts > lagged(cuts)
    survival = twice_differentiable(family.survival)
    mean_gap = lax.stop_gradient(gaps.weights @ grid[gaps.slot] / events.sum())
    start = jnp.asarray(family.start(mean_gap) if callable(family.start) else family.start)
    index, positive = np.array(free, int), np.array(family.positive)[list(free)]

    def theta_at(x: Array) -> Array:
        return (
            jnp.asarray(held)
            .at[index]
            .set(jnp.where(positive, start[index] * jnp.exp(x), start[index] + x))
        )

    def null_terms(theta: Array, observed: Array) -> tuple[Array, Array]:
        """S and the integral of dHazard / Y at the cuts, from the data or from the model."""
        if variance == "empirical":
            return observed, upto(grid, divide(events, exposed**2), cuts)
        fitted = survival(cuts, theta)
        hazard = -jnp.log(survival(jnp.clip(grid, 1e-9 * cuts[0], cuts[-1]), theta)).at[0].set(0)
        whole = running_sum(divide(hazard - lagged(hazard), exposed))[slots]
        return fitted, whole + divide(
            -jnp.log(fitted) - hazard[slots], jnp.append(exposed, 0)[slots + 1]
        )

    def estimates(weights: Array) -> tuple[Array, tuple]:
        observed = product_limit(*gaps._replace(weights=weights).counts())[slots]

        def distance(x: Array) -> Array:
            compared = _cells(observed), _cells(survival(cuts, theta_at(x)))
            if loss is not losses.generalised_inverse_form:
                return loss(*compared)
            s, v = null_terms(theta_at(x), lax.stop_gradient(observed))
            cov = jnp.pad(s[:, None] * s * v[jnp.minimum(*jnp.indices(2 * v.shape))], 1)
            return loss(*compared, jnp.diff(jnp.diff(cov, axis=0), axis=1))

        if not free:
            return jnp.zeros(0), (jnp.zeros(0), observed, True)
        every = np.ones(len(free), bool)
        found = solve(Problem(start=jnp.zeros(len(free)), objective=distance, identified=every))
        return theta_at(found.params)[index], (found.params, observed, found.converged)

    # The gaps are the independent units of a renewal process, so each has a weight of its own.
    if free:
        coef, effects, (x, observed, converged) = linearize(estimates, gaps.weights, has_aux=True)
        cov = covariance(effects, gaps.weights)
    else:
        (coef, (x, observed, converged)), cov = estimates(gaps.weights), jnp.zeros((0, 0))
    theta, fitted = theta_at(x), survival(cuts, theta_at(x))
    slopes = jax.jacfwd(lambda x: survival(cuts, theta_at(x)))(x)
    s, v = null_terms(theta, observed)
    statistic, df = residual_form(s, v, observed - fitted, slopes, used), used.sum() - len(free)
    testable = (df > 0) & (s > 1e-12).all() & jnp.isfinite(statistic)
    return {
        "statistic": statistic,
        "df": df,
        "pvalue": jnp.where(testable, chi2_sf(statistic, df), jnp.nan),
        "converged": converged,
        "coef": coef,
        "cov": cov,
        "stderr": standard_errors(cov),
        "params": dict(zip(family.names, theta)),
        "cuts": cuts,
        "observed": _cells(observed),
        "expected": _cells(fitted),
    }


_DECLARATION = GAPS.variant("gap_fit_test")


def gap_fit_test(
    data: GapData | EventData,
    family: str | Family | Callable = "weibull",
    *,
    loss: str | Callable = "hellinger",
    variance: str = "empirical",
    cells: int = 5,
    cuts: Sequence[float] | None = None,
    fixed: Mapping[str, float] | None = None,
    start: Sequence[float] | None = None,
) -> GapFitTest:
    """Fit a family to the gaps by minimum chi-square, and test it (De Mel 2014, section 5).

    With u the observed less the fitted cell probabilities, V their covariance and D their
    derivative, the statistic is $u'V^{-1}u - u'V^{-1}D (D'V^{-1}D)^{-1} D'V^{-1}u$, on cells - 1 -
    parameters degrees of freedom.

    Args:
        data: Gap data.
        family: "exponential", "weibull", "gamma", "lognormal", "loglogistic", a `Family`, or a JAX
            survival function of (t, theta).
        loss: "hellinger", "identity", "pearson", "generalised_inverse", or a function of the
            observed and the expected probabilities.
        variance: V from the product-limit estimate ("empirical") or the fitted "model".
        cells: The number of cells, cut at quantiles of the complete gaps. Tied cuts are merged.
        cuts: The cuts between cells instead.
        fixed: Parameters to hold, by name.
        start: Starting values. A function's parameters, called theta0, theta1, ..., are kept
            positive if they start so.

    Returns:
        A `GapFitTest`, with the fitted parameters.

    >>> import pcjax
    >>> test = gap_fit_test(pcjax.datasets.bladder_gaps(first_four=True), cuts=[3, 6, 12, 24])
    >>> round(test.params["shape"], 5), round(test.statistic, 4), test.df
    (0.62918, 8.1602, 2)
    """
    ready = prepare(_DECLARATION, data)
    data = cast(GapData, ready.data)
    warn_if_dependent([data])
    name, chosen = as_family(family, start)
    if not callable(loss):
        check_choice("loss", loss, _LOSSES)
    check_choice("variance", variance, ("empirical", "model"))
    fixed = dict(fixed or {})
    for parameter in fixed:
        check_choice("parameter", parameter, chosen.names)
    free = tuple(index for index, parameter in enumerate(chosen.names) if parameter not in fixed)
    held = jnp.asarray([fixed.get(parameter, 1.0) for parameter in chosen.names], float)
    gaps, _ = Lifetimes.of(data.gap, data.event, data.gap_weights())
    distance = loss if callable(loss) else _LOSSES[loss]
    ends = checked_cuts(cells, cuts)
    shares = np.ones(cells if ends is None else len(ends) + 1)
    trial = () if distance in _LOSSES.values() else (lambda f, *p: f(*p), shares, shares)
    known = recognise_family(chosen), free, held, StaticArgument(distance, *trial)
    outcome = to_host(_test(gaps, *known, variance, cells, ends))
    if (
        is_concrete(outcome)
        and np.isnan(outcome["pvalue"])
        and (outcome["converged"] or outcome["df"] < 1 or not outcome["observed"].all())
    ):
        raise DataError(
            f"These cells do not allow a test: it needs {len(free) + 2} that hold complete gaps, "
            f"and the cuts {outcome['cuts'].tolist()} give the probabilities "
            f"{outcome['observed'].round(3).tolist()}. Change cells= or cuts=."
        )
    check_converged(
        outcome["converged"],
        "The minimum chi-square fit",
        "Give other start= values, and check that each parameter changes the family.",
    )
    test = GapFitTest(
        method=f"{variance}_variance",
        family=name,
        loss=getattr(loss, "__name__", str(loss)),
        names=tuple(chosen.names[index] for index in free),
        _family=chosen,
        data=data,
        **outcome,
    )
    return ready.finish(test, test.pvalue >= 0)
