"""The generalised Koziol-Green model: P(follow-up > t) = S(t)^beta.

It is a two-sample proportional hazards model, of the subjects' follow-ups against the gaps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError, warn
from pcjax._core.tree import Tree, is_concrete, namespace, to_host
from pcjax._core.types import Array, Axes
from pcjax._numerics.arrays import divide, pad
from pcjax._numerics.distributions import normal_critical
from pcjax._numerics.padding import SHARED_SUBJECTS, bucket
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.basis import StepCurve
from pcjax.data import EventData, GapData
from pcjax.gaps._renewal import GAPS, warn_if_dependent
from pcjax.results.base import Result, draw, nan_if_failed
from pcjax.results.estimates import Estimates
from pcjax.solvers import Problem, solve
from pcjax.survival import Lifetimes


class Pooled(Tree):
    """The gaps and the follow-ups on one axis."""

    rows: Lifetimes
    is_followup: Array
    subject: Array
    weights: Array


class PooledProcesses:
    """The counting processes, and the score dU and information dI at the fitted beta."""

    def __init__(self, pooled: Pooled, weights: Array) -> None:
        rows = pooled.rows._replace(weights=pooled.rows.weights * weights[pooled.subject])
        self.grid = rows.grid
        self.events, self.exposed = rows._replace(
            weights=rows.weights * (1 - pooled.is_followup)
        ).counts()
        ends, watched = rows._replace(weights=rows.weights * pooled.is_followup).counts()
        both = self.events + ends

        def share(log_beta: Array) -> Array:
            return divide(jnp.exp(log_beta) * watched, self.exposed + jnp.exp(log_beta) * watched)

        found = solve(
            Problem(start=jnp.zeros(1), equations=lambda b: (ends.sum() - share(b[0]) @ both)[None])
        )
        self.beta, fitted = jnp.exp(found.params[0]), share(found.params[0])
        self.converged = found.converged & (jnp.abs(found.params[0]) < 25) & (self.events.sum() > 0)
        self.score, self.information = ends - fitted * both, fitted * (1 - fitted) * both
        self.model_jumps = divide(both, self.exposed + self.beta * watched)


def pool(data: GapData) -> tuple[Pooled, int]:
    warn_if_dependent([data])
    data.require_events()
    xp, n = namespace(data.gap, data.followup), data.n_subjects
    rows, size = Lifetimes.of(
        xp.concatenate([data.gap, data.followup]),
        xp.concatenate([data.event, np.ones(n)]),
        xp.concatenate([data.mask, data.followup > 0]),
    )
    if is_concrete(data):
        open_ended = np.bincount(data.subject, data.mask * (1 - data.event), n) > 0
        if data.weights @ open_ended < data.weights.sum() / 2:
            warn(
                "Most subjects' records end on an event, so follow-up depends on the gaps and the "
                "Koziol-Green model does not apply. Add the censored gaps, or give followup=."
            )
    pooled = Pooled(
        rows=rows,
        is_followup=pad(np.repeat([0.0, 1.0], [len(data.gap), n]), len(rows.slot)),
        subject=pad(xp.concatenate([data.subject, np.arange(n, dtype=np.int32)]), len(rows.slot)),
        weights=pad(data.weights, bucket(n, SHARED_SUBJECTS) if is_concrete(data.gap) else n),
    )
    return pooled, size


class KoziolGreenFit(Result):
    """`beta` with its `stderr`, and the gaps' cumulative hazard with and without the model.

    >>> import pcjax
    >>> fit = fit_koziol_green(pcjax.datasets.bladder_gaps(first_four=True))
    >>> round(float(fit.cumulative_hazard(12)), 6), round(float(fit.nelson_aalen(12)), 6)
    (0.560132, 0.755826)
    """

    beta: Array
    stderr: Array
    information: Array
    cumulative_hazard: StepCurve
    nelson_aalen: StepCurve
    converged: Array

    @property
    def estimate(self) -> Array:
        """The same as `beta`."""
        return self.beta

    def estimates(self) -> Estimates:
        """beta, with the interval of `interval`."""
        beta, stderr = (namespace(self).asarray(x)[..., None] for x in (self.beta, self.stderr))
        found = Estimates(
            names=("beta",), value=beta, cov=stderr[..., None] ** 2, converged=self.converged
        )
        return found._with_interval(self._replace(beta=beta, stderr=stderr).interval)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for beta, symmetric in its logarithm."""
        factor = namespace(self).exp(normal_critical(level) * self.stderr / self.beta)
        return self.beta / factor, self.beta * factor

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """beta with its standard error and interval."""
        return self.estimates().summary(level)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the two cumulative hazards, which agree if the model holds."""
        return draw("hazards", self, ax)

    def _heading(self) -> str:
        return "Koziol-Green model"


def fit_from(processes: PooledProcesses) -> KoziolGreenFit:
    information = processes.information.sum()
    return KoziolGreenFit(
        beta=processes.beta,
        stderr=processes.beta / jnp.sqrt(information),
        information=information,
        cumulative_hazard=StepCurve(
            times=processes.grid, values=running_sum(processes.model_jumps)
        ),
        nelson_aalen=StepCurve(
            times=processes.grid, values=running_sum(divide(processes.events, processes.exposed))
        ),
        converged=processes.converged,
    )


def finished(fit: KoziolGreenFit, size: int) -> KoziolGreenFit:
    """The fit on the host, checked, and without padding."""
    if is_concrete(fit) and not fit.converged:
        raise DataError(
            "beta has no finite estimate, as when every complete gap is shorter than every "
            "follow-up. The Koziol-Green model does not suit these data; use fit_gap_distribution."
        )
    return nan_if_failed(jax.tree.map(lambda x: x[:size] if np.ndim(x) else x, to_host(fit)))


@kernel()
def _fit(pooled: Pooled) -> KoziolGreenFit:
    return fit_from(PooledProcesses(pooled, pooled.weights))


_DECLARATION = GAPS.variant("fit_koziol_green")


def fit_koziol_green(data: GapData | EventData) -> KoziolGreenFit:
    r"""Estimate beta in $P(\text{follow-up} > t) = S(t)^\beta$ (De Mel 2014, section 4).

    beta solves $\sum dC - p (dN + dC) = 0$, with $p = \beta Y_c / (Y + \beta Y_c)$. The variance of
    its logarithm is $1 / \sum p (1 - p) (dN + dC)$.

    Args:
        data: Gap or event data.

    Returns:
        A `KoziolGreenFit`.

    >>> import pcjax
    >>> round(fit_koziol_green(pcjax.datasets.bladder_gaps(first_four=True)).beta, 6)
    0.777267
    """
    ready = prepare(_DECLARATION, data)
    pooled, size = pool(ready.data)
    return ready.finish(finished(_fit(pooled), size))
