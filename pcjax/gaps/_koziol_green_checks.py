"""Tests of the Koziol-Green model, from the difference of the two cumulative hazards."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import TIE
from pcjax._core.tree import is_concrete, static, to_host, transient
from pcjax._core.types import Array, Axes, Seed
from pcjax._numerics.arrays import divide, slot_of
from pcjax._numerics.batching import batch_width
from pcjax._numerics.distributions import brownian_sup_sf, chi2_sf, kolmogorov_sf, resampled_pvalue
from pcjax._numerics.draws import multipliers
from pcjax._numerics.linalg import quadratic_form
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.data import EventData, GapData
from pcjax.gaps._cells import checked_cuts, quantile_cuts, upto, within
from pcjax.gaps._koziol_green import (
    KoziolGreenFit,
    Pooled,
    PooledProcesses,
    finished,
    fit_from,
    pool,
)
from pcjax.gaps._renewal import GAPS
from pcjax.inference import HypothesisTest, sandwich

# The quantile of the complete gaps at which each version's last cell ends.
_REACH = {"score": 1.0, "thesis": 1.0, "projected": 0.9, "influence": 0.9}


class KoziolGreenTest(HypothesisTest):
    """A test of the Koziol-Green model, with the fitted `beta` and the `cuts` between cells.

    >>> import pcjax
    >>> koziol_green_test(pcjax.datasets.bladder_gaps(first_four=True)).cuts.round(1).tolist()
    [2.2, 4.0, 6.0, 12.0]
    """

    form: str = static()
    beta: Array
    cuts: Array
    fit: KoziolGreenFit | None = transient()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the two cumulative hazards, which agree if the model holds."""
        if self.fit is None:
            raise ValueError("A saved test does not keep its curves. Plot fit_koziol_green(data).")
        return self.fit.plot(ax)

    def figures(self) -> dict:
        return super().figures() | {"beta": self.beta}

    def _heading(self) -> str:
        return f"Test of the Koziol-Green model ({self.form})"


def _independent_cells(
    p: PooledProcesses, jumps: Array, variances: Array, ends: Array
) -> tuple[Array, Array]:
    cell_variances = within(p.grid, variances, ends)
    return divide(within(p.grid, jumps, ends) ** 2, cell_variances).sum(), (
        cell_variances > 0
    ).sum()


def _chi_square(
    pooled: Pooled, p: PooledProcesses, method: str, cuts: Array
) -> tuple[Array, Array]:
    if method == "score":
        statistic, cells = _independent_cells(
            p, p.score, p.information, jnp.append(cuts, p.grid[-1])
        )
        return statistic, cells - 1
    jumps, variances = divide(p.score, p.exposed), divide(p.information, p.exposed**2)
    if method == "thesis":
        return _independent_cells(p, jumps, variances, cuts)
    if method == "projected":
        variance, drift = (
            upto(p.grid, x, cuts) for x in (variances, divide(p.information, p.exposed))
        )
        cov: Array = (
            jnp.minimum(variance, variance[:, None]) - drift[:, None] * drift / p.information.sum()
        )
    else:
        cov = sandwich(lambda w: _difference(pooled, w)[slot_of(p.grid, cuts)], pooled.weights)
    used = within(p.grid, variances, cuts) > 0
    return quadratic_form(upto(p.grid, jumps, cuts), cov, used), used.sum()


def _difference(pooled: Pooled, weights: Array) -> Array:
    """The model's cumulative hazard minus Nelson-Aalen's."""
    p = PooledProcesses(pooled, weights)
    return running_sum(divide(p.score, p.exposed))


