"""The nonparametric Behrens-Fisher test for current status data (after Zhao 2008, chapter 5)."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.errors import DataError, check_choice
from pcjax._core.failure import require
from pcjax._core.limits import TIE, warn_if_few
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, Scalar, Seed
from pcjax._numerics.arrays import as_key, divide, lagged, weighted_quantile
from pcjax._numerics.batching import batch_width
from pcjax._numerics.clusters import Clusters, cluster_df, padded_clusters
from pcjax._numerics.distributions import as_t, hotelling_sf, normal_critical
from pcjax._numerics.draws import by_kind_of_weights, is_unweighted
from pcjax._preparing import prepare
from pcjax.current_status._npmle import ONSET, check_current_status
from pcjax.data import Groups, PanelData, Visits
from pcjax.inference import HypothesisTest, bootstrap
from pcjax.mean import isotonic_mean
from pcjax.results.estimates import Estimates

_FEW = 50
_TEST = ONSET.variant("behrens_fisher_test")


class BehrensFisherTest(HypothesisTest):
    """A test that neither group tends to have the later onset.

    Attributes:
        effect: The estimate of $P(X > Y) + P(X = Y)/2$, for onsets X and Y in the first and
            second of `groups`, with all onsets after `horizon` tied.
        stderr: Its bootstrap standard error.
        centre: Its mean if the groups had one distribution, given the examination times.
        z: (effect - centre) / stderr.

    >>> import pcjax
    >>> data = pcjax.simulate.CurrentStatusDesign(sizes=(50, 50))(0)
    >>> behrens_fisher_test(data, by="group").groups
    (0, 1)
    """

    groups: tuple = static()
    effect: Array
    stderr: Array
    centre: Array
    z: Array
    horizon: Array | None
    error_df: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for the effect, less its bias under the null, as in the test."""
        middle, margin = (
            self.effect - self.centre + 0.5,
            as_t(normal_critical(level), self.error_df) * self.stderr,
        )
        clip = namespace(self).clip
        return clip(middle - margin, 0, 1), clip(middle + margin, 0, 1)

    def estimates(self) -> Estimates:
        """The effect, with the interval of `interval`."""
        xp = namespace(self)
        effect, stderr = (xp.asarray(x)[..., None] for x in (self.effect, self.stderr))
        found = Estimates(
            names=("effect",),
            value=effect,
            cov=stderr[..., None] ** 2,
            converged=self.converged,
            error_df=self.error_df,
        )

        def interval(level: float) -> tuple[Array, Array]:
            lower, upper = self.interval(level)
            return xp.asarray(lower)[..., None], xp.asarray(upper)[..., None]

        return found._with_interval(interval)

    def figures(self) -> dict:
        effect = dict(
            zip(
                ("effect", "stderr", "lower", "upper"), (self.effect, self.stderr, *self.interval())
            )
        )
        return effect | {"z": self.z} | super().figures()

    def _heading(self) -> str:
        return "Behrens-Fisher test: is the onset later in {} than in {}?".format(*self.groups)


@kernel("printed", "draws", "unweighted", refits="draws")
def _test(
    visits: Visits,
    weights: Array,
    codes: Array,
    horizon: Scalar,
    printed: bool,
    draws: int,
    seed: Seed,
    unweighted: bool | None,
    cluster: Clusters | None,
) -> dict:
    member = codes == jnp.arange(2)[:, None]
    if horizon is None and not printed:
        examined = visits.per_time((member * weights).T[visits.subject]).T
        horizon = jax.vmap(lambda mass: weighted_quantile(visits.distinct_times, mass, 0.9))(
            examined
        ).min()

    def effect(w: Array, status: Array = visits.total) -> Array:
        first, second = jax.vmap(functools.partial(isotonic_mean, visits._replace(total=status)))(
            member * w
        )
        later = (1 - first) * (second - lagged(second))
        if printed:
            return later.sum()
        earlier = (1 - second) * (first - lagged(first))
        return (
            0.5
            + jnp.where(visits.distinct_times <= horizon * (1 + TIE), later - earlier, 0).sum() / 2
        )

    bootstrap_key, centre_key = jax.random.split(as_key(seed))
    width = batch_width(4 * len(visits.time), 16)
    stderr = bootstrap(
        effect,
        weights,
        draws=draws,
        seed=bootstrap_key,
        strata=codes if cluster is None else None,
        cluster=cluster,
        batch_size=width,
        unweighted=unweighted,
    ).std(ddof=1)
    pooled = isotonic_mean(visits, weights)[visits.slot]

    def under_null(key: jax.Array) -> Array:
        def one_each() -> Array:
            return 1.0 * (jax.random.uniform(key, pooled.shape) < pooled)

        def several_each() -> Array:
            own = lax.stop_gradient(weights)[visits.subject]
            trials = jnp.maximum(jnp.round(own), 1)
            share = jax.random.binomial(key, trials, lax.stop_gradient(pooled).clip(0, 1)) / trials
            return pooled + (share - pooled) * jnp.sqrt(divide(trials, own))

        return effect(weights, by_kind_of_weights(weights, unweighted, one_each, several_each))

    centre = 0.5 if printed else over_draws(under_null, draws, centre_key, width).mean()
    estimate = effect(weights)
    z = jnp.where(stderr > 1e-12, (estimate - centre) / stderr, jnp.nan)
    return {
        "effect": estimate,
        "stderr": stderr,
        "centre": centre,
        "horizon": horizon,
        "z": z,
        "statistic": z**2,
        "pvalue": hotelling_sf(z**2, 1, cluster_df(weights, cluster)),
        "error_df": cluster_df(weights, cluster),
    }


