"""A user's choice of loss, basis and solver, checked and made ready for compiled code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pcjax import losses
from pcjax._core.compiling import Recognised
from pcjax._core.errors import check_choice
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import Array, Tree, is_concrete, namespace, static
from pcjax.basis import ISpline
from pcjax.data import PanelData, Visits
from pcjax.mean._means import StandIn
from pcjax.solvers._solve import recognise_solver

LOSSES: dict[str, Callable] = {
    "likelihood": losses.likelihood,
    "pseudo": losses.pseudo,
    "least_squares": losses.least_squares,
    "gamma_frailty": losses.gamma_frailty,
    "generalised_least_squares": losses.GeneralisedLeastSquares(),
}


class Model(Tree):
    """What to fit. `basis` is None for the step basis; `params` are the loss's own starts."""

    known_loss: Recognised[Callable] = static()
    known_solver: Recognised[Any] = static()
    nonnegative: tuple[str, ...] = static()
    params: dict[str, Array]
    basis: ISpline | None

    @property
    def loss(self) -> Callable:
        return self.known_loss.value

    @property
    def solver(self) -> Any:
        return self.known_solver.value

    def view(self, visits: Visits) -> Visits:
        """Padding lets similar files share a program, but a user's loss must not see it."""
        return visits._padded if self.is_builtin else visits

    @property
    def loss_name(self) -> str:
        named = (name for name, loss in LOSSES.items() if loss is self.loss)
        return next(named, getattr(self.loss, "__name__", type(self.loss).__name__))

    @property
    def is_builtin(self) -> bool:
        return self.loss in LOSSES.values() or isinstance(self.loss, losses.GeneralisedLeastSquares)


def make_model(
    data: PanelData,
    loss: Any,
    basis: Any,
    params: Mapping | None,
    solver: Any,
    has_covariates: bool = False,
) -> Model:
    if not callable(loss):
        check_choice("loss", loss, LOSSES)
        loss = LOSSES[loss]
    if isinstance(loss, losses.GeneralisedLeastSquares) and callable(loss.covariance):
        loss = dataclasses.replace(loss, most_visits=data._most_visits)
    if not isinstance(basis, ISpline):
        check_choice("basis", basis, ("step", "spline"))
        basis = ISpline() if basis == "spline" else None
    starts = dict(params or {})
    if loss is losses.gamma_frailty:
        start = starts.get("dispersion", 0.5)
        starts["dispersion"] = losses.NonNegative(getattr(start, "start", start))
    bounded = tuple(name for name, start in starts.items() if isinstance(start, losses.NonNegative))
    starts |= {name: starts[name].start for name in bounded}
    starts = {name: namespace(start).asarray(start, float) for name, start in starts.items()}

    def trial(loss: Callable, visits: Visits, params: dict[str, Array]) -> Array:
        return loss(StandIn(visits, has_covariates), visits, **params)

    ours = loss in LOSSES.values()
    return Model(
        known_loss=Recognised(loss) if ours else Recognised(loss, trial, data.visits, starts),
        known_solver=recognise_solver(solver),
        nonnegative=bounded,
        params=starts,
        basis=basis,
    )


def visited_times(visits: Visits, weights: Array) -> Array:
    """Whether each distinct time has a visit by a subject of positive weight."""
    if is_concrete(visits, weights):
        counted = np.asarray(weights)[visits.subject] * visits.mask
        return np.bincount(visits._slot, counted, len(visits._grid)) > 0
    return visits._per_time(namespace(visits, weights).asarray(weights)[visits.subject]) > 0


def place_knots(basis: ISpline, data: PanelData) -> ISpline:
    """By default, 1 + m^(1/5) knots at quantiles of the m distinct visit times."""
    grid, seen = data.visits._grid, visited_times(data.visits, data.weights)
    last = (grid * seen).max()
    reaches = basis.upper is None or require(
        basis.upper >= last * (1 - 1e-9),
        lambda: (
            f"The basis ends at upper={basis.upper}, but there are visits up to time {last}. "
            "Raise upper, or leave it out."
        ),
    )
    times = len(grid) - 1
    count = max(min(1 + int(times**0.2), times - basis.degree - 1), 0)
    return nan_unless(reaches, basis._placed(grid, 1.0 * seen, last, count))
