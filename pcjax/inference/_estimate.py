"""M-estimation of any parameters, with the sandwich variance (Huber 1967)."""

from collections.abc import Callable
from typing import TypeVar, cast, get_args

import numpy as np

from pcjax._compiling.functions import TracedFunction
from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import check_choice
from pcjax._core.limits import check_count, check_limit
from pcjax._core.tree import is_concrete, is_reordered
from pcjax._core.types import Array, PyTree, Scalar, Seed
from pcjax._numerics.arrays import as_key
from pcjax._preparing import prepare
from pcjax.data import Subjects
from pcjax.inference._errors import ErrorKind
from pcjax.inference._estimates import Estimate
from pcjax.inference._kept import Kept
from pcjax.inference._marginal import integrals_met
from pcjax.inference._own_model import Form, OwnModel
from pcjax.inference._reporting import result_of
from pcjax.inference._reviewing import reviewed_fit
from pcjax.inference._searching import Options
from pcjax.inference._starts import noise_for_starts
from pcjax.inference._unknowns import Unknowns, prepared
from pcjax.solvers import Solver, recognise_solver

D = TypeVar("D", bound=Subjects)
_AFTER_L1 = (
    "An l1 penalty shrinks and selects, so there are no errors. For errors that take the selection "
    "as given, fit again without it, with the zeros held by lower= and upper=."
)
_AFTER_STEPS = "A fixed number of steps need not reach a minimum, so there are no errors."


