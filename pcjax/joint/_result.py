"""A fitted joint model, and the mean number of events that it implies."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.tree import is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag, Seed
from pcjax._numerics.scaling import Scaling
from pcjax.data import EventData, PanelData
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.inference import normal_band
from pcjax.joint._model import JointModel, average_curves
from pcjax.results.base import Result, as_frame, draw, kept_data
from pcjax.results.estimates import Estimates, curve_times, time_names
from pcjax.results.simultaneous import NORMAL_DRAWS

Covariates: TypeAlias = NewCovariates | None

_MEAN, _SURVIVAL = 0, 1


class Kept(NamedTuple):
    """The data, and their scaled covariates of events and of death."""

    data: PanelData | EventData
    z: Array
    x: Array


class JointFit(Result):
    """What `fit_joint` returns.

    Attributes:
        alpha_estimated: False if alpha was given, or had to be held.
        log_likelihood: The whole log-likelihood.

    >>> import pcjax
    >>> fit = pcjax.fit_joint(pcjax.datasets.bladder(), "number")
    >>> fit.marginal_mean([12.0, 24.0], {"number": [1, 3]}).shape
    (2, 2)
    """

    se: str = static()
    alpha_estimated: Flag
    log_likelihood: Array
    converged: Flag
    error_df: Array | None
    _vector: Array  # the model's `Parameters`, flat
    _cov: Array
    _model: JointModel
    _designs: tuple[ModelColumns | None, ModelColumns | None]  # of events, and of death
    _scalings: tuple[tuple[Array, ...], tuple[Array, ...]]  # likewise, the centres and spreads
    _kept: Kept | None = transient()

    def _terms(self) -> list[tuple[str, ...]]:
        return [() if design is None else design.names for design in self._designs]

    def estimates(self) -> Estimates:
        """The log ratios, as "events: term" and "deaths: term"; then the dispersion and alpha."""
        xp, (of_events, of_death) = namespace(self), self._terms()
        names = [f"events: {n}" for n in of_events] + [f"deaths: {n}" for n in of_death]
        ones = xp.ones((*np.shape(self._vector)[:-1], 2))
        unit = 1 / xp.concatenate([*(spread for _, spread in self._scalings), ones], -1)
        size = unit.shape[-1]
        return Estimates(
            names=(*names, "dispersion", "alpha"),
            value=self._vector[..., :size] * unit,
            cov=self._cov[..., :size, :size] * unit[..., None] * unit[..., None, :],
            converged=self.converged,
            error_df=self.error_df,
        )

    def _part(self, names: tuple[str, ...], first: int) -> Estimates:
        whole, own = self.estimates(), slice(first, first + len(names))
        return whole._replace(
            names=names, value=whole.value[..., own], cov=whole.cov[..., own, own]
        )

    @property
    def events(self) -> Estimates:
        """The logarithms of the ratios of the rate of events, between subjects of equal frailty."""
        return self._part(self._terms()[0], 0)

    @property
    def deaths(self) -> Estimates:
        """The same for the hazard of death."""
        of_events, of_death = self._terms()
        return self._part(of_death, len(of_events))

    @property
    def dispersion(self) -> Array:
        """The frailty's variance. Its least value is 0.0001, which stands for none."""
        return self.estimates().value[..., -2][()]

    @property
    def alpha(self) -> Array:
        """The power of the frailty in the hazard of death."""
        return self.estimates().value[..., -1][()]

    def _curves(self, times: ArrayLike, z: Array, x: Array, shares: Array) -> tuple[Array, Array]:
        """`average_curves`, after the checks of the times."""
        t, end = curve_times(times, lambda: 0.0), self._model.events.oldest
        valid = require(
            (t >= 0) & (t < np.inf), "Times must be finite, and not negative.", ValueError
        )
        if is_concrete(t, end) and t.max() > end * (1 + TIE):
            warn(f"Events were counted up to time {end:g}, so at {t.max():g} this is extrapolated.")
        return nan_unless(
            valid, to_host(average_curves(self._model, self._vector, t, z, x, shares))
        )

    def _at(self, times: ArrayLike, covariates: Covariates) -> tuple[Array, Array]:
        """The mean and its slopes, with an axis of rows if there are several, and one of times."""
        if covariates is None and any(self._designs):
            raise DataError("Give the covariates as a dict, or use by_group for their average.")
        new = {} if covariates is None else covariates
        given = [np.zeros((1, 0)) if each is None else each.matrix(new) for each in self._designs]
        xp, rows = namespace(self, given), max(map(len, given))
        z, x = (
            Scaling(*scaling)(xp.broadcast_to(matrix, (rows, matrix.shape[1])), np.ones(rows))
            for scaling, matrix in zip(self._scalings, given)
        )
        values, slopes = self._curves(times, z, x, np.eye(rows))
        shape = (rows,) * (rows > 1) + np.shape(times)  # type: ignore[arg-type]
        return values[:, _MEAN].reshape(shape), slopes[:, _MEAN].reshape(*shape, -1)

    def marginal_mean(self, times: ArrayLike, covariates: Covariates = None) -> Array:
        r"""The mean number of events by each time, with none after death.

        It is $\int_0^t E[u \exp(-u^\alpha e^{\gamma'x} H(s))] e^{\beta'z} d\Lambda(s)$.

        Args:
            times: One or several.
            covariates: A dict or a data frame. With several rows, they are the result's first axis.
        """
        return self._at(times, covariates)[0][()]

    def band(
        self,
        times: ArrayLike,
        covariates: Covariates = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        seed: Seed = 0,
    ) -> tuple[Array, Array]:
        """(lower, upper) for `marginal_mean`: at each time, or for all if `simultaneous`."""
        mean, slopes = self._at(times, covariates)
        return normal_band(
            mean, slopes, self._cov, level, simultaneous, NORMAL_DRAWS, seed, self.error_df
        )

    def _as_estimates(self, times: Array, values: Array, slopes: Array) -> Estimates:
        return Estimates(
            names=time_names(times),
            value=values,
            cov=slopes @ self._cov @ slopes.T,
            converged=self.converged,
            error_df=self.error_df,
        )

    def difference(
        self, times: ArrayLike, covariates: NewCovariates, reference: NewCovariates
    ) -> Estimates:
        """The `marginal_mean` at one row of `covariates` less that at the `reference`, by time."""
        t = curve_times(times, lambda: 0.0)
        own, other = self._at(t, covariates), self._at(t, reference)
        if own[0].ndim > 1 or other[0].ndim > 1:
            raise DataError("A difference is between two rows of covariates. Give one value each.")
        return self._as_estimates(t, own[0] - other[0], own[1] - other[1])

    def by_group(
        self, by: str | None = None, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each group's marginal mean and survival, averaged over its own subjects' covariates.

        The means have limits at this `level`, as have their differences from the first group's.
        Those take the subjects' covariates as given.

        Args:
            by: The column of groups, or None for all subjects together.
            times: By default five, up to the end of the data.
            level: Of the limits.
        """
        data, z, x = kept_data(self._kept)
        t = curve_times(times, lambda: float(self._model.events.oldest))
        groups = None if by is None else data.groups(by)
        parts = [data] if groups is None else data.split(groups)
        distinct, row = np.unique(np.hstack([z, x]), axis=0, return_inverse=True)
        shares = np.array([np.bincount(row, part.weights) / part.weights.sum() for part in parts])
        values, slopes = self._curves(t, *np.hsplit(distinct, [z.shape[1]]), shares)  # type: ignore[call-arg]
        means, slopes, tables = values[:, _MEAN], slopes[:, _MEAN], []
        for index, (mean, slope) in enumerate(zip(means, slopes)):
            lower, upper = normal_band(mean, slope, self._cov, level, False, 0, 0, self.error_df)
            columns = {"mean": mean, "lower": lower, "upper": upper}
            columns["survival"] = values[index, _SURVIVAL]
            if index:
                change = self._as_estimates(t, mean - means[0], slope - slopes[0])
                names = "difference", "difference_lower", "difference_upper"
                columns |= dict(zip(names, (change.value, *change.interval(level))))
            tables.append(as_frame(columns, t, "time"))
        return pd.concat(tables, keys=groups.labels if groups else ["all"], names=[by or "group"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each of `estimates`, with its interval at this `level`; and the ratios."""
        found = self.estimates()
        table = found.summary(level).assign(ratio=np.exp(found.value), pvalue=found.pvalues)
        table.loc["dispersion", ["ratio", "pvalue"]] = table.loc["alpha", "ratio"] = np.nan
        table.loc["dispersion", "lower"] = max(table.loc["dispersion", "lower"], 0)
        table.loc[table.stderr == 0, "stderr":] = np.nan  # what was held has no interval
        return table

    def plot(self, ax: Axes | None = None, *, by: str | None = None, level: float = 0.95) -> Axes:
        """Draw the marginal mean beside survival, for all subjects or for each group of `by`.

        Dotted lines are the estimates that assume no model. The mean has one for exact times only.
        """
        data, end = kept_data(self._kept).data, float(self._model.events.oldest)
        return draw("joint_plot.joint", self, ax, data=data, end=end, by=by, level=level)

    def _heading(self) -> str:
        return (
            f"Joint frailty model ({self._model.events.shape} baselines, {self.se} errors, "
            f"log-likelihood {self.log_likelihood:.6g})"
        )
