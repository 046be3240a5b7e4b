"""The one form in which every result gives what it estimates."""

import abc
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.staging import staged
from pcjax._core.failure import require
from pcjax._core.files import FilePath
from pcjax._core.names import Label, element_names
from pcjax._core.tree import is_concrete, is_reordered, namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag, PyTree, Scalar
from pcjax._numerics.arrays import as_key, divide, safe_sqrt
from pcjax._numerics.distributions import as_t, hotelling_sf, normal_critical
from pcjax.results.base import Result, as_frame, draw
from pcjax.results.hypothesis import HypothesisTest
from pcjax.results.margins import log_margin, sided
from pcjax.results.multiplicity import adjusted
from pcjax.results.simultaneous import NORMAL_DRAWS, supremum_critical
from pcjax.results.wald import Terms, combinations, wald_test

Interval: TypeAlias = Callable[[float], tuple[Array, Array]]
USUAL_LEVEL = 0.95
_DEFAULT_TIMES = 5


def carried(slopes: Array, cov: Array) -> Array:
    """slopes cov slopes', which is NaN only where it draws on an unknown covariance."""
    xp = namespace(slopes, cov)
    known, used = xp.isfinite(cov), 1.0 * (slopes != 0)
    unknown = used @ (1.0 - known) @ used.T > 0
    return xp.where(unknown, np.nan, slopes @ xp.where(known, cov, 0) @ slopes.T)


def only_variances(stderr: Array) -> Array:
    """The covariance matrix of which only the diagonal is known."""
    return namespace(stderr).where(np.eye(stderr.shape[-1]) > 0, stderr[..., None] ** 2, np.nan)