# The user's function gets all that the data hold.
OWN_MODEL = declare.Declaration(
    name="estimate",
    takes="anything",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.USES,
    deaths=declare.USES,
    clusters=declare.USES,
    event_types=declare.USES,
    changing_covariates=declare.USES,
    costs=declare.USES,
    tied_events=declare.USES,
    totals_only=declare.USES,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


def _has_bounds(lower: Array, upper: Array) -> bool:
    """Without any, the solver's step is simpler and compiles sooner."""
    return bool(np.isfinite([lower, upper]).any()) if is_concrete(lower, upper) else len(lower) > 0


def _check_budget(steps: int, solver: Solver, *excluded: object) -> None:
    check_count("steps", steps, "replicates")
    if not hasattr(solver, "update") or any(option is not None for option in excluded):
        raise ValueError(
            "steps= needs an optax solver, such as optax.adam(0.01), and a loss or an objective. "
            "It takes no l1, tolerance, max_iterations or starts."
        )


def _checked_kind(se: str, likelihood: bool, has_equations: bool, is_clustered: bool) -> ErrorKind:
    check_choice("se", se, get_args(ErrorKind))
    if likelihood and has_equations:
        raise ValueError("likelihood=True needs loss= or objective=. Equations have no value.")
    if se == "model" and not likelihood:
        raise ValueError(
            "se='model' holds only if the loss is minus a log-likelihood. If it is, say so with "
            "likelihood=True. If not, keep the sandwich."
        )
    if se == "model" and is_clustered:
        raise ValueError(
            "se='model' takes no account of clusters or of sampling weights. Keep the sandwich."
        )
    return cast(ErrorKind, se)


def estimate(
    data: D,
    start: PyTree,
    *,
    loss: Callable[[PyTree, D], Array] | None = None,
    equations: Callable[[PyTree, D], PyTree] | None = None,
    penalty: Callable[[PyTree], Scalar] | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    solver: Solver = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    errors: bool = True,
    cluster: str | None = None,
    objective: Callable[[PyTree, D], Scalar] | None = None,
    l1: PyTree = None,
    steps: int | None = None,
    likelihood: bool = False,
    se: str = "sandwich",
    starts: int = 1,
    seed: Seed = 0,
) -> Estimate:
    r"""Fit a model of your own: minimise a loss or an objective, or solve equations.

    The covariance is the plain sandwich, $\sum_i w_i u_i u_i'$, with $u_i$ the derivative of the
    estimates in subject i's weight (Huber 1967). So any sum over subjects within your function,
    such as a risk set, must use `data.weights`, and the function must be smooth. On known data, and
    on a study's first replicate, a breach draws a warning.

    Args:
        data: Panel, gap or event data.
        start: Any pytree of starting values. It may hold curves from `starting_curve`, which are
            kept non-decreasing, and values with a range, from `pcjax.parameters`. Functions, text,
            True and False are left as they are, so an Equinox module is a start.
        loss: A JAX function of (params, data) that gives one value per subject. Their weighted
            sum is minimised.
        equations: In place of a loss, a function that gives a row per subject. Their weighted sum
            is brought to 0. With more columns than parameters, that is done as nearly as can be
            by two-step GMM (Hansen 1982).
        penalty: A JAX function of the parameters, added to the total loss or the objective.
        lower: Lower bounds: one number, or nested as `start` is with any names left out.
        upper: Upper bounds, in the same form. Equal bounds hold a parameter fixed.
        solver: As in `solvers.minimize`.
        tolerance: The residual at which the solver stops.
        max_iterations: The most steps that it may take.
        errors: False leaves the covariance NaN, for use inside a larger estimator.
        cluster: The column of clusters, if subjects within one are not independent.
        objective: In place of a loss, a function that gives one number for the whole sample.
        l1: The lasso's factors, nested as `lower` is. They add sum(l1 * abs(parameter)) to the
            total loss, and bring some estimates to exactly 0. The fit then has no errors.
        steps: With an optax `solver`, take exactly so many steps and stop, as in training a
            network. The fit then has no errors.
        likelihood: True says that the loss is minus the whole log-likelihood. The fit then has
            `log_likelihood`, `aic` and `bic`, and its profiles and ratio tests trust the model.
        se: "sandwich"; "model", the inverse information, for a likelihood; or "jackknife", for
            few subjects. That takes one Newton step without each subject or cluster in turn, so
            its work grows as their square, and its intervals refer to Student's t.
        starts: How many starts to fit from: yours, and random ones around it. The fit is that of
            the lowest minimum, and `minima` lists all that were found.
        seed: That of the random starts.

    Returns:
        An `Estimate`. After GMM its `overidentification` tests that the equations agree.

    >>> import jax.numpy as jnp, pcjax
    >>> def power_law(p, data):
    ...     return pcjax.losses.likelihood(lambda t: jnp.exp(p["a"]) * t ** p["b"], data.visits)
    >>> fit = estimate(pcjax.datasets.bladder(), {"a": 0.0, "b": 1.0}, loss=power_law)
    >>> round(float(fit.params["b"]), 2), round(float(fit.stderr["b"]), 2)
    (0.74, 0.09)
    """
    ready = prepare(OWN_MODEL, data, cluster=cluster, needs_events=False)
    data = ready.data
    forms: dict[Form, Callable | None] = {
        "loss": loss,
        "objective": objective,
        "equations": equations,
    }
    given = [(form, terms) for form, terms in forms.items() if terms is not None]
    if len(given) != 1 or (equations and penalty):
        raise ValueError(
            "Give loss= or objective=, with a penalty if you like, or equations=, with any "
            "penalty written in."
        )
    ((form, terms),) = given
    if equations and l1 is not None:
        raise ValueError("l1 needs loss= or objective=. With equations, use a smooth penalty.")
    check_count("starts", starts, "starts")
    if steps is not None:
        _check_budget(steps, solver, equations, l1, tolerance, max_iterations, starts > 1 or None)
    kind = _checked_kind(se, likelihood, form == "equations", ready.clusters is not None)
    caveats = [_AFTER_L1] * (l1 is not None) + [_AFTER_STEPS] * (steps is not None)
    written = start
    start, low, high = prepared(data, start, lower, upper)
    unknowns, active = Unknowns(start), data.active()
    if steps is None:
        check_limit("parameters", len(unknowns.names), "Use fewer, or an optax solver with steps=.")
    with integrals_met() as integrals:
        traced = TracedFunction.of(terms, unknowns.params(), active)
    model = OwnModel(
        data=active,
        start=start,
        lower=low,
        upper=high,
        terms=traced,
        penalty=None if penalty is None else TracedFunction.of(penalty, unknowns.params()),
        cluster=ready.clusters,
        form=form,
        is_bounded=l1 is not None or _has_bounds(low[unknowns.size :], high[unknowns.size :]),
        has_integrals=bool(integrals) and form != "equations",
        l1=None if l1 is None else unknowns.lasso_factors(l1),
    ).checked()
    corrected("estimate", (0, 5))
    options = Options(recognise_solver(solver), tolerance, max_iterations)
    noise = noise_for_starts(as_key(seed), (int(starts), len(low))) if starts > 1 else None
    wanted = kind if errors and not caveats else None
    model, fitted = reviewed_fit(model, terms, options, steps, wanted, noise)
    kept = Kept(model, terms, fitted.solution.params, fitted.errors, data.ids)
    result = result_of(kept, fitted, kind, likelihood)._replace(_reordered=is_reordered(written))
    return ready.finish(result, notes=caveats)
