"""The result of `estimate`, and all that can be asked of it."""

import numpy as np
import pandas as pd

from pcjax._core.errors import suggestion
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, transient
from pcjax._core.types import Array, PyTree
from pcjax._numerics.linalg import standard_errors
from pcjax.inference._criteria import Likelihood
from pcjax.inference._derived import Derived
from pcjax.inference._fitting import is_known
from pcjax.inference._kept import Kept, kept_errors, kept_loss
from pcjax.inference._likelihood_ratio import adjustment, are_of_same_data, ratio_test
from pcjax.inference._natural import interval_in_range
from pcjax.inference._own_model import objective_at
from pcjax.inference._profile import Profile, profile_of
from pcjax.inference._random_effects import RandomEffects, effects_of
from pcjax.inference._starts import distinct_minima
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import nan_if_failed
from pcjax.results.estimates import USUAL_LEVEL, Estimates
from pcjax.results.hypothesis import HypothesisTest
from pcjax.solvers import Status

_SIDES = "lower", "upper"


class Estimate(Derived):
    """What `estimate` returns.

    Attributes:
        status: A `solvers.Status`, which says why a fit failed.
        value: The objective at the estimates, or the equations' sum of squares.
        residual: The solver's final residual.
        iterations: Its steps.
        overidentification: With more equations than parameters, Hansen's test that they agree.

    >>> import pcjax
    >>> pcjax.estimate(pcjax.datasets.bladder(), 0.0, equations=lambda m, d: d["size"] - m).status
    <Status.CONVERGED: 0>
    """

    status: Status | Array
    value: Array
    residual: Array
    iterations: Array
    overidentification: HypothesisTest | None = None
    _likelihood: Likelihood | None = None
    _tried: dict[str, Array] | None = None  # by start: "succeeded", "value" and "coef"
    # If any parameter has a range: each value's "lower" and "upper" limit, whether it depends on an
    # unknown that is on an edge, and in that case its interval at the usual level.
    _range: dict[str, Array] | None = None
    _on_edge: Array | None = None
    _edge_interval: dict[str, Array] | None = None
    _kept: Kept | None = transient()

    def estimates(self) -> Estimates:
        """The flat estimates, in the form that all results share.

        A parameter with a range has its interval on the log or the logit scale. On an edge it has
        the profile's; or under a trace its whole range, unless you ask for the `profile`.
        """
        plain, ends = super().estimates(), self._range
        if ends is None:
            return plain

        def interval(level: float) -> tuple[Array, Array]:
            inside = interval_in_range(plain.value, plain.interval(level), **ends)
            at_edge = self._edge_interval if level == USUAL_LEVEL else self._profiled(level)
            xp, at_edge = namespace(self), at_edge or ends
            lower, upper = (xp.where(self._on_edge, at_edge[n], x) for n, x in zip(_SIDES, inside))
            return lower, upper

        return plain._with_interval(interval)

    def _profiled(self, level: float) -> dict[str, Array] | None:
        """The ranges, with the profile's interval for each value on an edge, if that is known."""
        if self._kept is None or self._range is None or self._on_edge is None:
            return self._range
        limits = dict(self._range)
        if is_known(self._kept.model, self) and self.converged:
            limits = {side: np.array(limit) for side, limit in limits.items()}
            for index in np.flatnonzero(self._on_edge):
                found = self.profile(self.names[index]).interval(level)
                limits["lower"][index], limits["upper"][index] = found
        return limits

    def objective(self, params: PyTree) -> Array:
        r"""$\sum_i w_i \text{loss}_i + \text{penalty}$ at any parameters, and infinity outside
        their bounds.

        It runs under jit and grad. For a likelihood and a prior, it is minus the log posterior.
        """
        return objective_at(kept_loss(self._kept, "an objective").model, params)

    def _declared(self) -> Likelihood:
        if self._likelihood is None:
            raise ValueError(
                "This needs a likelihood. If the loss is minus the whole log-likelihood, say so "
                "with likelihood=True."
            )
        return self._likelihood

    @property
    def log_likelihood(self) -> Array:
        """Minus the total loss, without any penalty. It needs `likelihood=True`."""
        return self._declared().value

    @property
    def aic(self) -> Array:
        """-2 `log_likelihood` + 2 k, for k free parameters, which under a penalty are effective."""
        return self._declared().criterion(2.0)

    @property
    def bic(self) -> Array:
        """-2 `log_likelihood` + k log n, where n counts the subjects, and not their visits."""
        return self._declared().criterion(namespace(self).log(self._declared().subjects))

    @property
    def _is_plain_likelihood(self) -> bool:
        return self._likelihood is not None and self._likelihood.is_plain

    @property
    def minima(self) -> pd.DataFrame:
        """A row for each one found, lowest first: its `value`, its `starts` and its estimates."""
        if not (is_concrete(self) and self._is_single()):
            raise ValueError("minima is a table for one known fit. Return the fit from jit first.")
        own = {"succeeded": self.converged, "value": self.value, "coef": self.coef}
        tried = self._tried or {name: np.asarray(x)[None] for name, x in own.items()}
        values, coef = (
            np.asarray(tried[name])[np.asarray(tried["succeeded"])] for name in ("value", "coef")
        )
        return distinct_minima(values, coef, standard_errors(np.asarray(self.cov)), self.names)

    def random_effects(self) -> RandomEffects:
        """For a loss from `pcjax.marginal`: the modes of z, and their covariances."""
        return effects_of(kept_loss(self._kept, "random effects"), self.value, self.converged)

    def profile(self, name: str) -> Profile:
        """Refit with one parameter moved to either side, for its `interval()` and its `plot()`.

        Args:
            name: The parameter, as `summary()` names it.

        Returns:
            A `Profile`.
        """
        if name not in self.names:
            raise ValueError(f"{name!r} is no parameter. {suggestion(name, self.names)}")
        kept, errors = kept_errors(self._kept, "a profile")
        flat = Derived.estimates(self)
        return profile_of(kept, errors, flat, name, self.value, self._is_plain_likelihood)

    def likelihood_ratio_test(self, smaller: "Estimate", boundary: bool = False) -> HypothesisTest:
        """Test a smaller model within this one, by twice the difference of their losses.

        Unless both have `likelihood=True`, with no clusters, sampling weights or penalty, the
        statistic is divided by its mean design effect, from the sandwich, and the p-value allows
        for design effects that differ (Rao and Scott 1984).

        Args:
            smaller: Its fit to the same data, with a loss that has the same constants.
            boundary: Whether it puts one parameter on the edge of its range, as a variance of 0.
                The law is then an even mixture of chi-squares on `df` and one fewer degrees of
                freedom (Self and Liang 1987). That does not hold for the classes of a mixture.

        Returns:
            A `HypothesisTest`.
        """
        if not isinstance(smaller, Estimate):
            raise TypeError(f"smaller must be a fit by estimate, not {type(smaller).__name__}.")
        own, other = self._likelihood, smaller._likelihood
        if (own is None) != (other is None):
            raise ValueError("Give likelihood=True to both fits, or to neither.")
        if Unknowns(self.params).size != Unknowns(smaller.params).size:
            raise ValueError("Both models must have the same step curve, or neither. Use splines.")
        is_alike = are_of_same_data(self._kept, smaller._kept)
        valid = require(
            is_alike & (own is None or other is None or own.subjects == other.subjects),
            "The two fits are of different subjects, weights or events. Fit both to the same data.",
        )
        converged = namespace(self, smaller).logical_and(self.converged, smaller.converged)
        if own is not None and other is not None and own.is_plain and other.is_plain:
            df, effects, error_df = own.parameters - other.parameters, None, None
        else:
            (df, effects), error_df = adjustment(self._kept, smaller._kept), self.error_df
        test = ratio_test((self.value, smaller.value), df, effects, error_df, boundary, converged)
        return nan_if_failed(test, valid)

    def _heading(self) -> str:
        return "Estimates" if self.converged else f"Estimates. {Status(int(self.status)).reason}"

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables, likelihood = super()._tables(), self._likelihood
        if self.overidentification is not None:
            tables["Do the equations agree?"] = self.overidentification.summary()
        if likelihood is not None:
            criteria = "" if likelihood.no_criteria else f", AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            tables[f"Log-likelihood {likelihood.value:.2f}{criteria}"] = pd.DataFrame()
        return tables