def _supremum(
    pooled: Pooled, p: PooledProcesses, method: str, end: Array, draws: int, seed: Seed
) -> tuple:
    if method == "score":
        statistic = jnp.abs(running_sum(p.score)).max() / jnp.sqrt(p.information.sum())
        return statistic, kolmogorov_sf(statistic)
    per_gap = divide(1.0, p.exposed) * (p.grid <= end * (1 + TIE))
    largest = jnp.abs(running_sum(p.score * per_gap)).max()
    if method == "thesis":
        statistic = largest / jnp.sqrt(p.information @ per_gap**2)
        return statistic, brownian_sup_sf(statistic)
    if method == "influence":
        _, derivative = jax.linearize(functools.partial(_difference, pooled), pooled.weights)

    def simulated(key: Array) -> Array:
        if method == "influence":
            return jnp.abs(derivative(multipliers(key, pooled.weights)) * (per_gap > 0)).max()
        noise = multipliers(key, p.information)
        noise -= p.information * noise.sum() / p.information.sum()
        return jnp.abs(running_sum(noise * per_gap)).max()

    suprema = over_draws(simulated, draws, seed, batch_width(len(p.grid)))
    return largest * jnp.sqrt(pooled.weights.sum()), resampled_pvalue(largest, suprema)


@kernel("method", "form", "cells", "draws")
def _test(
    pooled: Pooled, method: str, form: str, cells: int, cuts: Array | None, draws: int, seed: Seed
) -> tuple:
    p = PooledProcesses(pooled, pooled.weights)
    if cuts is None:
        shares = _REACH[method] * np.arange(1, cells + (method != "score")) / cells
        cuts = quantile_cuts(p.grid, p.events, shares)
    if form == "supremum":
        df, (statistic, pvalue) = None, _supremum(pooled, p, method, cuts[-1], draws, seed)
    else:
        statistic, df = _chi_square(pooled, p, method, cuts)
        pvalue = jnp.where(df > 0, chi2_sf(statistic, df), jnp.nan)
    return {"statistic": statistic, "df": df, "pvalue": pvalue, "cuts": cuts}, fit_from(p)


_DECLARATION = GAPS.variant("koziol_green_test")


def koziol_green_test(
    data: GapData | EventData,
    method: str = "score",
    form: str = "chi_square",
    *,
    cells: int = 5,
    cuts: Sequence[float] | None = None,
    draws: int = 999,
    seed: Seed = 0,
) -> KoziolGreenTest:
    r"""Test that $P(\text{follow-up} > t) = S(t)^\beta$ (De Mel 2014, section 4).

    Args:
        data: Gap data.
        method: "score" weights the difference of the hazards by the number at risk. The others take
            it as it is: "thesis" ignores the estimation of beta, "projected" allows for it, and
            "influence" takes the sandwich covariance, which needs some hundred subjects.
        form: "chi_square", over cells, or "supremum".
        cells: The number of cells, cut at quantiles of the complete gaps. Tied cuts are merged.
        cuts: The cells' right ends instead. The score test adds a last, open cell.
        draws: For the simulated suprema of "projected" and "influence".
        seed: For those: an integer or a JAX key.

    Returns:
        A `KoziolGreenTest`.

    >>> import pcjax
    >>> test = koziol_green_test(pcjax.datasets.bladder_gaps(first_four=True))
    >>> round(test.statistic, 4), test.df
    (47.0442, 4)
    """
    check_choice("method", method, _REACH)
    check_choice("form", form, ("chi_square", "supremum"))
    ready = prepare(_DECLARATION, data)
    pooled, size = pool(ready.data)
    outcome, fit = to_host(
        _test(pooled, method, form, cells, checked_cuts(cells, cuts), draws, seed)
    )
    fit = finished(fit, size)
    if is_concrete(outcome) and np.isnan(outcome["pvalue"]):
        raise DataError(
            "Too few distinct gaps fall in these cells for a test. Try form='supremum'."
        )
    test = KoziolGreenTest(
        method=method, form=form, beta=fit.beta, converged=fit.converged, fit=fit, **outcome
    )
    return ready.finish(test, test.pvalue >= 0, (test.cuts >= 0).all())
