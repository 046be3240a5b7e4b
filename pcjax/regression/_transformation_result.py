"""A fitted transformation or additive model."""

import pandas as pd

from pcjax._core.names import find_name
from pcjax._core.tree import static, transient
from pcjax._core.types import Array, ArrayLike, Seed
from pcjax.basis import StepCurve
from pcjax.inference import Coefficients
from pcjax.regression._goodness_of_fit import Linearised, ResidualTest, residual_test
from pcjax.results.base import warn_if_past


class TransformationModel(Coefficients):
    """The coefficients of the mean model, with the history term last.

    Attributes:
        death_model: The Cox model's coefficients, or None if there are no deaths.
        visit_model: Those of the marginal visit rate, in which the dead make no visits.
        visit_dispersion: The variance of a frailty in the visits; 0 if they are Poisson.

    >>> import pcjax
    >>> data = pcjax.simulate.TerminalDesign(size=100, coef=0.5)(0)
    >>> pcjax.fit_transformation(data, "z").death_model.names
    ('z',)
    """

    link: str = static()
    event_types: tuple[str, ...] = static()
    death_model: Coefficients | None
    visit_model: Coefficients
    visit_dispersion: Array
    _baselines: tuple[StepCurve, ...]
    _linearised: Linearised | None = transient()

    def baseline(self, t: ArrayLike, event_type: str | None = None) -> Array:
        """m(t) at the latest visit time up to t; for the log link, its logarithm, which is added.

        It is not monotone, and with untied times each value rests on a single visit.
        """
        if event_type is None and len(self.event_types) > 1:
            raise ValueError(
                f"Each type has its own baseline. Give event_type=, one of {self.event_types}."
            )
        name = find_name(event_type or self.event_types[0], self.event_types, "event type")
        baseline = self._baselines[self.event_types.index(name)]
        warn_if_past(t, baseline.upper)
        return baseline(t)

    def goodness_of_fit(
        self, *, draws: int = 1000, seed: Seed = 0, points: int | None = None
    ) -> ResidualTest:
        r"""Test the model by its cumulative residuals (Li 2013, section 2.4).

        The statistic is the largest
        $|\text{sum of residuals up to time } t \text{ with covariates} \le x| / \sqrt{n}$, and its
        null distribution comes from Gaussian multipliers.

        Args:
            draws: The number of simulated processes.
            seed: An integer or a JAX key.
            points: The most values of x to use. All combinations of the covariates' values are
                used if there are no more; otherwise this many of those seen at visits.
        """
        if self._linearised is None:
            raise ValueError("A saved fit does not keep its data. Refit the model to test it.")
        for function in (self._linearised.inputs.link, self._linearised.inputs.history):
            if function is not None:
                function.require_unchanged()
        return residual_test(self._linearised, self.converged, draws, seed, points)

    def _heading(self) -> str:
        if self.link == "log":
            return "Additive model: coefficients are differences in the mean count"
        return f"Mean model ({self.link} link)"

    def _tables(self) -> dict[str, pd.DataFrame]:
        stages = {"Visit rate model": self.visit_model, "Death model": self.death_model}
        return super()._tables() | {
            name: m.summary() for name, m in stages.items() if m is not None
        }
