"""The counting processes of event data, as functions of the subjects' weights."""

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, like_rows, sum_by, sums_within
from pcjax._numerics.running import running_sum
from pcjax.data import Visits
from pcjax.survival import Stratum, at_risk, product_limit

_ROUNDING = 1e-9


class Processes:
    """At each distinct time: Y at risk, dN events and dD deaths.

    At a tie events come first, then deaths, then censoring.

    >>> import pcjax
    >>> events = pcjax.datasets.infections()
    >>> float(Processes(events.rows, None, events.weights).events.sum())
    76.0
    """

    def __init__(self, rows: Visits, died: Array | None, weights: Array) -> None:
        self.rows, self.died, self.weights = rows, died, weights
        self.size, self.row_weights = len(rows.distinct_times), weights[rows.subject] * rows.mask
        exposed = self._sums(self.row_weights)
        self.exposed = jnp.where(exposed > 1e-9 * weights.max(), exposed, 0)  # not its rounding
        self.events = rows.per_time(self.row_weights * rows.count)
        self.dies = (
            None
            if died is None
            else died[rows.subject] * (rows.slot == rows.last_slot[rows.subject]) * rows.mask
        )
        self.deaths = None if self.dies is None else rows.per_time(self.row_weights * self.dies)

    def _sums(self, values: Array) -> Array:
        return at_risk(values, self.rows.slot, self.size, self.rows.start_slot)

    def alive(self) -> Array:
        """S(t-), the Kaplan-Meier chance of being alive just before each time."""
        if self.deaths is None:
            return jnp.ones(self.size)
        return lagged(product_limit(self.deaths, self.exposed), 1)

    def mean_jumps(self) -> Array:
        """$S(t-) dN / Y$ (Lawless and Nadeau 1995; with deaths, Ghosh and Lin 2000)."""
        return self.alive() * divide(self.events, self.exposed)

    def mean_variance(self, sampled: bool = False, of_product: bool = False) -> Array:
        r"""$\sum_i w_i u_i(t)^2$ at every time, for the influences u on the mean, in linear time.

        $u_i$ = P_i - mean Q_i, where P and Q sum the subject's residuals of events and deaths. Each
        is a constant between the subject's own rows, less a common G(t) while it is at risk. So
        running sums of the products of those constants give the sum of squares. If the weights are
        `sampled`, they are squared too. If `of_product`, it is the variance of the logarithm of
        $\prod (1 - dN / Y)$, in which a residual counts over Y - dN and not over Y.
        """
        rows, remaining = self.rows, self.exposed - of_product * self.events
        per_event = divide(
            self.alive(), jnp.where(remaining > _ROUNDING * self.exposed, remaining, 0)
        )
        mean, rate = running_sum(self.mean_jumps()), divide(self.events, self.exposed)
        own, common, factors = (
            (per_event[rows.slot] * rows.count)[:, None],
            (per_event * rate)[:, None],
            jnp.ones((self.size, 1)),
        )
        if self.dies is not None and self.deaths is not None:
            left = self.exposed - self.deaths
            per_death = (
                jnp.column_stack([mean, factors])
                * divide(1.0, jnp.where(left > 1e-9 * self.exposed, left, 0))[:, None]
            )
            own = jnp.pad(own, ((0, 0), (0, 1))) + per_death[rows.slot] * self.dies[:, None]
            common = (
                jnp.pad(common, ((0, 0), (0, 1)))
                + per_death * divide(self.deaths, self.exposed)[:, None]
            )
            factors = jnp.column_stack([factors, -mean])
        g = running_sum(common)
        change = (own - g[rows.slot] + g[rows.start_slot]) * rows.mask[:, None]
        after = sums_within(rows.subject, change)
        first, second = np.triu_indices(g.shape[1] + 1)

        def in_pairs(columns: list) -> Array:
            """Their products. Picking columns by an array of indices is several times slower."""
            pairs = (columns[i] * columns[j] for i, j in zip(first, second))
            return jnp.column_stack(jnp.broadcast_arrays(*pairs))

        def products(constants: Array, at_risk: float) -> Array:
            return self.row_weights[:, None] ** (1 + sampled) * in_pairs([*constants.T, at_risk])

        during = products(after - change + g[rows.start_slot], 1)
        entering = sum_by(rows.start_slot, during - products(after - change, 0), self.size)
        sums = running_sum(entering.at[rows.slot].add(products(after, 0) - during))
        c = [*factors.T, -(factors * g).sum(1)]
        return jnp.maximum((sums * in_pairs(c)) @ (2.0 - (first == second)), 0)

    def rate_equation(
        self, covariates: Array, keep_dead: bool, stratum: Array | None = None
    ) -> Stratum:
        """The equation of Lin, Wei, Yang and Ying (2000), for covariates by row.

        With `keep_dead` it is Ghosh and Lin's (2002): the dead stay at risk with the weight
        G(t-) / G(death-), where G is the Kaplan-Meier estimate for censoring. If strata lie end
        to end on the axis, `stratum` has each time's, and both G and the dead stay within theirs.
        """
        observed, sums = (self.row_weights * self.rows.count) @ covariates, self._sums
        if keep_dead and self.dies is not None and self.deaths is not None:
            censored = (
                sum_by(self.rows.last_slot, self.weights, self.size).at[0].set(0) - self.deaths
            )
            owner = jnp.zeros(self.size, int) if stratum is None else stratum

            def before(values: Array) -> Array:
                """Sums over the earlier times of the same stratum."""
                is_first = like_rows(owner != lagged(owner, -1), values)
                return jnp.where(is_first, 0, lagged(sums_within(owner, values)))

            # All leave only at a stratum's last time, after which G is not read.
            leaving = divide(censored, self.exposed - self.deaths)
            followed = jnp.exp(before(jnp.log1p(-jnp.where(leaving < 1 - _ROUNDING, leaving, 0))))
            share = divide(self.dies, followed[self.rows.slot])[:, None]

            def with_dead(values: Array) -> Array:
                dead = before(self.rows.per_time(values * share))
                return self._sums(values) + followed[:, None] * dead

            return Stratum(with_dead, self.row_weights, covariates, self.events, observed)
        return Stratum(sums, self.row_weights, covariates, self.events, observed)
