"""From a solution in the solver's unknowns to the `Estimate` that a user gets."""

import numpy as np

from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.clusters import cluster_df
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import standard_errors
from pcjax.inference._criteria import likelihood_of
from pcjax.inference._edges import on_edge
from pcjax.inference._errors import ErrorKind
from pcjax.inference._estimates import Estimate
from pcjax.inference._fitting import Fitted
from pcjax.inference._kept import Kept
from pcjax.inference._natural import natural_limits, natural_slopes
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.results.estimates import USUAL_LEVEL, carried
from pcjax.results.hypothesis import HypothesisTest
from pcjax.solvers import Status


def _overidentification(model: OwnModel, fitted: Fitted) -> HypothesisTest | None:
    """Hansen's (1982) J, the minimum itself. Equations that follow from others do not count."""
    if fitted.independent_moments is None:
        return None
    found, df = fitted.solution, fitted.independent_moments - (model.lower < model.upper).sum()
    xp = namespace(found)
    pvalue = xp.where(df > 0, chi2_sf(xp.abs(found.value), xp.maximum(df, 1)), 1.0)
    return to_host(
        HypothesisTest(
            method="hansen", statistic=found.value, df=df, pvalue=pvalue, converged=found.converged
        )
    )


def _error_df(model: OwnModel, se: ErrorKind) -> Array | None:
    df = cluster_df(model.data.weights, model.cluster)
    return model.data.frequencies.sum() - 1 if df is None and se == "jackknife" else df


def _with_ranges(result: Estimate, kept: Kept, slopes: Array | None) -> Estimate:
    """With what its intervals need, and a note if it is on an edge."""
    model, unknowns = kept.model, Unknowns(kept.model.start)
    edge = on_edge(model, kept.x)[unknowns.size :]
    edge = edge if slopes is None else ((slopes != 0) & edge).any(1)
    # A curve's coefficients keep their plain intervals, as they do where nothing has a range.
    lower, upper = unknowns.box()
    lower = namespace(lower).where(unknowns.of_curves(), -np.inf, lower)
    result = result._replace(_range=natural_limits(model.start, lower, upper), _on_edge=edge)
    result = result._replace(_edge_interval=result._profiled(USUAL_LEVEL))
    if not (is_concrete(result) and result.converged and edge.any()):
        return result
    names = [name for name, flag in zip(result.names, edge) if flag]
    return result._noting(
        [
            f"The best fit has {names} on the edge of their range, where all errors take them as "
            "held. Their own intervals are from the profile."
        ]
    )


def result_of(kept: Kept, fitted: Fitted, se: ErrorKind, is_likelihood: bool) -> Estimate:
    model, found, errors, tried = kept.model, fitted.solution, fitted.errors, fitted.tried
    unknowns = Unknowns(model.start)
    params, slopes = unknowns.reported(found.params), None
    natural = Unknowns(params)
    if errors is None:  # as a view, since a network's matrix would be vast
        cov = namespace(found).broadcast_to(np.nan, 2 * (len(natural.names),))
    else:
        slopes = natural_slopes(model.start, found.params)
        cov = errors.cov if slopes is None else carried(slopes, errors.cov)
    result = Estimate(
        names=natural.names,
        params=params,
        stderr=natural.figures(standard_errors(cov)),
        coef=(natural.vector() if unknowns.ranged else found.params)[unknowns.size :],
        cov=cov,
        converged=found.converged,
        status=Status(int(found.status)) if is_concrete(found) else found.status,
        value=found.value,
        error_df=_error_df(model, se),
        residual=found.residual,
        iterations=found.iterations,
        overidentification=_overidentification(model, fitted),
        _likelihood=likelihood_of(model, kept.x, found.value, errors) if is_likelihood else None,
        _tried=tried and {"succeeded": tried.succeeded, "value": tried.value, "coef": tried.coef},
        _kept=kept,
    )
    return _with_ranges(result, kept, slopes) if unknowns.ranged and errors is not None else result
