"""A model's solution from one start: `evaluate` and the solver's `advance`, taken in turn.

On known data Python takes the turns, so that the model is compiled once and the solver not at all.
Under a trace the same turns are a `while_loop`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import StaticArgument
from pcjax._compiling.kernels import kernel
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._core.types import Array, PyTree
from pcjax.inference._edges import pressed_where_flat, verdict_on_edges
from pcjax.inference._evaluating import (
    CURVE_LIMITS,
    curve_steps,
    directions_at,
    evaluate,
    local_at,
    with_best_curve,
)
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.solvers import (
    SEARCHING,
    Limits,
    Local,
    Problem,
    Region,
    Search,
    Solution,
    Solver,
    Status,
    advance,
    begin,
    limits_or,
    solve,
)

T = TypeVar("T")
_USUAL_LIMITS = Limits(tolerance=1e-8, most_steps=1000)


class Options(NamedTuple):
    """How the user asked for the model to be solved."""

    solver: StaticArgument[Solver]
    tolerance: float | None
    max_iterations: int | None

    @property
    def is_newton(self) -> bool:
        return isinstance(self.solver.value, str) and self.solver.value == "newton"


class Turn(NamedTuple):
    """The search, and what else was found at its best point."""

    search: Search
    curve: Solution | None  # the step curve's fit
    for_errors: Array | None  # the scores; or under a trace, where they wait, `directions_at`
    sharpest: Array | None  # with ranges, the largest curvature that each unknown has had


def _in_python(goes_on: Callable[[T], Array], turn: Callable[[T], T], state: T) -> T:
    while goes_on(state):
        state = turn(state)
    return state


def while_loop(known: bool) -> Callable:
    """`lax.while_loop`, or for known values its equal in Python."""
    return _in_python if known else lax.while_loop


def _scan_in_python(step: Callable, state: PyTree, rows: tuple) -> tuple[PyTree, PyTree]:
    outputs = []
    for row in zip(*rows):
        state, output = step(state, row)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def scan(known: bool) -> Callable:
    """Likewise `lax.scan`, over a tuple of arrays."""
    return _scan_in_python if known else lax.scan


def _problem(model: OwnModel, start: Array) -> Problem:
    """For the solvers other than Newton's. They are tuned to a mean, and not to a total."""
    unknowns, is_root = Unknowns(model.start), model.form == "equations"
    mean = with_fixed_part_done(lambda x: model.total(x) / model.data.weights.sum(), start)
    return Problem(
        start=start,
        objective=None if is_root else mean,
        equations=mean if is_root else None,
        lower=model.lower,
        upper=model.upper,
        steps=curve_steps(model, mean) if unknowns.size else None,
        l1=model.l1,
    )


@kernel("options")
def _by_other_solver(model: OwnModel, start: Array, options: Options) -> Solution:
    solver, tolerance, most = options
    return solve(_problem(model, start), solver.value, tolerance=tolerance, max_iterations=most)


def _region(model: OwnModel) -> Region:
    unknowns = Unknowns(model.start)
    lower, upper = (model.lower, model.upper) if model.is_bounded else (None, None)
    whole = Region(lower, upper, model.l1, ~unknowns.of_curves())
    return jax.tree.map(lambda vector: vector[unknowns.size :], whole)


def _first_turn(model: OwnModel, x: Array) -> Turn:
    """Before anything is evaluated. A `while_loop` needs all of the shapes from the start."""
    size, zero = Unknowns(model.start).size, np.zeros((), int)
    search = begin(x[size:], len(x) if model.form == "equations" else None)
    has_edges = Unknowns(model.start).ranged and model.form != "equations"
    sharpest = np.zeros(len(x) - size) if has_edges else None
    if not size:
        return Turn(search, None, None, sharpest)
    blank = {"residual": 0.0 * zero, "iterations": zero, "converged": zero > 0, "status": zero}
    curve = Solution(params=x[:size], value=cast(Array, None), **blank)
    return Turn(search, curve, np.zeros((len(x) - size, len(x))), sharpest)