class Estimates(Result, metaclass=abc.ABCMeta):  # so that the gap fit's table can register as one
    """What a result estimates, as a flat list, on the scale where the normal law is used.

    So ratios and rates are logarithms, and their names say so. Every result gives this from
    `estimates()`, also under `jit` and `vmap`.

    Attributes:
        names: One for each value.
        value: The estimates.
        cov: Their covariance, with NaN where it is not known.
        converged: Whether the fit behind them converged.
        error_df: The degrees of freedom of the errors, if intervals refer to Student's t.

    >>> import pcjax
    >>> estimates = pcjax.fit_proportional_means(pcjax.datasets.epilepsy(), "age").estimates()
    >>> estimates.names, estimates.cov.shape
    (('age',), (1, 1))
    >>> per_decade = estimates.derived(lambda value: jnp.exp(10 * value))
    >>> list(per_decade.summary())
    ['estimate', 'stderr', 'lower', 'upper']
    """

    names: tuple[str, ...] = static()
    value: Array
    cov: Array
    converged: Flag = True
    error_df: Array | None = None
    _limits: tuple[Array, Array] | None = None  # the result's own, at the usual level
    _own_interval: Interval | None = transient()
    _reordered: bool = static(False)  # the names are a dict's, sorted and not as it was written

    def _with_interval(self, interval: Interval, costly: bool = False) -> Self:
        """With the result's own interval. A file or a trace keeps no function, but the 95% limits.

        Those that are `costly` are left until they are asked for.
        """
        limits = None if costly else interval(USUAL_LEVEL)
        return self._replace(_own_interval=interval, _limits=limits)

    @property
    def stderr(self) -> Array:
        """The standard errors."""
        return safe_sqrt(namespace(self.cov).diagonal(self.cov, axis1=-2, axis2=-1))

    def _df(self) -> Array | None:
        """Shaped to go with `value`, also in a stack of results."""
        df = self.error_df
        return df if df is None or np.ndim(df) in (0, np.ndim(self.value)) else df[..., None]

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values for each value being 0."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return hotelling_sf((self.value / self.stderr) ** 2, 1, self._df())

    def adjusted_pvalues(self, method: str = "holm") -> Array:
        """The `pvalues`, adjusted so that the chance of any false finding is at most the level.

        Args:
            method: "holm" (Holm 1979); "dunnett", for the largest statistic under the estimated
                correlations (Dunnett 1955), as for several arms against one control; or
                "sequence", which tests in the order of `names` and stops at the first failure.

        >>> found = Estimates(names=("low", "high"), value=np.array([1.0, 3.0]), cov=np.eye(2))
        >>> found.adjusted_pvalues("holm").round(3).tolist()
        [0.317, 0.005]
        """
        return adjusted(self.pvalues, self.cov, method)

    def estimates(self) -> Self:
        """The same object, so that it can stand wherever a result can."""
        return self

    def interval(
        self, level: float = USUAL_LEVEL, *, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """The result's own interval where it has a better one than Wald's.

        Once saved, or returned from `jit` or a study, it keeps its own at 95% only.

        Args:
            level: The share of such intervals that hold the truth.
            simultaneous: True widens Wald's intervals so that all hold at once, by the quantile of
                the largest standardised error. It needs the whole covariance.

        Returns:
            (lower, upper), each shaped like `value`.
        """
        if simultaneous:
            critical = self._supremum(level)
        elif self._limits is not None and level == USUAL_LEVEL:
            return self._limits
        elif self._own_interval is not None:
            return self._own_interval(level)
        else:
            critical = normal_critical(level)
        margin = as_t(critical, self._df()) * self.stderr
        centre = namespace(self).where(margin == np.inf, 0, self.value)
        return centre - margin, centre + margin

    def _supremum(self, level: float) -> Scalar:
        """One critical value for each set of estimates, with an axis to go with `value`."""
        xp, size, pointwise = namespace(self), len(self.names), normal_critical(level)
        known = xp.isfinite(self.cov).all((-2, -1))
        require(
            known.any(),  # a stack may hold failed replicates
            "Simultaneous intervals need the whole covariance, and part of it is not known. For a "
            "curve, use band(simultaneous=True), or fit a spline.",
            ValueError,
        )
        if size < 2:
            return pointwise
        correlation = divide(self.cov, self.stderr[..., None] * self.stderr[..., None, :])

        def critical(matrix: Array) -> Array:
            return supremum_critical(np.eye(size), matrix, level, NORMAL_DRAWS, as_key(0))

        if self._is_single():
            found = critical(correlation)
        else:
            found = staged(lambda: jax.lax.map(critical, correlation.reshape(-1, size, size)))
        found = xp.maximum(xp.asarray(found).reshape(known.shape), pointwise)
        return xp.where(known, found, np.nan)[..., None]

    def wald_test(self, terms: Terms = None, value: ArrayLike = 0.0) -> HypothesisTest:
        """Test that some of the values, or combinations of them, equal `value`.

        Args:
            terms: A name or a list of names, where a factor's name stands for all its levels; or
                a matrix with a row for each combination. By default, all.
            value: What they are under the null.

        Returns:
            A `HypothesisTest`.
        """
        rows, df, xp = combinations(self.names, terms), self.error_df, namespace(self)
        if df is not None and np.ndim(df):
            df = df[rows.any(0)].min()
        distance = rows @ xp.where(rows.any(0), self.value, 0) - np.asarray(value)
        return wald_test(distance, carried(rows, self.cov), df, self.converged)

    def ratios(
        self,
        terms: str | Sequence[str] | None = None,
        level: float = USUAL_LEVEL,
        *,
        margin: float = 1.0,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """For values that are logarithms of ratios: the ratios, each with its interval and test.

        Args:
            terms: The names to keep, where a factor's stands for all its levels. By default all.
            level: That of the intervals, which are two-sided.
            margin: The ratio under the null, such as 1.2 for non-inferiority.
            alternative: "two-sided"; or "less" or "greater", for a ratio below or above the margin.

        Returns:
            A table, whose `adjusted_pvalue` has Holm's correction for the rows in it.

        >>> logs = Estimates(names=("arm",), value=np.log([0.5]), cov=np.array([[0.04]]))
        >>> logs.ratios(margin=0.8, alternative="less").round(3).values.tolist()
        [[0.5, 0.338, 0.74, 0.009, 0.009]]
        """
        kept, pvalues = combinations(self.names, terms).any(0), self._against(margin, alternative)
        columns = dict(
            zip(("ratio", "lower", "upper"), np.exp([self.value, *self.interval(level)]))
        )
        table = as_frame(columns | {"pvalue": pvalues}, self.names, "term")[kept]
        return table.assign(adjusted_pvalue=adjusted(pvalues[kept], self.cov, "holm"))

    def _against(self, margin: Scalar, alternative: str) -> Array:
        """Wald's p-values for each value being the logarithm of the `margin`."""
        with np.errstate(invalid="ignore", divide="ignore"):
            z = (self.value - log_margin(margin, alternative)) / self.stderr
        return sided(hotelling_sf(z**2, 1, self._df()), z, alternative)

    def derived(self, function: Callable[[Array], PyTree]) -> "Estimates":
        """A function of the values, with its errors by the delta method.

        Args:
            function: A JAX function of the vector `value`. It returns a number, a vector, or a
                dict of those, whose keys become the names.

        Returns:
            New `Estimates`.
        """
        reordered = False

        def flat(x: Array) -> tuple[Array, PyTree]:
            nonlocal reordered
            reordered = is_reordered(written := function(x))
            found = jax.tree.map(lambda y: jnp.asarray(y, float), written)
            return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(found)]), found

        slopes, found = to_host(staged(lambda: jax.jacfwd(flat, has_aux=True)(self.value)))
        leaves, df = jax.tree.leaves_with_path(found), self.error_df
        names = (
            element_names(jax.tree_util.keystr(path, simple=True, separator=".") or "value", shape)
            for path, shape in ((path, np.shape(leaf)) for path, leaf in leaves)
        )
        xp = namespace(found)
        return Estimates(
            names=tuple(name for group in names for name in group),
            value=xp.concatenate([xp.ravel(leaf) for _, leaf in leaves]),
            cov=carried(slopes, self.cov),
            converged=self.converged,
            error_df=df if df is None or not np.ndim(df) else df.min(),
            _reordered=reordered,
        )

    def summary(self, level: float = USUAL_LEVEL) -> pd.DataFrame:
        """A row for each name, with its estimate, standard error and interval at this `level`."""
        lower, upper = self.interval(level)
        columns = {"estimate": self.value, "stderr": self.stderr, "lower": lower, "upper": upper}
        return as_frame(columns, self.names, "term")

    def plot(self, ax: Axes | None = None, *, level: float = USUAL_LEVEL) -> Axes:
        """Draw a forest plot on `ax`, with intervals at this `level`."""
        return draw("coefficients", self, ax, level=level)

    def save(self, path: FilePath) -> None:
        """Write them to `path`, as for any result, with the 95% interval."""
        fields = {name: getattr(self, name) for name in ("names", "value", "cov", "converged")}
        plain = Estimates(**fields, error_df=self.error_df, _limits=tuple(self.interval()))  # type: ignore[arg-type]
        Result.save(plain, path)

    def _is_single(self) -> bool:
        return np.ndim(self.value) == 1

    def _heading(self) -> str:
        return "Estimates"


