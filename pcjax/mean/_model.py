"""A user's choice of loss, basis and solver, checked and made ready for compiled code."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np

from pcjax import losses
from pcjax._compiling.functions import StaticArgument, with_numbers
from pcjax._core.errors import check_choice
from pcjax._core.jax_internals import reads_input
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array, PyTree
from pcjax.basis import Curve, ISpline, PowerCurve, StepCurve, starting_curve
from pcjax.data import PanelData, Visits
from pcjax.inference import warn_if_visits_coupled
from pcjax.mean._means import Mean, StandIn
from pcjax.parameters import Positive, Range
from pcjax.solvers import Solution, Solver, Status, recognise_solver

Loss: TypeAlias = Callable[..., Array]
LOSSES: dict[str, Loss] = {
    "likelihood": losses.likelihood,
    "pseudo": losses.pseudo,
    "least_squares": losses.least_squares,
    "gamma_frailty": losses.gamma_frailty,
    "generalised_least_squares": losses.GeneralisedLeastSquares(),
}


class MeanModel(Tree):
    """What to fit. `basis` is None for the step basis; `params` are the loss's own starts."""

    known_loss: StaticArgument[Callable] = static()
    known_solver: StaticArgument[Solver] = static()
    nonnegative: tuple[str, ...] = static()
    params: dict[str, Array]
    basis: ISpline | PowerCurve | None
    _loss_numbers: Array | None = None  # those that a user's loss closes over

    @property
    def loss(self) -> Callable:
        return self.known_loss.value

    @property
    def solver(self) -> Solver:
        return self.known_solver.value

    def view(self, visits: Visits) -> Visits:
        """Padding lets similar files share a program, but a user's loss must not see it."""
        return visits.padded if self.is_builtin else visits

    @property
    def basis_name(self) -> str:
        if isinstance(self.basis, PowerCurve):
            return "power" if len(self.basis.coef) > 1 else "linear"
        return "step" if self.basis is None else "spline"

    @property
    def loss_name(self) -> str:
        named = (name for name, loss in LOSSES.items() if loss is self.loss)
        return next(named, getattr(self.loss, "__name__", type(self.loss).__name__))

    @property
    def is_builtin(self) -> bool:
        return self.loss in LOSSES.values() or isinstance(self.loss, losses.GeneralisedLeastSquares)


def loss_by_subject(model: MeanModel, mean: Mean, params: Mapping[str, Array]) -> Array:
    """The loss of this mean, at its visits."""
    if model._loss_numbers is None:
        return model.loss(mean, mean.visits, **params)
    # With the curve sealed, the numbers in the trace are the loss's own, as in its trial.
    return with_numbers(
        model._loss_numbers,
        lambda visits, own: model.loss(mean.sealed(visits), visits, **own),
        mean.visits,
        params,
    )


def mean_model(
    data: PanelData,
    loss: str | Loss,
    basis: str | ISpline,
    params: Mapping[str, PyTree] | None,
    solver: Solver,
    has_covariates: bool = False,
) -> MeanModel:
    """The options of `fit_mean`, checked and made ready for `with_knots` and `solve_mean`.

    >>> import pcjax
    >>> mean_model(pcjax.datasets.bladder(), "pseudo", "step", None, "newton").loss_name
    'pseudo'
    """
    if not callable(loss):
        check_choice("loss", loss, LOSSES)
        loss = LOSSES[loss]
    if isinstance(loss, losses.GeneralisedLeastSquares) and callable(loss.covariance):
        loss = dataclasses.replace(loss, most_visits=data.most_visits)
    space: ISpline | PowerCurve | None = basis if isinstance(basis, ISpline) else None
    if space is None:
        check_choice("basis", basis, ("step", "spline", "linear", "power"))
        if basis != "step":
            space = (
                ISpline() if basis == "spline" else cast(PowerCurve, starting_curve(data, basis))
            )
    starts = dict(params or {})
    if loss is losses.gamma_frailty:
        start = starts.get("dispersion", 0.5)
        starts["dispersion"] = losses.NonNegative(getattr(start, "start", start))
    bounded = tuple(name for name, start in starts.items() if isinstance(start, Range))
    if others := [name for name in bounded if not isinstance(starts[name], Positive)]:
        raise ValueError(f"Only Positive is taken here, and {others} are not. Use pcjax.estimate.")
    starts |= {name: starts[name].start for name in bounded}
    starts = {name: namespace(start).asarray(start, float) for name, start in starts.items()}

    def trial(loss: Callable, visits: Visits, params: dict[str, Array]) -> Array:
        return loss(StandIn(visits, has_covariates).sealed(visits), visits, **params)

    if not data.visits.whole and reads_input(
        lambda total: trial(loss, data.visits._replace(total=total), starts), data.visits.total
    ):
        data.visits.require_whole("This loss")
    ours = loss in LOSSES.values()
    if not ours and is_concrete(data, starts):
        warn_if_visits_coupled(lambda visits: trial(loss, visits, starts), data.visits)
    is_own = not isinstance(loss, losses.GeneralisedLeastSquares)
    known = (
        StaticArgument(loss)
        if ours
        else StaticArgument(loss, trial, data.visits, starts, frees_numbers=is_own)
    )
    return MeanModel(
        known_loss=known,
        _loss_numbers=known.numbers,
        known_solver=recognise_solver(solver),
        nonnegative=bounded,
        params=starts,
        basis=space,
    )


class MeanSolution(Tree):
    """A baseline `curve`, coefficients `coef`, the loss's `params`, and how the solver fared."""

    curve: Curve
    coef: Array
    params: dict[str, Array]
    solution: Solution

    def trimmed(self, visits: Visits) -> Curve:
        """The curve without the times that were added to pad these visits."""
        return self.curve.trimmed(visits) if isinstance(self.curve, StepCurve) else self.curve

    def why_not(self, names: Sequence[str] = ()) -> str:
        """The reason for a failure, if it is known, with those of the `names` that are at fault."""
        status, open_ = self.solution.status, self.solution.undetermined
        if not is_concrete(status) or status == Status.CONVERGED:
            return "Try basis='spline' with fewer knots."
        reason = Status(int(status)).reason
        if status != Status.UNDETERMINED or open_ is None:
            return f"{reason} basis='spline' with fewer knots may help."
        flags = dict(zip(names, open_[0])) | open_[1]
        return (
            f"{reason} They are: {[n for n, flag in flags.items() if np.any(flag)] or 'the curve'}."
        )