def behrens_fisher_test(
    data: PanelData,
    by: str,
    form: str = "symmetric",
    *,
    horizon: float | None = None,
    order: Sequence[Label] | None = None,
    draws: int = 1000,
    seed: Seed = 0,
    cluster: str | None = None,
) -> BehrensFisherTest:
    r"""Test $P(X > Y) = 1/2$ for the onsets in two groups, whatever the shapes of their
    distributions.

    The effect is $1/2 + \sum \{(1 - F_1) dF_2 - (1 - F_2) dF_1\}/2$ up to the horizon. This default
    rests on simulation, not on a theorem; the manual gives its measured size.

    Args:
        data: Panel data with one visit per subject and a count of 0 or 1.
        by: The column of two groups.
        form: "symmetric", or "printed" for $\sum (1 - F_1) dF_2$ against 1/2 (Zhao 2008, chapter
            5), which rejects too often when the groups are examined on different schedules.
        horizon: By default, the smaller of the groups' 0.9 quantiles of examination time.
        order: The two groups in order, which is otherwise that of their sorted labels.
        draws: The number of bootstrap samples, and of simulations for the centre.
        seed: An integer or a JAX key.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `BehrensFisherTest`, with the effect and its interval.

    >>> import pcjax
    >>> data = pcjax.simulate.CurrentStatusDesign(sizes=(50, 50), scales=(3.0, 0.2))(0)
    >>> behrens_fisher_test(data, by="group").effect > 0.5
    True
    """
    valid = check_current_status(data)
    ready = prepare(_TEST, data, by=by, order=order, cluster=cluster)
    data, groups, codes = ready.data, ready.groups, ready.clusters
    check_choice("form", form, ("symmetric", "printed"))
    if horizon is not None:
        message = "horizon must be positive, and applies to form='symmetric' only."
        valid &= require(form != "printed" and horizon > 0, message, ValueError)
    if groups.size != 2:
        raise DataError(
            f"The test compares two groups, but {by!r} has {groups.size}. Keep two of them."
        )
    inputs = data.visits.padded, data.pad(data.weights), data.pad(groups.codes)
    codes = padded_clusters(codes, data.visits.padded.n_subjects)
    outcome = to_host(
        _test(
            *inputs,
            cast(float, horizon),
            form == "printed",
            draws,
            seed,
            is_unweighted(data.weights),
            codes,
        )
    )
    if is_concrete(outcome) and not outcome["stderr"] > 1e-12:
        raise DataError(
            "The effect does not vary between bootstrap samples: up to the horizon, the status "
            "is the same throughout each group. Try a later horizon=."
        )
    if is_concrete(outcome) and form == "symmetric":
        _warn_if_sparse(data, groups, outcome["horizon"])
    test = BehrensFisherTest(method=form, groups=groups.labels, df=1, converged=True, **outcome)
    return ready.finish(test, valid, test.pvalue >= 0)


def _warn_if_sparse(data: PanelData, groups: Groups, horizon: float) -> None:
    examined = data.frequencies * (data.visits.last > 0) * (data.visits.last <= horizon)
    counts = np.bincount(groups.codes, examined, 2)
    if counts.min() < counts.max() / 2:  # with like schedules the test holds its size
        finding = (
            f"Only {counts.min():g} subjects in group {groups.labels[counts.argmin()]!r} were "
            f"examined by the horizon ({horizon:g})"
        )
        warn_if_few(counts.min(), _FEW, finding)
