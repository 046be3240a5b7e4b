"""Planning a two-arm trial."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_probability
from pcjax._core.limits import check_count
from pcjax._core.tree import static
from pcjax._core.types import Array, Axes, PyTree, Scalar
from pcjax._numerics.samplers import frailty
from pcjax.basis import Curve
from pcjax.comparison import Contrast, Weight, compare
from pcjax.data import PanelData
from pcjax.designs import GridVisits, PanelDesign, ResampledVisits, Scheme, VisitScheme
from pcjax.inference import HypothesisTest
from pcjax.mean import fit_mean
from pcjax.planning._follow_up import WithLastCount
from pcjax.ratio import mean_ratio
from pcjax.regression import fit_proportional_means
from pcjax.results.base import Result, draw
from pcjax.results.margins import log_margin
from pcjax.studies import Cluster, monte_carlo
from pcjax.trials import event_rates

_FEWEST, _MOST = 10, 20_000
_TESTS = {
    "unequal_visits": "the test of the areas under the mean curves (compare)",
    "mean_ratio": "the score test of the mean ratio (mean_ratio)",
    "event_rates": "Wald's test in the negative binomial model (event_rates)",
}
_SPREAD = np.array([0.7, 0.85, 1.0, 1.2, 1.4])


def _whole(subjects: float, cluster_size: int) -> int:
    return cluster_size * math.ceil(subjects / cluster_size - 1e-9)


class SampleSize(Result):
    """The subjects needed in two arms.

    Attributes:
        per_group: The number of controls; `lower` and `upper` give its 95% Monte Carlo interval.
        treated: The number in the other arm, which is `allocation` times that.
        sizes: The numbers of controls that were simulated, and `powers` what they gave.

    >>> plan = sample_size(rate_ratio=0.5, visits=[3, 6, 12], rate=0.25, replicates=200)
    >>> plan.total == 2 * plan.per_group
    True
    """

    method: str = static()
    per_group: int
    lower: int
    upper: int
    power: float
    alpha: float
    rate_ratio: float
    overdispersion: float
    sizes: Array
    powers: Array
    replicates: int
    allocation: float = 1.0
    cluster_size: int = 1
    margin: float = 1.0
    alternative: str = static("two-sided")
    weight: str = static("constant")
    _follow_up: str = static("")  # in words

    @property
    def treated(self) -> int:
        return _whole(self.allocation * self.per_group, self.cluster_size)

    @property
    def total(self) -> int:
        return self.per_group + self.treated

    def summary(self) -> pd.DataFrame:
        """The sample size and what it assumes, in one row."""
        names = (
            "per_group",
            "lower",
            "upper",
            *["treated"] * (self.allocation != 1),
            "total",
            "power",
            "alpha",
            "rate_ratio",
            "overdispersion",
            *["margin", "alternative"] * ((self.margin, self.alternative) != (1, "two-sided")),
        )
        return pd.DataFrame(
            {n: getattr(self, n) for n in names}, pd.Index([self.method], name="method")
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the simulated power against the size of an arm."""
        return draw("sample_size", self, ax)

    def _heading(self) -> str:
        test = _TESTS.get(self.method, f"the test {self.method!r}")
        test += f", with the {self.weight} weight" * (self.weight != "constant")
        sides = "two" if self.alternative == "two-sided" else "one"
        lines = (
            "Subjects needed (lower and upper: 95% Monte Carlo interval)",
            f"Planned for {test}, {sides}-sided at {self.alpha:g}.",
            self._follow_up,
        )
        return "\n".join(filter(None, lines))


def _in_words(scheduled: GridVisits, accrual: float, exit_visit: bool) -> str:
    longest, until = max(scheduled.times), "they leave" if exit_visit else "their last visit"
    length = f"runs from {longest - accrual:g} to" if accrual else "is"
    leavers = f" Those who drop out count until {until}." * bool(scheduled.dropout)
    return f"Follow-up {length} {longest:g}.{leavers}"


def _from_pilot(pilot: PanelData, by: str | None) -> tuple[Curve, Scalar, float | None]:
    """The control arm's mean function, the overdispersion, and the rate ratio if there are arms."""
    if by is None:
        fit = fit_mean(pilot, "gamma_frailty", "spline")
        return fit.curve, fit.params["dispersion"], None
    groups = pilot.groups(by)
    if groups.size != 2:
        raise DataError(
            f"A pilot needs two arms in {by!r}. Keep two, or leave by= out and give the rate ratio."
        )
    model = fit_proportional_means(pilot.with_groups(groups), [by], "gamma_frailty", "spline")
    return model.baseline_curve, model.params["dispersion"], math.exp(model.coef[0])