def searched(
    model: OwnModel,
    x: Array,
    limits: Limits,
    errors: bool,
    known: bool,
    with_more: Callable[[Local, Array], Local] = lambda local, _: local,
) -> Turn:
    """Newton's method from x, to its verdict. `with_more` may add a term to the loss."""
    size, region, xp = Unknowns(model.start).size, _region(model), np if known else jnp
    curve_limits = limits if size == len(x) else CURVE_LIMITS

    def on_known_data(x: Array) -> tuple[Local, Solution | None, Array | None]:
        found = evaluate(model, x, errors, limits=curve_limits)
        return found.local, found.curve, found.scores

    def under_trace(x: Array) -> tuple[Local, Solution | None, Array | None]:
        x, curve = with_best_curve(model, x, curve_limits)
        directions = directions_at(model, x)
        return local_at(model, x, directions), curve, directions if size else None

    seen_at = on_known_data if known else with_fixed_part_done(under_trace, x)

    def turn(old: Turn) -> Turn:
        trial = old.search.trial
        trial = trial if old.curve is None else xp.append(old.curve.params, trial)
        local, curve, for_errors = seen_at(trial)
        local, sharpest = with_more(local, trial), old.sharpest
        if sharpest is not None:
            local = pressed_where_flat(model, trial, local, sharpest)
            sharpest = xp.maximum(sharpest, abs(local.matrix.diagonal()))
        if curve is not None:  # a point at which the curve has no fit is refused
            local = local._replace(value=xp.where(curve.converged, local.value, np.nan))
        search = advance(old.search, local, region, limits)
        search = jax.tree.map(np.asarray, search) if known else search
        taken, new, kept = search.steps > old.search.steps, (curve, for_errors, sharpest), old[1:]
        if known:
            return Turn(search, *(new if taken else kept))
        return Turn(search, *jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, kept))

    first = _first_turn(model, x)
    return cast(Turn, while_loop(known)(lambda now: now.search.status == SEARCHING, turn, first))


def solved_from(
    model: OwnModel, start: Array, options: Options, errors: bool, known: bool
) -> tuple[Solution, Turn]:
    """The solution, with no derivative. Newton's method has the last word on another's."""
    size, xp = Unknowns(model.start).size, np if known else jnp
    usual = CURVE_LIMITS if size == len(start) else _USUAL_LIMITS
    tolerance, most = limits_or(usual, options.tolerance, options.max_iterations)
    x, other = start, None
    if not options.is_newton:
        other = _by_other_solver(model, start, options)
        other = jax.device_get(other) if known else other
        x, tolerance, most = other.params, usual[0], cast(int, usual[1] * other.converged)
    limits = Limits(float(tolerance), most)
    last = searched(model, xp.clip(x, model.lower, model.upper), limits, errors, known)
    search, curve = last.search, last.curve

    # The last step is too small to need a test, and brings the solution to full precision.
    x = xp.where(search.status == Status.CONVERGED, search.trial, search.x)
    status, residual, steps = search.status, search.residual, search.steps
    if curve is not None:
        x, status = xp.append(curve.params, x), xp.where(curve.converged, status, curve.status)
        if size == len(x):
            residual, steps = curve.residual, curve.iterations
    if other is not None:
        status, steps = xp.where(other.converged, status, other.status), other.iterations + steps
    # A spline's coefficients may trade off against each other, but each must move the loss.
    local, here = search.here.local, x[size:]
    inert = search.here.free & (local.matrix == 0).all(0) & (here == start[size:])
    status = xp.where((status == Status.CONVERGED) & inert.any(), int(Status.UNDETERMINED), status)
    status = xp.where(model.data.weights.sum() > 0, status, int(Status.INVALID_INPUT))
    culprits = search.culprits | inert & (status == Status.UNDETERMINED)
    if last.sharpest is not None:
        status, culprits = verdict_on_edges(model, x, search, last.sharpest, status, culprits)
    found = Solution(
        params=x,
        value=local.value if model.form == "equations" else search.here.merit,
        residual=residual,
        iterations=steps,
        converged=status == Status.CONVERGED,
        status=status,
        undetermined=xp.pad(culprits, (size, 0)),
    )
    return found, last
