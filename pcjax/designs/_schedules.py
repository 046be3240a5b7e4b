"""When simulated subjects are seen."""

import dataclasses
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core import failure
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, Flag, Scalar
from pcjax._numerics.arrays import divide
from pcjax._numerics.running import running_sum
from pcjax.data import PanelData

# Room for random numbers of visits is the mean plus this many standard deviations. A data set
# that still does not fit is flagged, never cut short.
SPARE = 8


class Schedule(NamedTuple):
    """Possible visits by (visit, subject), in time order where `attended`.

    >>> GridVisits([1, 2]).draw(jax.random.key(0), 5).times.shape
    (2, 5)
    """

    times: Array
    attended: Array
    followup: Array
    faulty: Flag = False  # the visits did not fit in, or a traced parameter is out of range


class VisitScheme:
    """The base of the visit schemes. `scheme(key, n)` gives (times, mask, followup) by subject.

    >>> GridVisits([1, 2], attendance=1.0)(jax.random.key(0), 1)[0].tolist()
    [[1.0, 2.0]]
    """

    def draw(self, key: Array, n: int) -> Schedule:
        """The visits of n subjects."""
        raise NotImplementedError

    def visits_per_subject(self) -> tuple[float, float] | None:
        """The mean and variance of a subject's number of visits, if known. They size the arrays."""
        return None

    @property
    def may_tie(self) -> bool:
        """Whether two of a subject's visits can fall at one time, and need merging."""
        return getattr(self, "resolution", None) is not None

    def __call__(self, key: Array, n: int) -> tuple[Array, Array, Array]:
        schedule = self.draw(key, n)
        times = jnp.where(schedule.faulty, jnp.nan, schedule.times)
        return times.T, schedule.attended.T, schedule.followup


def enough_rows(mean: float, variance: float) -> int:
    return math.ceil(mean + SPARE * math.sqrt(variance)) + SPARE


def require(valid: Flag, message: str) -> Array:
    return failure.require(valid, message, ValueError)


def _fine(resolution: Scalar | None) -> Array:
    return require(resolution is None or resolution > 0, "resolution must be positive.")


@kernel()
def _choose(u: Array) -> Array:
    """A uniform number of the visits, and then which, by selection sampling."""
    size = len(u) - 1

    def consider(wanted: jax.Array, step: tuple[Array, Array]) -> tuple[jax.Array, Array]:
        taken = step[0] * step[1] < wanted
        return wanted - taken, taken

    return lax.scan(consider, 1 + jnp.floor(u[0] * size), (u[1:], jnp.arange(size, 0.0, -1)))[1]


@dataclasses.dataclass(frozen=True, eq=False)
class GridVisits(VisitScheme):
    """Visits at some of a fixed set of times.

    Args:
        times: The times, all positive.
        attendance: The chance of keeping each visit. By default a subject's number of visits is
            uniform on 1 to len(times), at randomly chosen times, as in Zhao (2008).
        dropout: The share of subjects who leave, at a constant rate, before the last time.

    >>> GridVisits([3, 6, 12], attendance=0.9, dropout=0.2).times
    (3.0, 6.0, 12.0)
    """

    times: Iterable[float]
    attendance: Scalar | None = None
    dropout: Scalar = 0.0

    def __post_init__(self) -> None:
        times = tuple(sorted({float(t) for t in self.times}))
        require(
            bool(times) and all(0 < t < math.inf for t in times), "Visit times must be positive."
        )
        object.__setattr__(self, "times", times)
        self._checked()

    def _checked(self) -> Array:
        attendance = 1 if self.attendance is None else self.attendance
        valid = require((attendance > 0) & (attendance <= 1), "attendance must be in (0, 1].")
        return valid & require(
            (self.dropout >= 0) & (self.dropout < 1), "dropout must be in [0, 1)."
        )

    def draw(self, key: Array, n: int) -> Schedule:
        times = np.array(self.times)[:, None]
        u = jax.random.uniform(key, (len(times) + 2, n))
        attended = _choose(u[1:]) if self.attendance is None else u[2:] < self.attendance
        leaves = u[0] < self.dropout
        end = times[-1] * jnp.where(leaves, divide(jnp.log1p(-u[0]), jnp.log1p(-self.dropout)), 1)
        attended &= times <= end
        return Schedule(jnp.broadcast_to(times, attended.shape), attended, end, ~self._checked())

    def visits_per_subject(self) -> tuple[float, float]:
        return len(tuple(self.times)), 0


