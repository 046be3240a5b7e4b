"""From contrasts to statistics and p-values, asymptotic or by permutation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core.types import Array, Seed
from pcjax._numerics.arrays import safe_sqrt
from pcjax._numerics.batching import batch_width
from pcjax._numerics.clusters import cluster_df
from pcjax._numerics.distributions import hotelling_sf, resampled_pvalue
from pcjax._numerics.draws import random_order
from pcjax._numerics.linalg import quadratic_form
from pcjax.comparison._adaptive import maximum_pvalue
from pcjax.comparison._sample import Contrasts, S, Sample


def permuted_codes(key: Array, codes: Array, weights: Array) -> Array:
    """The labels shuffled among the subjects of positive weight."""
    return jnp.asarray(codes).at[jnp.argsort(weights <= 0)].set(codes[random_order(key, weights)])


@kernel("method", "tests", "permutations", refits="permutations")
def run_tests(
    method: Callable[[Sample[S]], Contrasts],
    sample: Sample[S],
    contrast: Array | None,
    tests: tuple[tuple[int, ...], ...],
    permutations: int,
    seed: Seed,
) -> list[dict[str, Array]]:
    """Each test names the weights that it uses: one, or several for a maximum test."""

    def evaluate(sample: Sample[S]) -> tuple[Array, Array, Array, tuple]:
        found = method(sample)
        estimate, n_weights = found.estimate, len(found.estimate)
        cov = found.cov.reshape(2 * estimate.shape)
        if contrast is not None:
            estimate = estimate @ contrast[:, None]
            cov = jnp.einsum("a,iajb,b->ij", contrast, cov, contrast)[:, None, :, None]
        own = cov[jnp.arange(n_weights), :, jnp.arange(n_weights)]
        spread = sample.weights.sum() * jnp.diagonal(own, axis1=1, axis2=2).min(1)
        smallest = ((sample.member * sample.weights).sum(1)).min()
        usable = (spread > 1e-12 * found.scale**2) & (smallest > 1)
        each = jnp.where(usable, jax.vmap(quadratic_form)(estimate, own), jnp.nan)
        statistics = jnp.stack([jnp.nanmax(each[jnp.array(used)]) for used in tests])
        return statistics, estimate, cov, (found.converged, each)

    statistics, estimate, cov, (converged, each) = evaluate(sample)
    if permutations:

        def permuted(key: Array) -> Array:
            codes = permuted_codes(key, sample.codes, sample.weights)
            values, _, _, (fitted, _) = evaluate(sample._replace(codes=codes))
            return jnp.where(fitted, values, jnp.nan)

        width = batch_width(
            4 * max(np.size(x) for x in jax.tree.leaves(sample.types or sample.settings)), 16
        )
        exact = resampled_pvalue(statistics, over_draws(permuted, permutations, seed, width))

    outcomes, df, error_df = [], estimate.shape[1], cluster_df(sample.weights, sample.cluster)
    for index, (used, statistic) in enumerate(zip(map(jnp.array, tests), statistics)):
        single = len(used) == 1
        joint = cov[used][:, :, used]
        if single:
            pvalue = hotelling_sf(statistic, df, error_df)
        else:
            # Bartlett's form of Hotelling's law, on the chi-square scale.
            shrunk = (
                statistic
                if error_df is None
                else (error_df - df / 2) * jnp.log1p(statistic / error_df)
            )
            pvalue = maximum_pvalue(shrunk, joint, ~jnp.isnan(each[used]))
        sign = jnp.sign(estimate[used[0], 0])
        outcomes.append({
            "statistic": statistic,
            "df": jnp.asarray(df) if single else None,
            "z": sign * safe_sqrt(statistic) if single and df == 1 else None,
            "pvalue": exact[index] if permutations else pvalue,
            "asymptotic_pvalue": pvalue,
            "estimate": estimate[used].ravel(),
            "cov": joint.reshape(len(used) * df, -1),
            "converged": converged,
        })  # fmt: skip
    return outcomes