def _in_clusters(design: PanelDesign, size: int, variance: float) -> PanelDesign:
    def level(key: Array, n: int) -> Array:
        return jnp.log(frailty(key, variance, n // size)).repeat(size)

    covariates = {"cluster": lambda key, n: np.arange(n) // size, "level": level}
    return dataclasses.replace(design, covariates=covariates, coef={"level": 1.0})


def _solve(sizes: Array, powers: Array, target: float, replicates: int) -> float:
    """The probit of power is close to linear in the root of the size."""
    powers = np.clip(powers, 0.5 / replicates, 1 - 0.5 / replicates)
    probits = np.array([NormalDist().inv_cdf(p) for p in powers])
    precision = np.exp(-(probits**2) / 2) / np.sqrt(powers * (1 - powers))
    slope, intercept = np.polyfit(np.sqrt(sizes), probits, 1, w=precision)
    if slope < 1e-9:
        return 0.0 if powers.mean() > target else math.inf
    return max((NormalDist().inv_cdf(target) - intercept) / slope, 0) ** 2


def sample_size(
    rate_ratio: float | None = None,
    *,
    visits: Sequence[float] | Scheme | None = None,
    rate: float | Callable | None = None,
    dropout: float = 0.0,
    attendance: float = 1.0,
    overdispersion: float | None = None,
    pilot: PanelData | None = None,
    by: str | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    method: str | Contrast = "unequal_visits",
    weight: Weight = "constant",
    replicates: int = 2000,
    seed: int = 0,
    client: Cluster | None = None,
    progress: bool | None = None,
    test: Callable[[PanelData], HypothesisTest] | None = None,
    allocation: float = 1.0,
    cluster_size: int = 1,
    cluster_variance: float = 0.0,
    margin: float = 1.0,
    alternative: str = "two-sided",
    accrual: float = 0.0,
    exit_visit: bool = False,
) -> SampleSize:
    """The subjects per arm at which a test reaches this power, by simulating the trial.

    Five sizes around a normal approximation are simulated, and the probit of their power is
    interpolated in the root of the size. The answer is at least 10.

    Args:
        rate_ratio: The treated arm's mean over the control arm's.
        visits: The scheduled visit times, or a visit scheme.
        rate: The control arm's events per unit of time, or its mean function.
        dropout: The share who leave before the last scheduled visit.
        attendance: The chance of keeping each visit.
        overdispersion: The variance of the subjects' rates, relative to their mean squared.
        pilot: Data that supply whichever of visits, rate and overdispersion are left out.
        by: The pilot's column of two arms, control first, which then supplies the rate ratio too.
        power: The power to reach.
        alpha: The level of the test. For a one-sided one, 0.025 is usual.
        method: "mean_ratio", "event_rates", or a method of `compare`.
        weight: That method's weight.
        replicates: The simulated trials at each size.
        seed: The study's seed.
        client: A Dask client or address, as in `monte_carlo`.
        progress: Whether to show a progress bar.
        test: In place of those, any function from data with a column "group" to a test. It must
            leave out the subjects of weight 0, as all of pcjax's do.
        allocation: Treated subjects for each control.
        cluster_size: The subjects in each randomised cluster, which is then the column "cluster".
        cluster_variance: The variance of the clusters' relative rates, on top of `overdispersion`.
        margin: The ratio under the null, for "mean_ratio" and "event_rates".
        alternative: "two-sided", "less" or "greater", for the same two.
        accrual: The time over which subjects enter, evenly. The trial closes when the first one
            reaches the last visit, and all who remain are counted then. Leave it out if every
            subject completes the schedule, however long recruitment takes.
        exit_visit: Whether those who drop out are counted up to the day they leave, as with
            diaries or exact event times. Otherwise they count up to their last scheduled visit.

    Returns:
        A `SampleSize`.

    >>> 15 < sample_size(0.5, visits=[3, 6, 12], rate=0.25, replicates=200).per_group < 30
    True
    """
    check_probability("power", power)
    check_probability("alpha", alpha)
    if test is not None and (method, weight) != ("unequal_visits", "constant"):
        raise ValueError("test= takes the place of method= and weight=. Leave those out.")
    check_count("cluster_size", cluster_size, "rows")
    if (
        not (0.01 <= allocation <= 100 and cluster_variance >= 0)
        or cluster_variance
        and cluster_size == 1
    ):
        raise ValueError(
            "allocation must lie from 0.01 to 100, and cluster_variance= needs cluster_size=."
        )
    of_ratio, null = method in ("mean_ratio", "event_rates"), float(log_margin(margin, alternative))
    if of_ratio and weight != "constant":
        raise ValueError(f"{method} takes no weight=. Leave it out.")
    if not of_ratio and (margin, alternative) != (1, "two-sided"):
        raise ValueError("margin= and alternative= need method='mean_ratio' or 'event_rates'.")
    cluster = "cluster" if cluster_size > 1 else None
    fewest = max(_FEWEST, 4 * cluster_size) / min(allocation, 1)
    scheme, follow_up = visits if callable(visits) else None, ""
    if visits is not None and not callable(visits):
        scheme = scheduled = GridVisits(visits, attendance, dropout)
        if not 0 <= accrual < max(scheduled.times):
            raise ValueError(
                f"accrual must lie from 0 to below the last visit, {max(scheduled.times):g}, at "
                "which the trial closes. List the visits of the first subject to enter."
            )
        follow_up = _in_words(scheduled, accrual, exit_visit)
        if accrual or (exit_visit and dropout):
            scheme = WithLastCount(scheduled, accrual, exit_visit)
    elif (dropout, attendance, accrual, exit_visit) != (0, 1, 0, False):
        raise ValueError(
            "dropout=, attendance=, accrual= and exit_visit= apply to a list of visit times."
        )
    if pilot is not None:
        curve, dispersion, ratio = _from_pilot(pilot, by)
        scheme, rate = scheme or ResampledVisits(pilot), curve if rate is None else rate
        overdispersion = float(dispersion) if overdispersion is None else overdispersion
        rate_ratio = ratio if rate_ratio is None else rate_ratio
    if scheme is None or rate is None or rate_ratio is None:
        raise ValueError("Give rate_ratio=, and either visits= with rate=, or pilot=.")
    if (
        not rate_ratio > 0
        or rate_ratio == margin
        or power <= alpha
        or not (callable(rate) or rate > 0)
    ):
        raise ValueError(
            f"Need a positive rate, a positive rate ratio other than {margin:g}, and power above "
            "alpha."
        )
    if alternative == ("less" if rate_ratio > margin else "greater"):
        raise ValueError(f"A rate ratio of {rate_ratio:g} is not {alternative} than the margin.")
    mean, variance = rate if callable(rate) else lambda t: rate * t, float(overdispersion or 0)

    key = jax.random.key(seed)
    if isinstance(scheme, VisitScheme):
        times, attended, _ = scheme(key, 1000)
        last = np.max(times * attended, axis=1)
    else:
        last = PanelDesign((1000,), mean, scheme)(key).visits.last
    events = float(np.mean(mean(last)))
    quantiles = NormalDist().inv_cdf(
        1 - alpha / (2 if alternative == "two-sided" else 1)
    ) + NormalDist().inv_cdf(power)
    shared = variance + cluster_variance * (variance + cluster_size)
    spread = (1 + 1 / rate_ratio / allocation) / max(events, 1e-12) + (1 + 1 / allocation) * shared
    guess = 1.1 * spread * (quantiles / (math.log(rate_ratio) - null)) ** 2
    for _ in range(6):
        if guess > _MOST:
            raise DataError(
                f"This needs more than {_MOST:,} subjects an arm. Check the rate and its ratio."
            )
        sizes = np.round(max(guess, fewest / _SPREAD[0]) * _SPREAD / cluster_size) * cluster_size
        largest = int(sizes[-1]), _whole(allocation * sizes[-1], cluster_size)
        design = PanelDesign(largest, (mean, lambda t: rate_ratio * mean(t)), scheme, variance)
        design = _in_clusters(design, cluster_size, cluster_variance) if cluster else design

        def analysis(
            data: PanelData, n: Array, largest: tuple[int, int] = largest
        ) -> HypothesisTest:
            # Weights of 0 turn the largest trial into the smaller ones, in one compiled program.
            firsts = [np.arange(size) // cluster_size * cluster_size for size in largest]
            data = data.with_weights(jnp.append(firsts[0] < n, firsts[1] < allocation * n - 1e-9))
            options: dict[str, PyTree] = {
                "cluster": cluster,
                "margin": margin,
                "alternative": alternative,
            }
            if method == "mean_ratio":
                return mean_ratio(data, "group", permutations=0, **options)
            if method == "event_rates":
                return event_rates(data, "group", **options)
            return test(data) if test else compare(data, "group", method, weight, cluster=cluster)

        study = monte_carlo(
            lambda n, design=design: design,
            analysis,
            replicates,
            seed,
            sweep={"n": sizes},
            client=client,
            progress=progress,
            cache=pilot is None,
        )
        # A trial whose test cannot be computed has not shown an effect.
        rejected = np.array([result.pvalue <= alpha for result in study.results]) & ~study.failed
        needed = _solve(sizes, rejected.mean(1), power, replicates)
        if needed <= 1.05 * sizes[-1] and (
            needed >= 0.95 * sizes[0] or sizes[0] <= fewest + cluster_size / 2
        ):
            break
        guess = float(np.clip(needed, guess / 3, guess * 3))
    else:
        raise DataError("The simulated power did not settle. Use more replicates.")

    # The sizes share their replicates, so those are resampled together.
    shares = np.random.default_rng(seed).integers(replicates, size=(200, replicates))
    again = [
        min(_solve(sizes, rejected[:, s].mean(1), power, replicates), 10 * _MOST) for s in shares
    ]
    per_group, lower, upper = (
        _whole(max(n, fewest), cluster_size) for n in (needed, *np.quantile(again, [0.025, 0.975]))
    )
    return SampleSize(
        method=getattr(test or method, "__name__", str(test or method)),
        per_group=per_group,
        lower=lower,
        upper=upper,
        power=power,
        alpha=alpha,
        rate_ratio=rate_ratio,
        overdispersion=variance,
        sizes=sizes.astype(int),
        powers=rejected.mean(1),
        replicates=replicates,
        allocation=allocation,
        cluster_size=cluster_size,
        margin=margin,
        alternative=alternative,
        weight=weight if isinstance(weight, str) else "given",
        _follow_up=follow_up,
    )