def curve_times(times: ArrayLike | None, end: Callable[[], float]) -> Array:
    """These times as a vector; or by default five, up to the `end` of the data."""
    if times is None:
        return np.linspace(0, end(), _DEFAULT_TIMES + 1)[1:]
    xp = namespace(times)
    return xp.ravel(xp.asarray(times, float))


def time_names(times: Array) -> tuple[str, ...]:
    if is_concrete(times):
        return tuple(f"t={t:g}" for t in np.asarray(times))
    return tuple(element_names("t", times.shape))


def joined(parts: Mapping[Label, Estimates], independent: bool) -> Estimates:
    """Several results' estimates, by label. Between them the covariance is 0 or unknown."""
    members = list(parts.values())
    xp, sizes = namespace(members), [len(part.names) for part in members]
    between, stack = 0.0 if independent else np.nan, np.shape(members[0].value)[:-1]
    blocks = [
        [
            part.cov if i == j else xp.full((*stack, sizes[i], size), between)
            for j, size in enumerate(sizes)
        ]
        for i, part in enumerate(members)
    ]
    dfs = [part._df() for part in members]

    def interval(level: float) -> tuple[Array, Array]:
        lower, upper = zip(*(part.interval(level) for part in members))
        return xp.concatenate(lower, -1), xp.concatenate(upper, -1)

    whole = Estimates(
        names=tuple(f"{label}: {name}" for label, part in parts.items() for name in part.names),
        value=xp.concatenate([part.value for part in members], -1),
        cov=xp.block(blocks),
        converged=functools.reduce(operator.and_, (part.converged for part in members)),
        error_df=None
        if any(df is None for df in dfs)
        else xp.concatenate(
            [xp.broadcast_to(df, p.value.shape) for df, p in zip(dfs, members)], -1
        ),
    )
    return whole._with_interval(
        interval, costly=any(p._own_interval and not p._limits for p in members)
    )
