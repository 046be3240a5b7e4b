"""The covariance of a model's unknowns: by the sandwich, by the model, or by the jackknife."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.batching import if_needed
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.linalg import among, solve_general
from pcjax.inference._evaluating import (
    CURVE_LIMITS,
    directions_at,
    evaluate,
    local_at,
    with_best_curve,
)
from pcjax.inference._own_model import OwnModel
from pcjax.inference._searching import scan
from pcjax.inference._unknowns import Unknowns
from pcjax.inference._variance import covariance
from pcjax.solvers import Local

ErrorKind = Literal["sandwich", "model", "jackknife"]
_RIDGE = 1e-13  # lets through a direction of a spline's coefficients that the data leave open
_MOST_GAIN = 1e8  # by which leaving one subject out may raise a variance


class Errors(NamedTuple):
    """All is 0 for an unknown that a bound holds."""

    cov: Array  # of the kind that was asked for
    sandwich: Array
    bread: Array  # the inverse Hessian or Jacobian
    scores: Array  # (subjects, equations)
    indispensable: Array | None = None  # the subjects that the jackknife cannot leave out


def inside_bounds(model: OwnModel, x: Array) -> Array:
    """Which unknowns after the step curve move with the data. One on a bound is held there."""
    if model.form == "equations":  # a root on a bound is there by chance, or has its own equation
        return np.ones(len(x), bool)
    inside = (x > model.lower) & (x < model.upper)
    if model.l1 is not None:
        inside = inside & ((x != 0) | (model.l1 == 0))
    return inside[Unknowns(model.start).size :]


sandwich_of = kernel()(covariance)


@kernel()
def _bread(matrix: Array, inside: Array, ridge: Array) -> Array:
    """A^-1 for the matrix A. It is a program of its own, which data of all sizes share."""
    identity, matrix = jnp.eye(len(matrix)), among(inside, matrix)
    diagonal = jnp.diagonal(matrix)
    matrix += identity * jnp.where(diagonal == 0, ridge > 0, ridge * diagonal)
    return solve_general(matrix, identity)[0] * inside


@kernel()
def _sandwich(
    bread: Array, scores: Array, inside: Array, weights: Array, cluster: Clusters | None
) -> Array:
    """The covariance of the subjects' effects -A^-1 s, for their scores s."""
    # For a few unknowns, XLA's product of matrices costs more to start than this sum does in all.
    return covariance((jnp.where(inside, scores, 0)[:, None] * bread).sum(2), weights, cluster)


def _local_with(model: OwnModel, weights: Array, x: Array, known: bool) -> Local:
    other = model.weighted(weights)
    if known:
        return evaluate(other, x).local
    x = with_best_curve(other, x, CURVE_LIMITS)[0]
    return local_at(other, x, directions_at(other, x))


def _jackknife(
    model: OwnModel, x: Array, matrix: Array, inside: Array, ridge: Array, known: bool
) -> tuple[Array, Array]:
    """The sum of the squared Newton steps that follow from leaving each subject or cluster out.

    For least squares that is HC3 (MacKinnon and White 1985). An unknown that the others do not
    determine gets NaN, and the second result says whose absence did that.
    """
    xp, weights, n = np if known else jnp, model.data.weights, model.data.n_subjects
    unit: Array
    if model.cluster is None:  # of several like subjects, one is left out at a time
        unit, left_out = np.arange(n), xp.minimum(weights, 1)
        copies = weights / xp.where(weights > 0, left_out, 1) ** 2
    else:
        unit, left_out, copies = model.cluster.codes, weights, np.ones(n)
    bread = xp.asarray(_bread(matrix, inside, ridge))
    nothing: tuple[Array, Array] = np.zeros(len(matrix)), np.zeros(len(matrix), bool)

    def without(number: Array) -> tuple[Array, Array]:
        def step() -> tuple[Array, Array]:
            local = _local_with(model, weights - left_out * (unit == number), x, known)
            # A trace of the whole matrix keeps what is lost from spoiling the other unknowns.
            own = xp.asarray(_bread(local.matrix + _RIDGE * matrix, inside, ridge))
            units = local.magnitude if local.is_root else xp.abs(matrix.diagonal()) ** 0.5
            is_kept = xp.abs(own) @ units <= _MOST_GAIN * (xp.abs(bread) @ units)
            is_kept &= local.is_root | (own.diagonal() >= 0)
            return own @ xp.where(inside, local.equations, 0), ~is_kept & (ridge == 0)

        is_present = ((unit == number) & (weights > 0)).any()
        if known:
            return step() if is_present else nothing
        return if_needed(is_present, step, nothing)

    steps, lost = scan(known)(lambda _, row: (None, without(*row)), None, (np.arange(n),))[1]
    steps = xp.where(lost, np.nan, steps)
    return (steps.T * copies) @ steps, lost.any(1)[unit]


def errors_at(
    model: OwnModel, x: Array, matrix: Array, scores: Array, se: ErrorKind, known: bool
) -> Errors:
    """At the solution x, where the Hessian or Jacobian is this `matrix`."""
    unknowns, inside = Unknowns(model.start), inside_bounds(model, x)
    ridge = _RIDGE * unknowns.of_curves()[unknowns.size :]
    bread = _bread(matrix, inside, ridge)
    sandwich = _sandwich(bread, scores, inside, model.data.weights, model.cluster)
    errors = Errors(bread if se == "model" else sandwich, sandwich, bread, scores)
    errors = jax.device_get(errors) if known else errors
    if se != "jackknife":
        return errors
    cov, indispensable = _jackknife(model, x, matrix, inside, ridge, known)
    return errors._replace(cov=cov, indispensable=indispensable)