@dataclasses.dataclass(frozen=True, eq=False)
class ContinuousVisits(VisitScheme):
    r"""One to `most` visits, at times with density proportional to $t^{\text{power}}$ on (lower,
    upper).

    The design of Zhao and Sun (2011).

    Args:
        most: The number of visits is uniform on 1 to this.
        lower: The earliest time.
        upper: The latest time.
        power: 0 for uniform times; larger values favour late ones.
        resolution: Round times to multiples of this, merging visits that then coincide.

    >>> ContinuousVisits(most=8, power=0.5).upper
    10.0
    """

    most: int = 6
    lower: Scalar = 1.0
    upper: Scalar = 10.0
    power: Scalar = 0.0
    resolution: float | None = None

    def __post_init__(self) -> None:
        require(self.most >= 1, "most must be at least 1.")
        self._checked()

    def _checked(self) -> Array:
        valid = require((self.lower >= 0) & (self.upper > self.lower), "Need 0 <= lower < upper.")
        return valid & require(self.power > -1, "power must be above -1.") & _fine(self.resolution)

    def draw(self, key: Array, n: int) -> Schedule:
        u = jax.random.uniform(key, (self.most + 2, n), minval=1e-300)
        number = 1 + jnp.floor(u[0] * self.most).astype(int)
        # Sums of exponential spacings are sorted uniforms, without a sort.
        sums = running_sum(-jnp.log(u[1:]))
        shares = jnp.minimum(sums[:-1] / sums[number, jnp.arange(n)], 1)
        exponent = self.power + 1
        low, high = self.lower**exponent, self.upper**exponent
        times = (low + shares * (high - low)) ** (1 / exponent)
        attended = jnp.arange(self.most)[:, None] < number
        if self.resolution is not None:
            times = jnp.round(times / self.resolution) * self.resolution
        end = jnp.maximum((times * attended).max(0), self.upper)
        return Schedule(times, attended, end, ~self._checked())

    def visits_per_subject(self) -> tuple[float, float]:
        return (self.most + 1) / 2, (self.most**2 - 1) / 12


def poisson_arrivals(key: Array, rate: Scalar, end: Array, expected: float) -> Schedule:
    """Poisson processes on (0, end), for subjects who expect at most `expected` arrivals."""
    times = (
        running_sum(jax.random.exponential(key, (enough_rows(expected, expected), len(end)))) / rate
    )
    return Schedule(jnp.minimum(times, end), times < end, end, (times[-1] < end).any())


@dataclasses.dataclass(frozen=True, eq=False)
class PoissonVisits(VisitScheme):
    """Visits as a Poisson process until a uniform end of follow-up (Li 2013, chapter 4).

    Args:
        rate: Visits per unit of time.
        followup: The shortest and the longest follow-up.
        resolution: Round times down to multiples of this, merging visits that then coincide.
        highest_rate: A bound on `rate`, needed to size the arrays if `rate` is swept.

    >>> PoissonVisits(rate=0.75, followup=(16, 20)).rate
    0.75
    """

    rate: Scalar
    followup: tuple[float, float]
    resolution: float | None = None
    highest_rate: float | None = None

    def __post_init__(self) -> None:
        self._checked()
        require(0 < self.followup[0] <= self.followup[1], "followup must be (shortest, longest).")
        if self.highest_rate is None:
            require(is_concrete(self.rate), "A swept rate needs highest_rate= to size the arrays.")
            object.__setattr__(self, "highest_rate", float(self.rate))

    def _checked(self) -> Array:
        return require(self.rate > 0, "rate must be positive.") & _fine(self.resolution)

    def draw(self, key: Array, n: int) -> Schedule:
        assert self.highest_rate is not None
        first, second = jax.random.split(key)
        end = jax.random.uniform(first, (n,), minval=self.followup[0], maxval=self.followup[1])
        schedule = poisson_arrivals(second, self.rate, end, self.highest_rate * self.followup[1])
        schedule = schedule._replace(faulty=schedule.faulty | ~self._checked())
        if self.resolution is not None:
            return schedule._replace(
                times=jnp.floor(schedule.times / self.resolution) * self.resolution
            )
        return schedule

    def visits_per_subject(self) -> tuple[float, float]:
        assert self.highest_rate is not None
        shortest, longest = (self.highest_rate * end for end in self.followup)
        return (shortest + longest) / 2, (shortest + longest) / 2 + (longest - shortest) ** 2 / 12


class ResampledVisits(VisitScheme):
    """The visit times of subjects drawn from real data.

    >>> import pcjax
    >>> ResampledVisits(pcjax.datasets.bladder())(jax.random.key(0), 5)[0].shape
    (5, 10)
    """

    def __init__(self, data: PanelData) -> None:
        data.visits.require_whole("Resampling the visits")
        visits, self.chances = data.visits, np.asarray(data.weights) / np.sum(data.weights)
        subject, time = (
            np.asarray(visits.subject)[visits.mask],
            np.asarray(visits.time)[visits.mask],
        )
        position = np.arange(len(subject)) - np.searchsorted(subject, subject)
        self.times = np.zeros((position.max() + 1, data.n_subjects))
        self.times[position, subject] = time
        self.followup = np.asarray(data.followup)

    def draw(self, key: Array, n: int) -> Schedule:
        picked = jax.random.choice(key, len(self.chances), (n,), p=jnp.asarray(self.chances))
        times = jnp.asarray(self.times)[:, picked]
        return Schedule(times, times > 0, jnp.asarray(self.followup)[picked])

    def visits_per_subject(self) -> tuple[float, float]:
        numbers = (self.times > 0).sum(0)
        mean = self.chances @ numbers
        return mean, self.chances @ (numbers - mean) ** 2
